import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { TorError } from "../errors.ts"
import type { Connector, RequestOptions } from "../io/Connector.ts"
import type { ServeSite } from "../io/Visit.ts"

/** The standard options of `fetch`, and ours. */
export interface FetchOptions extends RequestInit, RequestOptions {
  /** Certificate authorities to trust for HTTPS instead of the usual ones, in PEM. */
  readonly ca?: string | ReadonlyArray<string> | undefined
  /** `false` offers only HTTP/1.1 to HTTPS servers. */
  readonly http2?: boolean | undefined
}

/** `fetch` through Tor. Interrupting it aborts the request. */
export type Fetch = (
  input: string | URL | Request,
  options?: FetchOptions,
) => Effect.Effect<Response, TorError>

/** The platform's HTTP client and server, which the client runs over its own streams. */
export class Http extends Context.Tag("effect-tor/Http")<
  Http,
  {
    readonly fetchOver: (connector: Connector) => Effect.Effect<Fetch, never, Scope.Scope>
    /** For an onion service's `{ http }` and `{ fetch }`. */
    readonly serveSite?: ServeSite | undefined
  }
>() {}
