/**
 * Tor-Vegas, the congestion control that sets how many cells a circuit may have in flight: its congestion
 * window, `cwnd` (proposal 324 §3.3). Each SENDME gives a round-trip time (RTT). From the lowest RTT and the
 * present one follows the bandwidth-delay product (BDP): the cells that the path holds with no queue. The
 * rest of `cwnd` waits in relays' queues, and `cwnd` grows or shrinks to keep that part small. Sizes are in
 * cells.
 */
import type { Params } from "../../spec/document/Params.ts"

/** The parameters differ by where the circuit ends. */
export type Destination = "exit" | "onion"

export interface State {
  readonly params: Params
  readonly destination: Destination
  readonly increment: number
  readonly cwnd: number
  readonly slowStart: boolean
  /** `cwnd_full`: whether the sender has lately used the whole window. Only then does it grow. */
  readonly full: boolean
  /** The N_EWMA of the RTT (§2.1.2), in ms; 0 before the first sample. */
  readonly smoothedRtt: number
  readonly minRtt: number
  readonly wasBlocked: boolean
  /**
   * SENDMEs until `cwnd` is next adjusted (`next_cc_event`), and until a whole window has been acknowledged.
   */
  readonly untilUpdate: number
  readonly untilWindow: number
}

/** What one SENDME tells. */
export interface Sample {
  readonly rtt: number
  /** Before this SENDME is counted. */
  readonly inFlight: number
  /** Whether our own link is backed up. */
  readonly blocked: boolean
}

export const start = (params: Params, destination: Destination, increment: number): State => ({
  params,
  destination,
  increment,
  cwnd: params.cc_cwnd_init,
  slowStart: true,
  full: false,
  smoothedRtt: 0,
  minRtt: 0,
  wasBlocked: false,
  untilUpdate: 1,
  untilWindow: 0,
})

const sendmesPerCwnd = ({ increment, cwnd }: State): number => Math.round(cwnd / increment)

const sendmesPerUpdate = (state: State): number =>
  state.slowStart ? 1 : Math.round(state.cwnd / (state.params.cc_cwnd_inc_rate * state.increment))

/**
 * §2.1.1: a round trip this many times longer or shorter than usual means that the clock has jumped or
 * stalled.
 */
const CLOCK_JUMP = 5000

const isClockFault = ({ slowStart, smoothedRtt }: State, rtt: number): boolean =>
  rtt <= 0 ||
  (!slowStart && smoothedRtt > 0 && (rtt > smoothedRtt * CLOCK_JUMP || smoothedRtt > rtt * CLOCK_JUMP))

/** Adds a round trip to the smoothed RTT (§2.1.2) and to the lowest. */
const measure = (state: State, rtt: number): State => {
  const { params, slowStart } = state
  const steady = Math.min(
    Math.floor((sendmesPerUpdate(state) * params.cc_ewma_cwnd_pct) / 100),
    params.cc_ewma_max,
  )
  const count = Math.max(2, slowStart ? params.cc_ewma_ss : steady)
  const smoothedRtt =
    state.smoothedRtt === 0 ? rtt : (2 * rtt + (count - 1) * state.smoothedRtt) / (count + 1)
  const lowest = state.minRtt === 0 ? smoothedRtt : Math.min(state.minRtt, smoothedRtt)
  // A window stuck at its floor means that the lowest round trip no longer holds.
  const reset = !slowStart && state.cwnd === params.cc_cwnd_min ? params.cc_rtt_reset_pct / 100 : 0
  return { ...state, smoothedRtt, minRtt: lowest + reset * (Math.max(state.minRtt, smoothedRtt) - lowest) }
}

const inSlowStart = (state: State, bdp: number, blocked: boolean): State => {
  const { destination, increment, params, cwnd } = state
  const gamma = params[`cc_vegas_gamma_${destination}`]
  const cap = params[`cc_sscap_${destination}`]
  let next = state
  if (blocked || cwnd - bdp >= gamma) next = { ...state, cwnd: bdp + gamma, slowStart: false }
  else if (state.full) {
    // RFC 3742: growth slows down above the cap, and slow start ends when it no longer beats the steady rate.
    const growth =
      cwnd <= cap
        ? Math.round((params.cc_cwnd_inc_pct_ss * increment) / 100)
        : Math.max(1, Math.round((increment * cap) / (2 * cwnd)))
    next = { ...state, cwnd: cwnd + growth }
    if (growth * sendmesPerCwnd(next) <= params.cc_cwnd_inc * params.cc_cwnd_inc_rate)
      next = { ...next, slowStart: false }
  }
  return next.cwnd >= params.cc_ss_max ? { ...next, cwnd: params.cc_ss_max, slowStart: false } : next
}

const inSteadyState = (state: State, bdp: number, blocked: boolean): State => {
  const { destination, full, params, cwnd } = state
  const queueUse = cwnd - bdp
  const delta = params[`cc_vegas_delta_${destination}`]
  let next = cwnd
  if (queueUse > delta) next = bdp + delta - params.cc_cwnd_inc
  else if (blocked || queueUse > params[`cc_vegas_beta_${destination}`]) next = cwnd - params.cc_cwnd_inc
  else if (full && queueUse < params[`cc_vegas_alpha_${destination}`]) next = cwnd + params.cc_cwnd_inc
  return { ...state, cwnd: Math.max(next, params.cc_cwnd_min) }
}

/** The state after a SENDME. */
export const acknowledge = (before: State, { blocked, inFlight, rtt }: Sample): State => {
  const { increment, params } = before
  const untilUpdate = blocked === before.wasBlocked ? Math.max(0, before.untilUpdate - 1) : 0
  let state = {
    ...before,
    untilUpdate,
    untilWindow: Math.max(0, before.untilWindow - 1),
    wasBlocked: blocked,
  }
  if (isClockFault(state, rtt)) return state

  state = measure(state, rtt)
  const { cwnd } = state
  const bdp = Math.floor((cwnd * state.minRtt) / state.smoothedRtt)
  if (inFlight + params.cc_cwnd_full_gap * increment >= cwnd) state = { ...state, full: true }
  else if (100 * inFlight < params.cc_cwnd_full_minpct * cwnd) state = { ...state, full: false }

  if (state.slowStart) state = inSlowStart(state, bdp, blocked)
  else if (untilUpdate === 0) state = inSteadyState(state, bdp, blocked)

  const roundEnded = params.cc_cwnd_full_per_cwnd ? state.untilWindow === 0 : untilUpdate === 0
  return {
    ...state,
    // Below one increment, no SENDME would ever come.
    cwnd: Math.max(increment, Math.min(state.cwnd, params.cc_cwnd_max)),
    full: state.full && !roundEnded,
    untilWindow: state.untilWindow || sendmesPerCwnd(state),
    untilUpdate: untilUpdate || sendmesPerUpdate(state),
  }
}
