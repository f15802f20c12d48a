/**
 * Opens the links to the guards while the directory is still being read or fetched. A client that builds
 * circuits ahead would open the same links a moment later, and each takes two round trips.
 */
import * as Effect from "effect/Effect"
import type { ChannelPool } from "../channel/ChannelPool.ts"
import type { Guards } from "../guard/Guards.ts"

/** A dial first needs its turn in `CreatePace`'s file, and would get none while the directory is decoded. */
const MAX_WAIT = 100

/**
 * Dials the stored guards at once, or else those that the first consensus names. Gives the guards that the
 * directory is to update. A failure says nothing here: the first circuit will try again, and tell.
 */
export const start = (guards: Guards, pool: ChannelPool): Effect.Effect<Guards> => {
  let hasDialled = false
  const dial = Effect.flatMap(guards.likely, (targets) => {
    if (hasDialled || targets.length === 0) return Effect.void
    hasDialled = true
    const all = Effect.forEach(targets, pool.prepare, { concurrency: "unbounded" })
    return Effect.timeoutOption(Effect.interruptible(all), MAX_WAIT)
  })
  return Effect.as(dial, { ...guards, update: (netDir) => Effect.zipLeft(guards.update(netDir), dial) })
}
