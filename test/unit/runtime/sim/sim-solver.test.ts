import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import { layerSimulation, Simulation } from "../../../../src/runtime/node/sim/Simulation.ts"
import * as Solver from "../../../../src/runtime/services/Solver.ts"
import { ATTEMPT_MS } from "../../../../src/runtime/sim/SimSolver.ts"
import { seedOf, solutionOf } from "../../../support/equix.ts"
import { torSolutions } from "../../../vectors/hashx-answers.ts"

it("solves for real in virtual time, one attempt at a time on each machine", () =>
  Effect.gen(function* () {
    const { challenge, solutions } = torSolutions[3]
    const sim = yield* Simulation
    const [one, other, start] = [sim.addMachine(), sim.addMachine(), sim.now()]
    const attempt = Effect.gen(function* () {
      expect(yield* (yield* Solver.current).solve(seedOf(challenge))).toEqual(solutions.map(solutionOf))
      return (sim.now() - start) / ATTEMPT_MS
    })
    const attempts = [one, one, other].map((machine) => Effect.provide(attempt, sim.services(machine)))
    expect(yield* Effect.all(attempts, { concurrency: 3 })).toEqual([1, 2, 1])
  }).pipe(Effect.provide(layerSimulation({ relays: 3 })), Effect.runPromise))
