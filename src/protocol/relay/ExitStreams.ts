/**
 * What an exit will connect to and look up (tor-spec §6.2, §6.4). The exit policy is applied to the address
 * that a name resolves to, and not to the name. Otherwise a client could use a name to reach the exit's own
 * machine or network.
 */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import type { EndReason } from "../../spec/Reason.ts"
import { BeginFlag, type MessageOf, type ResolvedAnswer } from "../../spec/RelayMessage.ts"

/** Every answer has this TTL, in seconds. The true one would tell when someone else last asked. */
const TTL = 300

/** So many fit in one RESOLVED, whichever their family. */
const MAX_ANSWERS = 20

/** An address as CONNECTED, END and RESOLVED give it. */
export const located = (
  address: string,
): { readonly _tag: "Ipv4" | "Ipv6"; readonly address: string; readonly ttl: number } => ({
  _tag: Address.isIpv4(address) ? "Ipv4" : "Ipv6",
  address,
  ttl: TTL,
})

/** Sockets take these for this machine, whatever the policy says of loopback. */
const UNSPECIFIED: ReadonlyArray<unknown> = ["::", "::ffff:0:0"]

/** All of 0.0.0.0/8 too. Path-bias probes go there, and count on being refused (path-spec §7.2). */
const isNoDestination = (address: string): boolean =>
  address.startsWith("0.") || UNSPECIFIED.includes(Address.normalize(address))

/** Rules against private networks and the relay's own addresses, where services may trust a local caller. */
export const rejectLocal = (own: ReadonlyArray<string>): ExitPolicy.ExitPolicy => [
  ...ExitPolicy.rejectPrivate,
  ...own.map((address) => ({
    ...ExitPolicy.rejectAll[0]!,
    address,
    bits: Address.isIpv4(address) ? 32 : 128,
  })),
]

/** Whether a name may go to the resolver. An onion address there would be a leak (RFC 7686). */
export const isResolvable = (name: string): boolean =>
  /^(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?$/.test(name) && !/\.onion\.?$/i.test(name)

/** Whether a rule accepts anything on this port, or on any. If not, no look-up is worth making. */
export const mayExit = (policy: ExitPolicy.ExitPolicy, port?: number): boolean =>
  policy.some(
    ({ action, ports: [low, high] }) =>
      action === "accept" && (port === undefined || (port >= low && port <= high)),
  )

/** The addresses of a name that a BEGIN's flags allow, the preferred family first. */
export const byPreference = (addresses: ReadonlyArray<string>, flags: number = 0): ReadonlyArray<string> => {
  const ipv4 = flags & BeginFlag.IPV4_NOT_OKAY ? [] : addresses.filter(Address.isIpv4)
  const ipv6 = flags & BeginFlag.IPV6_OKAY ? addresses.filter(Address.isIpv6) : []
  return flags & BeginFlag.IPV6_PREFERRED ? [...ipv6, ...ipv4] : [...ipv4, ...ipv6]
}

/** The END for a stream that is not opened. */
export interface Refusal {
  readonly reason: EndReason
  readonly refused?: MessageOf<"End">["refused"]
}

/** The first of the addresses that the policy allows. */
export const choose = (
  policy: ExitPolicy.ExitPolicy,
  addresses: ReadonlyArray<string>,
  port: number,
): Either.Either<Address.Endpoint, Refusal> => {
  const address = addresses.find((one) => !isNoDestination(one) && ExitPolicy.allows(policy, one, port))
  if (address !== undefined) return Either.right({ address, port })
  const [first] = addresses
  return Either.left(first ? { reason: "EXITPOLICY", refused: located(first) } : { reason: "RESOLVEFAILED" })
}

/** The address that an `in-addr.arpa` or `ip6.arpa` name stands for. */
export const reversed = (name: string): string | undefined => {
  const [, labels = "", zone] = /^(.*)\.(in-addr|ip6)\.arpa\.?$/.exec(name.toLowerCase()) ?? []
  const parts = labels.split(".").reverse()
  if (zone === "in-addr") return Address.isIpv4(parts.join(".")) ? parts.join(".") : undefined
  if (parts.length !== 32 || !parts.every((part) => /^[\da-f]$/.test(part))) return undefined
  return Address.normalize(parts.join("").replace(/.{4}(?!$)/g, "$&:"))
}

/** A RESOLVED that says there is no answer. */
export const failure = (kind: "PermanentError" | "TransientError"): ReadonlyArray<ResolvedAnswer> => [
  { _tag: kind, text: new Uint8Array(0), ttl: TTL },
]

/** The RESOLVED for a name's addresses. IPv4 comes first, for clients that read only one answer. */
export const addressAnswers = (addresses: ReadonlyArray<string>): ReadonlyArray<ResolvedAnswer> =>
  addresses.length === 0
    ? failure("PermanentError")
    : byPreference(addresses, BeginFlag.IPV6_OKAY).slice(0, MAX_ANSWERS).map(located)

/** The RESOLVED for an address's name. */
export const nameAnswers = (name: string | undefined): ReadonlyArray<ResolvedAnswer> =>
  name !== undefined && name.length <= 255 && isResolvable(name)
    ? [{ _tag: "Name", name, ttl: TTL }]
    : failure("PermanentError")
