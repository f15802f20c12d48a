/** Trying again until a deadline, so that a failure which another circuit mends is never seen. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import * as Retries from "../../protocol/client/Retries.ts"
import { TimeoutError, type TorError } from "../errors.ts"
import type { World } from "../services/World.ts"

/** Runs `attempt` in a Scope of its own, which outlives it only if it succeeds. */
export const keptOnSuccess = <A, E>(
  attempt: Effect.Effect<A, E, Scope.Scope>,
): Effect.Effect<A, E, Scope.Scope> =>
  Effect.flatMap(
    Effect.scopeWith((outer) => Scope.fork(outer, ExecutionStrategy.sequential)),
    (scope) =>
      Effect.onError(Scope.extend(attempt, scope), (cause) => Scope.close(scope, Exit.failCause(cause))),
  )

export interface Policy {
  /** As in "Connecting". */
  readonly doing: string
  readonly timeout: number
  /** Whether to go on after an error. */
  readonly again: (error: TorError) => boolean
}

/** Repeats an attempt. When time runs out, the error names the last failure. */
export const persist = <A>(
  world: World,
  policy: Policy,
  attempt: Effect.Effect<A, TorError, Scope.Scope>,
): Effect.Effect<A, TorError, Scope.Scope> =>
  Effect.suspend(() => {
    let last: TorError | undefined
    let state = Retries.start
    const tries: Effect.Effect<A, TorError, Scope.Scope> = Effect.catchAll(
      keptOnSuccess(attempt),
      (failure) => {
        const [next, [action]] = Retries.step(state, { failure, now: world.monotonic(), rng: world.rng })
        ;[last, state] = [failure, next]
        if (action?._tag !== "TryAgain" || !policy.again(failure)) return Effect.fail(failure)
        return action.after === 0 ? tries : Effect.zipRight(Effect.sleep(action.after), tries)
      },
    )
    return Effect.timeoutFail(tries, {
      duration: policy.timeout,
      onTimeout: () =>
        new TimeoutError({
          message: `${policy.doing} took over ${policy.timeout / 1000} s.${last ? ` ${last.message}` : ""}`,
          cause: last,
        }),
    })
  })
