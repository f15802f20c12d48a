/** From the relays that a test asks for to all that the directory says of them. */
import * as Either from "effect/Either"
import { PROTOCOLS } from "../../protocol/relay/Protover.ts"
import * as Rng from "../../protocol/Rng.ts"
import * as Address from "../../spec/Address.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import type { Protocols } from "../../spec/document/Protocols.ts"
import { InputError } from "../errors.ts"
import type * as Relay from "../relay/Relay.ts"
import type * as Keys from "./Keys.ts"
import type { Faults } from "./Machine.ts"

/** A relay to simulate. By default it is a fast, stable guard, exit and onion directory. */
export interface SimulatedRelayOptions {
  readonly nickname?: string | undefined
  /** IPv4. By default each relay has a /16 to itself. */
  readonly address?: string | undefined
  /** Whether it also listens on IPv6 and exits to it. */
  readonly ipv6?: boolean | undefined
  /** Relays with the same label list each other as family. */
  readonly family?: string | undefined
  /** As in a torrc: `accept *:80, accept *:443`. What it leaves open is rejected. */
  readonly exitPolicy?: string | undefined
  /** Instead of the usual ones. `Running` and `Valid` are added. */
  readonly flags?: ReadonlyArray<string> | undefined
  /** Its weight in the consensus, which limits nothing. */
  readonly weight?: number | undefined
  /** `false` leaves it with fixed windows. */
  readonly congestionControl?: boolean | undefined
  /** `false` lists it without ntor-v3, and so also without congestion control. */
  readonly ntorV3?: boolean | undefined
  /** `false` leaves it with the old relay cipher. */
  readonly cgo?: boolean | undefined
  /** `false` lists it without circuit padding. */
  readonly padding?: boolean | undefined
  /** `false` lists it without conflux, and it then refuses to link circuits. */
  readonly conflux?: boolean | undefined
  /** What is wrong with it from the start. */
  readonly faults?: Faults | undefined
}

export type Role = "authority" | "relay" | "bridge"

/** A relay with nothing left to choose. */
export interface Member {
  readonly role: Role
  readonly nickname: string
  readonly keys: Keys.Lazy
  readonly addresses: ReadonlyArray<string>
  readonly family: string | undefined
  readonly exitPolicy: ExitPolicy.ExitPolicy
  readonly portPolicy: PortPolicy.PortPolicy | undefined
  readonly ipv6PortPolicy: PortPolicy.PortPolicy | undefined
  readonly flags: ReadonlyArray<string>
  readonly weight: number
  readonly protocols: Protocols
  readonly faults: Faults
}

const NO_EXIT = "reject *:*"
const USUAL_FLAGS = ["Fast", "HSDir", "Stable", "V2Dir"]

/** Authorities and bridges are no exits, and authorities carry little else than the directory. */
const DEFAULTS = {
  relay: { exitPolicy: "accept *:*", flags: [...USUAL_FLAGS, "Guard"], weight: 10_000 },
  bridge: { exitPolicy: NO_EXIT, flags: [], weight: 0 },
  authority: { exitPolicy: NO_EXIT, flags: ["Authority", "Stable", "V2Dir"], weight: 20 },
}

const protocolsOf = (options: SimulatedRelayOptions): Protocols => {
  const { cgo = true, conflux = true, congestionControl = true, ntorV3 = true, padding = true } = options
  const hasCongestionControl = congestionControl && ntorV3
  const lacking = [!(conflux && hasCongestionControl) && "Conflux", !padding && "Padding"]
  return {
    ...Object.fromEntries(Object.entries(PROTOCOLS).filter(([name]) => !lacking.includes(name))),
    ...(hasCongestionControl ? {} : { FlowCtrl: [1] }),
    ...(cgo && congestionControl ? {} : { Relay: [2, 3, 4] }),
    ...(ntorV3 ? {} : { Relay: [2, 3] }),
  }
}

const summary = (policy: ExitPolicy.ExitPolicy, family: 4 | 6): PortPolicy.PortPolicy | undefined => {
  const ports = ExitPolicy.summarize(policy, family)
  return PortPolicy.allowsAny(ports) ? ports : undefined
}

const readPolicy = (text: string) =>
  Either.map(ExitPolicy.parse(text), (rules) => ({ rules, four: summary(rules, 4), six: summary(rules, 6) }))

/** Gives the function that completes each relay in turn. */
export const make = (
  keys: Keys.Keys,
): ((role: Role, options: SimulatedRelayOptions) => Either.Either<Member, InputError>) => {
  const counts = { authority: 0, relay: 0, bridge: 0 }
  const policies = new Map<string, ReturnType<typeof readPolicy>>()
  return (role, options) => {
    const index = counts.authority + counts.relay + counts.bridge
    const defaults = DEFAULTS[role]
    const numbered = `${role}${counts[role]++}`
    const { nickname = numbered, address = `${11 + (index >> 8)}.${index & 255}.0.1` } = options
    const invalid = (problem: string) => Either.left(new InputError({ message: `${numbered}: ${problem}.` }))
    if (!/^[A-Za-z0-9]{1,19}$/.test(nickname)) return invalid("a nickname is 1 to 19 letters and digits")
    if (!Address.isIpv4(address) || Address.isPrivate(address)) return invalid("give a public IPv4 address")
    if (options.flags?.some((flag) => !/^\w+$/.test(flag))) return invalid("a flag is one word")
    const { weight = defaults.weight } = options
    if (weight !== weight >>> 0) return invalid("its weight must be a whole number, not below 0")

    const text = options.exitPolicy ?? defaults.exitPolicy
    const policy = policies.get(text) ?? readPolicy(text)
    policies.set(text, policy)
    if (Either.isLeft(policy)) return invalid(`its exit policy is wrong: ${policy.left.message}`)
    const { four, rules, six } = policy.right
    // dir-spec §3.4.2.
    const exit = PortPolicy.allows(four, 80) && PortPolicy.allows(four, 443) ? ["Exit"] : []
    return Either.right({
      role,
      nickname,
      keys: keys.relay(),
      addresses: options.ipv6 ? [address, `3fff:${(index + 1).toString(16)}::1`] : [address],
      family: options.family,
      exitPolicy: options.ipv6 ? rules : [{ ...ExitPolicy.rejectAll[0]!, address: "::" }, ...rules],
      portPolicy: four,
      ipv6PortPolicy: options.ipv6 ? six : undefined,
      flags: [...new Set(["Running", "Valid", ...(options.flags ?? [...defaults.flags, ...exit])])].sort(),
      weight,
      protocols: protocolsOf(options),
      faults: options.faults ?? {},
    })
  }
}

/** What the relay itself must be told. */
export const relayOptions = (member: Member): Omit<Relay.Options, "endpoints"> => ({
  keys: member.keys.complete(),
  nickname: member.nickname,
  exitPolicy: member.exitPolicy,
  protocols: member.protocols,
  bridge: member.role === "bridge",
})

/**
 * Relays in the public network's proportions. Half are in families, and among 9,000 the largest has
 * 370 members, so that family lines are most of the microdescriptors, as they are there.
 */
export const crowd = (rng: Rng.Rng, count: number): Array<SimulatedRelayOptions> => {
  const families: Array<string> = []
  for (let rank = 0; families.length < count / 2; rank++) {
    const size = Math.max(2, Math.floor((count * 370) / 9000 / (1 + rank / 3) ** 1.1))
    families.push(...Array<string>(size).fill(`crowd ${rank}`))
  }
  const chance = (share: number): boolean => Rng.fraction(rng) < share
  return Array.from({ length: count }, (_, i) => {
    const exit = chance(0.28)
    return {
      family: families[i],
      ipv6: chance(0.5),
      exitPolicy: exit ? undefined : NO_EXIT,
      flags: [...USUAL_FLAGS, ...(chance(0.55) ? ["Guard"] : []), ...(exit ? ["Exit"] : [])],
      weight: Math.round(200 * 400 ** Rng.fraction(rng)),
    }
  })
}
