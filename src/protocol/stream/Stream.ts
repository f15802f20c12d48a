/**
 * The stream machine, for the end that opens a stream and the end that accepts it (tor-spec §6.2 to §6.4). A
 * stream is one TCP connection or look-up inside a circuit: RELAY_BEGIN opens it, RELAY_CONNECTED accepts it,
 * RELAY_DATA carries its bytes and RELAY_END closes it. A message that does not fit the state is a violation,
 * so that a peer cannot send cells which we would silently ignore.
 */
import type { EndReason } from "../../spec/Reason.ts"
import type { MessageOf, ResolvedAnswer, StreamMessage } from "../../spec/RelayMessage.ts"
import { none, type Transition } from "../Machine.ts"
import type { Opaque } from "../Opaque.ts"
import * as StreamFlow from "./StreamFlow.ts"

/** The message that starts a stream. */
export type Request = MessageOf<"Begin" | "BeginDir" | "Resolve">

/** The answer that the opener still waits for, and the acceptor has yet to send. */
type Answer = "Connected" | "Resolved"

type Role = "opener" | "acceptor"

interface Live extends Opaque<"Stream"> {
  /** @internal */
  readonly streamId: number
  /** @internal */
  readonly role: Role
  /** @internal */
  readonly flow: StreamFlow.State
  /** @internal Whether the peer's END with MISC is a clean end. */
  readonly miscIsClean: boolean
}

/** Where a stream stands. */
export type State =
  | (Live & {
      readonly _tag: "Pending"
      /** @internal */
      readonly answer: Answer
    })
  | (Live & {
      readonly _tag: "Open"
      /** @internal */
      readonly answer?: undefined
    })
  /** We sent END. What the peer sent before it saw that is still checked, then dropped (§6.3). */
  | (Live & {
      readonly _tag: "HalfClosed"
      /** @internal */
      readonly answer: Answer | undefined
    })
  | (Opaque<"Stream"> & {
      readonly _tag: "Closed"
      /** @internal Arti sends a stream SENDME as its program reads, which can be long after either END. */
      readonly sendmesExpected: number
    })

/** What can happen to a stream. */
export type Event =
  | { readonly _tag: "Message"; readonly message: StreamMessage }
  | { readonly _tag: "Accept"; readonly to: MessageOf<"Connected">["to"] }
  | { readonly _tag: "Answer"; readonly answers: ReadonlyArray<ResolvedAnswer> }
  | { readonly _tag: "DataSent"; readonly length: number }
  /** The reader took this many bytes. With `now`, a monotonic time in ms, XON can name the reader's rate. */
  | { readonly _tag: "Consumed"; readonly length: number; readonly now?: number | undefined }
  | { readonly _tag: "End"; readonly reason: EndReason; readonly refused?: MessageOf<"End">["refused"] }

/** What the caller must do after a step. */
export type Action =
  | { readonly _tag: "Send"; readonly message: StreamMessage }
  | { readonly _tag: "Connected" }
  | { readonly _tag: "Resolved"; readonly answers: ReadonlyArray<ResolvedAnswer> }
  | { readonly _tag: "Deliver"; readonly data: Uint8Array }
  /** The peer ended the stream: after all of its data if `clean`, else with a failure. */
  | { readonly _tag: "Ended"; readonly reason: EndReason; readonly clean: boolean }
  | { readonly _tag: "Violation"; readonly problem: string }

type Next = Transition<State, Action>
type Running = Exclude<State, { readonly _tag: "Closed" }>

/** A stream for which nothing more may come. */
export const CLOSED: State = { _tag: "Closed", sendmesExpected: 0 }

const violation = (problem: string): Next => [CLOSED, [{ _tag: "Violation", problem }]]

/**
 * Whether MISC after CONNECTED says that all the data has come.
 * - A client says MISC whatever happened, so that its reasons stay private (§6.3).
 * - Arti says MISC whenever it closes a stream, as an onion service (whose BEGIN names no host) and as a directory.
 * - An exit's MISC is a failure. C tor says DONE at the destination's end and MISC only when its socket broke,
 *   and Arti serves no exit streams. To take it for an end would pass a cut download off as whole.
 */
const isMiscClean = (role: Role, request: Request): boolean =>
  role === "acceptor" ||
  request._tag === "BeginDir" ||
  (request._tag === "Begin" && request.target.host === "")

/** The stream once the peer has ended it, or once all that was on its way must have come. */
export const closed = (state: State): State & { readonly _tag: "Closed" } =>
  state._tag === "Closed"
    ? state
    : { _tag: "Closed", sendmesExpected: StreamFlow.sendmesExpected(state.flow) }

/** A stream that `request` starts, at either end. The opener's first action sends it. */
export const start = (role: Role, request: Request, flow: StreamFlow.State): Next => [
  {
    _tag: "Pending",
    streamId: request.streamId,
    role,
    flow,
    miscIsClean: isMiscClean(role, request),
    answer: request._tag === "Resolve" ? "Resolved" : "Connected",
  },
  role === "opener" ? [{ _tag: "Send", message: request }] : none,
]

/** Whether DATA may be sent now. An opener need not wait for CONNECTED (§6.2). */
export const canSend = (state: State): boolean =>
  (state._tag === "Open" ||
    (state._tag === "Pending" && state.role === "opener" && state.answer === "Connected")) &&
  StreamFlow.canSend(state.flow)

const withFlow = (state: Running, flow: StreamFlow.State): State =>
  state._tag === "Open"
    ? { _tag: "Open", streamId: state.streamId, role: state.role, flow, miscIsClean: state.miscIsClean }
    : { ...state, flow }

/** Takes on a new flow state, and sends what that calls for. */
const settle = (
  state: Running,
  changed: StreamFlow.State | StreamFlow.Problem,
  first: ReadonlyArray<Action>,
): Next => {
  if (typeof changed === "string") return violation(changed)
  let flow = changed
  let actions = first
  for (let due; state._tag === "Open" && (due = StreamFlow.due(flow)); flow = due[0]) {
    const { streamId } = state
    const rate = StreamFlow.advice(due[0])
    actions = [
      ...actions,
      {
        _tag: "Send",
        message: due[1] === "Xon" ? { _tag: "Xon", streamId, rate } : { _tag: due[1], streamId },
      },
    ]
  }
  return [withFlow(state, flow), actions]
}

const open = ({ flow, miscIsClean, role, streamId }: Live, action: Action): Next =>
  settle({ _tag: "Open", streamId, role, flow, miscIsClean }, flow, [action])

const onMessage = (state: Running, message: StreamMessage): Next => {
  const { answer, flow, role } = state
  const halfClosed = state._tag === "HalfClosed"
  const awaits = role === "opener" ? answer : undefined
  if (message._tag === "End") {
    const clean =
      answer !== "Resolved" &&
      !awaits &&
      (message.reason === "DONE" || (state.miscIsClean && message.reason === "MISC"))
    // A peer that never connected has read nothing, so no SENDME can come from it.
    return [
      awaits ? CLOSED : closed(state),
      halfClosed ? none : [{ _tag: "Ended", reason: message.reason, clean }],
    ]
  }
  if (message._tag === "Connected" && awaits === "Connected") {
    return halfClosed ? [{ ...state, answer: undefined }, none] : open(state, { _tag: "Connected" })
  }
  if (message._tag === "Resolved" && awaits === "Resolved") {
    return [CLOSED, halfClosed ? none : [{ _tag: "Resolved", answers: message.answers }]]
  }
  if (!awaits && answer !== "Resolved") {
    switch (message._tag) {
      case "Data":
        // It carries nothing, and so could only be a signal (proposal 344).
        if (message.data.length === 0) return violation("a DATA message is empty")
        return settle(
          state,
          StreamFlow.received(flow, message.data.length),
          halfClosed ? none : [{ _tag: "Deliver", data: message.data }],
        )
      case "StreamSendme":
        return settle(state, StreamFlow.sendme(flow), none)
      case "Xon":
        return settle(state, StreamFlow.xon(flow, message.rate), none)
    }
  }
  // Optimistic data can fill an exit's buffer before it has connected.
  if (message._tag === "Xoff" && answer !== "Resolved") return settle(state, StreamFlow.xoff(flow), none)
  return violation(`a stream got an unexpected ${message._tag}`)
}

/** One step: the next state, and what the caller must do. */
export const step = (state: State, event: Event): Next => {
  if (state._tag === "Closed") {
    if (event._tag !== "Message") return [state, none]
    return event.message._tag === "StreamSendme" && state.sendmesExpected > 0
      ? [{ _tag: "Closed", sendmesExpected: state.sendmesExpected - 1 }, none]
      : violation(`${event.message._tag} came for a closed stream`)
  }
  if (event._tag === "Message") return onMessage(state, event.message)
  if (state._tag === "HalfClosed") return [state, none]
  const { answer, flow, role, streamId } = state
  const mustAnswer = role === "acceptor" ? answer : undefined
  switch (event._tag) {
    case "DataSent":
      return [withFlow(state, StreamFlow.sent(flow, event.length)), none]
    case "Consumed":
      return settle(state, StreamFlow.consumed(flow, event.length, event.now), none)
    case "Accept":
      return mustAnswer === "Connected"
        ? open(state, { _tag: "Send", message: { _tag: "Connected", streamId, to: event.to } })
        : [state, none]
    case "Answer":
      return mustAnswer === "Resolved"
        ? [CLOSED, [{ _tag: "Send", message: { _tag: "Resolved", streamId, answers: event.answers } }]]
        : [state, none]
    case "End": {
      const [reason, refused] =
        role === "opener" ? (["MISC", undefined] as const) : [event.reason, event.refused]
      return [
        { ...state, _tag: "HalfClosed", answer },
        [{ _tag: "Send", message: { _tag: "End", streamId, reason, refused } }],
      ]
    }
  }
}
