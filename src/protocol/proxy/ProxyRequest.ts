/**
 * What a client asks of the proxy, whichever protocol it spoke, and the reply in each protocol. Besides
 * CONNECT there are Tor's own commands RESOLVE and RESOLVE_PTR (socks-extensions §2).
 */
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import * as Socks from "../../spec/Socks.ts"

/** The protocol that a client speaks. */
export type Dialect = "socks4" | "socks5" | "http"

/** Where a request goes, and whose it is. */
export interface Destination {
  readonly host: string
  readonly port: number
  /** What the client gave to tell its streams apart. Empty if it gave nothing. */
  readonly credentials: ReadonlyArray<string>
}

/** A request for a stream or a look-up. */
export interface ProxyRequest extends Destination {
  readonly dialect: Dialect
  readonly command: "CONNECT" | "RESOLVE" | "RESOLVE_PTR"
}

/** A host as a stream can carry it, or `undefined`. As in C tor, a name may have underscores. */
export const cleanHost = (host: string): string | undefined =>
  Address.normalize(host) ?? (/^[\w.-]{1,255}$/.test(host) ? host : undefined)

const HTTP_STATUS: ReadonlyMap<Socks.Status, string> = new Map([
  ["NOT_ALLOWED", "403 Forbidden"],
  ["NETWORK_UNREACHABLE", "503 Service Unavailable"],
  ["HOST_UNREACHABLE", "503 Service Unavailable"],
  ["TTL_EXPIRED", "504 Gateway Timeout"],
])

/** The HTTP status, with its phrase, that tells of a failure. */
export const httpStatusOf = (status: Socks.Status): string => HTTP_STATUS.get(status) ?? "502 Bad Gateway"

/** A response of the proxy's own, after which it closes. One to HEAD has no body. */
export const httpRefusal = (status: string, why: string, method?: string): Uint8Array =>
  Bytes.fromLatin1(
    `HTTP/1.1 ${status}\r\nConnection: close\r\nContent-Type: text/plain\r\n` +
      `Content-Length: ${why.length + 1}\r\n\r\n${method === "HEAD" ? "" : `${why}\n`}`,
  )

/** The last message of a handshake. `answer` is the result of a lookup; in SOCKS 4 an IPv4 address. */
export const reply = (dialect: Dialect, status: Socks.Status, answer: string = "0.0.0.0"): Uint8Array => {
  switch (dialect) {
    case "socks4":
      return bytesOf(Socks.Socks4Reply, {
        status: status === "SUCCEEDED" ? "GRANTED" : "REJECTED",
        port: 0,
        host: answer,
      })
    case "socks5":
      return bytesOf(Socks.Socks5Reply, { status, bound: Socks.destinationOf(answer, 0) })
    case "http":
      return status === "SUCCEEDED"
        ? Bytes.fromLatin1("HTTP/1.1 200 OK\r\n\r\n")
        : httpRefusal(httpStatusOf(status), String(status))
  }
}

/** The reply to a lookup: the first answer that the dialect can carry, IPv4 before others. */
export const lookupReply = (dialect: Dialect, answers: ReadonlyArray<string>): Uint8Array => {
  const answer = answers.find(Address.isIpv4) ?? (dialect === "socks5" ? answers.find(cleanHost) : undefined)
  return reply(dialect, answer === undefined ? "HOST_UNREACHABLE" : "SUCCEEDED", answer)
}
