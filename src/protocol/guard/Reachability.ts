/**
 * What is known of whether a guard answers, and when to try it again (guard-spec §4.5). Primary guards are
 * retried more often than others, so that a client soon returns to them after an outage.
 */

/** `failingSince` outlasts a retry, so that retries grow rarer while a guard stays down. */
export type Reachability =
  | { readonly _tag: "Maybe"; readonly failingSince?: number }
  | { readonly _tag: "Yes" }
  | { readonly _tag: "No"; readonly failingSince: number; readonly failedAt: number }

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const DAY = 24 * HOUR

const SCHEDULE = [
  { failingFor: 6 * HOUR, primary: 10 * MINUTE, other: HOUR },
  { failingFor: 4 * DAY, primary: 90 * MINUTE, other: 4 * HOUR },
  { failingFor: 7 * DAY, primary: 4 * HOUR, other: 18 * HOUR },
  { failingFor: Infinity, primary: 9 * HOUR, other: 36 * HOUR },
]

/** Of a guard that has not been tried. */
export const unknown: Reachability = { _tag: "Maybe" }

/** After an attempt that failed. */
export const failed = (before: Reachability, now: number): Reachability => ({
  _tag: "No",
  failingSince: (before._tag === "Yes" ? undefined : before.failingSince) ?? now,
  failedAt: now,
})

/** Makes a guard that was down worth trying. */
export const retried = (before: Reachability): Reachability =>
  before._tag === "No" ? { _tag: "Maybe", failingSince: before.failingSince } : before

/** The same, but only once its wait is over, or if the clock has been set back to before it failed. */
export const retriedIfDue = (before: Reachability, isPrimary: boolean, now: number): Reachability => {
  if (before._tag !== "No") return before
  const { primary, other } = SCHEDULE.find(({ failingFor }) => now - before.failingSince <= failingFor)!
  const waited = now - before.failedAt
  return waited < 0 || waited >= (isPrimary ? primary : other) ? retried(before) : before
}
