/** Taking turns at work of which only so much may be under way. */
import * as Effect from "effect/Effect"

/** Runs `use` with a permit, which it may give back early with `leave`. */
export const inTurn = <A, E, R>(
  turns: Effect.Semaphore,
  use: (leave: Effect.Effect<void>) => Effect.Effect<A, E, R>,
): Effect.Effect<A, E, R> =>
  Effect.uninterruptibleMask((restore) => {
    let isHeld = true
    const leave = Effect.suspend(() =>
      isHeld ? ((isHeld = false), Effect.asVoid(turns.release(1))) : Effect.void,
    )
    return Effect.zipRight(restore(turns.take(1)), Effect.ensuring(restore(use(leave)), leave))
  })
