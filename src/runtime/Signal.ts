/** Lets fibers wait on state that synchronous code changes. */
import * as Effect from "effect/Effect"

export interface Signal {
  /** Has the waiters look again, once the running code is done. Cheap when there are none. */
  readonly notify: () => void
  /** Waits until `check` gives an Effect, then runs that. */
  readonly until: <A, E>(check: () => Effect.Effect<A, E> | undefined) => Effect.Effect<A, E>
}

export const make = (): Signal => {
  // A latch is opened once and never closed again: a fiber that is preempted between its check and
  // its wait still finds it open, whatever other waiters have done meanwhile.
  let latch: Effect.Latch | undefined
  return {
    notify: () => {
      latch?.unsafeOpen()
      latch = undefined
    },
    until: <A, E>(check: () => Effect.Effect<A, E> | undefined) => {
      const wait: Effect.Effect<A, E> = Effect.suspend(
        () => check() ?? Effect.flatMap((latch ??= Effect.unsafeMakeLatch()).await, () => wait),
      )
      return wait
    },
  }
}
