/**
 * The Fetch standard's loop over our pools. No other `fetch` is called and no library is told the
 * destination, so there is no option that one could ignore and go direct.
 */
import type { Duplex } from "node:stream"
import { circuitOf } from "../../CircuitOf.ts"
import { HttpError } from "../../errors.ts"
import type { FetchOptions } from "../../Http.ts"
import * as Answer from "./Answer.ts"
import { signalOf } from "./FetchInput.ts"
import * as FetchRequest from "./FetchRequest.ts"
import * as FetchResponse from "./FetchResponse.ts"
import type { Pools } from "./Pools.ts"
import * as Redirect from "./Redirect.ts"

export { make as makePools } from "./Pools.ts"

/** Apart from `fetch`, so that it holds on to nothing else: the body could then never be collected. */
const releasing = (controller: AbortController) => (): void => controller.abort()

export const fetch = async (
  pools: Pools,
  input: string | URL | Request,
  options: FetchOptions,
  interrupted: AbortSignal,
): Promise<Response> => {
  const { isolation, label, ca, http2 = true } = options
  const tls = ca === undefined ? {} : { ca: [ca].flat() }
  // Naming `input` keeps a Request alive, and so its signal, while the body can be read.
  const signal = (): AbortSignal | undefined => signalOf(input, options)

  for (let request = await FetchRequest.read(input, options); ;) {
    const own = new AbortController()
    const aborted = AbortSignal.any([own.signal, interrupted, signal() ?? interrupted])
    const release = releasing(own)
    try {
      let socket: Duplex | undefined
      const target = { origin: request.url.origin, isolation, tls, http2 }
      const sent = { ...FetchRequest.toExchange(request), label, onSocket: (it: Duplex) => (socket = it) }
      const answer = await Answer.receive((handler) => pools.send(target, sent, handler), aborted)
      if (answer.status === 407)
        throw new HttpError({ reason: "protocol", message: "The destination answered as a proxy, with 407." })
      const next = Redirect.follow(request, answer)
      if (!next) return await FetchResponse.make(request, answer, circuitOf(socket), { signal, release })
      request = next
      release()
    } catch (error) {
      release()
      throw error
    }
  }
}
