/**
 * The guard algorithm's lists (guard-spec §4.2 to §4.4). Of the SAMPLED_GUARDS, those that are listed and
 * allowed are the FILTERED_GUARDS, and those that have carried a used circuit are the CONFIRMED_GUARDS. The
 * PRIMARY_GUARDS are the first few that are filtered, confirmed ones before others. They keep their place
 * while they are down, so that an outage does not move a client to new guards for good.
 */
import type { GuardState, SampledGuard } from "../../spec/stored/GuardState.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import * as PathBias from "./PathBias.ts"
import * as Reachability from "./Reachability.ts"
import * as Sample from "./Sample.ts"
import * as Universe from "./Universe.ts"

/** All that is known about guards. Only `stored` outlasts the process. */
export interface GuardSet {
  readonly stored: GuardState
  readonly universe: Universe.Universe
  readonly reachability: ReadonlyMap<string, Reachability.Reachability>
  /** PRIMARY_GUARDS: the ids of the guards that are used whenever they answer, best first. */
  readonly primary: ReadonlyArray<string>
}

/** SAMPLED_GUARDS: the sample in use. */
export const sampled = (set: GuardSet): Sample.Sample => set.stored.samples[set.universe.sample]

const withSample = (set: GuardSet, sample: Sample.Sample): GuardSet =>
  sample === sampled(set)
    ? set
    : { ...set, stored: { ...set.stored, samples: { ...set.stored.samples, [set.universe.sample]: sample } } }

/** What is known of whether a guard answers. */
export const reachabilityOf = (set: GuardSet, id: string): Reachability.Reachability =>
  set.reachability.get(id) ?? Reachability.unknown

/** Whether a guard has failed and is not yet due for another try. */
export const isDown = (set: GuardSet, id: string): boolean => reachabilityOf(set, id)._tag === "No"

/** Changes what is known of each guard, and forgets those that have left the sample. */
export const mapReachability = (
  set: GuardSet,
  change: (before: Reachability.Reachability, id: string) => Reachability.Reachability,
): GuardSet => ({
  ...set,
  reachability: new Map(sampled(set).map(({ id }) => [id, change(reachabilityOf(set, id), id)])),
})

/** FILTERED_GUARDS: the sampled guards that are listed and not dropped, and that the user's rules allow. */
export const filtered = (set: GuardSet): Sample.Sample =>
  sampled(set).filter((guard) => Universe.admits(set.universe, guard))

const isConfirmed = (guard: SampledGuard): boolean => guard.confirmedAt !== undefined

const ranked = (guards: Sample.Sample, ...tiers: Array<(guard: SampledGuard) => boolean>): Sample.Sample => [
  ...new Set([...tiers.flatMap((tier) => guards.filter(tier)), ...guards]),
]

/** The filtered guards, best first: primary, confirmed, then the rest, each in sample order. */
export const preferred = (set: GuardSet): Sample.Sample =>
  ranked(filtered(set), ({ id }) => set.primary.includes(id), isConfirmed)

/** A primary guard gives up its place only to a confirmed one, never because it is down. */
const withPrimaries = (set: GuardSet): GuardSet => {
  const guards = filtered(set)
  const best = ranked(guards, isConfirmed, ({ id }) => set.primary.includes(id))
  const chosen = best.slice(0, set.universe.parameters.primaries)
  return { ...set, primary: guards.filter((guard) => chosen.includes(guard)).map(({ id }) => id) }
}

/** Brings all that is derived up to date: retries that are due, the sample's size, the primary guards. */
export const settle = (before: GuardSet, rng: Rng, now: number): GuardSet => {
  const set = mapReachability(before, (known, id) =>
    Reachability.retriedIfDue(known, before.primary.includes(id), now),
  )
  if (!Universe.isLive(set.universe, now)) return withPrimaries(set)
  const isUsable = (guard: SampledGuard) => Universe.admits(set.universe, guard) && !isDown(set, guard.id)
  return withPrimaries(withSample(set, Sample.extend(sampled(set), set.universe, isUsable, rng, now)))
}

/**
 * Takes in a new consensus or list of bridges. A consensus that is far outside its lifetime changes nothing.
 */
export const withUniverse = (
  before: GuardSet,
  universe: Universe.Universe,
  rng: Rng,
  now: number,
): GuardSet => {
  if (!Universe.isLive(universe, now)) return before
  const restricted =
    universe.sample === "bridges" ? before.stored.restricted : universe.sample === "restricted"
  const primary = universe.sample === before.universe.sample ? before.primary : []
  const set = { ...before, universe, primary, stored: { ...before.stored, restricted } }
  return withSample(set, Sample.refresh(sampled(set), universe, rng, now))
}

/** Records that a guard has carried a circuit that was used. */
export const confirm = (set: GuardSet, id: string, rng: Rng, now: number): GuardSet =>
  withPrimaries(withSample(set, Sample.confirm(sampled(set), id, set.universe, rng, now)))

/** Adds to the guards' path-bias counts. */
export const count = (set: GuardSet, entries: ReadonlyArray<PathBias.Entry>): GuardSet =>
  withSample(
    set,
    sampled(set).map((guard) => {
      const pathBias = PathBias.add(guard.pathBias, guard.id, entries, set.universe.parameters.pathBias)
      return pathBias === guard.pathBias ? guard : { ...guard, pathBias }
    }),
  )

/** How to reach each primary guard, best first. */
export const primaryTargets = (set: GuardSet): ReadonlyArray<LinkTarget> =>
  sampled(set)
    .filter(({ id }) => set.primary.includes(id))
    .map((guard) => Universe.targetOf(set.universe, guard))

/** The public network's `guard-n-primary-guards-to-use`, for a client that has yet to read a consensus. */
const ASSUMED_IN_USE = 2

/**
 * The guards that the next circuits will begin at, if they answer. Without a consensus, only those that have
 * carried a circuit before, and that no consensus would drop.
 */
export const likelyTargets = (set: GuardSet): ReadonlyArray<LinkTarget> => {
  const { live, parameters } = set.universe
  const isSafe = (guard: SampledGuard): boolean =>
    isConfirmed(guard) && !PathBias.isDropped(guard.pathBias, { ...parameters.pathBias, dropsGuards: true })
  const primaries = sampled(set).filter(({ id }) => set.primary.includes(id))
  const likely = live
    ? primaries.slice(0, parameters.forData)
    : primaries.slice(0, ASSUMED_IN_USE).filter(isSafe)
  return likely.map((guard) => Universe.targetOf(set.universe, guard))
}
