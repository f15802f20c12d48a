/** Where the work of an onion service's puzzle is done. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Wagner from "../../protocol/equix/Wagner.ts"
import { TaggedError } from "../../spec/TaggedError.ts"
import type { ErrorFields, ErrorOrigin } from "../errors.ts"
import { yieldToEventLoop } from "../io/EventLoop.ts"

/** The solver broke down. A client reports it as an `OnionError`. */
export class SolverError
  extends TaggedError("SolverError")<{ readonly message: string; readonly cause?: unknown }>
  implements ErrorFields
{
  readonly origin: ErrorOrigin = "local"
  readonly retryable: boolean = true
}

/** A solver of Equi-X. */
export interface SolverService {
  /** One attempt, which can be interrupted. It gives the challenge's solutions of 16 bytes: about two, often none. */
  readonly solve: (challenge: Uint8Array) => Effect.Effect<ReadonlyArray<Uint8Array>, SolverError>
}

/** Solves proof-of-work puzzles. A client without this service solves them on the event loop, and slowly. */
export class Solver extends Context.Tag("effect-tor/Solver")<Solver, SolverService>() {}

/** The plain solver, in slices. */
export const portable: SolverService = {
  solve: (challenge) =>
    Effect.gen(function* () {
      const slices = Wagner.solveInSlices(challenge)
      for (;;) {
        const slice = slices.next()
        if (slice.done) return slice.value
        yield* yieldToEventLoop
      }
    }),
}

/** Makes one attempt at a time, in the order of the calls. With a semaphore, a loop of attempts would keep its turn. */
export const inTurn = (solver: SolverService): SolverService => {
  const line: Array<Effect.Latch> = []
  return {
    solve: (challenge) =>
      Effect.acquireUseRelease(
        Effect.sync(() => {
          line.push(Effect.unsafeMakeLatch(line.length === 0))
          return line.at(-1)!
        }),
        (turn) => turn.whenOpen(solver.solve(challenge)),
        (turn) =>
          Effect.suspend(() => {
            line.splice(line.indexOf(turn), 1)
            return line[0]?.open ?? Effect.void
          }),
      ),
  }
}

/** This fiber's solver, or else the portable one. */
export const current: Effect.Effect<SolverService> = Effect.map(
  Effect.serviceOption(Solver),
  Option.getOrElse(() => inTurn(portable)),
)
