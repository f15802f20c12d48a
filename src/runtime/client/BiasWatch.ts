/** Runs each counted circuit's `PathState` machine on what the circuit reports, and sends its probe. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import type { Change } from "../../protocol/guard/PathBias.ts"
import * as PathState from "../../protocol/guard/PathState.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import * as Deadline from "../channel/Deadline.ts"
import type { ClientCircuit } from "../circuit/ClientCircuit.ts"
import * as BiasReports from "../guard/BiasReports.ts"
import type { Guards } from "../guard/Guards.ts"
import type { World } from "../services/World.ts"
import type { Status } from "./Status.ts"

/** How long a probe waits for its answer, in ms. C tor's wait is a build's longest, which is seldom more. */
const PROBE_TIMEOUT = 60_000

export interface BiasWatch {
  readonly built: () => void
  /** The build has gone on for so many ms, and is given up. */
  readonly timedOut: (waited: number) => void
  /** We have no more use for the circuit. Gives whether it is being probed, and will be closed after that. */
  readonly finish: () => boolean
  /** The circuit's `close`, after a probe if one is due. */
  readonly close: ClientCircuit["close"]
}

/** Starts to watch a circuit of one hop. `guard` is that hop's id in the sample. */
export type Watch = (circuit: ClientCircuit, guard: string) => BiasWatch

const start = (
  world: World,
  circuit: ClientCircuit,
  count: (change: Change) => void,
  run: (effect: Effect.Effect<unknown>) => unknown,
): BiasWatch => {
  const { channel } = circuit
  let state = PathState.start

  const timedOut = (waited: number): void => {
    const isLinkAlive = PathState.isLinkAlive(waited, world.now() - channel.activity.lastReceived)
    step({ _tag: "TimedOut", isLinkAlive })
  }

  const probe = (target: MessageOf<"Begin">["target"]): Effect.Effect<unknown> =>
    circuit
      .tunnel()
      .open({ _tag: "Begin", target, flags: undefined })
      .pipe(
        Effect.flatMap(({ connected }) => Effect.ignore(connected)),
        // As in C tor, a wrong answer is as good as none.
        Effect.flatMap(() => (state._tag === "Probing" ? circuit.closed : Effect.void)),
        Deadline.within(world, channel, PROBE_TIMEOUT, () => timedOut(PROBE_TIMEOUT)),
        Effect.ignore,
        Effect.ensuring(Effect.sync(() => circuit.close())),
        Effect.scoped,
        Effect.interruptible,
      )

  const step = (event: PathState.Event): void => {
    const [next, actions] = PathState.step(state, event)
    state = next
    for (const action of actions) {
      if (action._tag === "Probe") run(probe(action.target))
      else count(action)
    }
  }

  circuit.observe((report) => {
    // These two are all that a download reports.
    if (report._tag === "Cell" || (report._tag === "Message" && report.message._tag === "Data")) return
    step(report._tag === "Closed" ? { _tag: "Closed", failure: report.error } : report)
  })

  const finish = (): boolean => (step({ _tag: "Finished", rng: world.rng }), state._tag === "Probing")

  return {
    built: () => step({ _tag: "Built" }),
    timedOut,
    finish,
    close: (problem) => {
      if (problem !== undefined || !finish()) circuit.close(problem)
    },
  }
}

/** Probes end with the Scope, unanswered or not. */
export const make = (
  world: World,
  guards: Guards,
  status: Status,
): Effect.Effect<Watch, never, Scope.Scope> =>
  Effect.gen(function* () {
    const count = yield* BiasReports.make(world, guards, (it) => status.emit({ _tag: "PathBias", ...it }))
    const run = yield* FiberSet.makeRuntime<never>()
    return (circuit, id) => {
      const fingerprint = Bytes.toHex(circuit.hops[0]!.target!.rsaIdentity)
      return start(world, circuit, (change) => count({ id, fingerprint }, change), run)
    }
  })
