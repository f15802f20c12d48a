/** SOCKS 4, 4a and 5 (RFC 1928 and 1929), with the commands and codes of Tor's socks-extensions. */
import * as Schema from "effect/Schema"
import * as Address from "./Address.ts"
import * as Bytes from "./Bytes.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"

const { constant, counted, named, prefixed, rest, sequence, skip, struct, terminated, u16, u8, when } = Layout

/** A SOCKS message. Nothing frames these on the wire, so each tells where it ends. */
export interface Message<A> extends Wire.Wire<A> {
  /** The length of the message that `bytes` begin with, or `undefined` while some of it is missing. */
  readonly frame: (bytes: Uint8Array) => number | undefined
}

/** `end` gives NaN where a byte that it needs is missing. */
const message = <A>(name: string, layout: Layout.Layout<A>, end: (bytes: Uint8Array) => number): Message<A> =>
  Object.assign(Wire.make(name, layout), {
    frame: (bytes: Uint8Array) => (end(bytes) <= bytes.length ? end(bytes) : undefined),
  })

const afterPrefixed = (bytes: Uint8Array, at: number): number => at + 1 + (bytes[at] ?? NaN)
const afterNul = (bytes: Uint8Array, at: number): number => (at >= 0 && bytes.indexOf(0, at) + 1) || NaN

const isLatin1 = (text: string): boolean => !/[\u0100-\uffff]/.test(text)
const name = Layout.map(
  rest,
  () => Schema.String.pipe(Schema.filter(isLatin1)),
  Bytes.toLatin1,
  (text) => (isLatin1(text) ? Bytes.fromLatin1(text) : Layout.reject("is not Latin-1")),
)

const command = named(u8, { CONNECT: 1, BIND: 2, UDP_ASSOCIATE: 3, RESOLVE: 0xf0, RESOLVE_PTR: 0xf1 })

/** SOCKS 4a puts 0.0.0.x in place of the address, and a name after the user. */
const hasName = (bytes: Uint8Array, at: number): boolean =>
  Bytes.isZero(bytes.subarray(at + 4, at + 7)) && bytes[at + 7] !== 0

const head4 = sequence(constant(u8, 4), struct({ command, port: u16 }))
const user = struct({ user: terminated(rest) })
const socks4Request = Layout.union(
  (bytes, at) => Number(hasName(bytes, at)),
  [
    when("Address", 0, sequence(head4, struct({ host: Address.ipv4 }), user)),
    when(
      "Name",
      1,
      sequence(
        head4,
        skip(3),
        struct({ marker: Layout.uint(1, 1) }),
        user,
        struct({ host: terminated(name) }),
      ),
    ),
  ],
)

/** A SOCKS 4 request for an address, or a SOCKS 4a request for a name. */
export type Socks4Request = Layout.Type<typeof socks4Request>
/** A SOCKS 4 request for an address, or a SOCKS 4a request for a name. */
export const Socks4Request: Message<Socks4Request> = message("Socks4Request", socks4Request, (bytes) =>
  hasName(bytes, 0) ? afterNul(bytes, afterNul(bytes, 8)) : afterNul(bytes, 8),
)

const socks4Reply = sequence(
  constant(u8, 0),
  struct({ status: named(u8, { GRANTED: 90, REJECTED: 91 }), port: u16, host: Address.ipv4 }),
)

/** The reply to a SOCKS 4 or 4a request. After RESOLVE, `host` is the answer. */
export interface Socks4Reply extends Layout.Type<typeof socks4Reply> {}
/** The reply to a SOCKS 4 or 4a request. After RESOLVE, `host` is the answer. */
export const Socks4Reply: Message<Socks4Reply> = message("Socks4Reply", socks4Reply, () => 8)

const version5 = constant(u8, 5)
const method = named(u8, { NONE: 0, GSSAPI: 1, PASSWORD: 2, UNACCEPTABLE: 0xff })
const socks5Greeting = sequence(version5, struct({ methods: counted(u8, method) }))

/** The ways to authenticate that a SOCKS 5 client offers. */
export interface Socks5Greeting extends Layout.Type<typeof socks5Greeting> {}
/** The ways to authenticate that a SOCKS 5 client offers. */
export const Socks5Greeting: Message<Socks5Greeting> = message("Socks5Greeting", socks5Greeting, (bytes) =>
  afterPrefixed(bytes, 1),
)

const socks5Choice = sequence(version5, struct({ method }))

/** The way to authenticate that a SOCKS 5 server chose. */
export interface Socks5Choice extends Layout.Type<typeof socks5Choice> {}
/** The way to authenticate that a SOCKS 5 server chose. */
export const Socks5Choice: Message<Socks5Choice> = message("Socks5Choice", socks5Choice, () => 2)

const socks5Credentials = sequence(
  constant(u8, 1),
  struct({ username: prefixed(u8, rest), password: prefixed(u8, rest) }),
)

/** RFC 1929. Tor lets either field be empty, and uses them to isolate streams. */
export interface Socks5Credentials extends Layout.Type<typeof socks5Credentials> {}
/** RFC 1929. Tor lets either field be empty, and uses them to isolate streams. */
export const Socks5Credentials: Message<Socks5Credentials> = message(
  "Socks5Credentials",
  socks5Credentials,
  (bytes) => afterPrefixed(bytes, afterPrefixed(bytes, 1)),
)

const socks5Verdict = sequence(constant(u8, 1), struct({ status: named(u8, { ACCEPTED: 0, DENIED: 1 }) }))

/** The reply to credentials. */
export interface Socks5Verdict extends Layout.Type<typeof socks5Verdict> {}
/** The reply to credentials. */
export const Socks5Verdict: Message<Socks5Verdict> = message("Socks5Verdict", socks5Verdict, () => 2)

const addressTypes = [
  when("Ipv4", 1, sequence(constant(u8, 1), struct({ host: Address.ipv4, port: u16 }))),
  when("Name", 3, sequence(constant(u8, 3), struct({ host: prefixed(u8, name), port: u16 }))),
  when("Ipv6", 4, sequence(constant(u8, 4), struct({ host: Address.ipv6, port: u16 }))),
] as const
const destination = Layout.union(Layout.byteAt(0), addressTypes)

/** A host and a port, as SOCKS 5 carries them. */
export type Destination = Layout.Type<typeof destination>

/** A host and a port, under the address type that suits the host. */
export const destinationOf = (host: string, port: number): Destination => ({
  _tag: Address.isIpv4(host) ? "Ipv4" : Address.isIpv6(host) ? "Ipv6" : "Name",
  host,
  port,
})

/** With an unknown address type the message ends there, and fails to decode. */
const afterDestination = (bytes: Uint8Array): number =>
  bytes[3] === 1 ? 10 : bytes[3] === 3 ? afterPrefixed(bytes, 4) + 2 : bytes[3] === 4 ? 22 : 4

const socks5Request = sequence(version5, struct({ command }), skip(1), struct({ destination }))

/** A SOCKS 5 request. */
export interface Socks5Request extends Layout.Type<typeof socks5Request> {}
/** A SOCKS 5 request. */
export const Socks5Request: Message<Socks5Request> = message("Socks5Request", socks5Request, afterDestination)

const status = named(u8, {
  SUCCEEDED: 0,
  GENERAL_FAILURE: 1,
  NOT_ALLOWED: 2,
  NETWORK_UNREACHABLE: 3,
  HOST_UNREACHABLE: 4,
  CONNECTION_REFUSED: 5,
  TTL_EXPIRED: 6,
  COMMAND_NOT_SUPPORTED: 7,
  ADDRESS_TYPE_NOT_SUPPORTED: 8,
  // Proposal 304.
  ONION_NOT_FOUND: 0xf0,
  ONION_INVALID_DESCRIPTOR: 0xf1,
  ONION_INTRODUCTION_FAILED: 0xf2,
  ONION_RENDEZVOUS_FAILED: 0xf3,
  ONION_KEY_MISSING: 0xf4,
  ONION_KEY_WRONG: 0xf5,
  ONION_INVALID_ADDRESS: 0xf6,
  ONION_INTRODUCTION_TIMEOUT: 0xf7,
})

/** How a SOCKS 5 request ended. */
export type Status = Layout.Type<typeof status>

/** After a lookup that failed, C tor sends zeros in place of an IPv4 address, its type included. */
const bound = Layout.union(Layout.byteAt(0), [...addressTypes, when("Unset", 0, skip(7))])
const socks5Reply = sequence(version5, struct({ status }), skip(1), struct({ bound }))

/** The reply to a SOCKS 5 request. After RESOLVE or RESOLVE_PTR, `bound` holds the answer. */
export interface Socks5Reply extends Layout.Type<typeof socks5Reply> {}
/** The reply to a SOCKS 5 request. After RESOLVE or RESOLVE_PTR, `bound` holds the answer. */
export const Socks5Reply: Message<Socks5Reply> = message("Socks5Reply", socks5Reply, (bytes) =>
  bytes[3] === 0 ? 10 : afterDestination(bytes),
)

/** User names that begin so are reserved for extensions; one format character follows. */
export const EXTENSION_PREFIX: string = "<torS0X>"
