/** HTTP/1.1 to one origin, on undici's pool. */
import type { Socket } from "node:net"
import { type Duplex, Readable } from "node:stream"
// By its file: Bun puts a module of its own in the place of "undici".
import * as undici from "undici/index.js"
import { type Dial, type Handler, NOWHERE, POOL, type Request, SILENCE_MS } from "./Exchange.ts"

type Ours = Pick<Request, "label" | "onSocket">
type Options = undici.Dispatcher.DispatchOptions & Ours

/** A client has one socket and one request at a time, and so can tell each of the other. */
const clientOver = (dial: Dial): undici.Client => {
  let request: Ours = {}
  let socket: Duplex | undefined
  const client = new undici.Client(NOWHERE, {
    keepAliveTimeout: POOL.idleMs / 2,
    keepAliveMaxTimeout: POOL.idleMs,
    headersTimeout: SILENCE_MS,
    bodyTimeout: SILENCE_MS,
    connect: (_, done) =>
      void dial(["http/1.1"], request.label).then(
        (opened) => {
          socket = opened
          request.onSocket?.(opened)
          done(null, opened as Socket)
        },
        (error: Error) => done(error, null),
      ),
  })
  const dispatch = client.dispatch.bind(client)
  client.dispatch = (options: Options, handler) => {
    request = { label: options.label, onSocket: options.onSocket }
    if (socket) request.onSocket?.(socket)
    return dispatch(options, handler)
  }
  return client
}

export interface Http1 {
  readonly send: (request: Request, handler: Handler) => void
  /** Lets the requests finish, and then closes the sockets. */
  readonly close: () => Promise<void>
}

export const make = (dial: Dial): Http1 => {
  const pool = new undici.Pool(NOWHERE, { connections: POOL.connections, factory: () => clientOver(dial) })
  return {
    send: ({ body, headers, ...rest }, handler) => {
      const isChunks = body !== undefined && !(body instanceof Uint8Array) && !(body instanceof Readable)
      const options = {
        ...rest,
        headers: headers.flat(),
        body: isChunks ? Readable.from(body, { objectMode: false }) : body,
      }
      // undici frees a socket in the turn after its answer. To ask sooner would open another stream.
      setImmediate(() =>
        pool.dispatch(options as Options, handler as object as undici.Dispatcher.DispatchHandler),
      )
    },
    close: () => pool.close().catch(() => {}),
  }
}
