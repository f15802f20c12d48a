/**
 * How many solutions a service checks. Equi-X is the dearest step of an introduction, and a false solution
 * costs its sender next to nothing, so without a limit a flood could take all of the process's time.
 */
import * as TokenBucket from "../TokenBucket.ts"

const RATE: TokenBucket.Rate = { perSecond: 250, burst: 500 }

/** A whole budget. */
export const full = (now: number): TokenBucket.TokenBucket => TokenBucket.full(RATE, now)

/** Takes one check if there is one. Half of the burst is kept for those who claim the suggested effort. */
export const take = (
  budget: TokenBucket.TokenBucket,
  effort: number,
  suggestedEffort: number,
  now: number,
): readonly [TokenBucket.TokenBucket, allowed: boolean] => {
  const [left, allowed] = TokenBucket.take(budget, now)
  return effort < suggestedEffort && left.tokens < RATE.burst / 2 ? [budget, false] : [left, allowed]
}
