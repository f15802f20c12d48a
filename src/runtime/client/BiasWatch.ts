/** Runs each counted circuit's `PathState` machine on what the circuit reports, and sends its probe. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as PathState from "../../protocol/guard/PathState.ts"
import * as Silence from "../../protocol/guard/Silence.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import type { Channel } from "../channel/Channel.ts"
import * as Deadline from "../channel/Deadline.ts"
import type { ClientCircuit } from "../circuit/ClientCircuit.ts"
import type { Created } from "../circuit/FirstHop.ts"
import * as BiasReports from "../guard/BiasReports.ts"
import type { Guards } from "../guard/Guards.ts"
import type { World } from "../services/World.ts"
import type { Status } from "./Status.ts"

/** How long a probe waits for its answer, in ms. C tor's wait is a build's longest, which is seldom more. */
const PROBE_TIMEOUT = 60_000

/** What the builder tells of one circuit. */
export interface BiasWatch {
  readonly built: () => void
  /** The build has had its `limit` in ms, and is given up. */
  readonly timedOut: (limit: number) => void
  /** We have no more use for the circuit. Gives whether it is being probed, and will be closed after that. */
  readonly finish: () => boolean
  /** The circuit's `close`, after a probe if one is due. */
  readonly close: ClientCircuit["close"]
}

export interface BiasWatches {
  /** A first hop has just been created, for a circuit that counts or not. */
  readonly created: (circuit: Created) => void
  /** Starts to watch a circuit of one hop. `guard` is that hop's id in the sample. */
  readonly watch: (circuit: ClientCircuit, guard: string) => BiasWatch
}

/** Probes end with the Scope, answered or not. */
export const make = (
  world: World,
  guards: Guards,
  status: Status,
): Effect.Effect<BiasWatches, never, Scope.Scope> =>
  Effect.gen(function* () {
    const count = yield* BiasReports.make(world, guards, (it) => status.emit({ _tag: "PathBias", ...it }))
    const run = yield* FiberSet.makeRuntime<never>()
    const roundTrips = new WeakMap<Channel, ReadonlyArray<Silence.RoundTrip>>()

    const created: BiasWatches["created"] = ({ channel, took }) => {
      const now = world.monotonic()
      roundTrips.set(
        channel,
        Silence.noted(roundTrips.get(channel) ?? [], { sentAt: now - took, answeredAt: now }),
      )
    }

    const watch: BiasWatches["watch"] = (circuit, id) => {
      const { channel } = circuit
      const guard = { id, fingerprint: Bytes.toHex(circuit.hops[0]!.target!.rsaIdentity) }
      let state = PathState.start
      /** When the last EXTEND2 or the probe was sent. */
      let askedAt = world.monotonic()

      const timedOut = (limit: number): void => {
        const wait = {
          limit,
          askedAt,
          now: world.monotonic(),
          quietFor: world.now() - channel.activity.lastReceived,
          takesCircuits: channel.takesCircuits(),
          roundTrips: roundTrips.get(channel) ?? [],
        }
        step({ _tag: "TimedOut", counts: Silence.counts(wait, guards.pathBias().parameters.dropsGuards) })
      }

      const probe = (target: MessageOf<"Begin">["target"]): Effect.Effect<unknown> =>
        Effect.gen(function* () {
          askedAt = world.monotonic()
          const { connected } = yield* circuit.tunnel().open({ _tag: "Begin", target, flags: undefined })
          yield* Effect.ignore(connected)
          // As in C tor, a wrong answer is as good as none.
          if (state._tag === "Probing") yield* circuit.closed
        }).pipe(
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
          else count(guard, action)
        }
      }

      circuit.observe((report) => {
        // Nearly all that a download reports ends here.
        if (report._tag === "Cell" || (report._tag === "Message" && report.message._tag === "Data")) return
        if (report._tag === "HopAdded") askedAt = world.monotonic()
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

    return { created, watch }
  })
