/**
 * The effort that a service suggests to its clients (proposal 327 §3.4.3). It goes up while those who follow
 * the suggestion have to wait, and down while nobody does. The rules are those of C tor's `hs_service.c`,
 * but for the bound on a rise.
 */
import { MAX_EFFORT } from "./V1.ts"

/** How often the effort is adjusted, in ms. */
export const UPDATE_PERIOD: number = 300_000

/** Each new descriptor goes to every HSDir, so a smaller change than this is not published. */
const MIN_CHANGE = 0.15

/** What the queue saw in one period (§3.4.3.3). */
export interface Load {
  /** The sum over all introductions that were queued. */
  readonly totalEffort: number
  /** How many left the queue for a rendezvous. */
  readonly handled: number
  /** Whether the queue was ever long. */
  readonly hadQueue: boolean
  /** The highest effort that was dropped. */
  readonly maxTrimmedEffort: number
  /** The highest effort that waits at the period's end, if any does. */
  readonly topEffort: number | undefined
}

/**
 * The mean effort for each introduction served, but at most twice the highest that was dropped. The mean may be
 * over very few, so without the bound one costly solution could price every visitor out.
 */
const price = ({ handled, maxTrimmedEffort, totalEffort }: Load): number =>
  handled > 0 ? Math.min(Math.floor(totalEffort / handled), 2 * maxTrimmedEffort) : 0

/** §3.4.3.4: the effort for the next period. */
export const adjusted = (effort: number, load: Load): number => {
  const { hadQueue, maxTrimmedEffort, topEffort = -1 } = load
  if (maxTrimmedEffort > effort || (hadQueue && topEffort >= effort))
    return Math.min(MAX_EFFORT, Math.max(effort + 1, price(load)))
  return hadQueue ? effort : Math.floor((2 * effort) / 3)
}

/** §3.4.3.5: whether an effort is far enough from the published one for a new descriptor. */
export const isWorthPublishing = (effort: number, published: number): boolean =>
  Math.abs(effort - published) > published * MIN_CHANGE
