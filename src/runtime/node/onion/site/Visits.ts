/** Which visit a socket or a request belongs to. Nothing that the visitor sends has a say in it. */
import { hasProperty } from "effect/Predicate"
import { Server as TlsServer } from "node:tls"
import { InputError } from "../../../errors.ts"
import type { OnionVisit } from "../../../io/Visit.ts"

/** A property, and no WeakMap, since `node:http2` shows a socket only through a Proxy. */
const VISIT = Symbol("visit")

/** Where a request keeps its socket, and where Hono, Koa, Fastify and Effect keep the request that they wrap. */
const INNER = ["socket", "raw", "req", "source", "request"]
const MAX_WRAPPERS = 4

/** Where Node keeps the stream under a TLS socket, until that closes. */
const UNDER_TLS = ["_handle", "_parentWrap", "stream"]

const get = (from: unknown, key: PropertyKey): unknown =>
  typeof from === "object" && from !== null ? Reflect.get(from, key) : undefined

const recorded = (subject: unknown): OnionVisit | undefined =>
  (get(subject, VISIT) ?? get(UNDER_TLS.reduce(get, subject), VISIT)) as OnionVisit | undefined

/** Has `visitOf(subject)` give `visit`. */
export const record = (subject: object, visit: OnionVisit | undefined): void =>
  void Object.defineProperty(subject, VISIT, { value: visit, configurable: true })

const recordSecured = (socket: object): void => record(socket, recorded(socket))

/** Has the sockets of a TLS server keep their visit, also once the visitor has left. */
export const followTls = (server: unknown): void => {
  if (server instanceof TlsServer && !server.listeners("secureConnection").includes(recordSecured))
    server.prependListener("secureConnection", recordSecured)
}

const unwrapped = (subject: unknown, depth = MAX_WRAPPERS): unknown => {
  if (depth === 0 || recorded(subject)) return subject
  const inner = INNER.map((key) => get(subject, key)).find((it) => typeof it === "object" && it !== null)
  return inner ? unwrapped(inner, depth - 1) : subject
}

/**
 * The port and circuit by which a request came to an onion service, to limit by. It takes a `Request`, a request
 * of `node:http`, a socket, or what Hono, Koa or Effect make of them. It gives `undefined` for what came another
 * way, and throws an `InputError` if it cannot tell, so that no visitor gets past a limit.
 */
export const visitOf = (request: object): OnionVisit | undefined => {
  const subject = unwrapped(request)
  const visit = recorded(subject)
  if (visit || hasProperty(subject, "remoteAddress")) return visit
  if (!hasProperty(subject, "bodyUsed"))
    throw new InputError({ message: "visitOf needs the request that the handler was given, or its socket." })
  if (!/^https?:\/\/[^/]*\.onion[:/]/.test(String(get(subject, "url")))) return undefined
  throw new InputError({
    message: "visitOf was given a copy of a Request: call it before the middleware that makes the copy.",
  })
}
