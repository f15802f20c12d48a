/** A worker thread that runs the solver's WebAssembly. */
import * as Effect from "effect/Effect"
import * as HashX from "../../../../protocol/equix/HashX.ts"
import { solutionsOf } from "../../../../protocol/equix/Wagner.ts"
import { SolverError, type SolverService } from "../../../services/Solver.ts"
import { PAGES, readRoots, ROOTS_LENGTH } from "./Tables.ts"
import * as WasmHashX from "./WasmHashX.ts"
import * as WasmWagner from "./WasmWagner.ts"

/**
 * All that the worker runs: what `WasmSolver` does with the modules. It is text, and is sent its modules, so that
 * it needs no file that a bundler could lose.
 */
const SOURCE = `
  const { parentPort, workerData } = process.getBuiltinModule("node:worker_threads")
  const memory = new WebAssembly.Memory({ initial: workerData.pages })
  const link = (bytes) => new WebAssembly.Instance(new WebAssembly.Module(bytes), { shared: { memory } }).exports.run
  const search = link(workerData.wagner)
  parentPort.on("message", (hashX) => {
    if (hashX) {
      link(hashX)()
      search()
    }
    parentPort.postMessage(memory.buffer.slice(0, workerData.rootsLength))
  })
`

/** It takes one attempt at a time. After one that fails or is interrupted, it can only be stopped. */
export interface Thread extends SolverService {
  /** Waits until it can take an attempt. */
  readonly ready: Effect.Effect<void, SolverError>
  readonly stop: () => void
}

/** Throws where workers or WebAssembly are missing or forbidden. */
export const start = (): Thread => {
  const { Worker } = process.getBuiltinModule("node:worker_threads")
  const workerData = { pages: PAGES, rootsLength: ROOTS_LENGTH, wagner: WasmWagner.compile() }
  // Without the process's flags and NODE_OPTIONS, which would run its loaders and preloads again.
  const worker = new Worker(SOURCE, { eval: true, execArgv: [], env: {}, workerData })

  let waiting: ((answer: Effect.Effect<unknown, SolverError>) => void) | undefined
  let ended: Effect.Effect<never, SolverError> | undefined
  const end = (cause: unknown): void => {
    ended ??= Effect.fail(new SolverError({ message: "The thread that solves puzzles has ended.", cause }))
    waiting?.(ended)
  }
  worker.on("error", end).on("exit", end)
  worker.on("message", (message) => waiting?.(Effect.succeed(message)))

  /** Only this wait keeps the process alive. */
  const answerTo = (module: Uint8Array | null): Effect.Effect<unknown, SolverError> =>
    Effect.async((resume) => {
      if (ended) return resume(ended)
      waiting = (answer) => {
        waiting = undefined
        worker.unref()
        resume(answer)
      }
      worker.ref()
      worker.postMessage(module)
    })

  return {
    ready: Effect.asVoid(answerTo(null)),
    solve: (challenge) =>
      Effect.gen(function* () {
        const hashX = HashX.make(challenge)
        if (!hashX) return []
        return solutionsOf(readRoots((yield* answerTo(WasmHashX.compile(hashX))) as ArrayBuffer))
      }),
    stop: () => {
      end(undefined)
      void worker.terminate()
    },
  }
}
