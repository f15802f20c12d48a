/** `fetch` and an undici Dispatcher over a `Connector`. HTTP is loaded at the first use. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type * as Undici from "undici"
import type { Names } from "../../../spec/Spelling.ts"
import { ClosedError } from "../../errors.ts"
import { type Connector, REQUEST_OPTIONS } from "../../io/Connector.ts"
import { loading } from "../../io/Loading.ts"
import { type Fetch, type FetchOptions, Http } from "../../services/Http.ts"
import { owner } from "../net/TorSocket.ts"
import { serveSite } from "../onion/site/Sites.ts"
import { known } from "../OptionNames.ts"
import type { AgentOptions } from "./Agents.ts"
import { signalOf } from "./FetchInput.ts"
import { toTorError } from "./HttpErrors.ts"
import type { Pools } from "./Pools.ts"
import { dispatcherRefused } from "./Runtimes.ts"
import { TLS_OPTIONS, type TlsSettings, toNodeTls } from "./TlsSettings.ts"

/** The standard has `cache` and `priority` too, which Node's types lack. */
const FETCH_OPTIONS: Names<FetchOptions & Record<"cache" | "priority", unknown>> = {
  ...REQUEST_OPTIONS,
  ca: true,
  http2: true,
  body: true,
  cache: true,
  credentials: true,
  dispatcher: true,
  duplex: true,
  headers: true,
  integrity: true,
  keepalive: true,
  method: true,
  mode: true,
  priority: true,
  redirect: true,
  referrer: true,
  referrerPolicy: true,
  signal: true,
  window: true,
}

/** `fetch` through a connector. A `dispatcher` among its options is ignored. */
export const fetchOver = (connector: Connector): Effect.Effect<Fetch, never, Scope.Scope> =>
  Effect.map(owner, (by): Fetch => {
    let pools: Pools | undefined
    return (input, given) =>
      Effect.tryPromise({
        try: async (interrupted) => {
          const options = known<FetchOptions>("fetch", given, FETCH_OPTIONS)
          const { fetch, makePools } = await loading(import("./Fetch.ts"))
          return fetch((pools ??= makePools(by, connector)), input, options, interrupted)
        },
        catch: (cause) => {
          const signal = signalOf(input, given)
          return signal?.aborted
            ? new ClosedError({ message: "The request was aborted.", cause: signal.reason })
            : toTorError(cause)
        },
      })
  })

/** The `Http` service on Node. */
export const layerHttp: Layer.Layer<Http> = Layer.succeed(Http, { fetchOver, serveSite })

/** undici's type, joined with the copy in Node's own types, which is of another version. */
export type Dispatcher = Undici.Dispatcher &
  (RequestInit extends { dispatcher?: infer Own } ? NonNullable<Own> : unknown)

/** Options for a Dispatcher. */
export interface DispatcherOptions
  extends Omit<AgentOptions, "ca">, TlsSettings, Pick<FetchOptions, "http2"> {}

const DISPATCHER_OPTIONS: Names<DispatcherOptions> = { ...REQUEST_OPTIONS, ...TLS_OPTIONS, http2: true }

/**
 * A Dispatcher for undici, or for Node's own `fetch`, that sends every request through Tor. On a runtime
 * that would ignore it, this dies with an `InputError`.
 */
export const dispatcher = (
  connector: Connector,
  options?: DispatcherOptions,
): Effect.Effect<Dispatcher, never, Scope.Scope> =>
  Effect.gen(function* () {
    const refusal = dispatcherRefused()
    if (refusal) return yield* Effect.die(refusal)
    const { isolation, label, http2 = true, ...tls } = known("dispatcher", options, DISPATCHER_OPTIONS)
    const { make } = yield* Effect.promise(() => loading(import("./Dispatcher.ts")))
    return make(yield* owner, connector, { isolation, label, http2, tls: toNodeTls(tls) }) as Dispatcher
  })
