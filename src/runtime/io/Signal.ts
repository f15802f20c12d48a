/** Lets fibers wait on state that synchronous code changes. */
import * as Effect from "effect/Effect"

export interface Signal {
  /** Has the waiters look again, once the running code is done. Cheap when there are none. */
  readonly notify: () => void
  /** Waits until `check` gives an Effect, then runs that. */
  readonly until: <A, E>(check: () => Effect.Effect<A, E> | undefined) => Effect.Effect<A, E>
}

export const make = (): Signal => {
  // Nearly every signal has one waiter. Undoing a wait on interruption costs more than the wait, so the
  // first is not undone: at worst one dead fiber stays until `notify`, and waking it does nothing.
  let first: (() => void) | undefined
  let others: Set<() => void> | undefined
  let notified = 0
  return {
    notify: () => {
      notified++
      if (!first) return
      const wakeFirst = first
      const wakeOthers = others
      first = others = undefined
      wakeFirst()
      if (wakeOthers) for (const wake of wakeOthers) wake()
    },
    until: <A, E>(check: () => Effect.Effect<A, E> | undefined) => {
      const park = (checkedAt: number): Effect.Effect<A, E> =>
        Effect.async((resume) => {
          const wake = (): void => resume(wait)
          // A fiber can be preempted between its check and this.
          if (notified !== checkedAt) return wake()
          if (!first) return void (first = wake)
          const waiting = (others ??= new Set()).add(wake)
          return Effect.sync(() => void waiting.delete(wake))
        })
      const wait: Effect.Effect<A, E> = Effect.suspend(() => check() ?? park(notified))
      return wait
    },
  }
}
