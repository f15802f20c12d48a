/** Selecting, comparing and combining lists of relays: status entries, descriptors or measurements. */
import ipaddr from "ipaddr.js"
import * as Address from "../Address.ts"
import * as Fingerprint from "./Fingerprint.ts"

/** Whatever names a relay. */
export interface Relay {
  readonly fingerprint: string | undefined
  readonly nickname?: string | undefined
  readonly address?: string | undefined
  readonly orAddresses?: ReadonlyArray<Address.Endpoint> | undefined
  readonly flags?: ReadonlyArray<string> | undefined
}

type OneOrMore = string | ReadonlyArray<string> | undefined

/** A relay must meet every criterion that is given. */
export interface Criteria {
  /** Any of these, in any usual spelling. */
  readonly fingerprint?: OneOrMore
  /** Any of these, in any case. */
  readonly nickname?: OneOrMore
  /** Any of these IP addresses or networks, such as `192.0.2.0/24`, among the relay's addresses. */
  readonly address?: OneOrMore
  /** All of these. */
  readonly flags?: OneOrMore
}

const listOf = (given: OneOrMore): ReadonlyArray<string> | undefined =>
  typeof given === "string" ? [given] : given

const refuse = (text: string, what: string): never => {
  throw new RangeError(`${JSON.stringify(text)} is not ${what}`)
}

const fingerprintOf = (text: string): string => Fingerprint.parse(text) ?? refuse(text, "a fingerprint")

const networkOf = (text: string): ((address: string) => boolean) => {
  const [host = "", bits] = text.split("/")
  const base = Address.normalize(host.trim())
  const cidr = `${base}/${bits ?? (base?.includes(":") ? 128 : 32)}`
  const network =
    base && ipaddr.isValidCIDR(cidr) ? ipaddr.parseCIDR(cidr) : refuse(text, "an IP address or network")
  return (address) => {
    const candidate = ipaddr.parse(address)
    return candidate.kind() === network[0].kind() && candidate.match(network)
  }
}

/** A test for `filter`. It throws a RangeError at once for a fingerprint or address that is none. */
export const matching = (criteria: Criteria): ((relay: Relay) => boolean) => {
  const fingerprints = listOf(criteria.fingerprint)?.map(fingerprintOf)
  const wanted = new Set<string | undefined>(fingerprints)
  const nicknames = listOf(criteria.nickname)?.map((nickname) => nickname.toLowerCase())
  const networks = listOf(criteria.address)?.map(networkOf)
  const flags = listOf(criteria.flags)?.map((flag) => flag.toLowerCase()) ?? []
  const isWithin = ({ address }: Pick<Relay, "address">): boolean =>
    address !== undefined && networks!.some((holds) => holds(address))
  return (relay) =>
    (!fingerprints || wanted.has(relay.fingerprint)) &&
    (!nicknames || nicknames.includes(relay.nickname?.toLowerCase() ?? "")) &&
    (!networks || [relay, ...(relay.orAddresses ?? [])].some(isWithin)) &&
    flags.every((flag) => relay.flags?.some((own) => own.toLowerCase() === flag))
}

/** The relays by fingerprint. Of several with one fingerprint, the last stays; those with none are left out. */
export const index = <A extends Relay>(relays: Iterable<A>): Map<string, A> => {
  const found = new Map<string, A>()
  for (const relay of relays) if (relay.fingerprint !== undefined) found.set(relay.fingerprint, relay)
  return found
}

const select = <A extends Relay>(
  relays: Iterable<A>,
  others: Iterable<Relay>,
  isAmong: boolean,
): Array<A> => {
  const known = index(others)
  return [...relays].filter(({ fingerprint = "" }) => known.has(fingerprint) === isAmong)
}

/** The relays of `a` that `b` has too. */
export const intersect = <A extends Relay>(a: Iterable<A>, b: Iterable<Relay>): Array<A> => select(a, b, true)

/** The relays of `a` that `b` lacks. */
export const subtract = <A extends Relay>(a: Iterable<A>, b: Iterable<Relay>): Array<A> => select(a, b, false)

/** Each relay once, in order of fingerprint. Where lists disagree, the later one wins. */
export const merge = <A extends Relay>(...lists: ReadonlyArray<Iterable<A>>): Array<A> =>
  [...index(lists.flatMap((list) => [...list]))]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([, relay]) => relay)

/** How one list of relays became another. */
export interface Changes<A> {
  readonly came: ReadonlyArray<A>
  readonly went: ReadonlyArray<A>
  readonly changed: ReadonlyArray<{
    readonly before: A
    readonly after: A
    readonly fields: ReadonlyArray<keyof A & string>
  }>
}

/** The relays that came, went and changed, with the fields that differ. */
export const compare = <A extends Relay>(older: Iterable<A>, newer: Iterable<A>): Changes<A> => {
  const [was, is] = [index(older), index(newer)]
  const changed = [...is].flatMap(([fingerprint, after]) => {
    const before = was.get(fingerprint)
    if (!before) return []
    const names = Object.keys({ ...before, ...after }) as Array<keyof A & string>
    const fields = names.filter((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]))
    return fields.length > 0 ? [{ before, after, fields }] : []
  })
  return { came: subtract(is.values(), was.values()), went: subtract(was.values(), is.values()), changed }
}
