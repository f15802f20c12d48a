/** A rate limit that allows bursts. */

/** How much is allowed. */
export interface Rate {
  readonly perSecond: number
  readonly burst: number
}

export interface TokenBucket {
  readonly rate: Rate
  readonly tokens: number
  /** When `tokens` was counted, in ms. */
  readonly at: number
}

/** A bucket that allows a whole burst. */
export const full = (rate: Rate, now: number): TokenBucket => ({ rate, tokens: rate.burst, at: now })

/** Takes one token if there is one. A clock that has gone back adds none. */
export const take = (
  { at, rate, tokens }: TokenBucket,
  now: number,
): readonly [TokenBucket, allowed: boolean] => {
  const held = Math.min(rate.burst, tokens + (Math.max(0, now - at) * rate.perSecond) / 1000)
  return [{ rate, tokens: held >= 1 ? held - 1 : held, at: now }, held >= 1]
}
