/**
 * Chooses paths to exits (path-spec §2.2). The exit comes first, since it must allow the port, then the
 * guard, and then the hops between. No two hops are in one family or subnet, so that one operator is unlikely
 * to see both ends.
 */
import * as Either from "effect/Either"
import * as Fingerprint from "../../spec/document/Fingerprint.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import { reject, type Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import * as Family from "./Family.ts"
import * as NetDir from "./NetDir.ts"
import * as Nickname from "./Nickname.ts"
import * as Relay from "./Relay.ts"
import * as Rules from "./Rules.ts"
import * as Selector from "./Selector.ts"

/** What a circuit is for. */
export interface Demand {
  /** The port of the streams. Without one, any exit will do, as for a name to resolve. */
  readonly port?: number | undefined
  /** Which of the exit's policies must allow it. IPv4 unless said; `either` suits a host name. */
  readonly family?: "ipv4" | "ipv6" | "either" | undefined
  /** The length of the path: 3 unless said. */
  readonly hops?: number | undefined
  /** @internal Whether it is a leg of a conflux set. Its exit must speak that, and as in C tor its hops be Stable. */
  readonly isLeg?: boolean | undefined
}

const DEFAULT_HOPS = 3

const needsStable = ({ rules }: Selector.Selector, { isLeg = false, port }: Demand): boolean =>
  isLeg || (port !== undefined && rules.longLivedPorts.includes(port))

const speaksConflux: Rules.Rule = {
  name: "the need for an exit that speaks conflux",
  allows: ({ supports }) => supports("Conflux", 1) && supports("FlowCtrl", 2) && supports("Relay", 4),
}

const exitKind = (selector: Selector.Selector, demand: Demand) => {
  const { port, family = "ipv4" } = demand
  const open = (policy: PortPolicy.PortPolicy | undefined): boolean =>
    port === undefined ? Relay.exits(policy) : PortPolicy.allows(policy, port)
  const over = { ipv4: "", ipv6: " over IPv6", either: " over IPv4 or IPv6" }[family]
  const offering: Rules.Rule = {
    name: `the need for an exit policy that allows ${port === undefined ? "some port" : `port ${port}`}${over}`,
    allows: (relay) =>
      (family !== "ipv6" && open(relay.policy)) || (family !== "ipv4" && open(relay.policy6)),
  }
  return { position: "exit", stable: needsStable(selector, demand), offering } as const
}

/** Where the user has left few relays for a position, another hop must not rule out all of them. */
const leavesRoom = (selector: Selector.Selector, kind: Selector.Kind, hops: ReadonlyArray<Family.Member>) => {
  const relays = Selector.all(selector, kind)
  const isApart = (relay: Relay.Relay) => !hops.some((hop) => Family.related(selector.netDir, relay, hop))
  // If there are none at all, picking for that position fails later, with an error that says why.
  return relays.length === 0 || relays.some(isApart)
}

const leavesMiddle = (selector: Selector.Selector, demand: Demand, hops: ReadonlyArray<Family.Member>) =>
  (demand.hops ?? DEFAULT_HOPS) < 3 ||
  selector.rules.middle.length === 0 ||
  leavesRoom(selector, { position: "middle", stable: needsStable(selector, demand) }, hops)

const leavesGuard = (selector: Selector.Selector, demand: Demand, exit: Relay.Relay) =>
  demand.hops === 1 ||
  selector.rules.entry.length === 0 ||
  leavesRoom(selector, { position: "guard" }, [exit])

const room = (selector: Selector.Selector, demand: Demand): Rules.Rule => ({
  name: "the need to share no family or subnet with the relays that the entry and middle rules allow",
  allows: (relay) => leavesGuard(selector, demand, relay) && leavesMiddle(selector, demand, [relay]),
})

/**
 * Whether at least one of these first hops can be in a path with an exit. With no first hops, any exit will
 * do.
 */
const leavesOneOf =
  (selector: Selector.Selector, firstHops: ReadonlyArray<LinkTarget>, demand: Demand): Rules.Rule["allows"] =>
  (relay) =>
    firstHops.length === 0 || !firstHops.every(excludedGuards(selector, relay, demand))

/** An exit for a demand. With `bridges`, one of them must be able to begin the path. */
export const exit = (
  selector: Selector.Selector,
  rng: Rng,
  demand: Demand &
    Pick<Selector.Request, "apartFrom" | "otherThan"> & { readonly bridges?: ReadonlyArray<LinkTarget> },
): Either.Either<Relay.Hop, Rejection> => {
  const { apartFrom, bridges = [], otherThan } = demand
  const leavesBridge: Rules.Rule = {
    name: "the need to share no family or subnet with the bridges",
    allows: leavesOneOf(selector, bridges, demand),
  }
  const needs = [room(selector, demand), leavesBridge, ...(demand.isLeg ? [speaksConflux] : [])]
  return Selector.pick(selector, rng, { ...exitKind(selector, demand), needs, apartFrom, otherThan })
}

/** The fingerprint that a fingerprint in any spelling, or a nickname, stands for. */
export const identify = (selector: Selector.Selector, name: string): Either.Either<string, Rejection> => {
  const fingerprint = Fingerprint.parse(name)
  return fingerprint
    ? Either.right(fingerprint)
    : Either.flatMap(Nickname.find(selector.netDir.relays, name), (found) =>
        found ? Either.right(found) : reject(Nickname.unknown(name)),
      )
}

/**
 * Checks an exit that the user named. It need not be Fast or Stable, but meets every other rule for an exit.
 * One of the `primaries` must be usable with it, or naming exits would be a way to bring further guards into
 * use.
 */
export const namedExit = (
  selector: Selector.Selector,
  fingerprint: string,
  primaries: ReadonlyArray<LinkTarget>,
  demand: Demand,
): Either.Either<Relay.Hop, Rejection> => {
  const relay = NetDir.byFingerprint(selector.netDir, fingerprint)
  if (!relay) return reject(`The relay ${fingerprint} is not in the consensus.`)
  const leavesPrimary: Rules.Rule = {
    name: "the need for a primary guard outside its family and subnet",
    allows: leavesOneOf(selector, primaries, demand),
  }
  const ofExits = Selector.rulesFor(selector, { ...exitKind(selector, demand), stable: false })
  const rule = Rules.broken([...ofExits, room(selector, demand), leavesPrimary], relay)
  return rule
    ? reject(rule.refusal ?? `The relay ${fingerprint} is ruled out as an exit by ${rule.name}.`)
    : Either.right(relay as Relay.Hop)
}

/** Whether a circuit that is already built, given by its hops from the directory, may take a stream. */
export const serves = (
  selector: Selector.Selector,
  hops: ReadonlyArray<Relay.Relay>,
  demand: Demand,
): boolean => {
  const [kind, last] = [exitKind(selector, demand), hops.at(-1)]
  const isStable = hops.every((hop) => Relay.has(hop, "Stable"))
  return last !== undefined && Selector.fits(selector, kind, last) && (isStable || !kind.stable)
}

/** The guards that cannot begin a path to an exit: the restriction to give to the guard algorithm. */
export const excludedGuards =
  (selector: Selector.Selector, exit: Relay.Relay, demand: Demand = {}) =>
  (guard: LinkTarget): boolean =>
    Family.related(selector.netDir, guard, exit) || !leavesMiddle(selector, demand, [guard, exit])

/** The hops between the two ends of a path, in order. */
export const middles = (
  selector: Selector.Selector,
  rng: Rng,
  demand: Demand & Pick<Selector.Request, "otherThan"> & Readonly<Record<"first" | "last", Family.Member>>,
): Either.Either<ReadonlyArray<Relay.Hop>, Rejection> => {
  const { first, hops = DEFAULT_HOPS, last, otherThan } = demand
  const stable = needsStable(selector, demand)
  const chosen: Array<Relay.Hop> = []
  while (chosen.length < hops - 2) {
    const hop = Selector.pick(selector, rng, {
      position: "middle",
      stable,
      apartFrom: [first, last, ...chosen],
      otherThan,
    })
    if (Either.isLeft(hop)) return Either.left(hop.left)
    chosen.push(hop.right)
  }
  return Either.right(chosen)
}

/**
 * A whole path whose guard is drawn afresh, to study the network with. A client that built such
 * paths would soon meet a hostile first hop: it takes its guard from the guard algorithm.
 */
export const sample = (
  selector: Selector.Selector,
  rng: Rng,
  demand: Demand = {},
): Either.Either<ReadonlyArray<Relay.Hop>, Rejection> =>
  Either.flatMap(exit(selector, rng, demand), (last) => {
    if (demand.hops === 1) return Either.right([last])
    const isExcluded = excludedGuards(selector, last, demand)
    const apart: Rules.Rule = { name: "the choice of exit", allows: (guard) => !isExcluded(guard) }
    return Either.flatMap(Selector.pick(selector, rng, { position: "guard", needs: [apart] }), (first) =>
      Either.map(middles(selector, rng, { ...demand, first, last }), (between) => [first, ...between, last]),
    )
  })

/**
 * Checks relays that the user named, to follow the hops `before`. They need not have the flags of
 * their positions, but must be listed, unrelated, and not excluded from all positions.
 */
export const pinned = (
  selector: Selector.Selector,
  fingerprints: ReadonlyArray<string>,
  before: ReadonlyArray<Family.Member> = [],
): Either.Either<ReadonlyArray<Relay.Hop>, Rejection> => {
  const { netDir, rules } = selector
  const hops: Array<Relay.Hop> = []
  for (const written of fingerprints) {
    const fingerprint = Fingerprint.parse(written)
    if (!fingerprint) return reject(`${JSON.stringify(written.slice(0, 80))} is not a relay's fingerprint.`)
    const relay = NetDir.byFingerprint(netDir, fingerprint)
    const refuse = (why: string) => reject(`The relay ${fingerprint} ${why}.`)
    if (!relay) return refuse("is not in the consensus")
    if (!Relay.isUsable(relay)) return refuse("is not running and valid")
    if (!Relay.isHop(relay)) return refuse("has no microdescriptor yet")
    const rule = Rules.broken(rules.anywhere, relay)
    if (rule) return refuse(`is ruled out by ${rule.name}`)
    const kin = [...before, ...hops].findIndex((hop) => Family.related(netDir, hop, relay))
    if (kin >= 0) return refuse(`is hop ${kin + 1} already, or shares its family or subnet`)
    hops.push(relay)
  }
  return Either.right(hops)
}
