/**
 * The circuits to exits that a client's streams share: who may use which, which to build ahead, and when each
 * is closed (path-spec §2.1, §3).
 *
 * An exit can tell that the streams of one circuit are one user's. So a circuit belongs to the isolation key
 * of its first stream, and takes new streams for ten minutes from then.
 */
import * as Either from "effect/Either"
import { backoff } from "../Backoff.ts"
import { type Failure, isResourceLimit } from "../Failure.ts"
import { none, type Transition } from "../Machine.ts"
import * as Family from "../path/Family.ts"
import * as NetDir from "../path/NetDir.ts"
import * as Path from "../path/Path.ts"
import type * as Relay from "../path/Relay.ts"
import type { Selector } from "../path/Selector.ts"
import type { Rejection } from "../Rejection.ts"
import type { Rng } from "../Rng.ts"
import type { LinkTarget } from "../Target.ts"
import * as Prediction from "./Prediction.ts"

/** From its first stream, how long a circuit takes new ones: C tor's MaxCircuitDirtiness. Times are in ms. */
export const MAX_DIRTINESS: number = 600_000

/** After its last stream a circuit stays a while, because relays drop what is queued when it is destroyed. */
const LINGER = 30_000

export const MAX_CIRCUITS: number = 1024
const MAX_STREAMS_PER_CIRCUIT = 2048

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
  readonly padding: "normal" | "reduced" | "none"
}

/** What a stream needs of its circuit. */
export interface Need extends Path.Demand {
  readonly isolation: string | undefined
  /** Exits that have failed this request. */
  readonly otherThan: ReadonlyArray<LinkTarget>
}

interface Entry {
  readonly id: number
  readonly exit: Relay.Hop
  readonly demand: Path.Demand
  /** The listed relays before the exit, once it is built. */
  readonly hops: ReadonlyArray<Relay.Relay> | undefined
  /** Set by the first stream, which makes it dirty. */
  readonly owner: { readonly isolation: string | undefined } | undefined
  /** When it stops taking streams. */
  readonly until: number
  readonly streams: number
  /** When it is closed, once it takes no streams and has none. */
  readonly keptUntil: number
}

export interface State {
  readonly settings: Settings
  readonly lastId: number
  readonly circuits: ReadonlyArray<Entry>
  readonly prediction: Prediction.Prediction
  /** These times are monotonic. */
  readonly sweepAt: number
  readonly probedAt: number
  readonly backoff: { readonly wait: number; readonly until: number }
}

/** When an event happens. `now` is the time of day, which goes on while the machine is suspended. */
export interface Moment {
  readonly now: number
  readonly monotonic: number
  readonly rng: Rng
}

export type Event =
  /** The first directory has come. */
  | { readonly _tag: "Ready"; readonly selector: Selector }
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
  | { readonly _tag: "Sweep"; readonly selector: Selector | undefined; readonly isLearningTimeout: boolean }

export type Action =
  | { readonly _tag: "Build"; readonly id: number; readonly exit: Relay.Hop; readonly demand: Path.Demand }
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

/** Draws an exit and starts a circuit to it, whose id is the new state's `lastId`. */
const build = (
  state: State,
  selector: Selector,
  moment: Moment,
  { family, otherThan, port }: Partial<Need>,
): Either.Either<Next, Rejection> => {
  const { bridges, hops } = state.settings
  const demand = { port, family, hops }
  return Either.map(Path.exit(selector, moment.rng, { ...demand, otherThan, bridges }), (exit) => {
    const id = state.lastId + 1
    const until = predictedUntil(state, selector, moment)
    const entry = { id, exit, demand, hops: undefined, owner: undefined, until, streams: 0, keptUntil: 0 }
    return [
      { ...state, lastId: id, circuits: [...state.circuits, entry] },
      [{ _tag: "Build", id, exit, demand }],
    ]
  })
}

const serves = (selector: Selector, entry: Entry, demand: Path.Demand): boolean => {
  // Until a circuit is built, only its exit is known. Its other hops will be Stable only if it is meant for a
  // long-lived port.
  const isLongLived = ({ port = 0 }: Path.Demand): boolean => selector.rules.longLivedPorts.includes(port)
  if (!entry.hops && isLongLived(demand) && !isLongLived(entry.demand)) return false
  // The exit as it is listed now: it may have become a BadExit.
  const exit = NetDir.byFingerprint(selector.netDir, entry.exit.fingerprint)
  return exit !== undefined && Path.serves(selector, [...(entry.hops ?? []), exit], demand)
}

type Request = Extract<Event, { readonly _tag: "Request" }>

/** The key's own circuit first, then a clean one that is built, and then one that is being built. */
const best = ({ circuits }: State, { isSilent, need, selector }: Request, now: number): Entry | undefined => {
  const fitting = circuits.filter(
    (entry) =>
      (!entry.owner || entry.owner.isolation === need.isolation) &&
      now < entry.until &&
      entry.streams < MAX_STREAMS_PER_CIRCUIT &&
      !isSilent(entry.id) &&
      !need.otherThan.some((other) => Family.same(entry.exit, other)) &&
      serves(selector, entry, need),
  )
  return fitting.find(({ owner }) => owner) ?? fitting.find(({ hops }) => hops) ?? fitting[0]
}

const attach = (before: State, entry: Entry, { need, selector }: Request, moment: Moment): Next => {
  const { family, isolation, port } = need
  const { exit, id, owner, streams } = entry
  const predicted = port !== undefined && family === "ipv4" ? predict(before, port, selector, moment) : before
  const dirty = owner ? {} : { owner: { isolation }, until: moment.now + MAX_DIRTINESS }
  const state = change(predicted, id, () => ({ ...dirty, streams: streams + 1 }))
  // A clean circuit has been used up, and another may be due.
  const replaced: Next = owner ? [state, none] : sweepWithin(state, CLEAN_DELAY, moment)
  return then(replaced, (it) => [it, [{ _tag: "Attach", id, exit }]])
}

const onRequest = (state: State, request: Request, moment: Moment): Next => {
  const found = best(state, request, moment.now)
  if (found) return attach(state, found, request, moment)

  const isFull = state.circuits.length >= MAX_CIRCUITS
  const idle = isFull ? state.circuits.find(({ hops, streams }) => hops && streams === 0) : undefined
  if (isFull && !idle) return [state, [{ _tag: "Full" }]]
  return then(idle ? close(state, idle) : [state, none], (roomy) =>
    Either.match(build(roomy, request.selector, moment, request.need), {
      onLeft: (problem): Next => [roomy, [{ _tag: "NoPath", problem }]],
      onRight: (building) => then(building, (it) => attach(it, it.circuits.at(-1)!, request, moment)),
    }),
  )
}

const buildClean = (before: State, selector: Selector, moment: Moment): Next => {
  const clean = ({ circuits }: State) => circuits.filter(({ owner, until }) => !owner && moment.now < until)
  let next: Next = [before, none]
  for (const { port } of before.prediction.toReversed()) {
    const have = clean(next[0]).filter((entry) =>
      serves(selector, entry, { port, hops: before.settings.hops }),
    )
    for (let count = have.length; count < CLEAN_PER_PORT && clean(next[0]).length < MAX_CLEAN; count++)
      next = then(next, (state) =>
        Either.getOrElse(build(state, selector, moment, { port }), (): Next => [state, none]),
      )
  }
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

const onSweep = (before: State, event: Extract<Event, { readonly _tag: "Sweep" }>, moment: Moment): Next => {
  const { now, monotonic } = moment
  const { isLearningTimeout, selector } = event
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
    if (isLearningTimeout) next = then(next, (state) => probe(state, selector, moment))
  }
  // With no circuit and no port, only a request can bring anything to do.
  const [{ circuits, prediction }] = next
  return circuits.length + prediction.length === 0
    ? next
    : then(next, (state) => sweepWithin(state, SWEEP_INTERVAL + CLEAN_DELAY, moment))
}

const afterFailure = (state: State, failure: Failure, { monotonic, rng }: Moment): State => {
  const isOfGuards = failure._tag === "LinkError" || isResourceLimit(failure)
  if (!isOfGuards || monotonic < state.backoff.until) return state
  const wait = backoff(rng, state.backoff.wait, SWEEP_INTERVAL, MAX_BACKOFF)
  return { ...state, backoff: { wait, until: monotonic + wait } }
}

export const step = (state: State, event: Event, moment: Moment): Next => {
  switch (event._tag) {
    case "Ready":
      return sweepWithin(predict(state, Prediction.FIRST_PORT, event.selector, moment), CLEAN_DELAY, moment)
    case "Request":
      return onRequest(state, event, moment)
    case "Sweep":
      return onSweep(state, event, moment)
    case "Built":
      return [{ ...change(state, event.id, () => ({ hops: event.hops })), backoff: NO_BACKOFF }, none]
    case "Failed":
      return [afterFailure(without(state, event.id), event.failure, moment), none]
    case "Closed":
      return [without(state, event.id), none]
    case "Released":
      return [
        change(state, event.id, ({ streams }) => ({ streams: streams - 1, keptUntil: moment.now + LINGER })),
        none,
      ]
    case "Retired":
      return [change(state, event.id, () => ({ until: 0 })), none]
    case "NewIdentity": {
      const retire = (entry: Entry): Entry =>
        entry.owner && event.covers(entry.owner.isolation) ? { ...entry, until: 0 } : entry
      return [{ ...state, circuits: state.circuits.map(retire) }, none]
    }
  }
}
