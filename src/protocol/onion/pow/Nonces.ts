/**
 * The nonces that a service has accepted under one seed (proposal 327 §3.4.1.1). Cheap solutions can fill any
 * cache, and refusing all others then would shut out those who pay most. So a full cache forgets its lowest
 * efforts, and from then on gives no credit for such efforts, since it cannot tell them from replays.
 */
import * as Bytes from "../../../spec/Bytes.ts"

const MAX_NONCES = 131_072

/** It is too large to copy at each step, so it changes in place. */
export interface Nonces {
  readonly has: (nonce: Uint8Array) => boolean
  /** Takes the nonce of a verified solution, and gives the effort to credit it with. */
  readonly add: (nonce: Uint8Array, effort: number) => number
  readonly size: () => number
}

export const make = (capacity: number = MAX_NONCES): Nonces => {
  /** By the number of bits in the effort. */
  const levels = Array.from({ length: 33 }, () => new Set<string>())
  /** The levels below this one are forgotten. */
  let lowest = 0
  const size = (): number => levels.reduce((sum, level) => sum + level.size, 0)
  return {
    has: (nonce) => {
      const key = Bytes.toLatin1(nonce)
      return levels.some((level) => level.has(key))
    },
    add: (nonce, effort) => {
      const level = 32 - Math.clz32(effort)
      while (level >= lowest && size() >= capacity) levels[lowest++]!.clear()
      if (level < lowest) return 0
      levels[level]!.add(Bytes.toLatin1(nonce))
      return effort
    },
    size,
  }
}
