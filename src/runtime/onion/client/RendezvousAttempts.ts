/**
 * A client's overlapping attempts at a rendezvous with one service. C tor closes its rendezvous circuit when
 * it tries again, and so misses a service that is slow. Here the circuit stays open, and the first one that
 * the service comes to is used.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import type * as Scope from "effect/Scope"
import type * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import * as Rendezvous from "../../../protocol/onion/Rendezvous.ts"
import type { Built } from "../../client/Built.ts"
import * as RendezvousAttempt from "./RendezvousAttempt.ts"

export interface RendezvousAttempts {
  /**
   * Starts an attempt, which lasts at most as long as the calling fiber. Returns only if it fails or is
   * overdue.
   */
  readonly attempt: (
    descriptor: Descriptors.Opened,
    point: Descriptors.IntroductionPoint,
  ) => Effect.Effect<RendezvousAttempt.Failed, never, Scope.Scope>
  /** The first circuit that the service comes to. */
  readonly first: Effect.Effect<Built>
  /** Waits until the overdue attempts have failed too. */
  readonly allFailed: Effect.Effect<void>
}

export const make = (visit: RendezvousAttempt.Visit): RendezvousAttempts => {
  const { core, pow, view } = visit
  const first = Deferred.unsafeMake<Built>(FiberId.none)
  const overdue: Array<Fiber.Fiber<RendezvousAttempt.Failed>> = []

  const arrived = (circuit: Built): Effect.Effect<never> =>
    Deferred.succeed(first, circuit).pipe(
      Effect.map((isFirst) => (isFirst ? pow.answered() : circuit.close())),
      Effect.zipRight(Effect.never),
    )

  return {
    attempt: (descriptor, point) =>
      Effect.gen(function* () {
        const introduced = yield* Effect.makeLatch()
        const running = yield* RendezvousAttempt.run(visit, descriptor, point, introduced.open).pipe(
          Effect.flatMap(arrived),
          Effect.merge,
          Effect.fork,
        )
        const patience = Rendezvous.patience(core.builder.learnedTimeout(view), overdue.length)
        const runsOut = introduced.await.pipe(
          Effect.zipRight(Effect.sleep(patience)),
          Effect.map(() => {
            overdue.push(running)
            pow.unanswered()
            return RendezvousAttempt.overdue(descriptor)
          }),
        )
        return yield* Effect.raceFirst(Fiber.join(running), runsOut)
      }),
    first: Deferred.await(first),
    allFailed: Effect.suspend(() => Effect.asVoid(Fiber.joinAll(overdue))),
  }
}
