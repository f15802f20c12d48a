/** The solver on Node: one worker thread, which runs only while there are puzzles. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { yieldToEventLoop } from "../../../io/EventLoop.ts"
import { inTurn, portable, type SolverService } from "../../../services/Solver.ts"
import * as Thread from "./Thread.ts"
import * as WasmSolver from "./WasmSolver.ts"

/** How long the thread outlives its last attempt, in real ms. */
export const IDLE_MS: number = 10_000

/** For want of a thread. The event loop has a turn before each attempt, or without WebAssembly each slice. */
const onEventLoop: SolverService = {
  solve: (challenge) =>
    Effect.suspend(() => {
      const solve = WasmSolver.load()
      return solve ? Effect.map(yieldToEventLoop, () => solve(challenge)) : portable.solve(challenge)
    }),
}

export const make: Effect.Effect<SolverService, never, Scope.Scope> = Effect.gen(function* () {
  let thread: Thread.Thread | undefined
  let solver: SolverService | undefined
  let idle: NodeJS.Timeout | undefined

  const stop = (): void => {
    clearTimeout(idle)
    thread?.stop()
    thread = solver = undefined
  }
  // It still serves a client that outlives this Scope, since an idle thread ends by itself.
  yield* Effect.addFinalizer(() => Effect.sync(stop))

  const start: Effect.Effect<SolverService> = Effect.try(() => (thread = Thread.start())).pipe(
    Effect.tap(({ ready }) => ready),
    Effect.orElseSucceed(() => onEventLoop),
  )

  return inTurn({
    solve: (challenge) =>
      Effect.gen(function* () {
        clearTimeout(idle)
        solver ??= yield* start
        const solutions = yield* solver.solve(challenge)
        idle = setTimeout(stop, IDLE_MS).unref()
        return solutions
      }).pipe(Effect.onError(() => Effect.sync(stop))),
  })
})
