/**
 * A relay's defence against an address that creates too many circuits, each of which costs it a handshake
 * (`DoSCircuitCreation` in param-spec §9). As in C tor, each address has a token bucket, and is banned for a
 * while if it empties that with several links open. `guard/CircuitRate.ts` is the client's side.
 */
import type { Limits as Rate } from "../guard/CircuitRate.ts"

export interface Limits extends Rate {
  /** How long a ban lasts from the last offence, in ms. */
  readonly banFor: number
}

/** What is known of one address. */
export interface State {
  readonly tokens: number
  /** The second in which `tokens` was counted. */
  readonly second: number
  readonly bannedUntil: number
}

/** A CREATE from an address that has so many links open. It takes a token even from one that is not limited. */
export const step = (
  state: State | undefined,
  limits: Limits,
  connections: number,
  now: number,
): readonly [State, isRefused: boolean] => {
  const second = Math.floor(now / 1000)
  const earned =
    state && second >= state.second ? state.tokens + (second - state.second) * limits.rate : Infinity
  const tokens = Math.max(0, Math.min(limits.burst, earned) - 1)
  const offends = tokens === 0 && connections >= limits.minConnections
  const bannedUntil = offends ? now + limits.banFor : (state?.bannedUntil ?? -Infinity)
  return [{ tokens, second, bannedUntil }, now <= bannedUntil]
}
