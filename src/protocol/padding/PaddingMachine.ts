/**
 * Runs a padding machine (padding-spec §3, proposal 254 §3.1). A machine is data: a few states, each with the
 * delay before its next DROP, and the events that lead to another. Each transition draws a new delay, also one
 * from a state to itself.
 */
import type { Params } from "../../spec/document/Params.ts"
import { none, type Transition } from "../Machine.ts"
import type { Rng } from "../Rng.ts"
import * as Distribution from "./Distribution.ts"
import * as Histogram from "./Histogram.ts"

/** A relay cell that the machine did not send itself. */
export type CellEvent = "NonPaddingSent" | "NonPaddingReceived" | "PaddingReceived"

/** The last three arise within: no delay was drawn, the tokens are used up, or the state's length is. */
type Trigger = CellEvent | "PaddingSent" | "Infinity" | "BinsEmpty" | "LengthCount"

type StateName = "Start" | "Burst" | "Gap"

export interface StateDefinition {
  /** Before the next DROP, in ms. Without it the state sends none. */
  readonly delay?: Histogram.Histogram | Distribution.Distribution
  /** How many DROPs the state may send, rounded down. */
  readonly length?: Distribution.Distribution
  readonly lengthIncludesNonPadding?: boolean
  /** `Cancel` stays, and calls off the next DROP. An event that is not listed is ignored. */
  readonly on: Readonly<Partial<Record<Trigger, StateName | "End" | "Cancel">>>
}

/** Beyond `allowed` DROPs, padding may make up `percent` of the cells that are sent. 0 is no limit. */
interface Overhead {
  readonly allowed: number
  readonly percent: number
}

export interface Definition {
  readonly states: Readonly<Partial<Record<StateName, StateDefinition>>>
  readonly overhead: Overhead
}

/** How many relay cells have been sent, and how many of them were DROPs. */
export interface Sent {
  readonly cells: number
  readonly padding: number
}

export interface State {
  readonly definition: Definition
  readonly name: StateName | "End"
  readonly tokens: Histogram.Tokens
  /** What is left of the state's length. */
  readonly length: number
  readonly sent: Sent
  /** Set while a DROP waits for the timer: since when, and from which bin its delay came. */
  readonly scheduled: { readonly at: number; readonly bin?: number | undefined } | undefined
}

/** What comes with each event. */
export interface Moment {
  /** In ms, on a monotonic clock. */
  readonly now: number
  readonly rng: Rng
  readonly params: Params
  /** On all circuits of this client or relay. */
  readonly sent: Sent
}

export type Event = CellEvent | "Timer"

export type Action =
  | { readonly _tag: "Send"; readonly message: { readonly _tag: "Drop" } }
  /** In place of any earlier setting. */
  | { readonly _tag: "SetTimer"; readonly delay: number }

type Next = Transition<State, Action>

/** How many `Infinity` events one step follows, since they can lead in a circle. */
const MAX_INFINITIES = 16

const current = ({ definition, name }: State): StateDefinition | undefined =>
  name === "End" ? undefined : definition.states[name]

const histogramOf = (state: State): Histogram.Histogram | undefined => {
  const delay = current(state)?.delay
  return delay?._tag === "Histogram" ? delay : undefined
}

const refilled = (state: State): State => ({ ...state, tokens: histogramOf(state)?.tokens ?? none })

const withoutToken = (state: State, bin: number | undefined): State => {
  const histogram = histogramOf(state)
  return histogram ? { ...state, tokens: Histogram.remove(histogram, state.tokens, bin) } : state
}

/** A DROP that is already scheduled stays so, even at the end. */
const enter = (before: State, name: State["name"], rng: Rng): State => {
  const state = refilled({ ...before, name, scheduled: before.scheduled && { at: before.scheduled.at } })
  const length = current(state)?.length
  return { ...state, length: length ? Math.floor(Distribution.sample(length, rng)) : Infinity }
}

const exceeds = ({ cells, padding }: Sent, { allowed, percent }: Overhead): boolean =>
  percent > 0 && padding >= allowed && Math.floor((100 * padding) / cells) > percent

/** padding-spec §3.4, and the machine's own limit. */
const mayPad = ({ definition, sent }: State, { params, sent: all }: Moment): boolean =>
  !params.circpad_padding_disabled &&
  !exceeds(sent, definition.overhead) &&
  !exceeds(all, {
    allowed: params.circpad_global_allowed_cells,
    percent: params.circpad_global_max_padding_pct,
  })

const draw = (state: State, rng: Rng): { readonly delay: number; readonly bin?: number } => {
  const delay = current(state)?.delay
  if (!delay) return { delay: Infinity }
  return delay._tag === "Histogram"
    ? Histogram.sample(delay, state.tokens, rng)
    : { delay: Distribution.sample(delay, rng) }
}

const follow = (before: State, trigger: Trigger, moment: Moment, infinities = 0): Next => {
  const target = current(before)?.on[trigger]
  if (!target) return [before, none]
  if (target === "Cancel") return [{ ...before, scheduled: undefined }, none]
  const state = target === before.name ? before : enter(before, target, moment.rng)
  if (target === "End" || !mayPad(state, moment)) return [state, none]

  const { bin, delay } = draw(state, moment.rng)
  const idle = { ...state, scheduled: undefined }
  if (delay === Infinity)
    return infinities < MAX_INFINITIES
      ? follow(withoutToken(idle, bin), "Infinity", moment, infinities + 1)
      : [idle, none]
  if (state.length === 0) return [idle, none]
  return [{ ...state, scheduled: { at: moment.now, bin } }, [{ _tag: "SetTimer", delay }]]
}

/** Counts a cell that was sent. Running out of tokens or of length comes first, and may leave the state. */
const afterSending = (before: State, isPadding: boolean, moment: Moment): Next => {
  const isCounted = isPadding || current(before)?.lengthIncludesNonPadding
  let state: State = {
    ...before,
    length: isCounted ? Math.max(0, before.length - 1) : before.length,
    sent: { cells: before.sent.cells + 1, padding: before.sent.padding + Number(isPadding) },
  }
  const triggers: Array<Trigger> = []
  const histogram = histogramOf(state)
  if (histogram && Histogram.isSpent(histogram, state.tokens)) triggers.push("BinsEmpty")
  if (state.length === 0) triggers.push("LengthCount")
  triggers.push(isPadding ? "PaddingSent" : "NonPaddingSent")

  const actions: Array<Action> = []
  for (const trigger of triggers) {
    const [next, more] = follow(state, trigger, moment)
    actions.push(...more)
    if (next.name !== before.name) return [next, actions]
    state = trigger === "BinsEmpty" ? refilled(next) : next
  }
  return [state, actions]
}

/** Where tokens are removed, a real cell takes the place of the DROP that was due. */
const onNonPaddingSent = (state: State, moment: Moment): Next => {
  const histogram = histogramOf(state)
  if (!histogram?.removal || !state.scheduled) return afterSending(state, false, moment)
  const bin = Histogram.binFor(histogram, state.tokens, moment.now - state.scheduled.at)
  return afterSending({ ...withoutToken(state, bin), scheduled: undefined }, false, moment)
}

const onTimer = (state: State, moment: Moment): Next => {
  const idle = { ...state, scheduled: undefined }
  if (!state.scheduled || moment.params.circpad_padding_disabled) return [idle, none]
  const [next, actions] = afterSending(withoutToken(idle, state.scheduled.bin), true, moment)
  return [next, [{ _tag: "Send", message: { _tag: "Drop" } }, ...actions]]
}

/** A machine in its `Start` state, where it waits for an event. */
export const start = (definition: Definition): State =>
  refilled({
    definition,
    name: "Start",
    tokens: none,
    length: Infinity,
    sent: { cells: 0, padding: 0 },
    scheduled: undefined,
  })

/** Whether it will never send again, and so needs no more events. */
export const isDone = ({ name, scheduled }: State): boolean => name === "End" && !scheduled

export const step = (state: State, event: Event, moment: Moment): Next => {
  switch (event) {
    case "Timer":
      return onTimer(state, moment)
    case "NonPaddingSent":
      return onNonPaddingSent(state, moment)
    default:
      return follow(state, event, moment)
  }
}
