/** The HSDir rings of the current directory, each worked out once. */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type * as Period from "../../../protocol/onion/Period.ts"
import * as Ring from "../../../protocol/onion/Ring.ts"
import * as Memo from "../../../protocol/path/Memo.ts"
import type { NetDir } from "../../../protocol/path/NetDir.ts"
import { yieldToEventLoop } from "../../io/EventLoop.ts"
import type { World } from "../../services/World.ts"

/** Relays to hash between two turns of the event loop. */
const SLICE = 500

/** The ring of one of the periods that this directory makes relevant. */
export type Rings = (netDir: NetDir, period: Period.Period) => Effect.Effect<Ring.Ring>

export const make = ({ suite }: Pick<World, "suite">): Rings => {
  const turn = Effect.unsafeMakeSemaphore(1)
  const ringsOf = Memo.byIdentity<NetDir, Map<number, Ring.Ring>>(() => new Map())
  return (netDir, period) =>
    Effect.gen(function* () {
      const known = ringsOf(netDir).get(period.number)
      if (known) return known
      const places: Array<Ring.Place> = []
      for (const relays of Arr.chunksOf(netDir.relays, SLICE)) {
        places.push(...Ring.place(suite, period, relays))
        if (relays.length === SLICE) yield* yieldToEventLoop
      }
      const ring = Ring.make(period, places)
      ringsOf(netDir).set(period.number, ring)
      return ring
    }).pipe(turn.withPermits(1))
}
