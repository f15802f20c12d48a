/**
 * The proxy's side of a handshake in SOCKS 4, 4a, 5 or HTTP (socks-extensions; RFC 1928). The first byte
 * tells which. Host names are passed on to Tor unresolved, so that no DNS query leaves the machine.
 * Credentials are not checked: they only keep streams on separate circuits.
 */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as HttpHead from "../../spec/HttpHead.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import * as Socks from "../../spec/Socks.ts"
import * as HttpRequest from "./HttpRequest.ts"
import { cleanHost, type Dialect, type ProxyRequest, reply } from "./ProxyRequest.ts"

/** The longest SOCKS message or head of a CONNECT request, which is C tor's limit on the latter. */
export const MAX_MESSAGE_BYTES: number = 8192

type Waiting =
  | { readonly _tag: "Opening" }
  | { readonly _tag: "Http" }
  | { readonly _tag: "Credentials" }
  /** Some clients send credentials though none were agreed on, and Tor lets them. */
  | { readonly _tag: "Request"; readonly credentials: ReadonlyArray<string> | undefined }

/** The message that the handshake waits for, with the part of it that has come. */
export type State = (Waiting & { readonly buffer: Uint8Array }) | { readonly _tag: "Done" }

/** `Serve`, `Forward` or `Close` is the last action. `early` is data that came behind the request. */
export type Action =
  | { readonly _tag: "Send"; readonly bytes: Uint8Array }
  | { readonly _tag: "Serve"; readonly request: ProxyRequest; readonly early: Uint8Array }
  | { readonly _tag: "Forward"; readonly request: HttpRequest.Forwarded; readonly early: Uint8Array }
  | { readonly _tag: "Close" }

type Step = readonly [State, ReadonlyArray<Action>]

/** Before the first byte. */
export const initial: State = { _tag: "Opening", buffer: Bytes.empty }

/** After a forwarded request, when only HTTP may follow. */
export const nextRequest: State = { _tag: "Http", buffer: Bytes.empty }

const close = (...last: ReadonlyArray<Uint8Array>): Step => [
  { _tag: "Done" },
  [...last.map((bytes): Action => ({ _tag: "Send", bytes })), { _tag: "Close" }],
]

const answer = (bytes: Uint8Array, next: Waiting, rest: Uint8Array): Step => {
  const [state, actions] = step({ ...next, buffer: Bytes.empty }, rest)
  return [state, [{ _tag: "Send", bytes }, ...actions]]
}

const serve = (
  dialect: Dialect,
  asked: { readonly command: string | number; readonly host: string; readonly port: number },
  credentials: ReadonlyArray<string>,
  early: Uint8Array,
): Step => {
  const { command, port } = asked
  if (command !== "CONNECT" && command !== "RESOLVE" && (command !== "RESOLVE_PTR" || dialect !== "socks5"))
    return close(reply(dialect, "COMMAND_NOT_SUPPORTED"))
  const host = command === "RESOLVE_PTR" ? Address.normalize(asked.host) : cleanHost(asked.host)
  if (host === undefined || (command === "CONNECT" && !(port >= 1 && port <= 65535))) {
    const malformedName = dialect === "socks5" && command !== "RESOLVE_PTR"
    return close(reply(dialect, malformedName ? "GENERAL_FAILURE" : "ADDRESS_TYPE_NOT_SUPPORTED"))
  }
  return [
    { _tag: "Done" },
    [{ _tag: "Serve", request: { dialect, command, host, port, credentials }, early }],
  ]
}

/** Reads one message if all of it has come. */
const take = <A>(
  message: Socks.Message<A>,
  buffer: Uint8Array,
  then: (value: A, rest: Uint8Array) => Step,
  malformed: () => Step = close,
): Step | undefined => {
  const length = message.frame(buffer)
  if (length === undefined) return undefined
  if (length > MAX_MESSAGE_BYTES) return close()
  return Either.match(message.decode(buffer.subarray(0, length)), {
    onLeft: () => malformed(),
    onRight: (value) => then(value, buffer.subarray(length)),
  })
}

const onSocks4 = (request: Socks.Socks4Request, rest: Uint8Array): Step =>
  serve("socks4", request, request.user.length > 0 ? ["socks4", Bytes.toLatin1(request.user)] : [], rest)

const onGreeting = ({ methods }: Socks.Socks5Greeting, rest: Uint8Array): Step => {
  const choose = (method: Socks.Socks5Choice["method"]): Uint8Array => bytesOf(Socks.Socks5Choice, { method })
  // Credentials come first: a client that has some means them to isolate its streams.
  if (methods.includes("PASSWORD")) return answer(choose("PASSWORD"), { _tag: "Credentials" }, rest)
  if (methods.includes("NONE"))
    return answer(choose("NONE"), { _tag: "Request", credentials: undefined }, rest)
  return close(choose("UNACCEPTABLE"))
}

const onCredentials = (given: Socks.Socks5Credentials, rest: Uint8Array): Step => {
  const [username, password] = [Bytes.toLatin1(given.username), Bytes.toLatin1(given.password)]
  // Format 0 has the isolation key in the password. We know no other, and must not pretend to.
  if (username.startsWith(Socks.EXTENSION_PREFIX) && username !== `${Socks.EXTENSION_PREFIX}0`)
    return close(bytesOf(Socks.Socks5Verdict, { status: "DENIED" }))
  const credentials = username || password ? ["socks5", username, password] : []
  return answer(bytesOf(Socks.Socks5Verdict, { status: "ACCEPTED" }), { _tag: "Request", credentials }, rest)
}

const onHttp = (buffer: Uint8Array, searched: number): Step => {
  const length = HttpHead.frame(buffer, searched)
  const atLeast = length ?? buffer.length + 1
  if (atLeast > MAX_MESSAGE_BYTES && Bytes.toLatin1(buffer.subarray(0, 8)) === "CONNECT ") return close()
  const isTooLong = atLeast > HttpHead.MAX_HEAD_BYTES
  if (length === undefined && !isTooLong) return [{ _tag: "Http", buffer }, []]
  const asked = isTooLong ? HttpRequest.tooLong(buffer) : HttpRequest.read(buffer.subarray(0, length))
  const early = buffer.subarray(length)
  switch (asked._tag) {
    case "Tunnel":
      return serve("http", { ...asked, command: "CONNECT" }, asked.credentials, early)
    case "Forward":
      return [{ _tag: "Done" }, [{ ...asked, early }]]
    case "Refuse":
      return asked.reply ? close(asked.reply) : close()
  }
}

/** The first `searched` bytes were there at the last step. */
const advance = (state: Waiting, buffer: Uint8Array, searched: number = 0): Step | undefined => {
  const first = buffer[0]!
  switch (state._tag) {
    case "Opening":
      if (first === 4) return take(Socks.Socks4Request, buffer, onSocks4)
      if (first === 5) return take(Socks.Socks5Greeting, buffer, onGreeting)
      return /[A-Z]/.test(String.fromCharCode(first)) ? onHttp(buffer, 0) : close()
    case "Http": {
      // RFC 9112 §2.2: some clients send an empty line behind a body.
      const start = buffer.findIndex((byte) => byte !== 13 && byte !== 10)
      return onHttp(start < 0 ? Bytes.empty : buffer.subarray(start), searched)
    }
    case "Credentials":
      return first === 1 ? take(Socks.Socks5Credentials, buffer, onCredentials) : close()
    case "Request":
      if (first === 1 && state.credentials === undefined) return advance({ _tag: "Credentials" }, buffer)
      if (first !== 5) return close()
      return take(
        Socks.Socks5Request,
        buffer,
        ({ command, destination }, rest) =>
          serve("socks5", { command, ...destination }, state.credentials ?? [], rest),
        () => close(reply("socks5", "ADDRESS_TYPE_NOT_SUPPORTED")),
      )
  }
}

/** Takes the next bytes from the client. */
export const step = (state: State, bytes: Uint8Array): readonly [State, ReadonlyArray<Action>] => {
  if (state._tag === "Done" || bytes.length === 0) return [state, []]
  const buffer = state.buffer.length === 0 ? bytes : Bytes.concat([state.buffer, bytes])
  return (
    advance(state, buffer, state.buffer.length) ??
    (buffer.length >= MAX_MESSAGE_BYTES ? close() : [{ ...state, buffer }, []])
  )
}
