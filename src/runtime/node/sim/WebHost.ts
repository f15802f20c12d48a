/** A standard `Request => Response` handler behind Node's HTTP server, on any connection. */
import * as Effect from "effect/Effect"
import { once } from "node:events"
import * as http from "node:http"
import type { Duplex } from "node:stream"
import * as tls from "node:tls"
import type { RawHandler } from "../../sim/Hosts.ts"
import { toDuplex } from "../net/TorSocket.ts"
import { seemToListen } from "../onion/Handlers.ts"
import type { Excuse, Patience } from "./NodePace.ts"

/** Answers a request. If it throws, the answer is a 500 with the error's text. */
export type HttpHandler = (request: Request) => Response | Promise<Response>

/** A web server on a port. */
export interface HttpService {
  readonly http: HttpHandler
  /** In PEM, for HTTPS. OpenSSL draws its own random bytes, so the seed no longer fixes the cells. */
  readonly tls?: { readonly key: string; readonly cert: string } | undefined
}

/** Hands each connection over as a Node stream, and keeps it until that closes. */
export const withDuplex =
  (use: (socket: Duplex) => void): RawHandler =>
  (connection) =>
    Effect.flatMap(toDuplex(connection), (socket) =>
      // A peer's reset is no reason to end the process.
      Effect.async<void>((resume) =>
        use(socket.on("error", () => {}).once("close", () => resume(Effect.void))),
      ),
    )

const requestOf = (incoming: http.IncomingMessage, scheme: string, signal: AbortSignal, excuse: Excuse) => {
  const chunks: AsyncIterator<Uint8Array> = incoming[Symbol.asyncIterator]()
  const pull = async (controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> => {
    const next = await excuse(chunks.next())
    if (next.done) controller.close()
    else controller.enqueue(next.value)
  }
  const { headers, headersDistinct, method, url } = incoming
  return new Request(`${scheme}://${headers.host}${url}`, {
    method,
    headers: Object.entries(headersDistinct).flatMap(([name, values = []]) =>
      values.map((one) => [name, one]),
    ),
    body: method === "GET" || method === "HEAD" ? null : new ReadableStream({ pull }, { highWaterMark: 0 }),
    duplex: "half",
    signal,
  })
}

const send = async (
  response: Response,
  outgoing: http.ServerResponse,
  signal: AbortSignal,
  patience: Patience,
) => {
  outgoing.writeHead(response.status, response.statusText || undefined, [...response.headers].flat())
  const reader = (response.body as ReadableStream<Uint8Array> | null)?.getReader()
  signal.addEventListener("abort", () => void reader?.cancel().catch(() => {}))
  for (let next; reader && !(next = await patience.during(() => reader.read())).done;)
    if (!outgoing.write(next.value)) await once(outgoing, "drain", { signal })
  outgoing.end()
}

/** The server has no timer and sends no `Date`: real time must not show in a simulation. */
export const serve = (service: HttpService, patience: Patience): RawHandler => {
  const server = http.createServer({ keepAliveTimeout: 0, requestTimeout: 0 }, (incoming, outgoing) => {
    const gone = new AbortController()
    outgoing.once("close", () => outgoing.writableFinished || gone.abort())
    outgoing.sendDate = false
    const scheme = service.tls ? "https" : "http"
    patience
      .during(async (excuse) => service.http(requestOf(incoming, scheme, gone.signal, excuse)))
      .catch((error) => new Response(String(error), { status: 500 }))
      .then((response) => send(response, outgoing, gone.signal, patience))
      .catch((error: Error) => outgoing.destroy(error))
  })
  seemToListen(server)
  const secureContext = service.tls && tls.createSecureContext(service.tls)
  return withDuplex((socket) =>
    server.emit(
      "connection",
      secureContext ? new tls.TLSSocket(socket, { isServer: true, secureContext }) : socket,
    ),
  )
}
