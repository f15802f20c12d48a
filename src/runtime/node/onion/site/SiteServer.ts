/** The HTTP server behind `{ http }` and `{ fetch }`, which faces strangers with no proxy before it. */
import { hasProperty } from "effect/Predicate"
import * as http from "node:http"
import type { Duplex } from "node:stream"
import * as RequestTarget from "../../../../protocol/onion/site/RequestTarget.ts"
import { visitOf } from "./Visits.ts"

/** A request listener that may be asynchronous. */
export type Listener = (request: http.IncomingMessage, response: http.ServerResponse) => unknown

/** How long a visitor may take, in ms. */
export interface Waits {
  /** To send the headers of a request. */
  readonly headers: number
  /** To send all of it. */
  readonly request: number
  /** To begin another. */
  readonly idle: number
}

/** The first two are Node's. Its 5 s of keep-alive are too few for Tor. */
const WAITS: Waits = { headers: 60_000, request: 300_000, idle: 60_000 }

/** Unanswered requests on one stream. */
const MAX_PIPELINED = 32

/** An answer that says nothing but its status. */
export const answerPlainly = (
  response: http.ServerResponse,
  status: number,
  headers: http.OutgoingHttpHeaders = {},
): void => {
  const reason = http.STATUS_CODES[status]!
  const content = { "Content-Type": "text/plain", "Content-Length": reason.length + 1 }
  response.writeHead(status, reason, { ...content, ...headers }).end(`${reason}\n`)
}

/** A body that has begun is broken off, so that the visitor does not take it for whole. */
const fail = (response: http.ServerResponse): void => {
  if (response.writableEnded) return
  if (response.headersSent) return void response.destroy(new Error("The handler failed."))
  for (const name of response.getHeaderNames()) response.removeHeader(name)
  answerPlainly(response, 500)
}

/** Puts the service's own name in the request, and its target in origin-form. Tells whether that was possible. */
const settleTarget = (
  request: http.IncomingMessage,
  hostnames: readonly [string, ...Array<string>],
): boolean => {
  const { rawHeaders, url: target = "" } = request
  const places = rawHeaders.flatMap((name, at) => (at % 2 === 0 && /^host$/i.test(name) ? [at + 1] : []))
  const hosts = places.map((at) => rawHeaders[at]!)
  const resolved = RequestTarget.resolve({ target, hosts, port: visitOf(request)?.port ?? 80 }, hostnames)
  if (!resolved) return false
  for (const at of places) rawHeaders[at] = resolved.host
  request.headers.host = resolved.host
  request.url = resolved.path
  return true
}

/**
 * Gives a function that lets a stream's requests through one at a time, and ends the stream once it is idle.
 * Node would run all that are pipelined at once, and not tell them when the visitor leaves.
 */
const turnsOn = (
  socket: Duplex,
  idle: number,
): ((response: http.ServerResponse, run: () => void) => void) => {
  const waiting: Array<() => void> = []
  let timer: NodeJS.Timeout | undefined
  socket.once("close", () => clearTimeout(timer))
  const next = (): void => {
    waiting.shift()
    if (!socket.writable) return
    if (waiting[0]) waiting[0]()
    // Node's own timeout destroys the socket, and with it what a slow visitor has yet to get.
    else timer = setTimeout(() => socket.end(), idle).unref()
  }
  return (response, run) => {
    clearTimeout(timer)
    if (waiting.length >= MAX_PIPELINED) return void socket.destroy()
    response.once("close", next)
    if (waiting.push(run) === 1) run()
  }
}

/** A server that is never to listen. `report` gets what the listener throws, of which the visitor learns nothing. */
export const make = (
  listener: Listener,
  hostnames: readonly [string, ...Array<string>],
  report: (thrown: unknown) => void,
  waits: Waits = WAITS,
): http.Server => {
  const turns = new WeakMap<Duplex, ReturnType<typeof turnsOn>>()
  const options = {
    headersTimeout: waits.headers,
    requestTimeout: waits.request,
    connectionsCheckingInterval: Math.ceil(waits.headers / 12),
    keepAliveTimeout: 0,
    // Node's own refusals have a Date.
    requireHostHeader: false,
  }
  const answer = async (request: http.IncomingMessage, response: http.ServerResponse): Promise<void> => {
    try {
      if (!settleTarget(request, hostnames)) return answerPlainly(response, 400)
      if (hasProperty(await listener(request, response), "bodyUsed") && !response.headersSent)
        throw new Error("A request listener gave a Response, which is not sent: write { fetch: handler }.")
    } catch (thrown) {
      report(thrown)
      fail(response)
    }
  }
  const take = (request: http.IncomingMessage, response: http.ServerResponse, run: () => void): void => {
    const { socket } = request
    // The skew of a clock can identify the machine behind a service.
    response.sendDate = false
    if (!turns.has(socket)) turns.set(socket, turnsOn(socket, waits.idle))
    turns.get(socket)!(response, run)
  }
  return http
    .createServer(options, (request, response) =>
      take(request, response, () => void answer(request, response)),
    )
    .on("checkExpectation", (request, response) =>
      take(request, response, () => answerPlainly(response, 417)),
    )
}
