/**
 * How long to wait after a failure (dir-spec §5.5). The wait is random, so that clients that failed together
 * do not all return together.
 */
import * as Rng from "./Rng.ts"

/** The next wait, given the `last` one in ms, or 0 at first. On average it grows by half each time. */
export const backoff = (rng: Rng.Rng, last: number, least: number, most: number): number =>
  Math.min(most, Rng.between(rng, least, Math.max(least + 1, 3 * last)))
