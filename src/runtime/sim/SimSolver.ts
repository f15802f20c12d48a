/** A simulated machine's solver. Its solutions are real, and its time is virtual. */
import * as Effect from "effect/Effect"
import { inTurn, type SolverService } from "../services/Solver.ts"

/** What one attempt takes, about as on Node. */
export const ATTEMPT_MS: number = 25

export type Solve = (challenge: Uint8Array) => ReadonlyArray<Uint8Array>

export const make = (solve: Solve): SolverService =>
  inTurn({ solve: (challenge) => Effect.map(Effect.sleep(ATTEMPT_MS), () => solve(challenge)) })
