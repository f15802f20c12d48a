/** What a client asks of the proxy, and how each dialect answers it. */
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import * as Socks from "../../spec/Socks.ts"

/** The protocol that a client speaks. */
export type Dialect = "socks4" | "socks5" | "http"

/** A request that the proxy can serve. */
export interface ProxyRequest {
  readonly dialect: Dialect
  readonly command: "CONNECT" | "RESOLVE" | "RESOLVE_PTR"
  readonly host: string
  readonly port: number
  /** What the client gave to tell its streams apart. Empty if it gave nothing. */
  readonly credentials: ReadonlyArray<string>
}

/** A host as a stream can carry it, or `undefined`. As in C tor, a name may have underscores. */
export const cleanHost = (host: string): string | undefined =>
  Address.normalize(host) ?? (/^[\w.-]{1,255}$/.test(host) ? host : undefined)

const HTTP_STATUS: ReadonlyMap<Socks.Status, string> = new Map([
  ["SUCCEEDED", "200 OK"],
  ["NOT_ALLOWED", "403 Forbidden"],
  ["ADDRESS_TYPE_NOT_SUPPORTED", "400 Bad Request"],
  ["COMMAND_NOT_SUPPORTED", "501 Not Implemented"],
  ["NETWORK_UNREACHABLE", "503 Service Unavailable"],
  ["HOST_UNREACHABLE", "503 Service Unavailable"],
  ["TTL_EXPIRED", "504 Gateway Timeout"],
])

const httpReply = (status: Socks.Status): string => {
  const head = `HTTP/1.1 ${HTTP_STATUS.get(status) ?? "502 Bad Gateway"}\r\n`
  if (status === "SUCCEEDED") return `${head}\r\n`
  const body =
    status === "COMMAND_NOT_SUPPORTED"
      ? "This proxy speaks SOCKS and plain HTTP CONNECT only. Set it as socks5h://, or turn on tunnelling.\n"
      : `${status}\n`
  return `${head}Connection: close\r\nContent-Type: text/plain\r\nContent-Length: ${body.length}\r\n\r\n${body}`
}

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
      return Bytes.fromLatin1(httpReply(status))
  }
}

/** The reply to a lookup: the first answer that the dialect can carry, IPv4 before others. */
export const lookupReply = (dialect: Dialect, answers: ReadonlyArray<string>): Uint8Array => {
  const answer = answers.find(Address.isIpv4) ?? (dialect === "socks5" ? answers.find(cleanHost) : undefined)
  return reply(dialect, answer === undefined ? "HOST_UNREACHABLE" : "SUCCEEDED", answer)
}
