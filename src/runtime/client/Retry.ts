/** Trying again until a deadline, so that a failure which another circuit mends is never seen. */
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { isResourceLimit } from "../../protocol/Failure.ts"
import * as Refusals from "../../protocol/guard/Refusals.ts"
import { TimeoutError, type TorError } from "../errors.ts"
import { backoff } from "../Pacing.ts"
import type { World } from "../World.ts"

/** Failures that are followed by another try at once, before waits set in. */
const QUICK_TRIES = 3
const MIN_WAIT = 50
const MAX_WAIT = 3000

/** With this many links failing in a row, the machine is offline, and more tries would only wear out the guard list. */
const MAX_LINK_FAILURES = 8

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
    let linkFailures = 0
    let refusedSince: number | undefined
    const from = (tries: number, wait: number): Effect.Effect<A, TorError, Scope.Scope> =>
      Effect.catchAll(keptOnSuccess(attempt), (error) => {
        last = error
        linkFailures = error._tag === "LinkError" ? linkFailures + 1 : 0
        refusedSince = isResourceLimit(error) ? (refusedSince ?? world.monotonic()) : undefined
        const isBanned = refusedSince !== undefined && Refusals.givesUp(world.monotonic() - refusedSince)
        if (linkFailures >= MAX_LINK_FAILURES || isBanned || !policy.again(error)) return Effect.fail(error)
        if (tries < QUICK_TRIES) return from(tries + 1, 0)
        const next = backoff(world.rng, wait, MIN_WAIT, MAX_WAIT)
        return Effect.zipRight(Effect.sleep(next), from(tries + 1, next))
      })
    return Effect.timeoutFail(from(1, 0), {
      duration: policy.timeout,
      onTimeout: () =>
        new TimeoutError({
          message: `${policy.doing} took over ${policy.timeout / 1000} s.${last ? ` ${last.message}` : ""}`,
          cause: last,
        }),
    })
  })
