/**
 * The hops of an onion circuit after its guard (vanguards-spec, "Path Construction"). M is a fresh relay.
 *
 *                                      lite           full
 *     client to its rendezvous point   L2, last       L2, L3, last
 *     service to an HSDir or its
 *       introduction point             L2, M, last    L2, L3, last
 *     all others                       L2, M, last    L2, L3, M, last
 *
 * Whoever names the last hop must not learn our guards or vanguards from what we avoid. So families and
 * subnets are not kept apart, and a relay may be in a path twice. The one rule is the relays' own: none
 * extends a circuit to itself, or back to the hop before. Hops are drawn from the far end, so that those
 * which others see do not depend on the vanguards.
 */
import * as Either from "effect/Either"
import { reject, type Rejection } from "../Rejection.ts"
import * as Rng from "../Rng.ts"
import type { HopTarget, LinkTarget } from "../Target.ts"
import * as Family from "./Family.ts"
import * as NetDir from "./NetDir.ts"
import * as OnionPoints from "./OnionPoints.ts"
import * as Rules from "./Rules.ts"
import * as Selector from "./Selector.ts"
import type * as Vanguards from "./Vanguards.ts"
import * as VanguardSets from "./VanguardSets.ts"

export type Hops = Either.Either<ReadonlyArray<HopTarget>, Rejection>

/** What a path is drawn from. */
export interface Choices {
  readonly selector: Selector.Selector
  readonly rng: Rng.Rng
  readonly layers: VanguardSets.InUse
  /** Whether a vanguard has lately been out of reach from the hop before it. */
  readonly isPassedOver: (from: HopTarget, to: HopTarget) => boolean
}

/** A guard, and a vanguard of each layer. */
type Start = ReadonlyArray<HopTarget>

type Kind = Parameters<typeof Selector.pick>[2]

const middle = (stable: boolean): Kind => ({ position: "middle", stable })

/** The hops that must come between a path's end and a relay that may be in it already. */
const gap = (path: ReadonlyArray<LinkTarget>, next: LinkTarget): number =>
  path.slice(-2).reduce((most, hop, at, { length }) => (Family.same(hop, next) ? at + 3 - length : most), 0)

const least = <A>(items: ReadonlyArray<A>, cost: (item: A) => number): ReadonlyArray<A> => {
  const costs = items.map(cost)
  const lowest = Math.min(...costs)
  return items.filter((_, at) => costs[at] === lowest)
}

/** Every way from a guard through the layers, or those with the fewest vanguards that are passed over. */
const startsFrom = (
  { isPassedOver, layers, rng, selector }: Choices,
  first: HopTarget,
  last?: LinkTarget,
): Either.Either<ReadonlyArray<Start>, Rejection> => {
  if (layers.length === 0) {
    const otherThan = last ? [first, last] : [first]
    return Either.map(Selector.pick(selector, rng, { ...VanguardSets.KIND, otherThan }), (hop) => [
      [first, hop],
    ])
  }
  let starts: ReadonlyArray<Start> = [[first]]
  for (const [at, layer] of layers.entries()) {
    starts = starts.flatMap((start) =>
      layer.filter((hop) => gap(start, hop) === 0).map((hop) => [...start, hop]),
    )
    if (starts.length > 0) continue
    const spare = Selector.pick(selector, rng, { ...VanguardSets.KIND, otherThan: layer })
    const why = Either.isLeft(spare) ? spare.left.message : "Their microdescriptors have not arrived."
    const name = layers.length > 1 ? "Full vanguards need" : "Vanguards-lite needs"
    return reject(
      `${name} a layer-${at + 2} guard that is not in the path already, and ${layer.length} can be used. ${why}`,
    )
  }
  return Either.right(
    least(starts, (start) => start.slice(1).filter((hop, at) => isPassedOver(start[at]!, hop)).length),
  )
}

/** Draws a relay of each kind, the farthest first, to go before `end`, and then a start that suits them. */
const complete = (
  choices: Choices,
  starts: ReadonlyArray<Start>,
  kinds: ReadonlyArray<Kind>,
  end: ReadonlyArray<HopTarget>,
): Hops => {
  const { rng, selector } = choices
  const [kind, ...nearer] = kinds
  if (!kind) return Either.right([...Rng.pick(rng, starts)!.slice(1), ...end])
  const leadsTo = (hop: LinkTarget) => (start: Start) => gap(start, hop) <= nearer.length
  const unused: Rules.Rule = {
    name: "the need for a relay that is not the guard or a vanguard of this path",
    allows: (relay) => starts.some(leadsTo(relay)),
  }
  return Either.flatMap(
    Selector.pick(selector, rng, { ...kind, needs: [unused], otherThan: end.slice(0, 2) }),
    (hop) => complete(choices, starts.filter(leadsTo(hop)), nearer, [hop, ...end]),
  )
}

/** Fails if the user's rules forbid a last hop that someone else chose. */
export const allowedAsLast = (selector: Selector.Selector, last: HopTarget): Hops => {
  const { netDir, rules } = selector
  const rule = Rules.broken(rules.anywhere, Family.listed(netDir, last) ?? last)
  return rule ? reject(`The circuit's last hop is ruled out by ${rule.name}.`) : Either.right([last])
}

const middlesFor = (purpose: Vanguards.Purpose, isFull: boolean): number =>
  purpose === "clientRendezvous" ||
  (isFull && (purpose === "serviceDirectory" || purpose === "serviceIntroduction"))
    ? 0
    : 1

/**
 * A whole path. Without `last`, it ends at a rendezvous point of our choice. If `last` is the only vanguard
 * left in its layer, the path takes more middle relays to get there: a failure would give it away.
 */
export const whole = (
  choices: Choices,
  purpose: Vanguards.Purpose,
  first: HopTarget,
  last?: HopTarget,
): Hops =>
  Either.gen(function* () {
    if (!last)
      return yield* complete(choices, yield* startsFrom(choices, first), [OnionPoints.RENDEZVOUS], [])
    const end = yield* allowedAsLast(choices.selector, last)
    const middles = (start: Start) =>
      Math.max(middlesFor(purpose, choices.layers.length > 1), gap(start, last))
    const starts = least(yield* startsFrom(choices, first, last), middles)
    const kind = middle(purpose === "serviceIntroduction" || purpose === "serviceRendezvous")
    return yield* complete(choices, starts, Array<Kind>(middles(starts[0]!)).fill(kind), end)
  })

/**
 * A stem: the vanguards, and a fresh relay that a client may make its rendezvous point. If it can, it takes
 * another last vanguard than the stem before it. No one relay, named as the last hop, then rules out both,
 * which would show in the time that the circuit takes.
 */
export const stem = (
  choices: Choices,
  side: Vanguards.Side,
  first: HopTarget,
  previous: ReadonlyArray<HopTarget> = [],
): Hops =>
  Either.flatMap(startsFrom(choices, first), (starts) => {
    const used = previous.at(-2)
    const others = least(starts, (start) => Number(used !== undefined && Family.same(start.at(-1)!, used)))
    return complete(choices, others, [side === "client" ? OnionPoints.RENDEZVOUS : middle(true)], [])
  })

/** Whether a stem, with its guard, has one vanguard of each layer that is in use. */
export const isCurrent = (layers: VanguardSets.InUse, hops: ReadonlyArray<HopTarget>): boolean =>
  hops.length === Math.max(1, layers.length) + 2 &&
  layers.every((layer, at) => layer.some((vanguard) => Family.same(vanguard, hops[at + 1]!)))

/**
 * The hops that lead from a stem, with its guard, to `last`. Without one, the stem's end is a client's
 * rendezvous point. As in Arti, only the stem's last two hops can rule it out: C tor's wider test, of every
 * hop and its family, would tell the guard.
 */
export const finish = (
  { layers, selector }: Pick<Choices, "layers" | "selector">,
  hops: ReadonlyArray<HopTarget>,
  last?: HopTarget,
): Hops => {
  if (!isCurrent(layers, hops)) return reject("The stem does not go through the present vanguards.")
  const end = NetDir.byRsaIdentity(selector.netDir, hops.at(-1)!.rsaIdentity)
  if (!end || !Selector.fits(selector, last ? middle(false) : OnionPoints.RENDEZVOUS, end))
    return reject(`The stem's last hop cannot be ${last ? "a middle relay" : "a rendezvous point"}.`)
  if (!last) return Either.right([])
  return gap(hops, last) > 0
    ? reject("A relay will not extend a circuit to itself, or back to the hop before.")
    : allowedAsLast(selector, last)
}
