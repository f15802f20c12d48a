/**
 * An HTTP/2 connection, on `node:http2`. undici's own client fails the requests in flight at a graceful
 * GOAWAY, and asserts that none are, so that a server could end the process.
 */
import * as http2 from "node:http2"
import type { Duplex } from "node:stream"
import { type Handler, NOWHERE, POOL, type Request } from "./Exchange.ts"
import * as Http2Stream from "./Http2Stream.ts"

/** The default windows of 64 KiB would allow that much for each round trip, which is long through Tor. */
const STREAM_WINDOW = 2 * 1024 * 1024
const CONNECTION_WINDOW = 16 * 1024 * 1024

/** Requests at once, unless the server allows fewer. RFC 9113 §6.5.2 advises servers to allow this many. */
const MAX_STREAMS = 100

export interface Http2 {
  /** Whether it takes another request now. */
  readonly hasRoom: () => boolean
  /** Calls `retry`, if it is given, in place of failing a request that the server has not acted on. */
  readonly send: (request: Request, handler: Handler, retry: (() => void) | undefined) => void
  /** Lets the requests finish, and then closes the socket. */
  readonly close: () => void
}

/** Calls `onRoom` whenever it may have room again. It ends with its socket. */
export const make = (socket: Duplex, onRoom: () => void): Http2 => {
  let failure: Error | undefined
  socket.on("error", (error) => (failure ??= error))
  const session = http2.connect(NOWHERE, {
    createConnection: () => socket,
    settings: { enablePush: false, initialWindowSize: STREAM_WINDOW },
  })
  let limit = MAX_STREAMS
  let active = 0
  let isClosing = false
  let idle: NodeJS.Timeout | undefined

  const close = (): void => {
    isClosing = true
    if (active === 0) session.destroy()
  }
  const onDone = (): void => {
    if (--active === 0) idle = setTimeout(close, isClosing ? 0 : POOL.idleMs / 2).unref()
    queueMicrotask(onRoom)
  }

  session
    .on("connect", () => session.destroyed || session.setLocalWindowSize(CONNECTION_WINDOW))
    .on("remoteSettings", ({ maxConcurrentStreams = MAX_STREAMS }) => {
      limit = Math.max(1, Math.min(MAX_STREAMS, maxConcurrentStreams))
      onRoom()
    })
    .on("goaway", () => (isClosing = true))
    // Each stream hears of it too.
    .on("error", () => {})
    .on("close", () => socket.destroy())
  socket.once("close", () => (clearTimeout(idle), session.destroy()))

  return {
    hasRoom: () => active < limit && !isClosing && !session.closed && !session.destroyed && !socket.destroyed,
    send: (request, handler, retry) => {
      active++
      clearTimeout(idle)
      request.onSocket?.(socket)
      Http2Stream.send({ session, failure: () => failure, onDone }, request, handler, retry)
    },
    close,
  }
}
