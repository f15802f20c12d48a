/** An exit's conflux sets, by the nonces that their clients chose. */
import * as Effect from "effect/Effect"
import * as Bytes from "../../spec/Bytes.ts"
import * as ConfluxSet from "../circuit/ConfluxSet.ts"
import type * as Tunnel from "../circuit/Tunnel.ts"
import type { World } from "../services/World.ts"

/**
 * How long a set still listens once it has lost a leg, in ms. A client that closes ends all legs at once, and the
 * end of an idle one overtakes the last cells on another.
 */
const LINGER = 2000

/** Gives a tunnel's `setFor`. There are at most `limit` sets, and each is forgotten when it ends. */
export const make = (
  world: World,
  limit: number,
  fork: (effect: Effect.Effect<void>) => void,
): NonNullable<Tunnel.Options["setFor"]> => {
  const sets = new Map<string, ConfluxSet.ConfluxSet>()
  const linger = (end: () => void): void => fork(Effect.delay(Effect.sync(end), LINGER))
  return (nonce, options) => {
    // Whoever learns a nonce can join its set. With a digest for a key, the look-up's time tells nothing of it.
    const key = Bytes.toHex(world.suite.sha256(nonce))
    if (!sets.has(key) && sets.size < limit) {
      const onEnded = (): void => void sets.delete(key)
      sets.set(key, ConfluxSet.make(world, { ...options, nonce: Bytes.copy(nonce), onEnded, linger }))
    }
    return sets.get(key)
  }
}
