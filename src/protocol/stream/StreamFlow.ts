/**
 * Flow control for one stream, so that a slow reader does not hold up the circuit's other streams or fill our
 * memory. Without congestion control, each end has a package window of cells that it may send, and a
 * deliver window of cells that it will accept (tor-spec §7.4). With it, the receiver says XOFF when too much
 * waits for its reader, and XON to go on (proposal 324 §4).
 */
import type { Params } from "../../spec/document/Params.ts"
import { originalFormat } from "../../spec/RelayMessage.ts"
import type { Opaque } from "../Opaque.ts"
import * as DrainRate from "./DrainRate.ts"

const WINDOW = 500
const INCREMENT = 50

/** The parameters count bytes in cells of the original format, whatever format a hop has. */
const CELL = originalFormat.maxData

/** §7.4: the window reopens only when the reader has nearly caught up. */
const CAUGHT_UP = 10 * CELL

/** One read from a link can bring this much at once, before any reader has had its turn. */
const BURST = 256 * 1024

/** What may wait for a reader. After XOFF only a congestion window's worth should come, which is far less. */
export const MAX_BUFFERED: number = 16 * 1024 * 1024

interface Windows {
  readonly _tag: "Windows"
  /** @internal */
  readonly buffered: number
  /** @internal */
  readonly packageWindow: number
  /** @internal */
  readonly deliverWindow: number
}

interface Signals {
  readonly _tag: "Signals"
  /** @internal */
  readonly buffered: number
  /** @internal */
  readonly xoffAt: number
  /** @internal */
  readonly maxBuffered: number
  /** @internal */
  readonly xoffSent: boolean
  /** @internal Our reader's rate, from the first XOFF on. */
  readonly drain: DrainRate.State | undefined
  /** @internal */
  readonly tuning: DrainRate.Tuning
  /** @internal */
  readonly paused: boolean
  /** @internal The peer's advice, in bytes a second; 0 is no limit. */
  readonly rate: number
  /**
   * @internal Bytes sent that can still justify an XOFF from the peer, or an XON. Each of those uses up
   * `signalCost`.
   */
  readonly xoffCredit: number
  /** @internal */
  readonly xonCredit: number
  /** @internal */
  readonly signalCost: number
}

/** Where a stream's flow control stands. */
export type State = Opaque<"StreamFlow"> & (Windows | Signals)

/** What the peer did wrong. */
export type Problem = string

/** Flow control by SENDME windows, for a hop without congestion control. */
export const fixed = (): State => ({
  _tag: "Windows",
  buffered: 0,
  packageWindow: WINDOW,
  deliverWindow: WINDOW,
})

/** Flow control by XON and XOFF, for a hop with congestion control. `at` is this end: an onion service is a client. */
export const congestionControlled = (params: Params, at: "client" | "exit"): State => ({
  _tag: "Signals",
  buffered: 0,
  xoffAt: (at === "exit" ? params.cc_xoff_exit : params.cc_xoff_client) * CELL + BURST,
  maxBuffered: MAX_BUFFERED,
  xoffSent: false,
  drain: undefined,
  tuning: DrainRate.tuningOf(params),
  paused: false,
  rate: 0,
  xoffCredit: 0,
  xonCredit: 0,
  // An XON or XOFF that no data of ours explains could mark a circuit (proposal 324 §4.1.4). The cost is
  // halved because peers round differently.
  signalCost:
    at === "exit" ? 0 : (Math.min(params.cc_xoff_exit, params.cc_xoff_client, params.cc_xon_rate) * CELL) / 2,
})

/** Allows for a conflux set, which may hold back so many bytes and then pass them on faster than XOFF can act. */
export const withBursts = (state: State, bytes: number): State =>
  state._tag === "Signals" ? { ...state, maxBuffered: state.maxBuffered + bytes } : state

export const canSend = (state: State): boolean =>
  state._tag === "Windows" ? state.packageWindow > 0 : !state.paused

/** The state after bytes have moved. Field by field, because it runs for each cell and a spread is slow. */
const moved = (state: Signals, buffered: number, bytesSent: number): Signals => ({
  _tag: "Signals",
  buffered,
  xoffAt: state.xoffAt,
  maxBuffered: state.maxBuffered,
  xoffSent: state.xoffSent,
  drain: state.drain,
  tuning: state.tuning,
  paused: state.paused,
  rate: state.rate,
  xoffCredit: state.xoffCredit + bytesSent,
  xonCredit: state.xonCredit + bytesSent,
  signalCost: state.signalCost,
})

export const sent = (state: State, length: number): State =>
  state._tag === "Windows"
    ? {
        _tag: "Windows",
        buffered: state.buffered,
        packageWindow: state.packageWindow - 1,
        deliverWindow: state.deliverWindow,
      }
    : moved(state, state.buffered, length)

/** A DATA cell has come. `length` is what it adds to the reader's buffer. */
export const received = (state: State, length: number): State | Problem => {
  const buffered = state.buffered + length
  if (state._tag === "Windows") {
    return state.deliverWindow > 0
      ? {
          _tag: "Windows",
          buffered,
          packageWindow: state.packageWindow,
          deliverWindow: state.deliverWindow - 1,
        }
      : "DATA came beyond a stream's window"
  }
  return buffered <= state.maxBuffered ? moved(state, buffered, 0) : "DATA kept coming after XOFF"
}

/** The reader has taken some bytes. Without the time, XON names no rate. */
export const consumed = (state: State, length: number, now?: number): State => {
  const left = state.buffered - length
  if (state._tag === "Windows") return { ...state, buffered: left }
  if (!state.drain || now === undefined) return moved(state, left, 0)
  return { ...state, buffered: left, drain: DrainRate.read(state.drain, state.tuning, { length, left, now }) }
}

/** The rate for an XON to name, in 1,000 bytes a second. 0 is no limit. */
export const advice = (state: State): number => (state._tag === "Signals" && state.drain?.advised) || 0

/** The next message that the reader's backlog calls for, if any, and the state once it is sent. */
export const due = (state: State): readonly [State, "StreamSendme" | "Xoff" | "Xon"] | undefined => {
  if (state._tag === "Windows") {
    if (state.deliverWindow > WINDOW - INCREMENT || state.buffered >= CAUGHT_UP) return undefined
    return [{ ...state, deliverWindow: state.deliverWindow + INCREMENT }, "StreamSendme"]
  }
  const { buffered, drain, xoffSent } = state
  if (!xoffSent && buffered > state.xoffAt)
    return [{ ...state, xoffSent: true, drain: DrainRate.start }, "Xoff"]
  return drain && (xoffSent ? buffered === 0 : DrainRate.hasChanged(drain, state.tuning))
    ? [{ ...state, xoffSent: false, drain: DrainRate.advised(drain) }, "Xon"]
    : undefined
}

/** How many stream SENDMEs the cells that were sent may still bring. */
export const sendmesExpected = (state: State): number =>
  state._tag === "Windows" ? Math.floor((WINDOW - state.packageWindow) / INCREMENT) : 0

export const sendme = (state: State): State | Problem => {
  if (state._tag !== "Windows") return "a stream SENDME came under congestion control"
  return state.packageWindow + INCREMENT <= WINDOW
    ? { ...state, packageWindow: state.packageWindow + INCREMENT }
    : "a stream SENDME came for cells that were not sent"
}

export const xoff = (state: State): State | Problem => {
  if (state._tag !== "Signals") return "XOFF came without congestion control"
  if (state.paused || state.xoffCredit < state.signalCost) return "XOFF came without cause"
  return { ...state, paused: true, xoffCredit: state.xoffCredit - state.signalCost }
}

/** `rate` is in 1,000 bytes a second. */
export const xon = (state: State, rate: number): State | Problem => {
  if (state._tag !== "Signals") return "XON came without congestion control"
  if (state.xonCredit < state.signalCost) return "XON came without cause"
  return { ...state, paused: false, rate: rate * 1000, xonCredit: state.xonCredit - state.signalCost }
}
