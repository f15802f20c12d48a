/**
 * The Fetch standard's loop over our pools. No other `fetch` is called and no library is told the
 * destination, so there is no option that one could ignore and go direct.
 */
import type { Duplex } from "node:stream"
import { HttpError } from "../../errors.ts"
import { type CircuitInfo, circuitOf } from "../../io/CircuitOf.ts"
import type { FetchOptions } from "../../services/Http.ts"
import * as Answer from "./Answer.ts"
import { signalOf } from "./FetchInput.ts"
import * as FetchRequest from "./FetchRequest.ts"
import * as FetchResponse from "./FetchResponse.ts"
import type { Pools } from "./Pools.ts"
import * as Redirect from "./Redirect.ts"

export { make as makePools } from "./Pools.ts"

/** Made apart from `fetch`, so that the connection and the collector, which keep these, keep nothing else. */
const newAttempt = () => {
  const own = new AbortController()
  let socket: Duplex | undefined
  return {
    released: own.signal,
    release: (): void => own.abort(),
    onSocket: (it: Duplex): void => void (socket = it),
    circuit: (): CircuitInfo | undefined => circuitOf(socket),
  }
}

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
    const { circuit, onSocket, release, released } = newAttempt()
    const aborted = AbortSignal.any([released, interrupted, signal() ?? interrupted])
    try {
      const target = { origin: request.url.origin, isolation, tls, http2 }
      const sent = { ...FetchRequest.toExchange(request), label, onSocket }
      const answer = await Answer.receive((handler) => pools.send(target, sent, handler), aborted)
      if (answer.status === 407)
        throw new HttpError({ reason: "protocol", message: "The destination answered as a proxy, with 407." })
      const next = Redirect.follow(request, answer)
      if (!next) return await FetchResponse.make(request, answer, circuit(), { signal, release })
      request = next
      release()
    } catch (error) {
      release()
      throw error
    }
  }
}
