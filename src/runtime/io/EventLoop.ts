/** Long work, done in slices. */
import * as Effect from "effect/Effect"

/** Lets sockets and timers have a turn in the midst of long work. `Effect.yieldNow` lets only fibers. */
export const yieldToEventLoop: Effect.Effect<void> = Effect.sleep(0)
