/** A client's work on one service's puzzle (proposal 327 §3.2, §4.1). */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as ClientEffort from "../../../protocol/onion/pow/ClientEffort.ts"
import * as V1 from "../../../protocol/onion/pow/V1.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import type { PowSolution } from "../../../spec/onion/Messages.ts"
import type { Core } from "../../client/Core.ts"
import { OnionError } from "../../errors.ts"
import type { SolverError, SolverService } from "../../services/Solver.ts"

const REPORT_INTERVAL = 1000

/** The part of a descriptor that sets the puzzle. */
export interface Offer {
  readonly blindedKey: Uint8Array
  readonly powParams?: V1.PowParams | undefined
}

export interface PowClient {
  /**
   * Solves the descriptor's puzzle, if any is due, while `prepare` builds the circuits for an introduction.
   * No solution is given twice. Interrupting this stops the work.
   */
  readonly alongside: <A, E, R>(
    descriptor: Offer,
    prepare: Effect.Effect<A, E, R>,
  ) => Effect.Effect<readonly [A, PowSolution | undefined], E, R>
  /** A new search for a circuit begins. */
  readonly begin: () => void
  /** The service has not come for an introduction, so the next is paid more for. */
  readonly unanswered: () => void
  /** The service has come. */
  readonly answered: () => void
  /** What to tell a request whose time has run out, if all that it lacked was a solution. */
  readonly unsolved: () => OnionError | undefined
}

export const make = (
  { settings, status, world }: Pick<Core, "settings" | "status" | "world">,
  solver: SolverService,
  hostname: string,
): PowClient => {
  const { monotonic, rng } = world
  const destination = settings.logDestinations ? hostname : undefined
  let unanswered = ClientEffort.none
  /** A solution that has not been sent. It outlasts circuits that fail. */
  let spare: { readonly puzzle: V1.Puzzle; readonly solution: PowSolution } | undefined
  /** The effort that built circuits are waiting for, or were when the last try was given up. */
  let awaited: number | undefined

  const solve = (puzzle: V1.Puzzle, effort: number): Effect.Effect<PowSolution, SolverError> =>
    Effect.suspend(() => {
      const [start, expectedAttempts] = [monotonic(), ClientEffort.expectedAttempts(effort)]
      let [attempts, reportedAt] = [0, start]
      const report = (state: "solving" | "solved" | "abandoned"): void => {
        const duration = Math.round((reportedAt = monotonic()) - start)
        status.emit({ _tag: "ProofOfWork", state, effort, attempts, expectedAttempts, duration, destination })
      }
      return Effect.gen(function* () {
        report("solving")
        for (let nonce = rng(V1.NONCE_LENGTH); ; nonce = V1.nextNonce(nonce)) {
          const solutions = yield* solver.solve(V1.challenge(puzzle, nonce, effort))
          attempts++
          const solution = V1.choose(puzzle, nonce, effort, solutions)
          if (solution) return solution
          if (monotonic() - reportedAt >= REPORT_INTERVAL) report("solving")
        }
      }).pipe(
        Effect.onExit((exit) => Effect.sync(() => report(Exit.isSuccess(exit) ? "solved" : "abandoned"))),
      )
    })

  const takeSpare = ({ blindedKey, seed }: V1.Puzzle, effort: number): PowSolution | undefined => {
    const held = spare
    spare = undefined
    const fits =
      held && Bytes.equal(held.puzzle.blindedKey, blindedKey) && Bytes.equal(held.puzzle.seed, seed)
    return fits && held.solution.effort >= effort ? held.solution : undefined
  }

  const alongside: PowClient["alongside"] = ({ blindedKey, powParams }, prepare) =>
    Effect.suspend(() => {
      awaited = undefined
      const effort =
        powParams && ClientEffort.next(powParams.suggestedEffort, settings.powEffort, unanswered, monotonic())
      if (!powParams || !effort) return Effect.zip(prepare, Effect.succeed(undefined))
      const puzzle = { blindedKey, seed: powParams.seed }
      let solution = takeSpare(puzzle, effort)
      const solved = (solution ? Effect.succeed(solution) : solve(puzzle, effort)).pipe(
        Effect.map((found) => (solution = found)),
        // A service takes an introduction without a solution too, only last.
        Effect.catchAll(({ message }) =>
          Effect.as(Effect.logWarning(`An introduction goes without proof of work. ${message}`), undefined),
        ),
      )
      const prepared = Effect.tap(prepare, () => void (awaited = effort))
      return Effect.zip(prepared, solved, { concurrent: true }).pipe(
        Effect.tap(() => void (awaited = undefined)),
        Effect.onError(() => Effect.sync(() => void (spare = solution && { puzzle, solution }))),
      )
    })

  return {
    alongside,
    begin: () => void (awaited = undefined),
    unanswered: () => void (unanswered = ClientEffort.missed(unanswered, monotonic())),
    answered: () => {
      unanswered = ClientEffort.none
      awaited = undefined
    },
    unsolved: () =>
      awaited === undefined
        ? undefined
        : new OnionError({
            reason: "introductionTimeout",
            message: `The onion service's proof of work, at effort ${awaited}, was not solved in time. A longer timeouts.connect may help.`,
          }),
  }
}
