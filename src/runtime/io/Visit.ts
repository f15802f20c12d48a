/** What takes the streams of an onion service's port. */
import type * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Connection } from "./Connection.ts"

/** All that a service knows of who is asking. */
export interface OnionVisit {
  readonly port: number
  /** Equal for streams that share a circuit, and so a client. It is the id in status events. */
  readonly circuit: number
}

/** Serves one stream. When it succeeds the stream is flushed and ended; when it fails, reset. */
export type OnionHandler = (
  connection: Connection,
  visit: OnionVisit,
) => Effect.Effect<unknown, unknown, Scope.Scope>

/** A standard handler, as `HttpApp.toWebHandler` gives. A Hono app is such an object. */
export interface FetchSite {
  readonly fetch: (request: Request) => Response | Promise<Response>
}

/** Portable code cannot name Node's types. `effect-tor/node` adds `listener` here. */
export interface PlatformTypes {
  readonly [name: string]: (request: never, response: never) => unknown
}

/** A request listener of `node:http`, such as an Express app or Koa's `callback()`. */
export interface ListenerSite {
  readonly http: PlatformTypes["listener"]
}

/** What answers HTTP requests on a port. */
export type Site = FetchSite | ListenerSite

/** The platform's HTTP server. `hostnames` are the service's addresses, with the usual one first. */
export type ServeSite = (site: Site, hostnames: readonly [string, ...Array<string>]) => OnionHandler
