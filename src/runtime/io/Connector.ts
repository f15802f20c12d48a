/** What `fetch`, the Agents and the proxy need: our own client offers it, and so does a running C tor. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Names } from "../../spec/Spelling.ts"
import type { TorError } from "../errors.ts"
import type { Connection } from "./Connection.ts"

/** Options for one request. */
export interface RequestOptions {
  /** Requests with different keys never share a circuit. */
  readonly isolation?: string | undefined
  /** Any text, which comes back in the `Stream` events of a stream that is opened for this request. */
  readonly label?: string | undefined
}

/** For telling of a misspelt one. */
export const REQUEST_OPTIONS: Names<RequestOptions> = { isolation: true, label: true }

/** Options for one stream. */
export interface ConnectOptions extends RequestOptions {
  /**
   * Return before the exit has answered, so that the first bytes travel with the request. A refusal
   * then shows on `read` or `write`.
   */
  readonly optimistic?: boolean | undefined
}

/** Reaches hosts through Tor. Names are resolved at the exit, never here. */
export interface Connector {
  /** Opens a stream to a host name, an onion address or an IP address. */
  readonly connect: (
    host: string,
    port: number,
    options?: ConnectOptions,
  ) => Effect.Effect<Connection, TorError, Scope.Scope>
  /** The addresses of a name. */
  readonly resolve: (name: string, options?: RequestOptions) => Effect.Effect<ReadonlyArray<string>, TorError>
  /** The names of an address. */
  readonly reverse: (
    address: string,
    options?: RequestOptions,
  ) => Effect.Effect<ReadonlyArray<string>, TorError>
  /**
   * A value that changes when `newIdentity` covers this isolation key. Whoever keeps connections
   * alive must not reuse one from an earlier epoch.
   */
  readonly epoch: (isolation?: string) => number
}
