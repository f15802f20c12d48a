/**
 * Which stream ids a tunnel has in use, and what may still come for those that are not (tor-spec §6.2, §6.3).
 *
 * A message for a stream that has ended is not simply dropped. An exit could send a pattern of such cells
 * for a guard to count, and we would never notice (proposal 344). So the table remembers, within limits,
 * what an honest peer may still have sent, and anything more is a violation.
 *
 * An open stream runs its own machine, and is only a number here.
 */
import * as HashSet from "effect/HashSet"
import type { StreamMessage } from "../../spec/RelayMessage.ts"
import { none, type Transition } from "../Machine.ts"
import * as Rng from "../Rng.ts"
import * as Stream from "../stream/Stream.ts"
import * as ByAge from "./ByAge.ts"

const MAX_STREAM_ID = 65_535

/** Open streams. Half-closed ones hold an id too, and together they leave some free. */
export const MAX_STREAMS: number = 8192
const MAX_HALF_CLOSED = 32_768

/** Closed streams that are remembered because a SENDME may still come for them. */
const MAX_CLOSED = 8192

/** How long after our END the peer's cells may still be on their way, in ms. */
const HALF_CLOSED_LIFETIME = 600_000

/** A client opens streams. An exit and an onion service accept them. */
export type Role = "client" | "exit" | "service"

export interface State {
  readonly role: Role
  readonly lastId: number
  readonly open: HashSet.HashSet<number>
  /** We have sent END, and the peer has not. */
  readonly halfClosed: ByAge.ByAge<{ readonly stream: Stream.State; readonly until: number }>
  readonly closed: ByAge.ByAge<Stream.State>
}

export type Event =
  /** We want to open a stream. */
  | { readonly _tag: "Open" }
  /** An open stream's machine has become half-closed or closed. `now` is a monotonic time in ms. */
  | { readonly _tag: "Ended"; readonly streamId: number; readonly stream: Stream.State; readonly now: number }
  /** A request, or a message for a stream that is not open. */
  | { readonly _tag: "Message"; readonly message: StreamMessage }

export type Action =
  /** The answers to `Open`. */
  | { readonly _tag: "Assign"; readonly streamId: number }
  | { readonly _tag: "Full" }
  /** The peer's request has its stream. With `Refuse`, that is one too many, and must be ended at once. */
  | { readonly _tag: "Accept" | "Refuse"; readonly request: Stream.Request }
  /** The peer has ended a stream that was half-closed. */
  | { readonly _tag: "Closed"; readonly streamId: number }
  | { readonly _tag: "Violation"; readonly problem: string }

type Next = Transition<State, Action>

const NO_STREAMS: Pick<State, "open" | "halfClosed" | "closed"> = {
  open: HashSet.empty(),
  halfClosed: ByAge.empty(),
  closed: ByAge.empty(),
}

/** A client's first id is random, so that it tells nothing of its other circuits. */
export const start = (role: Role, rng: Rng.Rng): State => ({
  role,
  lastId: role === "client" ? Rng.below(rng, MAX_STREAM_ID) : 0,
  ...NO_STREAMS,
})

/** The table of a tunnel that has ended, which need remember nothing. */
export const cleared = (state: State): State => ({ ...state, ...NO_STREAMS })

/** Whether a message asks for a new stream. */
export const isRequest = (message: StreamMessage): message is Stream.Request =>
  message._tag === "Begin" || message._tag === "BeginDir" || message._tag === "Resolve"

/** Whether the peer may still send more than a SENDME for a stream or, without an id, for any. */
export const expects = ({ halfClosed, open }: State, streamId?: number): boolean =>
  streamId === undefined
    ? HashSet.size(open) + ByAge.size(halfClosed) > 0
    : HashSet.has(open, streamId) || ByAge.get(halfClosed, streamId) !== undefined

const violation = (state: State, problem: string): Next => [state, [{ _tag: "Violation", problem }]]

const forget = (state: State, streamId: number): State => ({
  ...state,
  open: HashSet.remove(state.open, streamId),
  halfClosed: ByAge.remove(state.halfClosed, streamId),
  closed: ByAge.remove(state.closed, streamId),
})

const opened = (state: State, streamId: number): State => ({
  ...forget(state, streamId),
  open: HashSet.add(state.open, streamId),
})

const close = (before: State, streamId: number, last: Stream.State): State => {
  const state = forget(before, streamId)
  const stream = Stream.closed(last)
  if (stream.sendmesExpected === 0) return state
  const closed = ByAge.set(state.closed, streamId, stream)
  return {
    ...state,
    closed: ByAge.size(closed) > MAX_CLOSED ? ByAge.remove(closed, ByAge.oldest(closed)!) : closed,
  }
}

const halfClose = (before: State, streamId: number, stream: Stream.State, now: number): State => {
  const halfClosed = ByAge.set(before.halfClosed, streamId, { stream, until: now + HALF_CLOSED_LIFETIME })
  let state: State = { ...before, open: HashSet.remove(before.open, streamId), halfClosed }
  // Forget the oldest that have expired or are too many. The one just added is neither, so the loop ends.
  for (;;) {
    const oldestId = ByAge.oldest(state.halfClosed)!
    const oldest = ByAge.get(state.halfClosed, oldestId)!
    if (oldest.until > now && ByAge.size(state.halfClosed) <= MAX_HALF_CLOSED) return state
    state = close(state, oldestId, oldest.stream)
  }
}

const assign = (state: State): Next => {
  if (HashSet.size(state.open) >= MAX_STREAMS) return [state, [{ _tag: "Full" }]]
  let streamId = state.lastId
  do streamId = (streamId % MAX_STREAM_ID) + 1
  while (HashSet.has(state.open, streamId) || ByAge.get(state.halfClosed, streamId))
  return [{ ...opened(state, streamId), lastId: streamId }, [{ _tag: "Assign", streamId }]]
}

const onRequest = (state: State, request: Stream.Request): Next => {
  if (state.role === "client") return violation(state, `${request._tag} came to a client`)
  if (HashSet.has(state.open, request.streamId)) return violation(state, "a stream id is in use")
  const _tag = HashSet.size(state.open) < MAX_STREAMS ? "Accept" : "Refuse"
  return [opened(state, request.streamId), [{ _tag, request }]]
}

const onMessage = (state: State, message: StreamMessage): Next => {
  if (isRequest(message)) return onRequest(state, message)
  const { streamId } = message
  const halfClosed = ByAge.get(state.halfClosed, streamId)
  // An exit has no anonymity to lose, and drops messages for unknown streams (§6.2).
  if (!halfClosed && state.role === "exit") return [state, none]

  const before = halfClosed?.stream ?? ByAge.get(state.closed, streamId) ?? Stream.CLOSED
  const [stream, [action]] = Stream.step(before, { _tag: "Message", message })
  if (action?._tag === "Violation")
    return violation(state, halfClosed ? action.problem : `${message._tag} came for an unknown stream`)
  if (!halfClosed) return [close(state, streamId, stream), none]
  if (stream._tag === "Closed") return [close(state, streamId, stream), [{ _tag: "Closed", streamId }]]
  return [{ ...state, halfClosed: ByAge.set(state.halfClosed, streamId, { ...halfClosed, stream }) }, none]
}

export const step = (state: State, event: Event): Next => {
  switch (event._tag) {
    case "Open":
      return assign(state)
    case "Message":
      return onMessage(state, event.message)
    case "Ended": {
      const { now, stream, streamId } = event
      return [
        stream._tag === "Closed" ? close(state, streamId, stream) : halfClose(state, streamId, stream, now),
        none,
      ]
    }
  }
}
