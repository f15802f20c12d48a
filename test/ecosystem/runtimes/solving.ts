/** Solves one known challenge, says where, and then has nothing to do. Its Scope stays open. */
import { Solver } from "effect-tor"
import { layerSolver } from "effect-tor/node"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"

// The process must end although the thread does not, so the timer that would end it never rings.
const { setTimeout } = globalThis
globalThis.setTimeout = ((action: () => void, ms: number) =>
  setTimeout(ms >= 10_000 ? () => console.log("still alive") : action, ms)) as never

let where = "event loop"
const { Worker } = process.getBuiltinModule("node:worker_threads")
const { postMessage } = Worker.prototype
Worker.prototype.postMessage = function (message) {
  if (message) where = "thread"
  postMessage.call(this, message)
}

void Effect.runPromise(
  Effect.gen(function* () {
    const solver = Context.get(yield* Layer.buildWithScope(layerSolver, yield* Scope.make()), Solver)
    const solutions = yield* solver.solve(Buffer.from("zzz"))
    console.log(where, solutions.map((solution) => Buffer.from(solution).toString("hex")).join())
  }),
)
