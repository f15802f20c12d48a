/** Watches the client's line for as long as its Scope lasts. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Line from "../../protocol/directory/Line.ts"
import type { World } from "../World.ts"

/** How often the line is looked at, in ms. */
export const TICK: number = 250

/** The line as it is now. */
export type Meter = () => Line.Line

/** `received` counts the bytes of all links. */
export const make = (world: World, received: () => number): Effect.Effect<Meter, never, Scope.Scope> =>
  Effect.suspend(() => {
    let line = Line.start(world.monotonic(), received())
    const meter = (): Line.Line => (line = Line.sample(line, world.monotonic(), received()))
    const watch = Effect.forever(Effect.delay(Effect.sync(meter), TICK))
    return Effect.as(Effect.forkScoped(Effect.interruptible(watch)), meter)
  })
