/**
 * Which directory sources to dial for one document, and which of them to ask (dir-spec §5.1). One that is
 * down or slow must not hold up the client, so several may be tried at once. Dialling takes little bandwidth
 * and downloading much, so a second source is asked only while the others lag and the `Line` has room. Times
 * are in ms.
 */
import { none, type Transition } from "../Machine.ts"
import * as Deadline from "./Deadline.ts"

/** The most sources at once. All but a few have not answered, and cost only a socket. */
const MAX_AT_ONCE = 32

/** How long an answer that has begun may pause before another source is tried. */
const MAX_GAP = 10_000

/** An answer that has paused never counts as further behind than this, so that it can catch up. */
const MAX_ARREARS = 2000

/** Once an answer has stopped, the pause may be our own line's, and further sources are dialled no faster than this. */
const PATIENCE_IN_PAUSE = 5000

/**
 * After this long another source is tried even beside an answer that flows, if the line has room. The time
 * doubles with each comparison.
 */
const FIRST_TRIAL = 30_000

/** How long answers that come side by side are compared. */
const COMPARISON = 10_000

interface Source {
  readonly id: number
  readonly stage: "dialling" | "open" | "asked"
  readonly dialledAt: number
  /** How long it may take to open, or to begin its answer. */
  readonly patience: number
  /** When it starts to lag, unless more comes. */
  readonly lagsAt: number
  readonly received: number
  readonly heardAt: number
}

export interface State {
  readonly sources: ReadonlyArray<Source>
  /** What each source had received when the comparison began. */
  readonly comparison: { readonly since: number; readonly marks: ReadonlyMap<number, number> } | undefined
  readonly trialAt: number
  readonly trialInterval: number
}

/** What happened. The caller numbers its attempts. */
export type Input =
  | { readonly _tag: "Dialled"; readonly id: number; readonly patience: number }
  | { readonly _tag: "Opened" | "Ended"; readonly id: number }
  | { readonly _tag: "Received"; readonly id: number; readonly bytes: number }
  | { readonly _tag: "Tick"; readonly hasRoom: boolean }

export type Event = Input & { readonly now: number }

/** Only a `Tick` gives actions. A dropped source has done no wrong, and may be dialled again. */
export type Action = { readonly _tag: "Dial" } | { readonly _tag: "Ask" | "Drop"; readonly id: number }

type Step = Transition<State, Action>

export const start = (now: number): State => ({
  sources: [],
  comparison: undefined,
  trialAt: now + FIRST_TRIAL,
  trialInterval: FIRST_TRIAL,
})

/** Whether no source is being dialled or asked. */
export const isEmpty = ({ sources }: State): boolean => sources.length === 0

const change = (state: State, id: number, changes: (source: Source) => Partial<Source>): State => ({
  ...state,
  sources: state.sources.map((source) => (source.id === id ? { ...source, ...changes(source) } : source)),
})

const drop = (state: State, dropped: ReadonlyArray<Source>): Step => [
  { ...state, sources: state.sources.filter((source) => !dropped.includes(source)) },
  dropped.map(({ id }) => ({ _tag: "Drop", id })),
]

/**
 * Compares the answers that come at once. The one that is furthest along is kept, with any that comes over
 * twice as fast.
 */
const compare = (state: State, answering: ReadonlyArray<Source>, now: number): Step => {
  const { comparison, trialInterval } = state
  if (!comparison) {
    const marks = new Map(answering.map(({ id, received }) => [id, received]))
    return [{ ...state, comparison: { since: now, marks } }, none]
  }
  if (now - comparison.since < COMPARISON) return [state, none]
  const gain = ({ id, received }: Source): number => received - (comparison.marks.get(id) ?? 0)
  const leader = answering.reduce((best, source) => (source.received > best.received ? source : best))
  return drop(
    { ...state, comparison: undefined, trialAt: now + 2 * trialInterval, trialInterval: 2 * trialInterval },
    answering.filter((source) => source !== leader && gain(source) <= 2 * gain(leader)),
  )
}

const tick = (before: State, now: number, hasRoom: boolean): Step => {
  const answering = before.sources.filter(({ heardAt }) => now - heardAt < MAX_GAP)
  if (answering.length > 1) return compare(before, answering, now)

  const state = { ...before, comparison: undefined }
  const at = (stage: Source["stage"]) => state.sources.filter((source) => source.stage === stage)
  const [dialling, open, asked] = [at("dialling"), at("open"), at("asked")]
  const isOnTime = ({ lagsAt }: Source): boolean => now < lagsAt
  const isFlowing = asked.some((source) => source.received > 0 && isOnTime(source))
  // Drop the open sources that were not asked. Only a newly opened circuit would show that the line works.
  if (isFlowing && now < state.trialAt) return drop(state, open)

  const isAwaited = asked.some((source) => source.received === 0 && isOnTime(source))
  if (asked.length > 0 && (isAwaited || !hasRoom)) return [state, none]
  if (open[0]) {
    const { id } = open[0]
    return [
      change(state, id, ({ patience }) => ({ stage: "asked", lagsAt: now + patience })),
      [{ _tag: "Ask", id }],
    ]
  }
  const isWanted =
    isEmpty(state) || (hasRoom && !dialling.some(isOnTime) && state.sources.length < MAX_AT_ONCE)
  return [state, isWanted ? [{ _tag: "Dial" }] : none]
}

/** One step. Send a `Tick` after each `Opened` and `Ended`, and a few times a second. */
export const step = (state: State, event: Event): Step => {
  const { now } = event
  switch (event._tag) {
    case "Tick":
      return tick(state, now, event.hasRoom)
    case "Dialled": {
      const { id, patience } = event
      const isPaused = state.sources.some(({ received }) => received > 0)
      const lagsAt = now + Math.max(patience, isPaused ? PATIENCE_IN_PAUSE : 0)
      const source: Source = {
        id,
        stage: "dialling",
        dialledAt: now,
        patience,
        lagsAt,
        received: 0,
        heardAt: -Infinity,
      }
      return [{ ...state, sources: [...state.sources, source] }, none]
    }
    case "Opened":
      // Where the handshakes took long, so will the answer.
      return [
        change(state, event.id, ({ dialledAt, patience }) => ({
          stage: "open",
          patience: Math.max(patience, now - dialledAt),
        })),
        none,
      ]
    case "Received":
      return [
        change(state, event.id, ({ lagsAt, received }) => {
          const pace = { at: Math.max(lagsAt, now - MAX_ARREARS), patience: MAX_GAP, allowance: Infinity }
          const { at } = Deadline.received(pace, now, event.bytes)
          return { lagsAt: at, received: received + event.bytes, heardAt: now }
        }),
        none,
      ]
    case "Ended":
      return [{ ...state, sources: state.sources.filter(({ id }) => id !== event.id) }, none]
  }
}
