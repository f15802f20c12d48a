/**
 * Which vanguards to pass over because they could not be reached. None is replaced for that, or an attacker
 * could overload vanguards until one of their own is chosen. Times are in ms, on a monotonic clock.
 *
 * Only the hop before a vanguard tells that it failed, and may lie to steer us. So one hop's word counts only
 * for the circuits through that hop.
 */

/** The step from one hop to the next, by their fingerprints. */
export interface Step {
  readonly from: string
  readonly to: string
}

interface Failure extends Step {
  /** Failures in a row. */
  readonly count: number
  readonly retryAt: number
}

/** The latest last. */
export type Failures = ReadonlyArray<Failure>

export const none: Failures = []

/** The wait after one failure. It doubles with each further one. */
const FIRST_WAIT = 2 * 60_000
const LONGEST_WAIT = 4 * 3_600_000

/** So many hops must have failed to reach a vanguard before it is passed over behind all. */
const WITNESSES = 2

/** Beyond this the oldest is forgotten. */
const MAX_FAILURES = 256

const isOf = (step: Step) => (failure: Failure) => failure.from === step.from && failure.to === step.to

/** Notes that a step was made. */
export const reached = (failures: Failures, step: Step): Failures =>
  failures.filter((failure) => !isOf(step)(failure))

/** Notes that a step failed. Circuits that were under way together count as one. */
export const failed = (failures: Failures, step: Step, now: number): Failures => {
  const { count = 0, retryAt = now } = failures.find(isOf(step)) ?? {}
  if (now < retryAt) return failures
  const wait = Math.min(LONGEST_WAIT, FIRST_WAIT * 2 ** count)
  return [...reached(failures, step), { ...step, count: count + 1, retryAt: now + wait }].slice(-MAX_FAILURES)
}

/** Whether a step is to be made only if there is no better. */
export const isPassedOver = (failures: Failures, { from, to }: Step, now: number): boolean => {
  const recent = failures.filter((failure) => failure.to === to && now < failure.retryAt)
  return recent.length >= WITNESSES || recent.some((failure) => failure.from === from)
}
