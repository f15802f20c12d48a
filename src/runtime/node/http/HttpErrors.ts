/** What Node's TLS and undici throw, as our errors. */
import { type ErrorFields, HttpError, InputError, TimeoutError, type TorError } from "../../errors.ts"
import { withCode } from "../net/ErrorCodes.ts"

/** Any of our errors, as a program without Effect sees it. */
export interface TorFailure extends Error, Omit<ErrorFields, "message"> {
  /** The kind of error, such as `StreamError`. It is also its `name`. */
  readonly _tag: string
  /** Where a kind has several causes, which one it was, such as `CONNECTREFUSED`. */
  readonly reason?: string | number
  /** Node's name for the same trouble, such as `ECONNREFUSED`, on the errors of requests and sockets. */
  readonly code?: string
}

/** Whether something that was thrown is one of this package's errors. */
export const isTorError = (error: unknown): error is TorFailure =>
  error instanceof Error && "_tag" in error && "origin" in error && "retryable" in error

const MAX_CAUSES = 8
const CERTIFICATE = /CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)|^PATH_LENGTH|^HOSTNAME_MISMATCH/

const nearest = (thrown: unknown): TorError => {
  let cause = thrown
  for (let depth = 0; depth < MAX_CAUSES && !isTorError(cause); depth++) {
    if (cause instanceof Error && cause.cause instanceof Error) cause = cause.cause
  }
  if (isTorError(cause)) return cause as TorError

  const error: NodeJS.ErrnoException = cause instanceof Error ? cause : new Error(String(cause))
  const code = String(error.code ?? "")
  const detail = error.message.trim().replace(/\.$/, "")
  const http = (reason: HttpError["reason"], message: string): HttpError =>
    new HttpError({ reason, message, cause })

  if (/^ERR_SSL_(WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG)/.test(code))
    return http("tls", "The destination does not speak TLS on this port.")
  if (/^ERR_SSL|^EPROTO$/.test(code))
    return http("tls", `TLS with the destination failed (${code || detail}).`)
  if (CERTIFICATE.test(code))
    return http("certificate", `The destination's certificate was refused: ${detail}.`)
  if (/TIMEOUT$/.test(code)) return new TimeoutError({ message: "The destination fell silent.", cause })
  if (/^(UND_ERR_SOCKET|UND_ERR_RES_CONTENT_LENGTH_MISMATCH|ECONNRESET|EPIPE)$/.test(code))
    return http("closed", "The destination closed the connection before its answer was complete.")
  if (error.name === "HTTPParserError" || code === "UND_ERR_HEADERS_OVERFLOW")
    return http("protocol", `The destination's answer is not valid HTTP: ${detail}.`)
  // undici asserts some of what it expects of an answer.
  if (code === "UND_ERR_INFO" || code === "ERR_ASSERTION")
    return http("protocol", "The destination's answer is not valid HTTP.")
  return new InputError({ message: `The request cannot be made: ${detail}.`, cause })
}

/** Our own error if one is among the causes, and otherwise the nearest to the deepest cause. */
export const toTorError = (thrown: unknown): TorError => withCode(nearest(thrown))
