/** Runs the `BiasLedger` machine: it saves the path-bias counts with the guards, and reports bad ones. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as BiasLedger from "../../protocol/guard/BiasLedger.ts"
import type * as PathBias from "../../protocol/guard/PathBias.ts"
import * as Timer from "../io/Timer.ts"
import type { World } from "../services/World.ts"
import type { Guards } from "./Guards.ts"

/** `id` is the guard's in its sample. A bridge's `fingerprint` is the one that it proved. */
export interface Guard {
  readonly id: string
  readonly fingerprint: string
}

/** Counts one change. It is saved by the end of the Scope. */
export type Count = (guard: Guard, change: PathBias.Change) => void

const LIKELY_CAUSE: Record<PathBias.Level, string> = {
  notice: "That is fewer than usual, most likely because the network is overloaded.",
  warn: "The network may be overloaded, or the guard may be failing circuits to steer them to relays of its choice.",
  extreme:
    "The guard may be failing circuits to steer them to relays of its choice, or it is badly overloaded.",
}

const COUNTED: Record<PathBias.Stage, readonly [what: string, done: string]> = {
  build: ["circuits", "built"],
  use: ["circuits", "used"],
  legBuild: ["conflux legs", "built"],
  legUse: ["conflux legs", "used"],
}

const log = ({ attempts, dropped, guard, level, stage, successes }: BiasLedger.Finding) => {
  const [what, done] = COUNTED[stage]
  return (level === "notice" ? Effect.logInfo : Effect.logWarning)(
    `Only ${successes} of ${attempts} recent ${what} through the guard ${guard} could be ${done}. ` +
      `${LIKELY_CAUSE[level]} ${dropped ? "It is no longer used." : "It stays in use."}`,
  )
}

/** `onFinding` is given the guard's fingerprint. */
export const make = (
  world: World,
  guards: Guards,
  onFinding: (finding: BiasLedger.Finding) => void,
): Effect.Effect<Count, never, Scope.Scope> =>
  Effect.gen(function* () {
    const events = yield* Queue.unbounded<BiasLedger.Event>()
    const timer = Timer.make(world)
    const fingerprints = new Map<string, string>()
    let state = BiasLedger.start

    const perform = (action: BiasLedger.Action): Effect.Effect<void> => {
      switch (action._tag) {
        case "SetTimer":
          return Effect.sync(() => timer.set(action.delay))
        case "Save":
          return Effect.zipRight(guards.count(action.entries), step({ _tag: "Saved" }))
        case "Report": {
          const finding = { ...action.finding, guard: fingerprints.get(action.finding.guard)! }
          return Effect.map(log(finding), () => onFinding(finding))
        }
      }
    }

    const step = (event: BiasLedger.Event): Effect.Effect<void> =>
      Effect.suspend(() => {
        const [next, actions] = BiasLedger.step(state, event, guards.pathBias())
        state = next
        return Effect.forEach(actions, perform, { discard: true })
      })

    const flush = Queue.offer(events, { _tag: "Flush" })
    const rest = Effect.flatMap(Queue.takeAll(events), Effect.forEach(step))
    yield* Effect.addFinalizer(() => Effect.zipRight(flush, rest))
    const next = Effect.flatMap(Effect.interruptible(Queue.take(events)), step)
    yield* Effect.forkScoped(Effect.uninterruptible(Effect.forever(next)))
    yield* Effect.forkScoped(Effect.interruptible(Effect.forever(Effect.zipRight(timer.expired, flush))))

    return ({ fingerprint, id }, change) => {
      fingerprints.set(id, fingerprint)
      events.unsafeOffer({ _tag: "Changed", guard: id, change })
    }
  })
