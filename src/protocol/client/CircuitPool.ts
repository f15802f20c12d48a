/**
 * The circuits to exits that a client's streams share: who may use which, and when each is closed
 * (path-spec §2.1, §3). `BuildAhead` decides which to build before they are needed.
 *
 * An exit can tell that the streams of one circuit are one user's. So a circuit belongs to the isolation key
 * of its first stream, and takes new streams for ten minutes from then.
 *
 * A conflux set counts as one circuit here. Sets are only built ahead, and no request waits for one.
 */
import * as Either from "effect/Either"
import type { Failure } from "../Failure.ts"
import { none } from "../Machine.ts"
import * as Family from "../path/Family.ts"
import type * as Relay from "../path/Relay.ts"
import type { Selector } from "../path/Selector.ts"
import type { LinkTarget } from "../Target.ts"
import * as BuildAhead from "./BuildAhead.ts"
import { best, type Entry, fits, isDirty, longestUsed, type Need } from "./PoolEntry.ts"
import {
  type Action,
  andThen,
  build,
  change,
  enter,
  MAX_CIRCUITS,
  type Moment,
  type Next,
  predict,
  type Settings,
  type State,
  sweepWithin,
} from "./PoolState.ts"
import * as Prediction from "./Prediction.ts"

export { type Action, MAX_CIRCUITS, type Need, type Settings }

/** From its first stream, how long a circuit takes new ones: C tor's MaxCircuitDirtiness. Times are in ms. */
export const MAX_DIRTINESS: number = 600_000

/** After its last stream a circuit stays a while, because relays drop what is queued when it is destroyed. */
const LINGER = 30_000

const SWEEP_INTERVAL = 10_500

export type Event =
  /** The first directory has come. */
  | ({ readonly _tag: "Ready" } & BuildAhead.Network)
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

export const start = (settings: Settings): State => ({
  settings,
  lastId: 0,
  circuits: [],
  prediction: [],
  sweepAt: Infinity,
  probedAt: -Infinity,
  backoff: BuildAhead.NO_BACKOFF,
  setBackoff: BuildAhead.NO_BACKOFF,
})

const without = (state: State, id: number): State => ({
  ...state,
  circuits: state.circuits.filter((entry) => entry.id !== id),
})

const retire = (state: State, matches: (entry: Entry) => boolean): State => ({
  ...state,
  circuits: state.circuits.map((entry) => (matches(entry) ? { ...entry, until: 0 } : entry)),
})

/** The fault may be the exit's, so all that the key has at that exit goes with this one. */
const retireWithExit = (state: State, id: number): State => {
  const failed = state.circuits.find((entry) => entry.id === id)
  const isBeside = ({ exit, owner }: Entry): boolean =>
    !!owner && !!failed?.owner && owner.isolation === failed.owner.isolation && Family.same(exit, failed.exit)
  return retire(state, (entry) => entry === failed || isBeside(entry))
}

const close = (state: State, { id }: Entry): Next => [without(state, id), [{ _tag: "Close", id }]]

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
  const replaced: Next = owner ? [state, none] : sweepWithin(state, BuildAhead.CLEAN_DELAY, moment)
  return andThen(replaced, (it) => [it, [{ _tag: "Attach", id, exit }]])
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
  return andThen(idle ? close(state, idle) : [state, none], (roomy) =>
    Either.match(
      coming ? Either.right(buildBeside(roomy, coming, need, moment)) : build(roomy, selector, moment, need),
      {
        onLeft: (problem): Next => [roomy, [{ _tag: "NoPath", problem }]],
        onRight: (building) => andThen(building, (it) => attach(it, it.circuits.at(-1)!, request, moment)),
      },
    ),
  )
}

const onSweep = (before: State, event: Extract<Event, { readonly _tag: "Sweep" }>, moment: Moment): Next => {
  const { now } = moment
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
  if (selector)
    next = andThen(next, (state) =>
      BuildAhead.onSweep(state, { primaries, selector }, isLearningTimeout, moment),
    )
  // With no circuit and no port, only a request can bring anything to do.
  const [{ circuits, prediction }] = next
  return circuits.length + prediction.length === 0
    ? next
    : andThen(next, (state) => sweepWithin(state, SWEEP_INTERVAL, moment))
}

export const step = (state: State, event: Event, moment: Moment): Next => {
  switch (event._tag) {
    case "Ready":
      return BuildAhead.onReady(state, event, moment)
    case "Request":
      return onRequest(state, event, moment)
    case "Sweep":
      return onSweep(state, event, moment)
    case "Built":
      return [change(BuildAhead.afterSuccess(state, event.id), event.id, () => ({ hops: event.hops })), none]
    case "Failed":
      return [without(BuildAhead.afterFailure(state, event.id, event.failure, moment), event.id), none]
    case "Closed":
      return [without(state, event.id), none]
    case "Released":
      return [
        change(state, event.id, ({ streams }) => ({ streams: streams - 1, keptUntil: moment.now + LINGER })),
        none,
      ]
    case "Retired":
      return [retireWithExit(state, event.id), none]
    case "NewIdentity":
      return [retire(state, ({ owner }) => !!owner && event.covers(owner.isolation)), none]
  }
}
