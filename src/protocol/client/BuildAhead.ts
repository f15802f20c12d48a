/**
 * What the `CircuitPool` builds before any request needs it (path-spec §2.1.1): clean circuits, conflux sets,
 * and test circuits. A circuit is clean until a stream has used it, and then dirty. Times are in ms.
 */
import * as Either from "effect/Either"
import { backoff } from "../Backoff.ts"
import * as LegPaths from "../conflux/LegPaths.ts"
import { setsDue } from "../conflux/Prebuilding.ts"
import { type Failure, isResourceLimit } from "../Failure.ts"
import { none } from "../Machine.ts"
import * as Path from "../path/Path.ts"
import type { Selector } from "../path/Selector.ts"
import type { LinkTarget } from "../Target.ts"
import { isClean, isOffered, isSet, serves } from "./PoolEntry.ts"
import {
  andThen,
  type Backoff,
  build,
  change,
  enter,
  MAX_CIRCUITS,
  type Moment,
  type Next,
  predict,
  predictedUntil,
  type State,
  sweepWithin,
} from "./PoolState.ts"
import * as Prediction from "./Prediction.ts"

/** How many clean circuits are kept ready. */
const CLEAN_PER_PORT = 2
const MAX_CLEAN = 6

/** They are built this long after a request, so that they do not compete with it. */
export const CLEAN_DELAY: number = 500

/** While building ahead fails, it is tried ever more rarely, from the first of these times to the second. */
const MIN_BACKOFF = 10_000
const MAX_BACKOFF = 300_000

export const NO_BACKOFF: Backoff = { wait: 0, until: 0 }

/** What there is to build with. `primaries` are the primary guards. */
export interface Network {
  readonly selector: Selector
  readonly primaries: ReadonlyArray<LinkTarget>
}

const buildClean = (before: State, selector: Selector, moment: Moment): Next => {
  const clean = ({ circuits }: State) => circuits.filter((it) => isClean(it, moment.now) && isOffered(it))
  const hasRoom = (state: State) => clean(state).filter((it) => !isSet(it)).length < MAX_CLEAN
  let next: Next = [before, none]
  for (const { port } of before.prediction.toReversed()) {
    const have = clean(next[0]).filter((entry) =>
      serves(selector, entry, { port, hops: before.settings.hops }),
    )
    for (let count = have.length; count < CLEAN_PER_PORT && hasRoom(next[0]); count++)
      next = andThen(next, (state) =>
        Either.getOrElse(build(state, selector, moment, { port }), (): Next => [state, none]),
      )
  }
  return next
}

const countSetsDue = (state: State, selector: Selector, moment: Moment): number => {
  const { circuits, prediction, setBackoff, settings } = state
  const isOn = settings.prebuild && settings.conflux && settings.congestionControl && settings.hops > 1
  if (!isOn || prediction.length === 0 || moment.monotonic < setBackoff.until) return 0
  // While the guards are failing, single circuits are enough to find out when they are back.
  if (state.backoff.wait > 0) return 0
  const sets = circuits.filter(isSet)
  const spare = sets.filter((set) => isClean(set, moment.now))
  const due = setsDue(selector.netDir, sets.filter(({ hops, owner }) => hops ?? owner).length, spare.length)
  return Math.min(due, MAX_CIRCUITS - circuits.length)
}

/** Starts a set for the expected port that the fewest spare sets serve, or else for any that an exit allows. */
const buildSet = (state: State, { primaries, selector }: Network, moment: Moment): Next => {
  const { bridges, hops } = state.settings
  const { params } = selector.netDir
  const usual = LegPaths.guardsFor(params, primaries, bridges)
  if (!usual) return [state, none]
  const spare = state.circuits.filter((entry) => isSet(entry) && isClean(entry, moment.now))
  const served = (port: number): number => spare.filter((set) => serves(selector, set, { port })).length
  const ports = state.prediction.map(({ port }) => port).toReversed()
  for (const port of [...ports.toSorted((a, b) => served(a) - served(b)), undefined]) {
    const demand = { port, hops, isLeg: true }
    const exit = Either.getOrUndefined(
      LegPaths.exit(selector, moment.rng, { bridges, demand, guards: usual }),
    )
    if (!exit) continue
    // If the exit rules one out, the next primary guard takes its place, and must not be another leg's middle.
    const isExcluded = Path.excludedGuards(selector, exit, demand)
    const allowed = primaries.filter((guard) => !isExcluded(guard))
    const guards = LegPaths.guardsFor(params, allowed, bridges)
    if (!guards) continue
    const next = enter(state, exit, demand, predictedUntil(state, selector, moment))
    return [next, [{ _tag: "BuildSet", id: next.lastId, exit, demand, guards }]]
  }
  return [state, none]
}

const buildSets = (state: State, network: Network, moment: Moment): Next => {
  const due = countSetsDue(state, network.selector, moment)
  // Legs would take turns and CREATEs from the circuits that requests are waiting for.
  if (due > 0 && state.circuits.some(({ hops, streams }) => !hops && streams > 0))
    return sweepWithin(state, CLEAN_DELAY, moment)
  let next: Next = [state, none]
  for (let count = 0; count < due; count++) next = andThen(next, (it) => buildSet(it, network, moment))
  return next
}

/** Starts a test circuit, which serves only to be timed while the build timeout is being learned (§2.4.2). */
const probe = (before: State, selector: Selector, moment: Moment): Next => {
  const { cbtlearntimeout, cbtmaxopencircs, cbttestfreq } = selector.netDir.params
  const isDue = moment.monotonic - before.probedAt >= 1000 * cbttestfreq
  if (!isDue || before.prediction.length === 0 || before.circuits.length >= cbtmaxopencircs)
    return [before, none]
  const state = { ...before, probedAt: moment.monotonic }
  const keptUntil = moment.now + 1000 * cbtlearntimeout
  return Either.match(build(state, selector, moment, {}), {
    onLeft: (): Next => [state, none],
    onRight: ([it, actions]) => [change(it, it.lastId, () => ({ until: 0, keptUntil })), actions],
  })
}

/** One set is started at once, so that it is there for what follows the first request. */
export const onReady = (before: State, network: Network, moment: Moment): Next => {
  const expecting = predict(before, Prediction.FIRST_PORT, network.selector, moment)
  return andThen(sweepWithin(expecting, CLEAN_DELAY, moment), (state) =>
    countSetsDue(state, network.selector, moment) > 0 ? buildSet(state, network, moment) : [state, none],
  )
}

/** Starts all that is due. */
export const onSweep = (
  before: State,
  network: Network,
  isLearningTimeout: boolean,
  moment: Moment,
): Next => {
  if (!before.settings.prebuild || moment.monotonic < before.backoff.until) return [before, none]
  const next = andThen(buildClean(before, network.selector, moment), (state) =>
    buildSets(state, network, moment),
  )
  return isLearningTimeout ? andThen(next, (state) => probe(state, network.selector, moment)) : next
}

const longer = (before: Backoff, { monotonic, rng }: Moment): Backoff => {
  if (monotonic < before.until) return before
  const wait = backoff(rng, before.wait, MIN_BACKOFF, MAX_BACKOFF)
  return { wait, until: monotonic + wait }
}

const hasSet = ({ circuits }: State, id: number): boolean => circuits.some((it) => it.id === id && isSet(it))

/** A set has had its retries already. So whatever made it fail, the next one waits. */
export const afterFailure = (state: State, id: number, failure: Failure, moment: Moment): State => {
  if (hasSet(state, id)) return { ...state, setBackoff: longer(state.setBackoff, moment) }
  const isOfGuards = failure._tag === "LinkError" || isResourceLimit(failure)
  return isOfGuards ? { ...state, backoff: longer(state.backoff, moment) } : state
}

export const afterSuccess = (state: State, id: number): State => ({
  ...state,
  backoff: NO_BACKOFF,
  setBackoff: hasSet(state, id) ? NO_BACKOFF : state.setBackoff,
})
