/** Runs each counted circuit's `PathState` machine on what the circuit reports, and sends its probe. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as PathBias from "../../protocol/guard/PathBias.ts"
import * as PathState from "../../protocol/guard/PathState.ts"
import * as Silence from "../../protocol/guard/Silence.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Channel } from "../channel/Channel.ts"
import * as Deadline from "../channel/Deadline.ts"
import type { ClientCircuit, Report } from "../circuit/ClientCircuit.ts"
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
  /** It is to be extended to a hop that someone else chose, and counts no further. */
  readonly repurposed: () => void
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
  /** Starts to watch a circuit of one hop. `guard` is that hop's id in the sample, and `set` is a conflux leg's. */
  readonly watch: (circuit: ClientCircuit, guard: string, set: number | undefined) => BiasWatch
}

interface Watched {
  readonly circuit: ClientCircuit
  readonly guard: BiasReports.Guard
  readonly set: number | undefined
  state: PathState.State
  /** When the last EXTEND2 was sent, or the probe began. */
  askedAt: number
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
    let legs: ReadonlyArray<Watched> = []

    const created: BiasWatches["created"] = ({ channel, took }) => {
      const now = world.monotonic()
      roundTrips.set(
        channel,
        Silence.noted(roundTrips.get(channel) ?? [], { sentAt: now - took, answeredAt: now }),
      )
    }

    /** The circuits that carry this one's streams. */
    const withItsSet = (it: Watched): ReadonlyArray<Watched> =>
      it.set === undefined ? [it] : legs.filter(({ set }) => set === it.set)

    /** Gives the probe that is due, if any. */
    const step = (it: Watched, event: PathState.Event): PathState.Probe | undefined => {
      const [next, actions] = PathState.step(it.state, event)
      it.state = next
      for (const action of actions) {
        if (action._tag === "Close") it.circuit.close()
        else if (action._tag !== "Probe")
          count(it.guard, it.set === undefined ? action : PathBias.ofLeg(action))
      }
      return actions.find((action) => action._tag === "Probe")
    }

    /** On a set, any leg's link may have caused the silence. */
    const timedOut = (silent: ReadonlyArray<Watched>, limit: number): void => {
      const counts = silent.every(({ askedAt, circuit: { channel }, set }) => {
        const wait = {
          limit,
          askedAt,
          now: world.monotonic(),
          quietFor: world.now() - channel.activity.lastReceived,
          takesCircuits: channel.takesCircuits(),
          roundTrips: roundTrips.get(channel) ?? [],
        }
        return Silence.counts(wait, set === undefined && guards.pathBias().parameters.dropsGuards)
      })
      for (const it of silent) step(it, { _tag: "TimedOut", counts })
    }

    const probe = (on: Watched, probed: ReadonlyArray<Watched>, { target }: PathState.Probe) =>
      Effect.gen(function* () {
        for (const it of probed) it.askedAt = world.monotonic()
        if (target) {
          const { connected } = yield* on.circuit.tunnel().open({ _tag: "Begin", target, flags: undefined })
          yield* Effect.ignore(connected)
        }
        // As in C tor, a wrong answer is as good as none.
        if (PathState.isProbed(on.state)) yield* on.circuit.closed
      }).pipe(
        Deadline.within(world, on.circuit.channel, PROBE_TIMEOUT, () => timedOut(probed, PROBE_TIMEOUT)),
        Effect.ignore,
        Effect.ensuring(Effect.sync(() => probed.forEach(({ circuit }) => circuit.close()))),
        Effect.scoped,
        Effect.interruptible,
      )

    const finish = (it: Watched): boolean => {
      // One BEGIN probes a whole set, so its legs must draw the same address.
      let drawn: Uint8Array | undefined
      const finished = { _tag: "Finished", rng: (length: number) => (drawn ??= world.rng(length)) } as const
      const due = step(it, finished)
      if (due) {
        const others = due.target ? withItsSet(it).filter((other) => step(other, finished)) : []
        run(probe(it, [it, ...others], due))
      }
      return PathState.isProbed(it.state)
    }

    const hear = (it: Watched, report: Report): void => {
      switch (report._tag) {
        case "Message": {
          const event = { ...report, isLastHop: report.hop === it.circuit.hops.length - 1 }
          return ("streamId" in report.message ? withItsSet(it) : [it]).forEach((one) => step(one, event))
        }
        case "HopAdded":
          it.askedAt = world.monotonic()
          return void step(it, report)
        case "Closed":
          legs = legs.filter(({ circuit }) => !circuit.failure())
          return void step(it, { _tag: "Closed", failure: report.error })
      }
    }

    const watch: BiasWatches["watch"] = (circuit, id, set) => {
      const guard = { id, fingerprint: Bytes.toHex(circuit.hops[0]!.target!.rsaIdentity) }
      const it: Watched = { circuit, guard, set, state: PathState.start, askedAt: world.monotonic() }
      if (set !== undefined) legs = [...legs, it]
      circuit.observe((report) => hear(it, report))
      return {
        built: () => void step(it, { _tag: "Built" }),
        repurposed: () => void step(it, { _tag: "Repurposed" }),
        timedOut: (limit) => timedOut([it], limit),
        finish: () => finish(it),
        close: (problem) => {
          if (problem !== undefined || !finish(it)) circuit.close(problem)
        },
      }
    }

    return { created, watch }
  })
