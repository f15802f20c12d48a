/**
 * Whether a client's link still works. A short outage and a dead link look the same at first. So a link that
 * stops answering gets no new circuits, but keeps those that it has until it is surely dead. The
 * specification leaves this to the implementation.
 */
import { none, type Transition } from "../Machine.ts"

/** How often a link is to be looked at, in ms. */
export const CHECK_INTERVAL: number = 5000

/** How long TCP may acknowledge nothing before the link counts as silent. */
const SILENT_AFTER = 10_000

/** How long a link may be silent. After a pause of 90 s, TCP can take as long again to retransmit. */
export const DEAD_AFTER: number = 180_000

/** As in C tor, a link gets no new circuit after a week, so that its TLS keys are replaced. */
const MAX_AGE = 7 * 86_400_000

/** Times are in ms. */
export interface State {
  /** When it was first looked at. */
  readonly since: number | undefined
  /** The bytes that had come, and that the peer had acknowledged, at the last look. */
  readonly received: number
  readonly acknowledged: number
  /** Since when bytes have waited with none acknowledged. */
  readonly stuckSince: number | undefined
  /** When the link stopped answering, if it has. */
  readonly silentSince: number | undefined
  /**
   * Whether it was an unanswered CREATE that showed it. Then only a cell ends the silence, and TCP's
   * acknowledgements do not.
   */
  readonly awaitsCell: boolean
  /** As in C tor, a link that has once left a CREATE unanswered is never given another. */
  readonly isBadForNewCircuits: boolean
  /** Whether a CREATE has ever been answered on it, if only by DESTROY. */
  readonly hasAnswered: boolean
}

/** What is seen of a link. The counts are of all bytes since it opened. */
export type Event = { readonly now: number; readonly received: number } & (
  | {
      readonly _tag: "Check"
      readonly sent: number
      readonly unacknowledged: number
      readonly circuits: number
    }
  /** A CREATE got an answer. */
  | { readonly _tag: "Answered" }
  /** A CREATE got no answer, and `isSilent` if nothing else came either. */
  | { readonly _tag: "Unanswered"; readonly isSilent: boolean }
)

/** `Resumed` tells of a pause that is over, and `Unused` of a link that has no circuit and will get none. */
export type Action = "Resumed" | "Dead" | "Unused"

/** A link that has just opened. */
export const start: State = {
  since: undefined,
  received: 0,
  acknowledged: 0,
  stuckSince: undefined,
  silentSince: undefined,
  awaitsCell: false,
  isBadForNewCircuits: false,
  hasAnswered: false,
}

/** Whether the link has stopped answering, given all that has come from it by now. */
export const isSilent = (state: State, received: number): boolean =>
  state.silentSince !== undefined && received === state.received

const check = (state: State, event: Extract<Event, { readonly _tag: "Check" }>): State => {
  const { now, received, sent, unacknowledged } = event
  const acknowledged = Math.max(state.acknowledged, sent - unacknowledged)
  const isHeard = received !== state.received
  const awaitsCell = state.awaitsCell && !isHeard
  const isMoving = isHeard || acknowledged > state.acknowledged
  const stuckSince = unacknowledged === 0 ? undefined : isMoving ? now : (state.stuckSince ?? now)
  const isStuck = now - (stuckSince ?? now) >= SILENT_AFTER
  const silentSince = awaitsCell || isStuck ? (state.silentSince ?? now) : undefined
  const since = state.since ?? now
  const isBadForNewCircuits = state.isBadForNewCircuits || now - since >= MAX_AGE
  return { ...state, since, received, acknowledged, stuckSince, silentSince, awaitsCell, isBadForNewCircuits }
}

/** One step. */
export const step = (state: State, event: Event): Transition<State, Action> => {
  const { now, received } = event
  if (event._tag === "Answered") return [{ ...state, hasAnswered: true }, none]
  if (event._tag === "Unanswered") {
    const bad = { ...state, isBadForNewCircuits: true }
    if (!event.isSilent) return [bad, none]
    const silentSince = isSilent(state, received) ? state.silentSince : now
    return [{ ...bad, received, silentSince, awaitsCell: true }, none]
  }
  const next = check(state, event)
  if (next.silentSince !== undefined) return [next, now - next.silentSince >= DEAD_AFTER ? ["Dead"] : none]
  const actions: Array<Action> = state.silentSince === undefined ? [] : ["Resumed"]
  return [next, next.isBadForNewCircuits && event.circuits === 0 ? [...actions, "Unused"] : actions]
}
