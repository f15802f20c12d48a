/** The bodies of the messages that open and close a stream, and that look up a name (tor-spec §6.2 to §6.4). */
import * as Schema from "effect/Schema"
import * as Address from "./Address.ts"
import * as Bytes from "./Bytes.ts"
import * as Layout from "./layout/Layout.ts"
import { type EndReason, endReason } from "./Reason.ts"

const { byteAt, constant, map, optional, prefixed, refine, reject, repeated, rest } = Layout
const { sequence, struct, terminated, u32, u8, uint, union, when } = Layout

const nameLike = (pattern: RegExp) => {
  const check = (text: string): string => (pattern.test(text) ? text : reject("is not a host name"))
  return map(
    rest,
    (): Schema.Schema<string> => Schema.String.pipe(Schema.pattern(pattern)),
    (raw) => check(Bytes.toLatin1(raw)),
    (text) => Bytes.fromLatin1(check(text)),
  )
}

/** Printable ASCII with no space: all that a name to look up may hold. */
const hostName = nameLike(/^[!-~]{1,255}$/)

/** An honest exit passes on whatever bytes a PTR record holds: none, if it names the root. */
const answeredName = nameLike(/^[\x00-\xff]{0,255}$/)

/**
 * §6.2. An IPv6 address is in brackets on the wire only, and C tor leaves them out if its SOCKS client did.
 * The host is empty for an onion service.
 */
const TARGET = /^(?:\[([\da-fA-F.]*:[\da-fA-F:.]*)\]|([!-9;-Z\\^-~]{0,255})|(.{2,45})):(\d{1,5})$/

const readTarget = (text: string): { readonly host: string; readonly port: number } => {
  const [, ipv6, name, bare, port] = TARGET.exec(text) ?? reject("is not host:port")
  if (bare !== undefined && !Address.isIpv6(bare)) reject("is not host:port")
  return Number(port) >= 1 && Number(port) <= 65535
    ? { host: ipv6 ?? name ?? bare!, port: Number(port) }
    : reject("has a bad port")
}

const target = map(
  terminated(rest),
  () =>
    Schema.Struct({
      host: Schema.Union(Schema.String.pipe(Schema.pattern(/^[!-9;-Z\\^-~]{0,255}$/)), Address.Ipv6),
      port: uint(2, 1).type(),
    }),
  (raw) => readTarget(Bytes.toLatin1(raw)),
  ({ host, port }) => {
    const text = Address.format({ address: host, port })
    return readTarget(text).host === host ? Bytes.fromLatin1(text) : reject("is not a host")
  },
)

/** BEGIN. */
export const begin: Layout.Group<{
  readonly target: { readonly host: string; readonly port: number }
  readonly flags: number | undefined
}> = struct({ target, flags: optional(u32) })

/** §6.2: four zero bytes announce an IPv6 address. Old exits gave no TTL. */
const connectedTo = union(
  (input, at) => (Bytes.isZero(input.subarray(at, at + 4)) ? 6 : 4),
  [
    when("Ipv4", 4, struct({ address: Address.ipv4, ttl: optional(u32) })),
    when("Ipv6", 6, sequence(constant(u32, 0), constant(u8, 6), struct({ address: Address.ipv6, ttl: u32 }))),
  ],
)

/** CONNECTED. */
export const connected: Layout.Group<{ readonly to: Layout.Type<typeof connectedTo> | undefined }> = struct({
  to: optional(connectedTo),
})

/** §6.3: only the length tells what follows EXITPOLICY, and one that fits nothing is passed over. */
const endDetail = union(
  (_, at, end) => ({ 4: 4, 8: 4, 16: 6, 20: 6 })[end - at],
  [
    when("Ipv4", 4, struct({ address: Address.ipv4, ttl: optional(u32) })),
    when("Ipv6", 6, struct({ address: Address.ipv6, ttl: optional(u32) })),
    when("Unknown", undefined, struct({ body: refine(rest, (body) => body.length > 0, "is empty") })),
  ],
)

/** END. An empty one counts as MISC (§6.3). */
export const end: Layout.Group<{
  readonly reason: EndReason
  readonly refused: Layout.Type<typeof endDetail> | undefined
}> = struct({
  reason: map(
    optional(endReason),
    endReason.type,
    (reason) => reason ?? "MISC",
    (reason) => reason,
  ),
  refused: optional(endDetail),
})

/** RESOLVE. */
export const resolve: Layout.Group<{ readonly name: string }> = struct({ name: terminated(hostName) })

const answer = <const Tag extends string, A>(tag: Tag, type: number, value: Layout.Group<A>) =>
  when(tag, type, sequence(constant(u8, type), prefixed(u8, value), struct({ ttl: u32 })))

/** §6.4. */
const resolvedAnswer = union(byteAt(0), [
  answer("Name", 0, struct({ name: answeredName })),
  answer("Ipv4", 4, struct({ address: Address.ipv4 })),
  answer("Ipv6", 6, struct({ address: Address.ipv6 })),
  answer("TransientError", 0xf0, struct({ text: rest })),
  answer("PermanentError", 0xf1, struct({ text: rest })),
  when("Unknown", undefined, struct({ type: u8, value: prefixed(u8, rest), ttl: u32 })),
])

/** One answer in RESOLVED. */
export type ResolvedAnswer = Layout.Type<typeof resolvedAnswer>

/** RESOLVED. */
export const resolved: Layout.Group<{ readonly answers: ReadonlyArray<ResolvedAnswer> }> = struct({
  answers: repeated(resolvedAnswer),
})
