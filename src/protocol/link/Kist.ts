/**
 * How much a link may put into its socket. Cells in a socket can no longer be reordered by the `CircuitMux`,
 * so it should hold only enough to keep the connection busy. C tor's KIST scheduler asks the kernel for TCP's
 * congestion window. Node cannot, so this learns the rate from samples of how many bytes are unacknowledged.
 */

/** What is allowed on a line of unknown rate: TCP's first window, rounded up to a TLS record. */
const MIN_LIMIT = 16 * 1024

/** Beyond two round trips, the socket holds this many ms of sending, to last from one sample to the next. */
const SLACK = 300

/** A handshake that took longer was held up by more than distance. */
const MAX_ROUND_TRIP = 2000

/**
 * For how long after a sample a socket that kept up is assumed to go on doing so. Samples are costly, and
 * most links are not busy.
 */
const TRUST = 5000

/** Sizes are in bytes, and times in ms on a monotonic clock. */
export interface State {
  readonly roundTrip: number
  /** What the connection delivers in one `horizon`: two round trips and `SLACK`. */
  readonly capacity: number
  readonly written: number
  /** What the socket is taken to hold at the time `at`. */
  readonly held: number
  readonly at: number
  readonly sampledAt: number
  /** Since when each sample has found the socket backed up, if the latest did. */
  readonly fullSince: number | undefined
  /** When the present measurement began, and what had been delivered by then. */
  readonly mark: { readonly at: number; readonly delivered: number }
}

/** An empty socket. */
export const start = (roundTrip: number, now: number): State => ({
  roundTrip: Math.min(roundTrip, MAX_ROUND_TRIP),
  capacity: 0,
  written: 0,
  held: 0,
  at: now,
  sampledAt: now,
  fullSince: undefined,
  mark: { at: now, delivered: 0 },
})

const horizon = ({ roundTrip }: State): number => 2 * roundTrip + SLACK

const limit = ({ capacity }: State): number => MIN_LIMIT + capacity

const heldAt = (state: State, now: number): number => {
  if (state.fullSince !== undefined) return state.held
  const draining = Math.max(0, Math.min(now, state.sampledAt + TRUST) - state.at)
  return Math.max(0, state.held - (state.capacity * draining) / horizon(state))
}

/** What may be written now. When that is spent, a sample is due. */
export const room = (state: State, now: number): number => limit(state) - heldAt(state, now)

/** How long to let the socket drain before the next sample. */
export const wait = (state: State, now: number): number => {
  const usual = horizon(state) / 6
  const interval = state.fullSince === undefined ? Math.min(state.roundTrip + 1, usual) : usual
  return Math.max(0, Math.ceil(state.sampledAt + interval - now))
}

/** After a write. */
export const wrote = (state: State, bytes: number, now: number): State => ({
  ...state,
  written: state.written + bytes,
  held: heldAt(state, now) + bytes,
  at: now,
})

/** After a sample. As in TCP's slow start, the limit doubles for as long as all that is written is delivered. */
export const sampled = (state: State, unacknowledged: number, now: number): State => {
  const { capacity, mark } = state
  const delivered = state.written - unacknowledged
  const horizons = (now - mark.at) / horizon(state)
  const measured = (delivered - mark.delivered) / Math.max(1, horizons)
  const fullSince = unacknowledged > limit(state) / 2 ? (state.fullSince ?? now) : undefined
  const next = { ...state, held: unacknowledged, at: now, sampledAt: now, fullSince }
  if (horizons < 1) return { ...next, capacity: Math.max(capacity, measured) }
  // A link that had little to send has not shown that the line is slow.
  const least = (fullSince ?? Infinity) <= mark.at ? capacity / 2 : capacity
  return { ...next, capacity: Math.max(least, measured), mark: { at: now, delivered } }
}

/** About how long a cell that is written now waits in the socket. It is 0 unless the socket is backed up. */
export const delay = (state: State, now: number): number =>
  state.fullSince === undefined || now - state.sampledAt > TRUST
    ? 0
    : Math.min(now - state.fullSince, (horizon(state) * state.held) / state.capacity)
