/** An exit's conflux sets, by the nonces that their clients chose. */
import * as Bytes from "../../spec/Bytes.ts"
import * as ConfluxSet from "../circuit/ConfluxSet.ts"
import type * as Tunnel from "../circuit/Tunnel.ts"
import type { World } from "../services/World.ts"

/** Gives a tunnel's `setFor`. There are at most `limit` sets, and each is forgotten when it ends. */
export const make = (world: World, limit: number): NonNullable<Tunnel.Options["setFor"]> => {
  const sets = new Map<string, ConfluxSet.ConfluxSet>()
  return (nonce, options) => {
    // Whoever learns a nonce can join its set. With a digest for a key, the look-up's time tells nothing of it.
    const key = Bytes.toHex(world.suite.sha256(nonce))
    if (!sets.has(key) && sets.size < limit) {
      const onEnded = (): void => void sets.delete(key)
      sets.set(key, ConfluxSet.make(world, { ...options, nonce: Bytes.copy(nonce), onEnded }))
    }
    return sets.get(key)
  }
}
