/** When to do things: in slices, and after a failure. */
import * as Effect from "effect/Effect"
import * as Rng from "../protocol/Rng.ts"

/** Lets sockets and timers have a turn in the midst of long work. `Effect.yieldNow` lets only fibers. */
export const breathe: Effect.Effect<void> = Effect.sleep(0)

/** The wait after one that was `last` ms, or 0 at first: random, growing about twofold (dir-spec §5.5). */
export const backoff = (rng: Rng.Rng, last: number, least: number, most: number): number =>
  Math.min(most, Rng.between(rng, least, Math.max(least + 1, 3 * last)))
