/**
 * When to ask for microdescriptors, and for how many at once (dir-spec §5.2). A new client needs thousands.
 * Batches are sized to the speed of our connection, so that they arrive soon and do not hold up the user's
 * traffic. Times are in ms.
 */
import * as Line from "./Line.ts"

/** As in C tor: the most in one request over BEGIN_DIR, and the fewest that are worth one. */
export const MAX_SIZE: number = 500
const MIN_SIZE = 32

/** A compressed microdescriptor, roughly. */
const BYTES_EACH = 600

/**
 * How long one batch may keep the connection busy: while a request waits for the directory, and in the
 * background.
 */
const URGENT_SPAN = 5000
const BACKGROUND_SPAN = 2000

/**
 * Batches in flight at once. A second keeps the connection busy between two others. More help only on a fast
 * one.
 */
const PARALLEL = 2
const PARALLEL_WHEN_FAST = 4

/** However busy the user keeps the connection, a batch is asked for this often. */
const MAX_YIELD = 30_000

/**
 * After this many failures in a row, which is more than can be in flight together, no source is taken to
 * work.
 */
const MAX_FAILURES = PARALLEL_WHEN_FAST + 1

/** One pass over the missing digests, in order. Counts are of digests. */
export interface Pass {
  readonly total: number
  /** How many, from the first on, will make the directory usable. */
  readonly needed: number
  readonly asked: number
  /** How many are in batches that have ended. */
  readonly settled: number
  /** Batches in flight, and that have failed in a row. */
  readonly running: number
  readonly failures: number
  /**
   * The rate of the quickest batch. If the connection is mostly idle, this shows its speed better than
   * `Line.peak`.
   */
  readonly fastest: number
  readonly startedAt: number
  readonly lastEndedAt: number
}

export const start = (now: number, total: number, needed: number): Pass => ({
  total,
  needed,
  asked: 0,
  settled: 0,
  running: 0,
  failures: 0,
  fastest: 0,
  startedAt: now,
  lastEndedAt: now,
})

const sizeFor = ({ peak }: Line.Line, span: number): number =>
  Math.max(MIN_SIZE, Math.min(MAX_SIZE, Math.floor((peak * span) / 1000 / BYTES_EACH)))

/**
 * On a very slow connection only one batch runs. A second would wait behind it, and its source would seem
 * slow.
 */
const parallel = (line: Line.Line): number =>
  line.peak < Line.SLOW ? 1 : sizeFor(line, URGENT_SPAN) === MAX_SIZE ? PARALLEL_WHEN_FAST : PARALLEL

const hasMore = (pass: Pass): boolean => pass.asked < pass.total && pass.failures < MAX_FAILURES

/**
 * How many digests to ask for now, which may be none. The size never depends on `needed`, for the end of a
 * batch would then show the directory which relay we are waiting for.
 */
export const next = (pass: Pass, measured: Line.Line, now: number, isUrgent: boolean): number => {
  if (!hasMore(pass)) return 0
  const line = { ...measured, peak: Math.max(measured.peak, pass.fastest) }
  const size = sizeFor(line, isUrgent ? URGENT_SPAN : BACKGROUND_SPAN)
  // The batches in flight will make the directory usable. More would only delay the user's first request.
  const isEnoughAsked = pass.settled < pass.needed && pass.needed <= pass.asked
  const isTime = isUrgent
    ? !isEnoughAsked && pass.running < parallel(line)
    : pass.running === 0 &&
      (Line.isHalfIdle(line) || size === MAX_SIZE || now - pass.lastEndedAt >= MAX_YIELD)
  return isTime ? Math.min(size, pass.total - pass.asked) : 0
}

export const asked = (pass: Pass, size: number): Pass => ({
  ...pass,
  asked: pass.asked + size,
  running: pass.running + 1,
})

/** How a batch went. One that failed has found none. */
export interface Outcome {
  readonly askedAt: number
  readonly size: number
  readonly found: number
}

export const ended = (pass: Pass, now: number, { askedAt, found, size }: Outcome): Pass => ({
  ...pass,
  settled: pass.settled + size,
  running: pass.running - 1,
  failures: found === 0 ? pass.failures + 1 : 0,
  fastest: Math.max(pass.fastest, (found * BYTES_EACH * 1000) / Math.max(1, now - askedAt)),
  lastEndedAt: now,
})

export const isOver = (pass: Pass): boolean => pass.running === 0 && !hasMore(pass)

/** Until the directory is usable, at the pace so far; `undefined` while there is none to go by. */
export const timeLeft = (pass: Pass, now: number): number | undefined => {
  if (pass.settled === 0) return undefined
  const pace = (pass.lastEndedAt - pass.startedAt) / pass.settled
  const inFlight = Math.min(now - pass.lastEndedAt, (pass.asked - pass.settled) * pace)
  return Math.max(0, Math.round((Math.max(pass.needed, pass.asked) - pass.settled) * pace - inFlight))
}
