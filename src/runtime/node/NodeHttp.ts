/** `fetch` and an undici Dispatcher over a `Connector`. undici is loaded at the first use. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Undici from "undici"
import type { Connector } from "../Connector.ts"
import { ClosedError } from "../errors.ts"
import { type Fetch, Http } from "../Http.ts"
import { loading } from "../Loading.ts"
import type { AgentOptions } from "./Agents.ts"
import { signalOf, toGlobal, toUndici } from "./FetchTypes.ts"
import { toTorError } from "./HttpErrors.ts"
import type { Pools } from "./Pools.ts"
import { owner } from "./TorSocket.ts"

/** `fetch` through a connector. A `dispatcher` among its options is ignored. */
export const fetchOver = (connector: Connector): Effect.Effect<Fetch, never, Scope.Scope> =>
  Effect.map(owner, (by): Fetch => {
    let shared: Pools | undefined
    return (input, options = {}) =>
      Effect.tryPromise({
        try: async (interrupted) => {
          const undici = await loading(import("./Pools.ts"))
          const pools = (shared ??= new undici.Pools(by, connector))
          const { url, init, finish } = await toUndici(undici.FormData, input, options)
          // Each step of a redirect comes this way.
          const dispatcher = undici.dispatcherOf(
            (request, handler) => pools.current(options).dispatch(finish(request), handler),
            () => Promise.resolve(),
          )
          const given = signalOf(input, options)
          const signal = given ? AbortSignal.any([given, interrupted]) : interrupted
          const response = await undici.fetch(url, { ...init, signal, dispatcher })
          // Naming `input` keeps a Request alive, and so its signal, while the body can be read.
          return toGlobal(response, (error) =>
            signalOf(input, options)?.aborted ? signal.reason : toTorError(error),
          )
        },
        catch: (cause) =>
          signalOf(input, options)?.aborted
            ? new ClosedError({ message: "The request was aborted.", cause })
            : toTorError(cause),
      })
  })

/** The `Http` service on undici. */
export const layerHttp: Layer.Layer<Http> = Layer.succeed(Http, { fetchOver })

/** undici's type, joined with the copy in Node's own types, which is of another version. */
export type Dispatcher = Undici.Dispatcher &
  (RequestInit extends { dispatcher?: infer Own } ? NonNullable<Own> : unknown)

/** A Dispatcher for undici, or for Node's own `fetch`, that sends every request through Tor. */
export const dispatcher = (
  connector: Connector,
  options: AgentOptions = {},
): Effect.Effect<Dispatcher, never, Scope.Scope> =>
  Effect.gen(function* () {
    const undici = yield* Effect.promise(() => loading(import("./Pools.ts")))
    const pools = new undici.Pools(yield* owner, connector)
    return undici.dispatcherOf(
      (request, handler) => pools.current(options).dispatch(request, handler),
      () => pools.close(),
    ) as Dispatcher
  })
