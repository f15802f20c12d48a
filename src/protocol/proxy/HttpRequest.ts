/**
 * Reads what an HTTP client asks of the proxy: a CONNECT tunnel, or that a request be forwarded (RFC
 * 9110 §7.6). A forwarded request loses the fields that are meant for the proxy, and those that name the
 * user's machines.
 */
import * as Bytes from "../../spec/Bytes.ts"
import * as HttpHead from "../../spec/HttpHead.ts"
import * as HttpBody from "./HttpBody.ts"
import { cleanHost, type Destination, httpRefusal } from "./ProxyRequest.ts"

/** A request to send on a stream of its own. */
export interface Forwarded extends Destination {
  readonly method: string
  /** The head for the origin. */
  readonly head: Uint8Array
  readonly framing: number | "chunked"
  /** A client of HTTP/1.0 knows no chunks and no interim responses. */
  readonly isHttp10: boolean
  /** Whether the client may send another request on its connection. */
  readonly persists: boolean
  readonly wantsWebSocket: boolean
  /** Whether it does no harm if the origin gets the request twice (RFC 9110 §9.2.1). */
  readonly isSafe: boolean
}

/** What a head asks for. A refusal without a reply closes in silence. */
export type Asked =
  | ({ readonly _tag: "Tunnel" } & Destination)
  | { readonly _tag: "Forward"; readonly request: Forwarded }
  | { readonly _tag: "Refuse"; readonly reply?: Uint8Array }

const refuse = (status: string, why: string): Asked => ({ _tag: "Refuse", reply: httpRefusal(status, why) })
const malformed = (why: string): Asked => refuse("400 Bad Request", why)
const unsupported = (why: string): Asked => refuse("501 Not Implemented", why)

const ISOLATING = ["proxy-authorization", "tor-stream-isolation", "x-tor-stream-isolation"]

const destinationOf = (head: HttpHead.Head, authority: string, defaultPort = 0): Destination | undefined => {
  const [, name = "", digits] = /^(\[.*\]|[^:]*)(?::(\d{0,5}))?$/.exec(authority) ?? []
  const [host, port] = [cleanHost(name), digits ? Number(digits) : defaultPort]
  if (host === undefined || port < 1 || port > 65535) return undefined
  const given = ISOLATING.map((field) => HttpHead.values(head, field).join("\n"))
  return { host, port, credentials: given.some((value) => value !== "") ? ["http", ...given] : [] }
}

/** `Host` is written anew (RFC 9112 §3.2.2). The others name the user's machines, if a proxy stands before us. */
const WITHHELD = /^(host|via|forwarded|x-forwarded-for|x-real-ip)$/i

/** The two fields that ask for a WebSocket, and that grant one. */
export const WEB_SOCKET: ReadonlyArray<HttpHead.Field> = [
  ["Connection", "Upgrade"],
  ["Upgrade", "websocket"],
]

const forward = (head: HttpHead.Head, method: string, target: string, isHttp10: boolean): Asked => {
  const [, authority = "", path = ""] = /^http:\/\/([^/?#]*)([^#]*)/i.exec(target) ?? []
  const destination = destinationOf(head, authority, 80)
  if (!destination) return malformed("The URL needs a host and a valid port, and may have no user name.")

  const framing = HttpBody.framingOf(head)
  const hasLength = HttpHead.values(head, "content-length").length > 0
  if (framing === "invalid" || (framing === "chunked" && (hasLength || isHttp10)))
    return malformed("A body needs either one Content-Length, or Transfer-Encoding: chunked in HTTP/1.1.")

  // RFC 9110 §7.6.2.
  const countsHops = ([name, value]: HttpHead.Field): boolean =>
    /^(OPTIONS|TRACE)$/.test(method) && /^max-forwards$/i.test(name) && /^\d{1,9}$/.test(value)
  if (head.fields.some((field) => countsHops(field) && Number(field[1]) === 0))
    return unsupported("This proxy only forwards, and Max-Forwards is 0.")
  const passed = HttpHead.endToEnd(head)
    .filter(([name]) => !WITHHELD.test(name))
    .map((field): HttpHead.Field => (countsHops(field) ? [field[0], String(Number(field[1]) - 1)] : field))

  const options = [...HttpHead.members(head, "connection"), ...HttpHead.members(head, "proxy-connection")]
  // No other upgrade is offered: in h2c or TLS, the client would go on to send this origin its requests to others.
  const wantsWebSocket =
    !isHttp10 && options.includes("upgrade") && HttpHead.members(head, "upgrade").includes("websocket")
  // RFC 9112 §3.2.1 and §3.2.4.
  const originForm = path === "" && method === "OPTIONS" ? "*" : path.startsWith("/") ? path : `/${path}`
  // RFC 9110 §7.6.3 asks for a Via too. It is left out, as it would set our users apart.
  const fields: ReadonlyArray<HttpHead.Field> = [
    ["Host", authority.replace(/:(80)?$/, "")],
    ...passed,
    ...HttpBody.fieldsOf(framing),
    ...(wantsWebSocket ? WEB_SOCKET : [["Connection", "close"] as const]),
  ]
  const request: Forwarded = {
    ...destination,
    method,
    head: HttpHead.encode({ start: `${method} ${originForm} HTTP/1.1`, fields }),
    framing: framing ?? 0,
    isHttp10,
    persists: !isHttp10 && !options.includes("close"),
    wantsWebSocket,
    isSafe: /^(GET|HEAD|OPTIONS)$/.test(method),
  }
  return { _tag: "Forward", request }
}

/** A web page can reach this port, as by DNS rebinding, and must not learn what listens here. */
const SILENCE: Asked = { _tag: "Refuse" }

/** Whether a head has a target that is not a path. A web page's request always has a path. */
const isForProxy = (bytes: Uint8Array): boolean => /^[^ ]+ +[^ /]/.test(Bytes.toLatin1(bytes))

/** The answer to a head that is over the limit. */
export const tooLong = (bytes: Uint8Array): Asked =>
  isForProxy(bytes)
    ? refuse("431 Request Header Fields Too Large", "The request's head is too long.")
    : SILENCE

/** The answer to a client that takes the proxy for a web server. */
const astray = (head: HttpHead.Head): Asked =>
  /^(localhost|127\.0\.0\.1|\[::1\])(:\d+)?$/.test(HttpHead.values(head, "host").join())
    ? unsupported("This is a proxy, not a web server. Set it as your program's socks5h:// or http:// proxy.")
    : SILENCE

/** Reads the head of a request. */
export const read = (bytes: Uint8Array): Asked => {
  const head = HttpHead.decode(bytes, "request")
  const [, method, target = "", minor] =
    /^([A-Z][A-Z_-]*) ([!-~\x80-\xff]+) HTTP\/1\.([01])$/.exec(head?.start ?? "") ?? []
  if (!head || !method)
    return isForProxy(bytes) ? malformed("This is not a well-formed request in HTTP/1.0 or 1.1.") : SILENCE
  if (method !== "CONNECT" && !/^[a-z][a-z0-9+.-]*:\/\//i.test(target)) return astray(head)
  if (HttpHead.values(head, "tor-rpc-target").some((value) => value !== ""))
    return unsupported("This proxy does not know Tor-RPC-Target.")
  if (method === "CONNECT") {
    const destination = destinationOf(head, target)
    return destination ? { _tag: "Tunnel", ...destination } : malformed("CONNECT needs a host and a port.")
  }
  // To forward an https:// request as it stands would show the exit what was meant for TLS.
  return /^http:/i.test(target)
    ? forward(head, method, target, minor === "0")
    : unsupported(
        "Only http:// URLs are forwarded. For https://, have your program use CONNECT or socks5h://.",
      )
}
