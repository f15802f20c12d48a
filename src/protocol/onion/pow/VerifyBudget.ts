/**
 * How many solutions a service checks. Equi-X is the dearest step of an introduction, so without a limit a
 * flood could take all of the process's time. A false solution that claims any effort costs next to nothing,
 * so no share can be kept for the honest. Instead the budget covers all that one period's points let in: a
 * flood that uses it up could as well have filled those.
 */
import * as TokenBucket from "../TokenBucket.ts"

/** A whole budget, for so many introduction points with this rate each. */
export const full = (points: number, each: TokenBucket.Rate, now: number): TokenBucket.TokenBucket =>
  TokenBucket.full({ perSecond: points * each.perSecond, burst: points * each.burst }, now)
