/** Watches the client's line for as long as its Scope lasts. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Line from "../../protocol/directory/Line.ts"
import type { World } from "../services/World.ts"

/** How often the line is looked at, in ms. */
export const TICK: number = 250

/** The line as it is now. */
export type Meter = () => Line.Line

/** `received` counts the bytes of all links. `onResumed` runs when the line is back after a pause. */
export const make = (
  world: World,
  received: () => number,
  onResumed: Effect.Effect<void>,
): Effect.Effect<Meter, never, Scope.Scope> =>
  Effect.suspend(() => {
    let line = Line.start(world.monotonic(), received())
    const meter = (): Line.Line => (line = Line.sample(line, world.monotonic(), received()))
    const watch = Effect.gen(function* () {
      for (let seen = 0; ;) {
        yield* Effect.sleep(TICK)
        const { pauses } = meter()
        if (pauses > seen) yield* onResumed
        seen = pauses
      }
    })
    return Effect.as(Effect.forkScoped(Effect.interruptible(watch)), meter)
  })
