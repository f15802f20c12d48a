/**
 * Vanguards-lite (proposal 333), a defence against guard discovery. An attacker can make an onion service or
 * its client build many circuits, until a relay of theirs is the second hop and so sees the guard. So the
 * second hop comes from a few relays that seldom change: the layer-2 guards, or vanguards.
 */
import * as Either from "effect/Either"
import { reject, type Rejection } from "../Rejection.ts"
import * as Rng from "../Rng.ts"
import type { HopTarget, LinkTarget } from "../Target.ts"
import * as Family from "./Family.ts"
import * as NetDir from "./NetDir.ts"
import * as Relay from "./Relay.ts"
import * as Rules from "./Rules.ts"
import * as Selector from "./Selector.ts"

/** The layer-2 guards. They are kept in memory only. */
export type Vanguards = ReadonlyArray<{
  readonly fingerprint: string
  readonly expiresAt: number
  /** When a guard last failed to reach it, if that was lately. */
  readonly failedAt?: number
}>

/** Whether a circuit is a visitor's or a service's. */
export type Side = "client" | "service"

export const sideOf = (purpose: Purpose): Side => (purpose.startsWith("client") ? "client" : "service")

/** What an onion circuit is for. */
export type Purpose = `${Side}${"Directory" | "Introduction" | "Rendezvous"}`

/** None yet. */
export const empty: Vanguards = []

/** How long a vanguard that could not be reached is passed over. */
const FAILURE_MEMORY = 120_000

const VANGUARD = { position: "middle", stable: true } as const

const relaysOf = (vanguards: Vanguards, netDir: NetDir.NetDir): ReadonlyArray<Relay.Relay> =>
  vanguards.flatMap(({ fingerprint }) => NetDir.byFingerprint(netDir, fingerprint) ?? [])

/**
 * The greater of two draws. It is mostly long, so that an attacker must wait long to be chosen, but is hard
 * to predict.
 */
const lifetime = ({ params }: NetDir.NetDir, rng: Rng.Rng): number => {
  const least = params["guard-hs-l2-lifetime-min"]
  const draw = () => Rng.between(rng, least, Math.max(least, params["guard-hs-l2-lifetime-max"]))
  return Math.max(draw(), draw()) * 1000
}

/** Replaces the vanguards that have expired, left the consensus or lost their flags. */
export const maintain = (
  vanguards: Vanguards,
  selector: Selector.Selector,
  rng: Rng.Rng,
  now: number,
): Vanguards => {
  const { netDir } = selector
  const wanted = netDir.params["guard-hs-l2-number"]
  const kept = vanguards
    .filter(({ fingerprint, expiresAt }) => {
      const relay = NetDir.byFingerprint(netDir, fingerprint)
      // A microdescriptor that is late is no reason: a cache could withhold it to force a change.
      return (
        now < expiresAt &&
        relay &&
        Relay.isUsable(relay) &&
        Relay.has(relay, "Fast") &&
        Relay.has(relay, "Stable")
      )
    })
    .slice(0, wanted)
    .map((vanguard) => {
      const { failedAt, ...forgiven } = vanguard
      return failedAt !== undefined && Math.abs(now - failedAt) >= FAILURE_MEMORY ? forgiven : vanguard
    })
  while (kept.length < wanted) {
    const relay = Selector.pick(selector, rng, { ...VANGUARD, otherThan: relaysOf(kept, netDir) })
    if (Either.isLeft(relay)) break
    kept.push({ fingerprint: relay.right.fingerprint, expiresAt: now + lifetime(netDir, rng) })
  }
  return kept
}

/**
 * Notes that a circuit failed between the guard and this vanguard, which no later hop can bring about. The
 * others are preferred for a while. It is not replaced, or an attacker could overload vanguards until one of
 * their own is chosen.
 */
export const failed = (vanguards: Vanguards, fingerprint: string, now: number): Vanguards =>
  vanguards.map((vanguard) =>
    vanguard.fingerprint === fingerprint ? { ...vanguard, failedAt: now } : vanguard,
  )

const secondHop = (
  vanguards: Vanguards,
  selector: Selector.Selector,
  rng: Rng.Rng,
  otherThan: ReadonlyArray<LinkTarget>,
): Either.Either<Relay.Hop, Rejection> => {
  const { netDir } = selector
  if (!netDir.params["vanguards-lite-enabled"])
    return Selector.pick(selector, rng, { ...VANGUARD, otherThan })
  const open = relaysOf(vanguards, netDir)
    .filter(Relay.isHop)
    .filter((relay) => Selector.fits(selector, VANGUARD, relay))
    .filter((relay) => !otherThan.some((other) => Family.same(relay, other)))
  const sound = open.filter((relay) =>
    vanguards.some(
      ({ failedAt, fingerprint }) => fingerprint === relay.fingerprint && failedAt === undefined,
    ),
  )
  const hop = Rng.pick(rng, sound.length > 0 ? sound : open)
  return hop
    ? Either.right(hop)
    : reject(
        `None of the ${vanguards.length} layer-2 guards is allowed, described and not in the path already.`,
      )
}

/**
 * The hops between the guard and the last hop: a vanguard, and then a fresh relay unless we picked
 * the last hop for this one use. Families and subnets are not kept apart, and the guard is selected
 * without restriction, or whoever names the last hop could learn our guards from what we avoid.
 */
export const middles = (
  vanguards: Vanguards,
  selector: Selector.Selector,
  rng: Rng.Rng,
  {
    purpose,
    first,
    last,
  }: { readonly purpose: Purpose; readonly first: LinkTarget; readonly last: LinkTarget },
): Either.Either<ReadonlyArray<Relay.Hop>, Rejection> => {
  const rule = Rules.broken(selector.rules.anywhere, Family.listed(selector.netDir, last) ?? last)
  if (rule) return reject(`The circuit's last hop is ruled out by ${rule.name}.`)
  return Either.flatMap(secondHop(vanguards, selector, rng, [first, last]), (second) => {
    // A relay will not extend a circuit back to the hop that it came from.
    if (purpose === "clientRendezvous" && !Family.same(first, last)) return Either.right([second])
    const stable = purpose === "serviceIntroduction" || purpose === "serviceRendezvous"
    const third = Selector.pick(selector, rng, {
      position: "middle",
      stable,
      otherThan: [first, second, last],
    })
    return Either.map(third, (hop) => [second, hop])
  })
}

const point = (protocol: string, version: number) => {
  const offering: Rules.Rule = {
    name: `the need for ${protocol}=${version} and an Ed25519 identity`,
    allows: (relay) => relay.supports(protocol, version) && relay.ed25519Identity !== undefined,
  }
  return (selector: Selector.Selector, rng: Rng.Rng, otherThan: ReadonlyArray<LinkTarget> = []) =>
    Selector.pick(selector, rng, { position: "onion", stable: true, offering, otherThan })
}

/** Picks a relay other than some. */
export type PickPoint = (
  selector: Selector.Selector,
  rng: Rng.Rng,
  otherThan?: ReadonlyArray<LinkTarget>,
) => Either.Either<Relay.Hop, Rejection>

/** A client's rendezvous point. */
export const rendezvousPoint: PickPoint = point("HSRend", 2)

/** A service's introduction point. */
export const introductionPoint: PickPoint = point("HSIntro", 4)

/** The hops after the guard of a circuit that is built ahead. Its third hop may become a rendezvous point. */
export const stem = (
  vanguards: Vanguards,
  selector: Selector.Selector,
  rng: Rng.Rng,
  first: LinkTarget,
): Either.Either<ReadonlyArray<Relay.Hop>, Rejection> =>
  Either.flatMap(secondHop(vanguards, selector, rng, [first]), (second) =>
    Either.map(rendezvousPoint(selector, rng, [first, second]), (third) => [second, third]),
  )

/** The hops that lead from a stem to `last`. Without one, the stem's end is a client's rendezvous point. */
export const finish = (
  selector: Selector.Selector,
  hops: ReadonlyArray<LinkTarget>,
  last: HopTarget | undefined,
): Either.Either<ReadonlyArray<HopTarget>, Rejection> => {
  if (!last) return Either.right([])
  const rule = Rules.broken(selector.rules.anywhere, Family.listed(selector.netDir, last) ?? last)
  if (rule) return reject(`The circuit's last hop is ruled out by ${rule.name}.`)
  return hops.slice(-2).some((hop) => Family.same(hop, last))
    ? reject("A relay will not extend a circuit to itself, or back to the hop before.")
    : Either.right([last])
}
