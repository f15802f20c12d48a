/** One request on an HTTP/2 session (RFC 9113 §8). */
import * as http2 from "node:http2"
import { Readable } from "node:stream"
import { errors } from "undici/index.js"
import { HttpError } from "../../errors.ts"
import { type Body, type Handler, type Request, SILENCE_MS } from "./Exchange.ts"

const { NGHTTP2_PROTOCOL_ERROR } = http2.constants

/** §8.2.2: these describe an HTTP/1.1 connection. */
const CONNECTION_HEADERS = ["connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade"]

const headersOf = ({ method, path, headers, body }: Request): http2.OutgoingHttpHeaders => {
  // `Headers` refuses what is no header, and joins those of one name.
  const fields = new Headers(headers as Array<[string, string]>)
  const authority = fields.get("host")!
  for (const name of ["host", ...CONNECTION_HEADERS]) fields.delete(name)
  if (fields.get("te") !== "trailers") fields.delete("te")
  if (body instanceof Uint8Array) fields.set("content-length", String(body.length))
  const pseudo = { ":method": method, ":authority": authority, ":scheme": "https", ":path": path }
  return { ...pseudo, ...Object.fromEntries(fields) }
}

const rawOf = (headers: http2.IncomingHttpHeaders): Array<Buffer> =>
  Object.entries(headers)
    .filter(([name]) => !name.startsWith(":"))
    .flatMap(([name, values = []]) => [values].flat().flatMap((value) => [name, value]))
    .map((text) => Buffer.from(text, "latin1"))

const PIECE_BYTES = 64 * 1024

/** In pieces, so that a slow upload is seen to move. It fails unless it has the length that was declared. */
async function* piecesOf(body: NonNullable<Body>, declared: unknown): AsyncIterable<Uint8Array> {
  let left = declared === undefined ? Infinity : Number(declared)
  for await (const chunk of body instanceof Uint8Array ? [body] : body) {
    const bytes = typeof chunk === "string" ? Buffer.from(chunk) : chunk
    if ((left -= bytes.length) < 0) break
    for (let at = 0; at < bytes.length; at += PIECE_BYTES) yield bytes.subarray(at, at + PIECE_BYTES)
  }
  if (left !== 0 && left !== Infinity) throw new errors.RequestContentLengthMismatchError()
}

/** Node ends a stream's body alike for END_STREAM, a reset and a lost connection. Only the first finds it open. */
const onEndOfInput = (stream: http2.ClientHttp2Stream, listener: (isWhole: boolean) => void): void => {
  const push = stream.push.bind(stream)
  stream.push = (chunk: unknown, encoding) => {
    if (chunk === null) listener(!stream.closed && !stream.destroyed && !stream.rstCode)
    return push(chunk, encoding)
  }
}

const cutShort = (stream: http2.ClientHttp2Stream, cause: Error | undefined): HttpError =>
  stream.rstCode === NGHTTP2_PROTOCOL_ERROR
    ? new HttpError({ reason: "protocol", message: "The destination's answer is not valid HTTP/2.", cause })
    : new HttpError({
        reason: "closed",
        message: "The destination closed the stream before its answer was complete.",
        cause,
      })

/** What a request needs of its session. */
export interface Carrier {
  readonly session: http2.ClientHttp2Session
  /** Why the connection broke, if it has. */
  readonly failure: () => Error | undefined
  /** Whether the server has said that it did not act on this stream (§8.7). */
  readonly isUnseen: (stream: http2.ClientHttp2Stream) => boolean
  /** Called once. `wasSilent` if the request was given up, by its limit or before any answer. */
  readonly onDone: (wasSilent: boolean) => void
}

/** Calls `retry`, if it is given, for a request that the server has not acted on. */
export const send = (
  { session, failure, isUnseen, onDone }: Carrier,
  request: Request,
  handler: Handler,
  retry: (() => void) | undefined,
): void => {
  const { body } = request
  const cancel = new AbortController()
  let stream: http2.ClientHttp2Stream | undefined
  let upload: Readable | undefined
  let timer: NodeJS.Timeout | undefined
  let isOver = false
  let isAnswered = false
  let isLate = false

  const finish = (tell: () => void): void => {
    if (isOver) return
    isOver = true
    clearTimeout(timer)
    upload?.destroy()
    if (body instanceof Readable) body.destroy()
    // `close` would first end the upload, and so pass off a part of it as the whole.
    const isGivenUp = stream?.closed === false
    if (isGivenUp) cancel.abort()
    stream?.resume()
    onDone(isGivenUp && (isLate || !isAnswered))
    tell()
  }
  const fail = (error: Error): void => finish(() => handler.onError(error))
  const guarded = (call: () => void): void => {
    try {
      if (!isOver) call()
    } catch (error) {
      fail(error as Error)
    }
  }
  const expectWithin = (limit: number | null | undefined): void => {
    clearTimeout(timer)
    const expire = (): void => {
      if (stream!.isPaused()) return void timer!.refresh()
      isLate = true
      fail(isAnswered ? new errors.BodyTimeoutError() : new errors.HeadersTimeoutError())
    }
    timer = limit === 0 ? undefined : setTimeout(expire, limit ?? SILENCE_MS).unref()
  }

  const listen = (opened: http2.ClientHttp2Stream): void => {
    let trailers: Array<Buffer> = []
    let cause: Error | undefined
    let isWhole = false
    const resume = (): void => void (timer?.refresh(), opened.resume())
    const onData = (chunk: Buffer): void =>
      guarded(() => {
        timer?.refresh()
        if (handler.onData(chunk) === false) opened.pause()
      })
    const onHead = (headers: http2.IncomingHttpHeaders): boolean =>
      handler.onHeaders(Number(headers[":status"]), rawOf(headers), resume, "") !== false
    const conclude = (): void =>
      guarded(() => {
        // The handler gets all that came before the end, paused or not. It is a window's worth at most.
        opened.off("data", onData)
        for (let chunk; isAnswered && (chunk = opened.read() as Buffer | null);) onData(chunk)
        if (isAnswered && isWhole) finish(() => handler.onComplete(trailers))
        else if (!isAnswered && isUnseen(opened) && retry) finish(retry)
        else fail(failure() ?? cutShort(opened, cause))
      })

    onEndOfInput(opened, (isClean) => ((isWhole ||= isClean), setImmediate(conclude)))
    opened
      .on("headers", (headers) => guarded(() => onHead(headers)))
      .on("response", (headers) =>
        guarded(() => {
          isAnswered = true
          handler.onResponseStarted?.()
          expectWithin(request.bodyTimeout)
          opened.on("data", onData)
          if (!onHead(headers)) opened.pause()
        }),
      )
      .on("trailers", (headers: http2.IncomingHttpHeaders) => (trailers = rawOf(headers)))
      .on("error", (error: Error) => (cause = error))
      .on("close", conclude)
  }

  guarded(() => handler.onConnect((reason) => fail(reason ?? new errors.RequestAbortedError())))
  guarded(() => {
    const headers = headersOf(request)
    stream = session.request(headers, { endStream: body === undefined, signal: cancel.signal })
    listen(stream)
    expectWithin(request.headersTimeout)
    if (body === undefined) return handler.onRequestSent?.()
    upload = Readable.from(piecesOf(body, headers["content-length"]), { objectMode: false })
    upload.on("error", fail).pipe(stream)
    upload.on("data", (piece: Buffer) => guarded(() => (timer?.refresh(), handler.onBodySent?.(piece))))
    upload.on("end", () => guarded(() => handler.onRequestSent?.()))
  })
}
