/** How much work a client does for an introduction (proposal 327 §4.1). The numbers are C tor's. */

/** A descriptor can suggest any effort, so this is what bounds the work that a hostile service can cause. */
export const MAX_CLIENT_EFFORT: number = 10_000

const MIN_RETRY_EFFORT = 8
const DOUBLE_UNTIL = 1000

/** An attempt at Equi-X gives about this many solutions. */
const SOLUTIONS_PER_ATTEMPT = 2

/** How long an unanswered introduction raises the effort: as long as C tor remembers a failure. */
const MEMORY = 120_000

/** The introductions in a row for which a service has not come. */
export interface Unanswered {
  readonly count: number
  /** When the last was given up. */
  readonly at: number
}

/** No introduction has gone unanswered. */
export const none: Unanswered = { count: 0, at: 0 }

const countOf = ({ at, count }: Unanswered, now: number): number => (now - at < MEMORY ? count : 0)

/** Records one more. */
export const missed = (unanswered: Unanswered, now: number): Unanswered => ({
  count: countOf(unanswered, now) + 1,
  at: now,
})

const raised = (effort: number): number =>
  Math.max(MIN_RETRY_EFFORT, Math.floor(effort * (effort < DOUBLE_UNTIL ? 2 : 1.5)))

/** The effort for the next introduction, from the service's suggestion and the user's `least`. */
export const next = (suggested: number, least: number, unanswered: Unanswered, now: number): number => {
  let effort = Math.max(suggested, least)
  for (let left = countOf(unanswered, now); left > 0 && effort < MAX_CLIENT_EFFORT; left--)
    effort = raised(effort)
  return Math.min(MAX_CLIENT_EFFORT, effort)
}

/** About how many attempts an effort takes on average. Each has the same chance, however many went before. */
export const expectedAttempts = (effort: number): number => Math.ceil(effort / SOLUTIONS_PER_ATTEMPT)
