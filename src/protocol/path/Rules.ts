/**
 * A user's rules on which relays may be in which position (path-spec §2.2.2). A rule is never relaxed to find
 * a path, and one that cannot be read is an error. A user who relies on a rule is then never left without it
 * unawares.
 */
import * as Either from "effect/Either"
import ipaddr from "ipaddr.js"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Fingerprint from "../../spec/document/Fingerprint.ts"
import { FormatError } from "../../spec/FormatError.ts"
import type { GeoIp } from "../../spec/GeoIp.ts"
import { shown } from "../../spec/Printable.ts"
import type { Opaque } from "../Opaque.ts"
import type { LinkTarget } from "../Target.ts"
import * as Nickname from "./Nickname.ts"
import * as Relay from "./Relay.ts"

/** A fingerprint in any usual spelling, an IP address, a CIDR range, or a test of one's own. `exit.only` also takes a nickname. */
export type Matcher = string | ((relay: Relay.Relay) => boolean)

/** Rules for one position. A relay must meet all of them. */
export interface PositionRules {
  /** Use only relays that match one of these. */
  readonly only?: ReadonlyArray<Matcher> | undefined
  /** Use no relay that matches one of these. */
  readonly exclude?: ReadonlyArray<Matcher> | undefined
  /** The least weight in the consensus, roughly in kilobytes a second. */
  readonly minBandwidth?: number | undefined
}

/** Rules for exits. Countries are two-letter codes, and need a GeoIP file. */
export interface ExitRules extends PositionRules {
  /** Use only exits whose main address is in one of these. */
  readonly countries?: ReadonlyArray<string> | undefined
  /** Use no exit that has an address in one of these, or whose country is unknown. */
  readonly excludeCountries?: ReadonlyArray<string> | undefined
}

/** Which relays may be where. No rule is ever relaxed to find a path. */
export interface PathRules {
  /** Relays to use in no position. */
  readonly exclude?: ReadonlyArray<Matcher> | undefined
  readonly entry?: PositionRules | undefined
  readonly middle?: PositionRules | undefined
  readonly exit?: ExitRules | undefined
  /** Ports whose streams last long, and so go through Stable relays only. */
  readonly longLivedPorts?: ReadonlyArray<number> | undefined
}

/** One thing that a relay must be. */
export interface Rule {
  /** How an error names it, as in "the rule exit.only". */
  readonly name: string
  readonly allows: (relay: Relay.Relay) => boolean
  /** For a relay known only by address and identity. `undefined` where that is not enough to tell. */
  readonly allowsUnlisted?: (target: LinkTarget) => boolean | undefined
  /** For a rule with nicknames: the same with the fingerprints that they stand for among these relays. */
  readonly resolve?: ((relays: ReadonlyArray<Relay.Relay>) => Rule) | undefined
  /** Why it allows nothing at all, as a sentence. */
  readonly refusal?: string | undefined
}

/** Rules that have been checked. */
export interface Rules extends Opaque<"Rules"> {
  /** @internal Each position's list includes these. */
  readonly anywhere: ReadonlyArray<Rule>
  /** @internal */
  readonly entry: ReadonlyArray<Rule>
  /** @internal */
  readonly middle: ReadonlyArray<Rule>
  /** @internal */
  readonly exit: ReadonlyArray<Rule>
  /** @internal */
  readonly longLivedPorts: ReadonlyArray<number>
}

/** No rules of the user's, and C tor's long-lived ports. */
export const none: Rules = {
  anywhere: [],
  entry: [],
  middle: [],
  exit: [],
  longLivedPorts: [21, 22, 706, 1863, 5050, 5190, 5222, 5223, 6523, 6667, 6697, 8300],
}

/** Whether a relay meets every rule. */
export const allow = (rules: ReadonlyArray<Rule>, relay: Relay.Relay): boolean =>
  rules.every((rule) => rule.allows(relay))

/** The first rule that a target is known to break. It need not be in the directory. */
export const broken = (rules: ReadonlyArray<Rule>, target: LinkTarget): Rule | undefined =>
  rules.find(
    (rule) => (Relay.isRelay(target) ? rule.allows(target) : rule.allowsUnlisted?.(target)) === false,
  )

/**
 * The rules with each nickname replaced by the fingerprint that it has among these relays. No later relay can
 * then take the nickname over.
 */
export const resolve = (rules: Rules, relays: ReadonlyArray<Relay.Relay>): Rules =>
  rules.exit.some((rule) => rule.resolve)
    ? { ...rules, exit: rules.exit.map((rule) => rule.resolve?.(relays) ?? rule) }
    : rules

const invalid = (option: string, problem: string): FormatError =>
  new FormatError({ message: `The path rule ${option} ${problem}.` })

type Range = [ipaddr.IPv4 | ipaddr.IPv6, number]

const parseRange = (text: string): Range | undefined => {
  const [, written = "", bits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text.trim()) ?? []
  const address = Address.normalize(written)
  if (address === undefined) return undefined
  const most = Address.isIpv4(address) ? 32 : 128
  return Number(bits ?? most) <= most ? [ipaddr.parse(address), Number(bits ?? most)] : undefined
}

const inRanges = (ranges: ReadonlyArray<Range>, { address }: Address.Endpoint): boolean => {
  if (!ipaddr.isValid(address)) return false
  const parsed = ipaddr.parse(address)
  return ranges.some((range) => range[0].kind() === parsed.kind() && parsed.match(range))
}

const listOf = <A>(option: string, list: ReadonlyArray<A>): ReadonlyArray<A> => {
  if (!Array.isArray(list)) throw invalid(option, "must be a list")
  // A hole in it becomes `undefined`, which is then refused.
  return Array.from(list as ReadonlyArray<A>)
}

/** Allows the relays that match, or those that do not. */
const matching = (option: string, matchers: ReadonlyArray<Matcher>, wanted: boolean): Rule => {
  const fingerprints = new Set<string>()
  const ranges: Array<Range> = []
  const tests: Array<(relay: Relay.Relay) => boolean> = []
  for (const matcher of listOf(option, matchers)) {
    if (typeof matcher === "function") {
      tests.push(matcher)
      continue
    }
    const text = typeof matcher === "string" ? matcher : ""
    const [fingerprint, range] = [Fingerprint.parse(text), parseRange(text)]
    if (fingerprint) fingerprints.add(fingerprint)
    else if (range) ranges.push(range)
    else
      throw invalid(option, `has ${shown(matcher)}, which is not a fingerprint, an address or a CIDR range`)
  }
  const named = (fingerprint: string, { endpoints }: LinkTarget): boolean =>
    fingerprints.has(fingerprint) || (ranges.length > 0 && endpoints.some((at) => inRanges(ranges, at)))
  return {
    name: `the rule ${option}`,
    allows: (relay) => (named(relay.fingerprint, relay) || tests.some((test) => test(relay))) === wanted,
    allowsUnlisted: (target) =>
      named(Bytes.toHex(target.rsaIdentity ?? Bytes.empty), target)
        ? wanted
        : tests.length > 0
          ? undefined
          : !wanted,
  }
}

/** The same for `exit.only`. No other rule takes nicknames: whoever took one would become a guard, or escape a ban. */
const onlyExits = (matchers: ReadonlyArray<Matcher>): Rule => {
  const option = "exit.only"
  const isNickname = (matcher: Matcher): matcher is string =>
    typeof matcher === "string" && Nickname.isNickname(matcher)
  const nicknames = listOf(option, matchers).filter(isNickname)
  const others = matchers.filter((matcher) => !isNickname(matcher))
  if (nicknames.length === 0) return matching(option, matchers, true)
  const rule = matching(option, [...others, (relay) => nicknames.some((it) => Nickname.has(relay, it))], true)
  const resolve = (relays: ReadonlyArray<Relay.Relay>): Rule =>
    Either.match(Either.all(nicknames.map((nickname) => Nickname.find(relays, nickname))), {
      onLeft: ({ message }) => ({ name: rule.name, allows: () => false, refusal: message }),
      onRight: (found) =>
        others.length === 0 && found.every((fingerprint) => !fingerprint)
          ? { ...rule, resolve, refusal: Nickname.unknown(nicknames.join(" or ")) }
          : onlyExits([...others, ...nicknames.map((nickname, at) => found[at] ?? nickname)]),
    })
  return { ...rule, resolve }
}

const excluding = (option: string, matchers: ReadonlyArray<Matcher> = []): ReadonlyArray<Rule> =>
  listOf(option, matchers).length > 0 ? [matching(option, matchers, false)] : []

const atLeast = (option: string, least: number): Rule => {
  if (!Number.isFinite(least) || least < 0) throw invalid(option, "must be a number that is not negative")
  return { name: `the rule ${option}`, allows: ({ bandwidth }) => bandwidth >= least }
}

const byCountry = (option: string, codes: ReadonlyArray<string>, wanted: boolean, geoIp?: GeoIp): Rule => {
  if (!geoIp) throw invalid(option, "needs a GeoIP file")
  const countries = listOf(option, codes).map((code) => {
    const country = typeof code === "string" && /^\{?([A-Z]{2})\}?$/.exec(code.trim().toUpperCase())?.[1]
    // An unknown code, such as UK for GB, would otherwise exclude nothing without a word.
    if (country && geoIp.countries.has(country)) return country
    throw invalid(option, `has ${shown(code)}, which is not a country code in the GeoIP file`)
  })
  return {
    name: `the rule ${option}`,
    allows: ({ endpoints }) => {
      const found = endpoints.flatMap(({ address }) => geoIp.country(address) ?? [])
      if (found.length === 0) return false
      return wanted ? countries.includes(found[0]!) : !found.some((country) => countries.includes(country))
    },
  }
}

/** A misspelt or misshapen rule must not pass for no rule. */
const ensureKnown = (position: string | undefined, options: unknown, known: ReadonlyArray<string>): void => {
  if (typeof options !== "object" || options === null || Array.isArray(options))
    throw invalid(position ?? "set", "must be an object")
  const stray = Object.keys(options).find((key) => !known.includes(key))
  if (stray !== undefined)
    throw invalid(shown(position ? `${position}.${stray}` : stray), `is not one of ${known.join(", ")}`)
}

const forPosition = (position: string, options: ExitRules = {}, geoIp?: GeoIp): ReadonlyArray<Rule> => {
  const ofExits = position === "exit" ? ["countries", "excludeCountries"] : []
  ensureKnown(position, options, ["only", "exclude", "minBandwidth", ...ofExits])
  const { only, exclude, minBandwidth, countries, excludeCountries = [] } = options
  const avoided = listOf("exit.excludeCountries", excludeCountries)
  const allowing = (matchers: ReadonlyArray<Matcher>): Rule =>
    position === "exit" ? onlyExits(matchers) : matching(`${position}.only`, matchers, true)
  return [
    ...(only === undefined ? [] : [allowing(only)]),
    ...excluding(`${position}.exclude`, exclude),
    ...(minBandwidth === undefined ? [] : [atLeast(`${position}.minBandwidth`, minBandwidth)]),
    ...(countries === undefined ? [] : [byCountry("exit.countries", countries, true, geoIp)]),
    ...(avoided.length === 0 ? [] : [byCountry("exit.excludeCountries", avoided, false, geoIp)]),
  ]
}

const ports = (list: ReadonlyArray<number>): ReadonlyArray<number> => {
  if (listOf("longLivedPorts", list).every((port) => Number.isInteger(port) && port > 0 && port <= 65535))
    return list
  throw invalid("longLivedPorts", "must hold ports from 1 to 65535")
}

/** Checks a user's rules. The error names the one that is wrong. */
export const compile = (options: PathRules, geoIp?: GeoIp): Either.Either<Rules, FormatError> => {
  try {
    ensureKnown(undefined, options, ["exclude", "entry", "middle", "exit", "longLivedPorts"])
    const anywhere = excluding("exclude", options.exclude)
    return Either.right({
      anywhere,
      entry: [...anywhere, ...forPosition("entry", options.entry)],
      middle: [...anywhere, ...forPosition("middle", options.middle)],
      exit: [...anywhere, ...forPosition("exit", options.exit, geoIp)],
      longLivedPorts: ports(options.longLivedPorts ?? none.longLivedPorts),
    })
  } catch (error) {
    if (error instanceof FormatError) return Either.left(error)
    throw error
  }
}
