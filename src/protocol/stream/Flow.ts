/**
 * Circuit-level flow control between the two ends of a hop (tor-spec §7.3). A sender may have only a window
 * of DATA cells unacknowledged, and the receiver acknowledges them with RELAY_SENDME messages. Each SENDME
 * must carry the digest of the cell that it acknowledges (proposal 289). Otherwise a client could ask for
 * ever more data without reading any, until a relay runs out of memory.
 *
 * One machine serves both ends. The specification's package window is `window` less `inFlight`. Its
 * deliver window falls as `received` grows, and is refilled at once by a SENDME.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import { none, type Transition } from "../Machine.ts"
import type { Opaque } from "../Opaque.ts"
import { PADDING_GAP } from "../relay-crypto/HopLayer.ts"
import * as Rng from "../Rng.ts"
import * as Vegas from "./Vegas.ts"

const FIXED_INCREMENT = 100

/** The room that one cell in every increment leaves for random padding, so that no SENDME can be guessed. */
const RANDOM_ROOM = PADDING_GAP + 16

/** Where a hop's flow control stands. */
export interface State extends Opaque<"Flow"> {
  /** @internal DATA cells to one SENDME. */
  readonly increment: number
  /**
   * @internal How many DATA cells may be unacknowledged: a fixed number, or the `cwnd` of congestion control.
   */
  readonly window: number | Vegas.State
  /** @internal */
  readonly inFlight: number
  /** @internal The SENDMEs that are to come, oldest first. */
  readonly expectedSendmes: ReadonlyArray<{ readonly digest: Uint8Array; readonly sentAt: number }>
  /** @internal DATA cells received since our last SENDME. */
  readonly received: number
  /** @internal Full cells that may go before one must leave room for randomness. */
  readonly fullCellsLeft: number
}

/** What can happen to a hop's flow control. */
export type Event =
  /**
   * `tag` is the cell's SENDME digest, and `room` how much less than a full cell it held. `now` is a
   * monotonic time in ms.
   */
  | {
      readonly _tag: "DataSent"
      readonly tag: Uint8Array
      readonly room: number
      readonly now: number
      readonly rng: Rng.Rng
    }
  | { readonly _tag: "DataReceived"; readonly tag: Uint8Array }
  | {
      readonly _tag: "Sendme"
      readonly proof: MessageOf<"CircuitSendme">["proof"]
      readonly now: number
      readonly blocked: boolean
    }

/** What the caller must do after a step. */
export type Action =
  | { readonly _tag: "Send"; readonly message: MessageOf<"CircuitSendme"> }
  | { readonly _tag: "Violation"; readonly problem: string }

type Next = Transition<State, Action>

const start = (increment: number, window: State["window"]): State => ({
  increment,
  window,
  inFlight: 0,
  expectedSendmes: [],
  received: 0,
  fullCellsLeft: FIXED_INCREMENT / 2,
})

/** A hop with the fixed window. */
export const fixed = (params: Params): State => start(FIXED_INCREMENT, params.circwindow)

/** A hop that has negotiated congestion control. */
export const congestionControlled = (
  params: Params,
  destination: Vegas.Destination,
  increment: number,
): State => start(increment, Vegas.start(params, destination, increment))

/** The increment to ask for, or `undefined` if the consensus has turned congestion control off. */
export const wantedIncrement = (params: Params): number | undefined =>
  params.cc_alg === 0 ? undefined : params.cc_sendme_inc

/** Whether another DATA cell may be sent. */
export const canSend = (state: State): boolean =>
  state.inFlight < (typeof state.window === "number" ? state.window : state.window.cwnd)

/** How many more DATA cells the window takes. */
export const windowLeft = (state: State): number =>
  Math.max(0, (typeof state.window === "number" ? state.window : state.window.cwnd) - state.inFlight)

/** Whether congestion control is still finding the size of the window. */
export const isInSlowStart = (state: State): boolean =>
  typeof state.window !== "number" && state.window.slowStart

/** The smoothed round-trip time in ms, or 0 before congestion control has measured one. */
export const smoothedRtt = (state: State): number =>
  typeof state.window === "number" ? 0 : state.window.smoothedRtt

/** How many bytes the next DATA cell may hold. `maxData` is from `Circuit.maxData` or `RelayCircuit.termsOf`. */
export const capacity = (state: State, maxData: number): number =>
  state.fullCellsLeft > 0 ? maxData : maxData - RANDOM_ROOM

const violation = (state: State, problem: string): Next => [state, [{ _tag: "Violation", problem }]]

/** One step: the next state, and what the caller must do. */
export const step = (state: State, event: Event): Next => {
  const { increment, window } = state
  // Field by field for each DATA cell: a spread costs more than its encryption.
  switch (event._tag) {
    case "DataSent": {
      const inFlight = state.inFlight + 1
      const expectedSendmes =
        inFlight % increment === 0
          ? [...state.expectedSendmes, { digest: event.tag, sentAt: event.now }]
          : state.expectedSendmes
      const fullCellsLeft =
        event.room >= RANDOM_ROOM
          ? Rng.between(event.rng, FIXED_INCREMENT / 2, FIXED_INCREMENT - 1)
          : state.fullCellsLeft - 1
      return [{ increment, window, inFlight, expectedSendmes, received: state.received, fullCellsLeft }, none]
    }
    case "DataReceived": {
      const received = (state.received + 1) % increment
      const { fullCellsLeft, inFlight, expectedSendmes } = state
      const next = { increment, window, inFlight, expectedSendmes, received, fullCellsLeft }
      if (received > 0) return [next, none]
      return [
        next,
        [{ _tag: "Send", message: { _tag: "CircuitSendme", proof: { _tag: "V1", digest: event.tag } } }],
      ]
    }
    case "Sendme": {
      const [expected, ...expectedSendmes] = state.expectedSendmes
      if (!expected) return violation(state, "a SENDME came for cells that were not sent")
      // Version 0 would let a peer empty our buffers into the network without reading; every relay has version 1.
      if (event.proof?._tag !== "V1") return violation(state, "a SENDME is not authenticated")
      if (!Bytes.equal(event.proof.digest, expected.digest))
        return violation(state, "a SENDME has the wrong digest")
      const sample = { rtt: event.now - expected.sentAt, inFlight: state.inFlight, blocked: event.blocked }
      const next = typeof window === "number" ? window : Vegas.acknowledge(window, sample)
      return [{ ...state, expectedSendmes, window: next, inFlight: state.inFlight - increment }, none]
    }
  }
}
