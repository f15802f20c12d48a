/**
 * When to build stems: onion circuits that are begun before their last hop is known (path-spec §2.1.1 calls
 * them internal circuits). The numbers and the pace are C tor's. It keeps some from its start, whether or not
 * it has been asked for an onion address, so a guard cannot tell from them who visits one. Times are in ms.
 */
import type { Params } from "../../spec/document/Params.ts"
import { backoff } from "../Backoff.ts"
import { none, type Transition } from "../Machine.ts"
import type { Side } from "../path/Vanguards.ts"
import type { Backoff, Moment } from "./PoolState.ts"
import * as Prediction from "./Prediction.ts"

/** How many are kept ready for visits, and how many for services. */
export const READY: number = 3

/** A visit needs one for its rendezvous and one for its introduction. */
const PER_VISIT = 2

/** However many visits are under way. */
export const MAX_STEMS: number = 12

/** One is begun on each tick of this length, at most. */
const TICK = 1000

/** Circuits to exits have the first ticks. */
const FIRST_TICK = 2 * TICK

/** How often stems that are ready are looked over. */
const SWEEP = 60_000

/** How often it is asked again whether anything can be built. */
const RECHECK = 10_000

/** The longest wait after a loss. One that has been over for as long is forgotten. */
const MAX_BACKOFF = 300_000

export interface Settings {
  readonly prebuild: boolean
  readonly padding: "normal" | "reduced" | "none"
}

/** A time on both clocks, which has come once either says so. One may be set back, and the other stops in sleep. */
type Time = Pick<Moment, "now" | "monotonic">

const hasCome = (time: Time, { monotonic, now }: Moment): boolean =>
  now >= time.now || monotonic >= time.monotonic

interface Stem {
  readonly id: number
  readonly side: Side
  readonly keptUntil: Time
}

export interface State {
  readonly settings: Settings
  /** Built or on their way. */
  readonly stems: ReadonlyArray<Stem>
  readonly lastId: number
  /** Until when visits are expected, and whether that is only because the client has started. */
  readonly visits: { readonly until: Time; readonly isAssumed: boolean }
  readonly services: number
  /** After a loss, no stem is begun for a while. */
  readonly backoff: Backoff
  /** The monotonic time before which no tick begins a stem. */
  readonly notBefore: number
}

export type Event =
  /** The directory has become usable. */
  | { readonly _tag: "Ready"; readonly params: Params }
  /** A visit needs a circuit. `fetches` counts the visits that are on their way to an HSDir. */
  | { readonly _tag: "Visit"; readonly params: Params; readonly fetches: number }
  | { readonly _tag: "Hosting"; readonly change: 1 | -1 }
  | { readonly _tag: "Taken"; readonly id: number }
  /** Its build failed, or a relay closed it. */
  | { readonly _tag: "Lost"; readonly id: number }
  /** The timer has run out. There are no `params` while nothing can be built. */
  | { readonly _tag: "Tick"; readonly params: Params | undefined; readonly isStale: (id: number) => boolean }

export type Action =
  | { readonly _tag: "Build"; readonly id: number; readonly side: Side }
  | { readonly _tag: "Close"; readonly id: number }
  /** It replaces any timer that is running. */
  | { readonly _tag: "SetTimer"; readonly delay: number }

type Next = Transition<State, Action>

export const start = (settings: Settings): State => ({
  settings,
  stems: [],
  lastId: 0,
  visits: { until: { now: 0, monotonic: 0 }, isAssumed: true },
  services: 0,
  backoff: { wait: 0, until: 0 },
  notBefore: 0,
})

const count = ({ stems }: State, side: Side): number => stems.filter((stem) => stem.side === side).length

const without = (state: State, id: number): State => ({
  ...state,
  stems: state.stems.filter((stem) => stem.id !== id),
})

const lifetimeEnd = ({ settings }: State, params: Params, { monotonic, now, rng }: Moment): Time => {
  const lifetime = Prediction.lifetime(params, settings.padding === "reduced", rng)
  return { now: now + lifetime, monotonic: monotonic + lifetime }
}

const nextBuildAt = (state: State): number => Math.max(state.notBefore, state.backoff.until)

/** The side that lacks a stem, if any does. A client that only hosts keeps three in all, as C tor does. */
const lacking = (state: State, moment: Moment): Side | undefined => {
  const { services, settings, visits } = state
  if (!settings.prebuild) return undefined
  if (services > 0 && count(state, "service") < READY) return "service"
  const expectsVisits = !hasCome(visits.until, moment) && !(visits.isAssumed && services > 0)
  return expectsVisits && count(state, "client") < READY ? "client" : undefined
}

const build = ([state, actions]: Next, side: Side, params: Params, moment: Moment): Next => {
  const id = state.lastId + 1
  const stem = { id, side, keptUntil: lifetimeEnd(state, params, moment) }
  return [{ ...state, stems: [...state.stems, stem], lastId: id }, [...actions, { _tag: "Build", id, side }]]
}

/** Visits do not wait for a tick: their stems are built while they fetch their descriptors. */
const onVisit = (before: State, params: Params, fetches: number, moment: Moment): Next => {
  const visits = { until: lifetimeEnd(before, params, moment), isAssumed: false }
  let next: Next = [{ ...before, visits }, none]
  const wanted = moment.monotonic < before.backoff.until ? 0 : Math.min(MAX_STEMS, PER_VISIT * fetches)
  while (count(next[0], "client") < wanted) next = build(next, "client", params, moment)
  return next
}

const onTick = (before: State, event: Extract<Event, { _tag: "Tick" }>, moment: Moment): Next => {
  const over = before.stems.filter(({ id, keptUntil }) => hasCome(keptUntil, moment) || event.isStale(id))
  const state = { ...before, stems: before.stems.filter((stem) => !over.includes(stem)) }
  const closes = over.map(({ id }): Action => ({ _tag: "Close", id }))
  const side = lacking(state, moment)
  if (!side || moment.monotonic < nextBuildAt(state)) return [state, closes]
  if (!event.params) return [{ ...state, notBefore: moment.monotonic + RECHECK }, closes]
  // A timer may fire just before its tick, and then once more on it.
  return build([{ ...state, notBefore: moment.monotonic + TICK / 2 }, closes], side, event.params, moment)
}

/**
 * Stems that are lost together count as one. A build that succeeds does not shorten the wait, or a relay that
 * closes each stem could have one a second.
 */
const afterLoss = (before: Backoff, { monotonic, rng }: Moment): Backoff => {
  if (monotonic < before.until) return before
  const wait = backoff(rng, monotonic < before.until + MAX_BACKOFF ? before.wait : 0, TICK, MAX_BACKOFF)
  return { wait, until: monotonic + wait }
}

const decide = (state: State, event: Event, moment: Moment): Next => {
  switch (event._tag) {
    case "Ready": {
      if (!state.settings.prebuild) return [state, none]
      const visits = { ...state.visits, until: lifetimeEnd(state, event.params, moment) }
      return [{ ...state, visits, notBefore: moment.monotonic + FIRST_TICK }, none]
    }
    case "Visit":
      return onVisit(state, event.params, event.fetches, moment)
    case "Hosting":
      return [{ ...state, services: state.services + event.change }, none]
    case "Taken":
      return [{ ...without(state, event.id), backoff: { ...state.backoff, wait: 0 } }, none]
    case "Lost":
      if (!state.stems.some(({ id }) => id === event.id)) return [state, none]
      return [{ ...without(state, event.id), backoff: afterLoss(state.backoff, moment) }, none]
    case "Tick":
      return onTick(state, event, moment)
  }
}

/** Ticks fall on whole seconds of the clock, so that a new stem does not show just when one was taken. */
const untilDue = (state: State, moment: Moment): number | undefined => {
  const { monotonic } = moment
  if (!lacking(state, moment)) return state.stems.length > 0 ? SWEEP - (monotonic % SWEEP) : undefined
  const from = Math.max(monotonic, nextBuildAt(state) - 1)
  return Math.min(SWEEP, Math.ceil((Math.floor(from / TICK) + 1) * TICK - monotonic))
}

/** One step. */
export const step = (before: State, event: Event, moment: Moment): Next => {
  const [state, actions] = decide(before, event, moment)
  const delay = untilDue(state, moment)
  return [state, delay === undefined ? actions : [...actions, { _tag: "SetTimer", delay }]]
}

/** A stem, as it stands for one use. */
export interface Candidate {
  readonly isBuilt: boolean
  readonly isStale: boolean
  /** Whether it can lead to the last hop. */
  readonly suits: boolean
}

/**
 * Which stem to take, given the oldest first. Those that are built go before the others. Of those that are
 * passed over, one is left for another use and the rest are closed. Whoever names a vanguard as the last hop
 * could otherwise fill the pool with stems through it, and know it by the delay.
 */
export const choose = <A extends Candidate>(
  candidates: ReadonlyArray<A>,
): { readonly taken: A | undefined; readonly closed: ReadonlyArray<A> } => {
  const inTurn = candidates.toSorted((a, b) => Number(b.isBuilt) - Number(a.isBuilt))
  const taken = inTurn.find(({ isStale, suits }) => suits && !isStale)
  const passedOver = taken ? inTurn.slice(0, inTurn.indexOf(taken)) : inTurn
  const left = passedOver.find(({ isStale }) => !isStale)
  return { taken, closed: passedOver.filter((it) => it !== left) }
}
