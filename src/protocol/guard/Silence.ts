/**
 * Whether a circuit's silence counts against its guard. A DESTROY or a damaged cell comes through TLS, and so
 * from a relay. But silence can also come from our own line, or from anyone on the way to the guard.
 */

/** A CREATE that was answered. Times are monotonic, in ms. */
export interface RoundTrip {
  readonly sentAt: number
  readonly answeredAt: number
}

/** How long a guard must be shown to have had a request: as long as an exit has to answer one. */
const SHOWN = 10_000

/** Round trips that are closer than this add little, and so many of the others outlast any wait. */
const SPACING = 1000
const MAX_ROUND_TRIPS = 256

/** A link's recent round trips, oldest first, with one more. */
export const noted = (known: ReadonlyArray<RoundTrip>, trip: RoundTrip): ReadonlyArray<RoundTrip> =>
  trip.sentAt - (known.at(-1)?.sentAt ?? -Infinity) < SPACING
    ? known
    : [...known, trip].slice(-MAX_ROUND_TRIPS)

/** A wait that has run out. */
export interface Wait {
  /** How long it was meant to be. A build's is shared by all its hops. */
  readonly limit: number
  /** When the request that has no answer was sent. */
  readonly askedAt: number
  readonly now: number
  /** How long nothing has come on the link, and whether it still gets new circuits. */
  readonly quietFor: number
  readonly takesCircuits: boolean
  readonly roundTrips: ReadonlyArray<RoundTrip>
}

/**
 * A link keeps its cells in order. So a later CREATE's answer shows that the guard had the request, and that
 * of one later still shows that no answer was on its way. Whoever holds back our bytes cannot fake those.
 */
const isProven = ({ askedAt, roundTrips }: Wait): boolean => {
  const first = roundTrips.find(({ sentAt }) => sentAt >= askedAt)
  return first !== undefined && roundTrips.at(-1)!.sentAt - first.answeredAt >= SHOWN
}

/**
 * For a report it is enough that the request had most of the time, on a link that went on working. Where the
 * guard could be dropped, that takes proof, which an idle client may not have.
 */
export const counts = (wait: Wait, dropsGuards: boolean): boolean =>
  wait.now - wait.askedAt >= wait.limit / 2 &&
  wait.quietFor < wait.limit / 2 &&
  wait.takesCircuits &&
  (!dropsGuards || isProven(wait))
