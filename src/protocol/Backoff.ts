/** How long to wait after a failure. The wait is random, so that clients that failed together do not return together. */
import * as Rng from "./Rng.ts"

/** The wait after one that was `last` ms, or 0 at first. It grows about twofold (dir-spec §5.5). */
export const backoff = (rng: Rng.Rng, last: number, least: number, most: number): number =>
  Math.min(most, Rng.between(rng, least, Math.max(least + 1, 3 * last)))
