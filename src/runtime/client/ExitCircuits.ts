/** The circuits to exits that a client's streams share: who may use which, building ahead, and ageing out. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import { isResourceLimit } from "../../protocol/Failure.ts"
import * as Family from "../../protocol/path/Family.ts"
import * as NetDir from "../../protocol/path/NetDir.ts"
import * as Path from "../../protocol/path/Path.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import * as Rng from "../../protocol/Rng.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import * as Params from "../../spec/document/Params.ts"
import type { View } from "../directory/Directory.ts"
import { CircuitError, ClosedError, type NoPathError, type TorError } from "../errors.ts"
import { backoff } from "../Pacing.ts"
import * as Signal from "../Signal.ts"
import { type Built, chosen, type Plan } from "./Builder.ts"
import type { Core } from "./Core.ts"

/** From its first stream, how long a circuit takes new ones: C tor's MaxCircuitDirtiness. */
const MAX_DIRTINESS = 600_000

const MAX_PREDICTED_PORTS = 8
const SPARE_PER_PORT = 2
const MAX_SPARE = 6

/** After its last stream a circuit stays a while, because relays drop what is queued when it is destroyed. */
const LINGER = 30_000

const MAX_CIRCUITS = 1024
const MAX_STREAMS_PER_CIRCUIT = 2048

const SWEEP_INTERVAL = 10_000

/** Spare circuits wait this long, so that they don't compete with the request that has just come. */
const SPARE_DELAY = 500

/** While no guard makes circuits, spares and probes are tried ever more rarely, up to this. */
const MAX_SPARE_WAIT = 300_000

/** What a stream needs of its circuit. */
export interface Need extends Path.Demand {
  readonly isolation: string | undefined
  /** Exits that have failed this request. */
  readonly otherThan: ReadonlyArray<LinkTarget>
}

/** The use of a circuit, for as long as the Scope lasts. */
export interface Lease {
  readonly circuit: Built
  readonly exit: Relay.Hop
  /** Gives the circuit no further streams. */
  readonly retire: () => void
}

export interface ExitCircuits {
  /** A circuit that stands, is being built, or is built now. It is one attempt. */
  readonly lease: (view: View, need: Need) => Effect.Effect<Lease, TorError, Scope.Scope>
  /** Retires the circuits that have been used with the keys that match. */
  readonly retire: (matches: (isolation: string | undefined) => boolean) => void
}

interface Entry {
  readonly exit: Relay.Hop
  readonly demand: Path.Demand
  readonly built: Deferred.Deferred<Built, TorError>
  circuit: Built | undefined
  /** Set by the first request. From then on the circuit is that key's alone. */
  owner: { readonly isolation: string | undefined } | undefined
  /** When it stops taking streams. */
  until: number
  leases: number
  /** When it is closed, once it takes no streams and has none. */
  keptUntil: number
}

/** The plan of a path to an exit. */
export const planFor = ({ world }: Core, { selector }: View, exit: Relay.Hop, demand: Path.Demand): Plan => ({
  excluding: Path.excludedGuards(selector, exit, demand),
  rest: (first) =>
    Either.map(Path.middles(selector, world.rng, { ...demand, first, last: exit }), (middles) => [
      ...middles,
      exit,
    ]),
  forStreams: true,
})

export const make = (core: Core): Effect.Effect<ExitCircuits, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { builder, directory, links, settings, world } = core
    const run = yield* FiberSet.makeRuntime<never>()
    const fiberId = yield* Effect.fiberId
    const entries = new Set<Entry>()
    const claimed = Signal.make()
    /** Until when an unused circuit is kept, and a port is expected again (path-spec §2.1.1, padding-spec §2.6). */
    const prediction = (): number => {
      const { nf_conntimeout_clients } = directory.current()?.netDir.params ?? Params.defaults
      const least = nf_conntimeout_clients * (settings.padding === "reduced" ? 500 : 1000)
      return world.now() + Rng.between(world.rng, least, 2 * least)
    }
    /** Ports, oldest first, with until when each is expected. Most of the web is on 443. */
    const predicted = new Map([[443, prediction()]])
    let claims = 0
    let probedAt = -Infinity
    /** The wait after a build that no guard served, and when it ends. */
    let rest = { wait: 0, until: 0 }

    const noteFailure = (error: TorError): void => {
      if (world.monotonic() < rest.until || (error._tag !== "LinkError" && !isResourceLimit(error))) return
      const wait = backoff(world.rng, rest.wait, SWEEP_INTERVAL, MAX_SPARE_WAIT)
      rest = { wait, until: world.monotonic() + wait }
    }

    const launch = (
      view: View,
      demand: Path.Demand,
      otherThan: Need["otherThan"] = [],
    ): Either.Either<Entry, NoPathError> =>
      Either.map(
        chosen(Path.exit(view.selector, world.rng, { ...demand, otherThan, bridges: settings.bridges })),
        (exit) => {
          const built = Deferred.unsafeMake<Built, TorError>(fiberId)
          const entry: Entry = {
            exit,
            demand,
            built,
            circuit: undefined,
            owner: undefined,
            until: prediction(),
            leases: 0,
            keptUntil: 0,
          }
          entries.add(entry)
          const life = Effect.gen(function* () {
            const outcome = yield* builder.build(view, planFor(core, view, exit, demand)).pipe(
              Effect.tap(() => void (rest = { wait: 0, until: 0 })),
              Effect.tapError((error) => Effect.sync(() => noteFailure(error))),
              Effect.exit,
            )
            if (outcome._tag === "Success") entry.circuit = outcome.value
            else entries.delete(entry)
            yield* Deferred.done(built, outcome)
            if (entry.circuit) yield* entry.circuit.closed
          })
          run(Effect.interruptible(Effect.scoped(life))).addObserver(() => {
            entries.delete(entry)
            Deferred.unsafeDone(
              built,
              Effect.failSync(() => new ClosedError({ message: "The client is closed." })),
            )
          })
          return entry
        },
      )

    const isOpen = (entry: Entry): boolean => world.now() < entry.until && !entry.circuit?.failure()

    const serves = ({ netDir, selector }: View, entry: Entry, demand: Path.Demand): boolean => {
      // Until it is built only the exit is known, so whether the rest will be Stable is told by what it is for.
      const isLong = ({ port = 0 }: Path.Demand): boolean => settings.rules.longLivedPorts.includes(port)
      if (!entry.circuit && isLong(demand) && !isLong(entry.demand)) return false
      const hops =
        entry.circuit?.hops
          .flatMap(({ target }) => (target && Relay.isRelay(target) ? [target] : []))
          .slice(0, -1) ?? []
      // The exit as it is listed now: it may have become a BadExit.
      const exit = NetDir.byFingerprint(netDir, entry.exit.fingerprint)
      return exit !== undefined && Path.serves(selector, [...hops, exit], demand)
    }

    const find = (view: View, need: Need): Entry | undefined => {
      const fitting = [...entries].filter(
        (entry) =>
          (!entry.owner || entry.owner.isolation === need.isolation) &&
          isOpen(entry) &&
          !entry.circuit?.channel.isSilent() &&
          entry.leases < MAX_STREAMS_PER_CIRCUIT &&
          !need.otherThan.some((other) => Family.same(entry.exit, other)) &&
          serves(view, entry, need),
      )
      return fitting.find((entry) => entry.owner) ?? fitting.find((entry) => entry.circuit) ?? fitting[0]
    }

    const discard = (entry: Entry): void => {
      entries.delete(entry)
      entry.circuit?.close()
    }

    const claim = (view: View, need: Need): Either.Either<Entry, TorError> => {
      const found = find(view, need)
      if (!found && entries.size >= MAX_CIRCUITS) {
        const idle = [...entries].find((entry) => entry.circuit && entry.leases === 0)
        if (!idle)
          return Either.left(
            new CircuitError({ reason: "limit", message: `All ${MAX_CIRCUITS} circuits are in use.` }),
          )
        discard(idle)
      }
      const { family, port } = need
      return Either.map(
        found ? Either.right(found) : launch(view, { port, family, hops: settings.hops }, need.otherThan),
        (entry) => {
          if (port !== undefined && family === "ipv4") {
            predicted.delete(port)
            predicted.set(port, prediction())
          }
          if (!entry.owner) {
            entry.owner = { isolation: need.isolation }
            entry.until = world.now() + MAX_DIRTINESS
            claims++
            claimed.notify()
          }
          entry.leases++
          return entry
        },
      )
    }

    const release = (entry: Entry): Effect.Effect<void> =>
      Effect.sync(() => {
        entry.leases--
        entry.keptUntil = world.now() + LINGER
      })

    const buildSpares = (view: View): void => {
      const spare = (): Array<Entry> => [...entries].filter((entry) => !entry.owner && isOpen(entry))
      for (const port of [...predicted.keys()].reverse()) {
        const demand = { port, hops: settings.hops }
        const wanted = SPARE_PER_PORT - spare().filter((entry) => serves(view, entry, demand)).length
        for (let i = 0; i < wanted && spare().length < MAX_SPARE; i++) launch(view, demand)
      }
      // path-spec §2.4.5: circuits that serve only to be timed.
      const { cbtlearntimeout, cbtmaxopencircs, cbttestfreq } = view.netDir.params
      const isDue = world.monotonic() - probedAt >= 1000 * cbttestfreq
      if (!isDue || predicted.size === 0 || !builder.isLearning(view) || entries.size >= cbtmaxopencircs)
        return
      probedAt = world.monotonic()
      Either.map(launch(view, { hops: settings.hops }), (probe) => {
        probe.until = 0
        probe.keptUntil = world.now() + 1000 * cbtlearntimeout
      })
    }

    const sweep = (): void => {
      const now = world.now()
      for (const [port, until] of predicted)
        if (now >= until || predicted.size > MAX_PREDICTED_PORTS) predicted.delete(port)
      for (const entry of entries) {
        if (entry.circuit && !isOpen(entry) && entry.leases === 0 && now >= entry.keptUntil) discard(entry)
      }
      const view = directory.current()
      // During a pause of our line, each would only mark one more guard as down.
      if (view && settings.prebuild && !links.isPaused() && world.monotonic() >= rest.until) buildSpares(view)
    }

    const upkeep = Effect.gen(function* () {
      yield* directory.after(undefined)
      for (;;) {
        yield* Effect.sleep(SPARE_DELAY)
        const seen = claims
        sweep()
        const nextClaim = claimed.until(() => (claims > seen ? Effect.void : undefined))
        // With nothing to tend, only a request can give us something to do.
        yield* entries.size + predicted.size > 0 ? Effect.timeoutOption(nextClaim, SWEEP_INTERVAL) : nextClaim
      }
    })
    yield* Effect.forkScoped(Effect.interruptible(upkeep))

    return {
      lease: (view, need) =>
        Effect.flatMap(
          Effect.acquireRelease(
            Effect.suspend(() => claim(view, need)),
            release,
          ),
          (entry) =>
            Effect.map(Deferred.await(entry.built), (circuit) => ({
              circuit,
              exit: entry.exit,
              retire: () => void (entry.until = 0),
            })),
        ),
      retire: (matches) => {
        for (const entry of entries) if (entry.owner && matches(entry.owner.isolation)) entry.until = 0
      },
    }
  })
