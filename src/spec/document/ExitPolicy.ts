/** Full exit policies (dir-spec §2.1.3): rules in order, of which the first that matches decides. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Address from "../Address.ts"
import type { FormatError } from "../FormatError.ts"
import { own } from "./Cursor.ts"
import * as PortPolicy from "./PortPolicy.ts"
import * as Ranges from "./Ranges.ts"
import * as Value from "./Value.ts"

/** One line of an exit policy. */
export interface Rule {
  readonly action: "accept" | "reject"
  /** An IP address, `*` for any, or `private` for the local networks of both families. */
  readonly address: string
  /** How many leading bits of an IP address must match. 0 for `*` and `private`. */
  readonly bits: number
  readonly ports: Ranges.Range
}

/** Rules in order. What none of them matches is accepted. */
export type ExitPolicy = ReadonlyArray<Rule>

const ALL_PORTS: Ranges.Range = [1, 65535]
const portRange = Ranges.range(65535)
const action = Value.oneOf("accept", "reject")

type Network = Pick<Rule, "address" | "bits">

const widthOf = (address: string): number => (address.includes(":") ? 128 : 32)

const parseMask = (mask: string, width: number): number => {
  if (width === 128 || !Address.isIpv4(mask)) return Value.uint(width).parse(mask)
  const binary = mask.replace(/(\d+)\.?/g, (_, octet: string) => Number(octet).toString(2).padStart(8, "0"))
  return /^(1*)0*$/.exec(binary)?.[1]?.length ?? Value.isNot(mask, "the mask of a prefix")
}

const parseNetwork = (text: string): Network => {
  if (text === "*" || text === "private") return { address: text, bits: 0 }
  if (text === "*4" || text === "*6") return { address: text === "*4" ? "0.0.0.0" : "::", bits: 0 }
  const [, host, mask] = /^([\d.]+|\[.*\])(?:\/(.*))?$/.exec(text) ?? []
  const address =
    Address.normalize(own(host ?? "")) ?? Value.isNot(text, "an IP address, a network, * or private")
  return { address, bits: mask === undefined ? widthOf(address) : parseMask(mask, widthOf(address)) }
}

const parseRule = (text: string): Rule => {
  const [, verb, ipv6Only, target, ports = "*"] =
    /^(accept|reject)(6?)[ \t]+(\[[^\]]*\][^:]*|[^:]+)(?::(.*))?$/is.exec(text) ??
    Value.isNot(text, 'a rule such as "accept *:443"')
  const network = parseNetwork(ipv6Only && target === "*" ? "*6" : target!)
  if (ipv6Only && Address.isIpv4(network.address)) Value.isNot(target!, "an IPv6 network")
  return {
    action: action.parse(verb!.toLowerCase()),
    ...network,
    ports: ports === "*" ? ALL_PORTS : portRange.parse(ports),
  }
}

const formatRule = ({ action, address, bits, ports }: Rule): string => {
  const host = address.includes(":") ? `[${address}]` : address
  const mask = address === "*" || address === "private" || bits === widthOf(address) ? "" : `/${bits}`
  return `${action} ${host}${mask}:${ports[0] === 1 && ports[1] === 65535 ? "*" : portRange.print(ports)}`
}

const ruleType = (): Schema.Schema<Rule> => {
  const within = (address: Schema.Schema<string>, width: number): Schema.Schema<Rule> =>
    Schema.Struct({ action: action.type(), address, bits: Value.uint(width).type(), ports: portRange.type() })
  return Schema.Union(
    within(Value.oneOf<string>("*", "private").type(), 0),
    within(Address.Ipv4, 32),
    within(Address.Ipv6, 128),
  )
}

/** A whole `accept` or `reject` line. */
export const rule: Value.Value<Rule> = Value.shared(Value.rest(Value.word(ruleType, parseRule, formatRule)))

/** The policy of a relay that is no exit. */
export const rejectAll: ExitPolicy = [{ action: "reject", address: "*", bits: 0, ports: ALL_PORTS }]

/** Put in front of a policy, it keeps streams from local networks. */
export const rejectPrivate: ExitPolicy = [{ action: "reject", address: "private", bits: 0, ports: ALL_PORTS }]

const isCatchAll = ({ address, ports }: Rule): boolean =>
  address === "*" && ports[0] <= 1 && ports[1] === 65535

const torrc = Value.word<ExitPolicy>(
  () => Schema.Array(ruleType()),
  (text) => text.split(/[,\n]/).flatMap((part) => (part.trim() === "" ? [] : parseRule(part.trim()))),
  (policy) => policy.map(formatRule).join(", "),
)

/** Reads rules as a torrc has them: `accept *:80, reject private:*`. What they leave open is rejected. */
export const parse = (text: string): Either.Either<ExitPolicy, FormatError> =>
  Either.map(Value.parse(torrc, text), (rules) => (rules.some(isCatchAll) ? rules : [...rules, ...rejectAll]))

/** The rules with commas between them. */
export const format = (policy: ExitPolicy): string => torrc.print(policy)

const PRIVATE_NETWORKS: ReadonlyArray<Network> = Object.entries({
  "0.0.0.0": 8,
  "169.254.0.0": 16,
  "127.0.0.0": 8,
  "192.168.0.0": 16,
  "10.0.0.0": 8,
  "172.16.0.0": 12,
  "::": 8,
  "fc00::": 7,
  "fe80::": 10,
  "fec0::": 10,
  "ff00::": 8,
}).map(([address, bits]) => ({ address, bits }))

/** The rules that bear on one address family, with `private` spelled out. */
export const forFamily = (policy: ExitPolicy, family: 4 | 6): ExitPolicy =>
  policy
    .flatMap((one) =>
      one.address === "private" ? PRIVATE_NETWORKS.map((network) => ({ ...one, ...network })) : one,
    )
    .filter(({ address }) => address === "*" || address.includes(":") === (family === 6))

const contains = (network: Network, target: Uint8Array): boolean => {
  if (network.address === "*") return true
  if (network.address === "private") return PRIVATE_NETWORKS.some((part) => contains(part, target))
  const prefix = Address.toBytes(network.address)
  if (prefix?.length !== target.length) return false
  return prefix.every(
    (byte, i) => (byte ^ target[i]!) >> Math.min(8, Math.max(0, 8 * (i + 1) - network.bits)) === 0,
  )
}

const IPV4_MAPPED: Network = { address: "::ffff:0:0", bits: 96 }

/** Whether a stream may go to this IP address and port. False for a host name, and for port 0. */
export const allows = (policy: ExitPolicy, address: string, port: number): boolean => {
  const bytes = Address.toBytes(Address.normalize(address) ?? "")
  if (!bytes || !(port >= 1 && port <= 65535)) return false
  // A socket would reach the IPv4 host, so the IPv4 rules must decide.
  const target = contains(IPV4_MAPPED, bytes) ? bytes.subarray(12) : bytes
  const match = policy.find((one) => port >= one.ports[0] && port <= one.ports[1] && contains(one, target))
  return match?.action !== "reject"
}

const MAX_SUMMARY_LENGTH = 1000

/** The ports that are open to most addresses, as authorities compute them (dir-spec §3.8.2). */
export const summarize = (policy: ExitPolicy, family: 4 | 6): PortPolicy.PortPolicy => {
  const rules = forFamily(policy, family)
  // The share of all addresses that may be rejected: two /8 networks, or one /16 of IPv6.
  const tolerated = family === 4 ? 2 ** -7 : 2 ** -16
  const isOpen = (port: number): boolean => {
    let rejected = 0
    for (const { action, address, bits, ports } of rules) {
      if (port < ports[0] || port > ports[1]) continue
      if (action === "accept" && bits === 0) break
      const isPrivate = PRIVATE_NETWORKS.some(
        (network) => network.address === address && network.bits === bits,
      )
      if (action === "reject" && !isPrivate && bits <= 64) rejected += 2 ** -bits
    }
    return rejected <= tolerated
  }
  const edges = [
    ...new Set([1, 65536, ...rules.flatMap(({ ports }) => [Math.max(1, ports[0]), ports[1] + 1])]),
  ]
  edges.sort((a, b) => a - b)
  const spans = edges.slice(1).map((next, i): Ranges.Range => [edges[i]!, next - 1])
  const accept = { action: "accept", ranges: Ranges.merge(spans.filter(([port]) => isOpen(port))) } as const
  const reject = { action: "reject", ranges: Ranges.merge(spans.filter(([port]) => !isOpen(port))) } as const
  if (accept.ranges.length === 0 || reject.ranges.length === 0)
    return accept.ranges.length === 0 ? reject : accept
  const length = (summary: PortPolicy.PortPolicy): number => PortPolicy.format(summary).length
  if (length(reject) < length(accept) && length(reject) <= MAX_SUMMARY_LENGTH) return reject
  while (length(accept) > MAX_SUMMARY_LENGTH) accept.ranges.pop()
  return accept
}
