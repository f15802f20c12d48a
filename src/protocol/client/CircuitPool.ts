/**
 * The circuits to exits that a client's streams share: who may use which, which to build ahead, and when each
 * is closed (path-spec §2.1, §3).
 *
 * An exit can tell that the streams of one circuit are one user's. So a circuit belongs to the isolation key
 * of its first stream, and takes new streams for ten minutes from then.
 *
 * A conflux set counts as one circuit here. Sets are only built ahead, and no request waits for one.
 */
import * as Either from "effect/Either"
import { backoff } from "../Backoff.ts"
import * as LegPaths from "../conflux/LegPaths.ts"
import { setsDue } from "../conflux/Prebuilding.ts"
import { type Failure, isResourceLimit } from "../Failure.ts"
import { none, type Transition } from "../Machine.ts"
import * as Family from "../path/Family.ts"
import * as Path from "../path/Path.ts"
import type * as Relay from "../path/Relay.ts"
import type { Selector } from "../path/Selector.ts"
import type { Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import {
  best,
  type Entry,
  fits,
  isClean,
  isDirty,
  isOffered,
  isSet,
  longestUsed,
  type Need,
  serves,
} from "./PoolEntry.ts"
import * as Prediction from "./Prediction.ts"

export type { Need }

/** From its first stream, how long a circuit takes new ones: C tor's MaxCircuitDirtiness. Times are in ms. */
export const MAX_DIRTINESS: number = 600_000

/** After its last stream a circuit stays a while, because relays drop what is queued when it is destroyed. */
const LINGER = 30_000

export const MAX_CIRCUITS: number = 1024

/** How many clean circuits are kept ready. A circuit is clean until a stream has used it, and then dirty. */
const CLEAN_PER_PORT = 2
const MAX_CLEAN = 6

/** They are built this long after a request, so that they do not compete with it. */
const CLEAN_DELAY = 500

const SWEEP_INTERVAL = 10_000

/** While no guard makes circuits, building ahead is tried ever more rarely, down to once in this time. */
const MAX_BACKOFF = 300_000

export interface Settings {
  readonly hops: number
  readonly bridges: ReadonlyArray<LinkTarget>
  readonly prebuild: boolean
  readonly conflux: boolean
  readonly congestionControl: boolean
  readonly padding: "normal" | "reduced" | "none"
}

interface Backoff {
  readonly wait: number
  readonly until: number
}

export interface State {
  readonly settings: Settings
  readonly lastId: number
  /** The dirty ones are in the order of their first streams. */
  readonly circuits: ReadonlyArray<Entry>
  readonly prediction: Prediction.Prediction
  /** These times are monotonic. */
  readonly sweepAt: number
  readonly probedAt: number
  readonly backoff: Backoff
  readonly setBackoff: Backoff
}

/** When an event happens. `now` is the time of day, which goes on while the machine is suspended. */
export interface Moment {
  readonly now: number
  readonly monotonic: number
  readonly rng: Rng
}

export type Event =
  /** The first directory has come. `primaries` are the primary guards. */
  | { readonly _tag: "Ready"; readonly selector: Selector; readonly primaries: ReadonlyArray<LinkTarget> }
  /** `isSilent` tells whether a built circuit's link has stopped answering. */
  | {
      readonly _tag: "Request"
      readonly selector: Selector
      readonly need: Need
      readonly isSilent: (id: number) => boolean
    }
  | { readonly _tag: "Built"; readonly id: number; readonly hops: ReadonlyArray<Relay.Relay> }
  | { readonly _tag: "Failed"; readonly id: number; readonly failure: Failure }
  /** In this order: the circuit has ended, a stream has left it, or it is to get no further streams. */
  | { readonly _tag: "Closed" | "Released" | "Retired"; readonly id: number }
  | { readonly _tag: "NewIdentity"; readonly covers: (isolation: string | undefined) => boolean }
  /** The timer has run out. `selector` is unset while nothing should be built. */
  | {
      readonly _tag: "Sweep"
      readonly selector: Selector | undefined
      readonly primaries: ReadonlyArray<LinkTarget>
      readonly isLearningTimeout: boolean
    }

export type Action =
  | { readonly _tag: "Build"; readonly id: number; readonly exit: Relay.Hop; readonly demand: Path.Demand }
  | ({ readonly _tag: "BuildSet"; readonly id: number } & Pick<
      LegPaths.Request,
      "exit" | "demand" | "guards"
    >)
  | { readonly _tag: "Close"; readonly id: number }
  /** It replaces any timer that is running. */
  | { readonly _tag: "SetTimer"; readonly delay: number }
  /** The three answers to a request. Each comes last among its actions. */
  | { readonly _tag: "Attach"; readonly id: number; readonly exit: Relay.Hop }
  | { readonly _tag: "NoPath"; readonly problem: Rejection }
  | { readonly _tag: "Full" }

type Next = Transition<State, Action>

const NO_BACKOFF = { wait: 0, until: 0 }

export const start = (settings: Settings): State => ({
  settings,
  lastId: 0,
  circuits: [],
  prediction: [],
  sweepAt: Infinity,
  probedAt: -Infinity,
  backoff: NO_BACKOFF,
  setBackoff: NO_BACKOFF,
})

const then = ([state, actions]: Next, more: (state: State) => Next): Next => {
  const [next, later] = more(state)
  return [next, [...actions, ...later]]
}

const change = (state: State, id: number, to: (entry: Entry) => Partial<Entry>): State => ({
  ...state,
  circuits: state.circuits.map((entry) => (entry.id === id ? { ...entry, ...to(entry) } : entry)),
})

const without = (state: State, id: number): State => ({
  ...state,
  circuits: state.circuits.filter((entry) => entry.id !== id),
})

const retire = (state: State, matches: (entry: Entry) => boolean): State => ({
  ...state,
  circuits: state.circuits.map((entry) => (matches(entry) ? { ...entry, until: 0 } : entry)),
})

const close = (state: State, { id }: Entry): Next => [without(state, id), [{ _tag: "Close", id }]]

const sweepWithin = (state: State, delay: number, { monotonic }: Moment): Next =>
  state.sweepAt <= monotonic + delay
    ? [state, none]
    : [{ ...state, sweepAt: monotonic + delay }, [{ _tag: "SetTimer", delay }]]

const predictedUntil = ({ settings }: State, { netDir }: Selector, { now, rng }: Moment): number =>
  now + Prediction.lifetime(netDir.params, settings.padding === "reduced", rng)

const predict = (state: State, port: number, selector: Selector, moment: Moment): State => ({
  ...state,
  prediction: Prediction.used(state.prediction, port, predictedUntil(state, selector, moment)),
})

/** Enters a circuit that is about to be built. Its id is the new state's `lastId`. */
const enter = (state: State, exit: Relay.Hop, demand: Path.Demand, until: number): State => {
  const id = state.lastId + 1
  const entry = { id, exit, demand, hops: undefined, owner: undefined, until, streams: 0, keptUntil: 0 }
  return { ...state, lastId: id, circuits: [...state.circuits, entry] }
}

/** Draws an exit and starts a circuit to it. */
const build = (
  state: State,
  selector: Selector,
  moment: Moment,
  { family, otherThan, port }: Partial<Need>,
): Either.Either<Next, Rejection> => {
  const { bridges, hops } = state.settings
  const demand = { port, family, hops }
  return Either.map(Path.exit(selector, moment.rng, { ...demand, otherThan, bridges }), (exit) => {
    const next = enter(state, exit, demand, predictedUntil(state, selector, moment))
    return [next, [{ _tag: "Build", id: next.lastId, exit, demand }]]
  })
}

type Request = Extract<Event, { readonly _tag: "Request" }>

/** `until` is when the key's time at this exit ends, if it has begun already. */
const attach = (
  before: State,
  entry: Entry,
  { need, selector }: Request,
  moment: Moment,
  until = moment.now + MAX_DIRTINESS,
): Next => {
  const { family, isolation, port } = need
  const { exit, id, owner, streams } = entry
  const predicted = port !== undefined && family === "ipv4" ? predict(before, port, selector, moment) : before
  const dirty = { ...entry, owner: { isolation, isReserved: false }, until, streams: 1 }
  const state = isDirty(entry)
    ? change(predicted, id, () => ({ streams: streams + 1 }))
    : { ...predicted, circuits: [...without(predicted, id).circuits, dirty] }
  // A clean circuit has been used up, and another may be due.
  const replaced: Next = owner ? [state, none] : sweepWithin(state, CLEAN_DELAY, moment)
  return then(replaced, (it) => [it, [{ _tag: "Attach", id, exit }]])
}

/** Keeps a set that is being built for a key, and starts a circuit to its exit for the key to use meanwhile. */
const buildBeside = (state: State, set: Entry, { family, isolation, port }: Need, { now }: Moment): Next => {
  const until = now + MAX_DIRTINESS
  const reserved = change(state, set.id, () => ({ owner: { isolation, isReserved: true }, until }))
  const demand = { port, family, hops: state.settings.hops }
  const next = enter(reserved, set.exit, demand, until)
  return [next, [{ _tag: "Build", id: next.lastId, exit: set.exit, demand }]]
}

const onRequest = (state: State, request: Request, moment: Moment): Next => {
  const { isSilent, need, selector } = request
  const fitting = state.circuits.filter(
    (entry) => fits(selector, entry, need, moment.now) && !isSilent(entry.id),
  )
  const found = best(fitting)
  if (found) return attach(state, found, request, moment, longestUsed(fitting)?.until)

  const isFull = state.circuits.length >= MAX_CIRCUITS
  const idle = isFull ? state.circuits.find(({ hops, streams }) => hops && streams === 0) : undefined
  if (isFull && !idle) return [state, [{ _tag: "Full" }]]
  // Only sets that are being built still fit. One that is reserved has had its try, and its exit may be down.
  const coming = fitting.find(({ owner }) => !owner)
  return then(idle ? close(state, idle) : [state, none], (roomy) =>
    Either.match(
      coming ? Either.right(buildBeside(roomy, coming, need, moment)) : build(roomy, selector, moment, need),
      {
        onLeft: (problem): Next => [roomy, [{ _tag: "NoPath", problem }]],
        onRight: (building) => then(building, (it) => attach(it, it.circuits.at(-1)!, request, moment)),
      },
    ),
  )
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
      next = then(next, (state) =>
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
  const due = setsDue(selector.netDir, sets.filter(({ hops }) => hops).length, spare.length)
  return Math.min(due, MAX_CIRCUITS - circuits.length)
}

/** Starts a set for the expected port that the fewest spare sets serve, or else for any that an exit allows. */
const buildSet = (
  state: State,
  selector: Selector,
  primaries: ReadonlyArray<LinkTarget>,
  moment: Moment,
): Next => {
  const { bridges, hops } = state.settings
  const guards = LegPaths.guardsFor(selector.netDir.params, primaries, bridges)
  if (!guards) return [state, none]
  const spare = state.circuits.filter((entry) => isSet(entry) && isClean(entry, moment.now))
  const served = (port: number): number => spare.filter((set) => serves(selector, set, { port })).length
  const ports = state.prediction.map(({ port }) => port).toReversed()
  for (const port of [...ports.toSorted((a, b) => served(a) - served(b)), undefined]) {
    const demand = { port, hops, isLeg: true }
    const exit = Either.getOrUndefined(LegPaths.exit(selector, moment.rng, { bridges, demand, guards }))
    if (!exit) continue
    const next = enter(state, exit, demand, predictedUntil(state, selector, moment))
    return [next, [{ _tag: "BuildSet", id: next.lastId, exit, demand, guards }]]
  }
  return [state, none]
}

const buildSets = (
  state: State,
  selector: Selector,
  primaries: ReadonlyArray<LinkTarget>,
  moment: Moment,
): Next => {
  const due = countSetsDue(state, selector, moment)
  // Legs would take turns and CREATEs from the circuits that requests are waiting for.
  if (due > 0 && state.circuits.some(({ hops, streams }) => !hops && streams > 0))
    return sweepWithin(state, CLEAN_DELAY, moment)
  let next: Next = [state, none]
  for (let count = 0; count < due; count++)
    next = then(next, (it) => buildSet(it, selector, primaries, moment))
  return next
}

/** One set is started at once, so that it is there for what follows the first request. */
const onReady = (
  before: State,
  { primaries, selector }: Extract<Event, { readonly _tag: "Ready" }>,
  moment: Moment,
): Next =>
  then(sweepWithin(predict(before, Prediction.FIRST_PORT, selector, moment), CLEAN_DELAY, moment), (state) =>
    countSetsDue(state, selector, moment) > 0 ? buildSet(state, selector, primaries, moment) : [state, none],
  )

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

const onSweep = (before: State, event: Extract<Event, { readonly _tag: "Sweep" }>, moment: Moment): Next => {
  const { now, monotonic } = moment
  const { isLearningTimeout, primaries, selector } = event
  const isSpent = ({ hops, keptUntil, streams, until }: Entry) =>
    hops && streams === 0 && now >= Math.max(until, keptUntil)
  let next: Next = [
    {
      ...before,
      sweepAt: Infinity,
      prediction: Prediction.expire(before.prediction, now),
      circuits: before.circuits.filter((entry) => !isSpent(entry)),
    },
    before.circuits.filter(isSpent).map(({ id }) => ({ _tag: "Close", id })),
  ]
  if (selector && before.settings.prebuild && monotonic >= before.backoff.until) {
    next = then(next, (state) => buildClean(state, selector, moment))
    next = then(next, (state) => buildSets(state, selector, primaries, moment))
    if (isLearningTimeout) next = then(next, (state) => probe(state, selector, moment))
  }
  // With no circuit and no port, only a request can bring anything to do.
  const [{ circuits, prediction }] = next
  return circuits.length + prediction.length === 0
    ? next
    : then(next, (state) => sweepWithin(state, SWEEP_INTERVAL + CLEAN_DELAY, moment))
}

const longer = (before: Backoff, { monotonic, rng }: Moment): Backoff => {
  if (monotonic < before.until) return before
  const wait = backoff(rng, before.wait, SWEEP_INTERVAL, MAX_BACKOFF)
  return { wait, until: monotonic + wait }
}

const hasSet = ({ circuits }: State, id: number): boolean => circuits.some((it) => it.id === id && isSet(it))

/** A set has had its retries already. So whatever made it fail, the next one waits. */
const afterFailure = (state: State, id: number, failure: Failure, moment: Moment): State => {
  if (hasSet(state, id)) return { ...state, setBackoff: longer(state.setBackoff, moment) }
  const isOfGuards = failure._tag === "LinkError" || isResourceLimit(failure)
  return isOfGuards ? { ...state, backoff: longer(state.backoff, moment) } : state
}

export const step = (state: State, event: Event, moment: Moment): Next => {
  switch (event._tag) {
    case "Ready":
      return onReady(state, event, moment)
    case "Request":
      return onRequest(state, event, moment)
    case "Sweep":
      return onSweep(state, event, moment)
    case "Built": {
      const setBackoff = hasSet(state, event.id) ? NO_BACKOFF : state.setBackoff
      return [
        { ...change(state, event.id, () => ({ hops: event.hops })), backoff: NO_BACKOFF, setBackoff },
        none,
      ]
    }
    case "Failed":
      return [without(afterFailure(state, event.id, event.failure, moment), event.id), none]
    case "Closed":
      return [without(state, event.id), none]
    case "Released":
      return [
        change(state, event.id, ({ streams }) => ({ streams: streams - 1, keptUntil: moment.now + LINGER })),
        none,
      ]
    case "Retired": {
      // The fault may be the exit's, so the key's set there goes with its circuit.
      const failed = state.circuits.find(({ id }) => id === event.id)
      const isBeside = ({ exit, owner }: Entry): boolean =>
        !!owner &&
        !!failed?.owner &&
        owner.isolation === failed.owner.isolation &&
        Family.same(exit, failed.exit)
      return [retire(state, (entry) => entry === failed || isBeside(entry)), none]
    }
    case "NewIdentity":
      return [retire(state, ({ owner }) => !!owner && event.covers(owner.isolation)), none]
  }
}
