/** What the answers to commands hold. Each reader rejects what it cannot use. */
import * as Either from "effect/Either"
import * as Address from "../Address.ts"
import * as Bytes from "../Bytes.ts"
import * as Document from "../document/Document.ts"
import * as Value from "../document/Value.ts"
import * as Arguments from "./Arguments.ts"
import * as Fields from "./Fields.ts"
import type { Reply } from "./Reply.ts"
import * as Words from "./Words.ts"

const { at, key } = Fields

/** The arguments of each line that starts with this word. */
export const linesOf = (reply: Reply, first: string): Array<Array<string>> =>
  reply.map(({ text }) => Arguments.split(text)).flatMap(([word, ...rest]) => (word === first ? [rest] : []))

/** The pairs anywhere in a reply. */
export const pairsOf = (reply: Reply): Readonly<Record<string, string>> =>
  Fields.readExtras(reply.flatMap(({ text }) => Arguments.split(text))).extra

/** Rejects a reply that lacks something. */
export const required = <A>(value: A | undefined, what: string): A =>
  value ?? Value.reject(`${what} is missing`)

/** control-spec §3.21. */
export interface ProtocolInfo {
  readonly methods: ReadonlyArray<string>
  readonly cookieFile: string | undefined
}

const auth = Fields.line({ methods: key("METHODS", Words.names), cookieFile: key("COOKIEFILE", Words.text) })

export const protocolInfo = (reply: Reply): ProtocolInfo => {
  if (linesOf(reply, "PROTOCOLINFO")[0]?.[0] !== "1") Value.reject("the protocol's version is not 1")
  const { methods, cookieFile } = auth.read(required(linesOf(reply, "AUTH")[0], "AUTH"))
  return { methods: required(methods, "METHODS"), cookieFile }
}

/** control-spec §3.24. */
export interface Challenge {
  readonly serverHash: Uint8Array
  readonly serverNonce: Uint8Array
}

export const challenge = (reply: Reply): Challenge => {
  const pairs = pairsOf(reply)
  const bytes = (name: string): Uint8Array => Bytes.fromHex(Value.hex(32).parse(required(pairs[name], name)))
  return { serverHash: bytes("SERVERHASH"), serverNonce: bytes("SERVERNONCE") }
}

/** The values of GETINFO, in the order of `keys`, without a last line break. A key may itself hold `=`. */
export const info = (reply: Reply, keys: ReadonlyArray<string>): Array<string> =>
  keys.map((name, i) => {
    const line = reply[i]
    if (!line?.text.startsWith(`${name}=`)) return Value.reject(`${name} is missing`)
    return line.data?.slice(0, -1) ?? line.text.slice(name.length + 1)
  })

/** A value that has one declared line for each item. */
export const each = <A>(line: Fields.Line<A>, text: string): Array<A> =>
  text.split("\n").flatMap((item) => (item === "" ? [] : [line.read(Arguments.split(item))]))

/** Documents one after another. Tor has accepted them, so what authorities accept is not refused. */
export const documents = <A>(format: Document.Format<A>, text: string): Array<A> =>
  Array.from(
    Document.readAll(format, Bytes.fromUtf8(text.replace(/\n?$/, "\n")), { lenient: true }),
    (read) => Either.getOrElse(read, (error) => Value.reject(error.message)).value,
  )

/** A tor's version (version-spec). */
export interface TorVersion {
  /** All of it, as tor writes it. */
  readonly text: string
  readonly major: number
  readonly minor: number
  readonly micro: number
  readonly patch: number
  /** Such as `alpha` or `rc`. */
  readonly status: string | undefined
}

export const version = (text: string): TorVersion => {
  const [, major, minor, micro, patch = "0", status] =
    /^(?:Tor )?(\d+)\.(\d+)\.(\d+)(?:\.(\d+))?(?:-(\S+))?/.exec(text) ?? Value.isNot(text, "a version")
  return {
    text,
    major: Number(major),
    minor: Number(minor),
    micro: Number(micro),
    patch: Number(patch),
    status,
  }
}

/** Where a tor listens: a TCP port, or a Unix socket. */
export type Listener = Address.Endpoint | { readonly path: string }

const UNIX = "unix:"

export const listeners = (text: string): Array<Listener> =>
  Arguments.split(text)
    .map(Arguments.unquote)
    .map((word) => (word.startsWith(UNIX) ? { path: word.slice(UNIX.length) } : Value.endpoint.parse(word)))

/** A `SocksPort` line or one of its kin, as it is configured. */
export type PortSetting = { readonly flags: ReadonlyArray<string> } & (
  { readonly address: string | undefined; readonly port: number | "auto" } | { readonly path: string }
)

export const portSetting = (text: string): PortSetting => {
  const [where = "", ...flags] = Arguments.split(text.replaceAll("\t", " "))
  if (where.startsWith(UNIX)) return { path: Arguments.unquote(where.slice(UNIX.length)), flags }
  const colon = where.lastIndexOf(":")
  const [host, port] = [colon < 0 ? undefined : where.slice(0, colon), where.slice(colon + 1)]
  return {
    address: host && (Address.normalize(host) ?? host),
    port: port.toLowerCase() === "auto" ? "auto" : Value.port.parse(port),
    flags,
  }
}

const guardFields = {
  relay: at(Words.relay),
  status: at(Words.named("up", "down", "never-connected", "unusable", "unlisted")),
}

/** One of tor's guards. */
export interface GuardStatus extends Fields.Type<typeof guardFields> {}
export const guard: Fields.Line<GuardStatus> = Fields.line(guardFields)

const mappingFields = {
  from: at(Words.text),
  to: at(Words.text),
  expires: at(Words.unless("NEVER", Words.time)),
}

/** An address that tor replaces with another. */
export interface AddressMapping extends Fields.Type<typeof mappingFields> {}
export const mapping: Fields.Line<AddressMapping> = Fields.line(mappingFields)
