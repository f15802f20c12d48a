import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import threads from "node:worker_threads"
import { afterEach, beforeEach, describe, expect, it, vi } from "vitest"
import * as NodeSolver from "../../../../../src/runtime/node/crypto/equix/NodeSolver.ts"
import { layerServices } from "../../../../../src/runtime/node/NodeServices.ts"
import * as Solver from "../../../../../src/runtime/services/Solver.ts"
import { seedOf, solutionOf } from "../../../../support/equix.ts"
import { refused, torSolutions } from "../../../../vectors/hashx-answers.ts"

const CHALLENGE = seedOf(torSolutions[3].challenge)
const SOLUTIONS = torSolutions[3].solutions.map(solutionOf)

const { Worker } = threads
let workers: Array<{ exit: Promise<unknown> }>
/** The attempts that they have been sent. */
let sent: number
/** Changes what the next workers run. */
let rewrite: (source: string) => string

beforeEach(() => {
  workers = []
  sent = 0
  rewrite = (source) => source
  threads.Worker = class extends Worker {
    constructor(source: string | URL, options?: threads.WorkerOptions) {
      super(rewrite(String(source)), options)
      workers.push({ exit: new Promise((resolve) => this.once("exit", resolve)) })
    }
    override postMessage(message: unknown) {
      if (message) sent++
      super.postMessage(message)
    }
  }
})
afterEach(() => {
  threads.Worker = Worker
  vi.useRealTimers()
})

const withSolver = <A, E>(use: (solver: Solver.SolverService) => Effect.Effect<A, E>) =>
  Effect.runPromise(Effect.provide(Effect.flatMap(Solver.current, use), layerServices))

const solves = (solver: Solver.SolverService) =>
  Effect.map(solver.solve(CHALLENGE), (solutions) => expect(solutions).toEqual(SOLUTIONS))

/** Makes the next worker do this in place of its first attempt. */
const instead = (code: string) => {
  rewrite = (source) => {
    rewrite = (next) => next
    return source.replace("link(hashX)()", code)
  }
}

/** Gives how often the event loop turned meanwhile. */
const countingTurns = async (work: Promise<unknown>) => {
  let turns = 0
  const timer = setInterval(() => turns++, 1)
  await work.finally(() => clearInterval(timer))
  return turns
}

describe("the solver on Node", () => {
  it("starts one thread at first use, and ends it on closing", async () => {
    const closed = await withSolver((solver) =>
      Effect.gen(function* () {
        expect(workers).toHaveLength(0)
        yield* Effect.all([solves(solver), solves(solver), solves(solver)], { concurrency: 3 })
        expect(yield* solver.solve(seedOf(refused[0]))).toEqual([])
        return solver
      }),
    )
    await workers[0]!.exit
    expect(workers).toHaveLength(1)
    // As for a client that was made with `Effect.provide(TorClient.make(), layerServices)`.
    await Effect.runPromise(solves(closed))
  })

  it("ends a thread that is idle, and starts another", () =>
    withSolver((solver) =>
      Effect.gen(function* () {
        vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
        for (let i = 0; i < 3; i++) {
          vi.advanceTimersByTime(NodeSolver.IDLE_MS - 1)
          yield* solves(solver)
        }
        expect(workers).toHaveLength(1)
        vi.advanceTimersByTime(NodeSolver.IDLE_MS)
        yield* Effect.promise(() => workers[0]!.exit)
        yield* solves(solver)
        expect(workers).toHaveLength(2)
      }),
    ))

  it("takes loops of attempts in turn", async () => {
    let order = ""
    await withSolver((solver) =>
      Effect.forEach(
        "abc",
        (name) =>
          Effect.repeatN(
            Effect.map(solves(solver), () => (order += name)),
            2,
          ),
        { concurrency: 3 },
      ),
    )
    expect(order).toBe("abcabcabc")
  })

  it("is interrupted in an attempt or in the line, and serves the next", () =>
    withSolver((solver) =>
      Effect.gen(function* () {
        instead("for (;;);")
        const [stuck, queued] = [
          yield* Effect.fork(solver.solve(seedOf(0))),
          yield* Effect.fork(solver.solve(seedOf(0))),
        ]
        const next = yield* Effect.fork(solves(solver))
        yield* Effect.promise(() => vi.waitUntil(() => sent > 0, { timeout: 60_000 }))
        yield* Fiber.interrupt(queued)
        yield* Fiber.interrupt(stuck)
        yield* Fiber.join(next)
        yield* Effect.promise(() => workers[0]!.exit)
      }),
    ))

  it.each(["throw new Error('broken')", "process.exit(0)"])(
    "fails with a typed error after %s, and recovers",
    (code) =>
      withSolver((solver) =>
        Effect.gen(function* () {
          instead(code)
          expect(yield* Effect.flip(solver.solve(CHALLENGE))).toMatchObject({
            _tag: "SolverError",
            retryable: true,
          })
          yield* solves(solver)
        }),
      ),
  )

  it.each([
    ["is forbidden", () => expect.unreachable()],
    ["cannot start", () => "throw new Error('no memory')"],
  ])("solves on the event loop if a thread %s", async (_, broken) => {
    rewrite = vi.fn(broken)
    expect(await countingTurns(withSolver((solver) => Effect.repeatN(solves(solver), 5)))).toBeGreaterThan(3)
    expect(rewrite).toHaveBeenCalledOnce()
  })
})

describe("a program without a Solver", () => {
  it("solves in slices", async () => {
    expect(await countingTurns(Effect.runPromise(Effect.flatMap(Solver.current, solves)))).toBeGreaterThan(
      100,
    )
  })
})
