/**
 * An HTTP/2 connection, on `node:http2`. undici's own client fails the requests in flight at a graceful
 * GOAWAY, and asserts that none are, so that a server could end the process.
 */
import * as http2 from "node:http2"
import type { Duplex } from "node:stream"
import { type Handler, NOWHERE, POOL, type Request } from "./Exchange.ts"
import * as Http2Stream from "./Http2Stream.ts"

const { NGHTTP2_HTTP_1_1_REQUIRED, NGHTTP2_NO_ERROR, NGHTTP2_REFUSED_STREAM } = http2.constants

/** The default windows of 64 KiB would allow that much for each round trip, which is long through Tor. */
const STREAM_WINDOW = 2 * 1024 * 1024
const CONNECTION_WINDOW = 16 * 1024 * 1024

/** Requests at once, unless the server allows fewer. RFC 9113 §6.5.2 advises servers to allow this many. */
const MAX_STREAMS = 100

/** Node keeps the names in every ORIGIN frame (RFC 8336), though we have no use for them. */
const MAX_ORIGIN_BYTES = 64 * 1024

/** Node's own limit is 128, which some sites pass with cookies. Their bytes are limited to 64 KiB. */
const MAX_HEADERS = 2000

export interface Http2 {
  /** Whether it takes another request now. */
  readonly hasRoom: () => boolean
  /** Calls `retry`, if it is given, in place of failing a request that the server has not acted on. */
  readonly send: (request: Request, handler: Handler, retry: (() => void) | undefined) => void
  /** Lets the requests finish, and then closes the socket. */
  readonly close: () => void
}

/** What a connection tells its origin. */
export interface Listener {
  /** It may have room again. */
  readonly onRoom: () => void
  /** The server has sent HTTP_1_1_REQUIRED. */
  readonly onHttp1Required: () => void
}

/** It ends with its socket. */
export const make = (socket: Duplex, { onRoom, onHttp1Required }: Listener): Http2 => {
  let failure: Error | undefined
  socket.on("error", (error) => (failure ??= error))
  const session = http2.connect(NOWHERE, {
    createConnection: () => socket,
    maxHeaderListPairs: MAX_HEADERS,
    settings: { enablePush: false, initialWindowSize: STREAM_WINDOW },
  })
  let limit = MAX_STREAMS
  let active = 0
  let originBytes = 0
  let isClosing = false
  /** The last stream that the server may have acted on, once a GOAWAY with an error has said so. */
  let lastSeen = 0
  let idle: NodeJS.Timeout | undefined

  const close = (): void => {
    isClosing = true
    if (active === 0) session.destroy()
  }
  const rest = (): unknown => (idle = setTimeout(close, isClosing ? 0 : POOL.idleMs / 2).unref())

  const carrier: Http2Stream.Carrier = {
    session,
    failure: () => failure,
    // Node gives every stream the code of a GOAWAY, as if each had been reset with it.
    isUnseen: ({ id = 0, rstCode }) => {
      if (rstCode === NGHTTP2_HTTP_1_1_REQUIRED) onHttp1Required()
      return id > lastSeen && (rstCode === NGHTTP2_REFUSED_STREAM || rstCode === NGHTTP2_HTTP_1_1_REQUIRED)
    },
    onDone: (wasSilent) => {
      // The whole connection may have stalled, and a retry must not land on it.
      isClosing ||= wasSilent
      if (--active === 0) rest()
      queueMicrotask(onRoom)
    },
  }

  session
    .on("connect", () => session.destroyed || session.setLocalWindowSize(CONNECTION_WINDOW))
    .on("remoteSettings", ({ maxConcurrentStreams = MAX_STREAMS }) => {
      limit = Math.max(1, Math.min(MAX_STREAMS, maxConcurrentStreams))
      onRoom()
    })
    .on("goaway", (code, lastStreamId) => {
      isClosing = true
      if (code !== NGHTTP2_NO_ERROR) lastSeen = lastStreamId
    })
    .on("origin", (names) => (originBytes += names.join().length) > MAX_ORIGIN_BYTES && session.destroy())
    // Each stream hears of it too.
    .on("error", () => {})
    .on("close", () => socket.destroy())
  socket.once("close", () => (clearTimeout(idle), session.destroy()))
  rest()

  return {
    hasRoom: () => active < limit && !isClosing && !session.closed && !session.destroyed && !socket.destroyed,
    send: (request, handler, retry) => {
      active++
      clearTimeout(idle)
      request.onSocket?.(socket)
      Http2Stream.send(carrier, request, handler, retry)
    },
    close,
  }
}
