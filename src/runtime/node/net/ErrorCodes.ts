/** Node's `code` for our errors. Libraries decide by it whether to try again. */
import type { OnionFailure, SocketFailure, TorError } from "../../errors.ts"

const STREAM: Readonly<Record<string, string>> = {
  RESOLVEFAILED: "ENOTFOUND",
  CONNECTREFUSED: "ECONNREFUSED",
  EXITPOLICY: "ECONNREFUSED",
  NOROUTE: "EHOSTUNREACH",
  TIMEOUT: "ETIMEDOUT",
}

const SOCKET: Readonly<Record<SocketFailure, string>> = {
  refused: "ECONNREFUSED",
  reset: "ECONNRESET",
  timeout: "ETIMEDOUT",
  unreachable: "ENETUNREACH",
  inUse: "EADDRINUSE",
  denied: "EACCES",
  tls: "EPROTO",
  other: "ECONNRESET",
}

const ONION: Readonly<Record<OnionFailure, string>> = {
  invalidAddress: "EINVAL",
  retiredVersion: "EINVAL",
  notFound: "ENOTFOUND",
  invalidDescriptor: "ENOTFOUND",
  keyMissing: "EACCES",
  keyWrong: "EACCES",
  introductionFailed: "ECONNREFUSED",
  introductionTimeout: "ETIMEDOUT",
  rendezvousFailed: "ECONNRESET",
  publishFailed: "ENETUNREACH",
}

const codeOf = (error: TorError): string | undefined => {
  switch (error._tag) {
    case "StreamError":
      return STREAM[error.reason] ?? "ECONNRESET"
    case "SocketError":
      return SOCKET[error.reason]
    case "OnionError":
      return ONION[error.reason]
    case "LinkError":
    case "CircuitError":
      return error.reason === "timeout" ? "ETIMEDOUT" : "ECONNRESET"
    case "TimeoutError":
      return "ETIMEDOUT"
    case "DirectoryError":
      return "ENETUNREACH"
    case "NoPathError":
      return "EHOSTUNREACH"
    case "ClosedError":
      return "ECONNABORTED"
    case "InputError":
      return "EINVAL"
    case "HttpError":
      return error.reason === "closed"
        ? "ECONNRESET"
        : (error.cause as NodeJS.ErrnoException | undefined)?.code
    default:
      return undefined
  }
}

/** Gives one of our errors its `code`. Any other is left as it is. */
export const withCode = <E extends Error>(error: E): E => {
  const code = "code" in error ? undefined : codeOf(error as Error as TorError)
  return code === undefined ? error : Object.assign(error, { code })
}
