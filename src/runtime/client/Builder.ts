/** Builds one circuit: a guard, a link to it, and then the hops of a plan, within the learned time. */
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as BiasScope from "../../protocol/guard/BiasScope.ts"
import * as BuildTimeout from "../../protocol/path/BuildTimeout.ts"
import * as Family from "../../protocol/path/Family.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import type { HopTarget, LinkTarget } from "../../protocol/Target.ts"
import * as FirstHop from "../circuit/FirstHop.ts"
import type { Directory, View } from "../directory/Directory.ts"
import { CircuitError, DirectoryError, NoPathError, type TorError } from "../errors.ts"
import type { Guards } from "../guard/Guards.ts"
import { inTurn } from "../io/Turns.ts"
import type { Storage } from "../services/Storage.ts"
import type { World } from "../services/World.ts"
import * as BiasWatch from "./BiasWatch.ts"
import type { BridgeHops } from "./BridgeHops.ts"
import * as BuildClock from "./BuildClock.ts"
import * as BuildTimes from "./BuildTimes.ts"
import type { Built } from "./Built.ts"
import { launch, type Life } from "./Launch.ts"
import type { Links } from "./Links.ts"
import type { Settings } from "./Options.ts"
import { addHop, chosen, hopOptions, type Plan } from "./Plan.ts"
import type { CircuitRecord, Registry } from "./Registry.ts"
import type { Status } from "./Status.ts"
import * as StemRecord from "./StemRecord.ts"
import type { VanguardPaths } from "./VanguardPaths.ts"

/** Builds under way at once, as C tor's MaxClientCircuitsPending. Others wait their turn. */
const MAX_PENDING = 32

/** A pause of the event loop must not look like a slow path. */
const MIN_TIMEOUT = 250

/** A built circuit that can still be given a purpose, and the hops for it. */
export interface Growing extends Built {
  /** Its guard's id in the sample. */
  readonly guard: string
  /** It has as long for that as a whole build would. */
  readonly lengthen: (
    view: View,
    plan: Omit<Plan, "rest">,
    hops: ReadonlyArray<HopTarget>,
  ) => Effect.Effect<void, TorError>
}

export interface Builder {
  /** One attempt. */
  readonly build: (view: View, plan: Plan) => Effect.Effect<Built, TorError, Scope.Scope>
  /** One attempt at a stem. Its failure makes an event only if it `isTaken` by then. */
  readonly stem: (
    view: View,
    plan: Omit<Plan, "first">,
    isTaken: () => boolean,
  ) => Effect.Effect<Growing, TorError, Scope.Scope>
  /** Whether more builds are needed to learn the timeout. */
  readonly isLearning: (view: View) => boolean
  /** The time that a three-hop circuit has, in ms, once it has been learned. */
  readonly learnedTimeout: (view: View) => number | undefined
}

export interface Parts {
  readonly settings: Settings
  readonly links: Links
  readonly guards: Guards
  readonly bridgeHops: BridgeHops
  readonly directory: Directory
  readonly vanguards: VanguardPaths
  readonly registry: Registry
  readonly status: Status
}

/** Called with a path before its first hop is created. */
type OnChosen = (path: ReadonlyArray<HopTarget>) => void

/** A circuit of one hop, and its guard's id in the sample. */
interface Begun {
  readonly circuit: FirstHop.Created
  readonly guard?: string | undefined
}

/** A circuit with all its hops, and its watch if it counts towards path bias. */
interface Constructed extends Begun {
  readonly bias: BiasWatch.BiasWatch | undefined
  readonly duration: number
}

const asBuilt = ({ bias, circuit }: Constructed, { id }: CircuitRecord): Built => ({
  ...circuit,
  close: bias?.close ?? circuit.close,
  id,
})

const timedOut = (): CircuitError =>
  new CircuitError({ reason: "timeout", message: "Building a circuit took too long." })

export const make = (
  world: World,
  { bridgeHops, guards, links, registry, settings, status }: Parts,
): Effect.Effect<Builder, never, Storage | Scope.Scope> =>
  Effect.gen(function* () {
    const times = yield* BuildTimes.make(world)
    const biasWatches = yield* BiasWatch.make(world, guards, status)
    const fibers = yield* FiberSet.make<unknown, never>()
    const pending = yield* Effect.makeSemaphore(MAX_PENDING)

    /** The first hop, and the choice of the rest, which depends on who that turns out to be. */
    const begin = ({ netDir }: View, plan: Plan, target: LinkTarget, onChosen: OnChosen) =>
      Effect.gen(function* () {
        const channel = yield* links.pool.get(target)
        const listed = Family.listed(netDir, target)
        const first = settings.bridges.includes(target)
          ? yield* bridgeHops.hop(target, channel, netDir.params)
          : listed && Relay.isHop(listed) && listed
        if (!first)
          return yield* new DirectoryError({ message: "The guard is not in the directory.", retryable: true })
        // A bridge's identity and family may be known only now.
        const rest = plan.excluding?.(first)
          ? Either.left(new NoPathError({ message: "The bridge and the exit are related." }))
          : chosen(plan.rest(first))
        if (Either.isLeft(rest)) return Either.left(rest.left)
        onChosen([first, ...rest.right])
        links.carriesCircuits(channel)
        const options = hopOptions(settings, plan, rest.right.length === 0)
        return Either.right(yield* FirstHop.create(world, channel, netDir.params, first, options))
      })

    const throughGuard = (
      view: View,
      plan: Plan,
      onChosen: OnChosen,
    ): Effect.Effect<Begun, TorError, Scope.Scope> =>
      Effect.gen(function* () {
        const ticket = yield* FirstHop.select(guards, {
          usage: "data",
          excluding: plan.excluding,
          avoiding: links.isResting,
          isPrimaryOnly: plan.leg !== undefined,
        })
        plan.leg?.onGuard(ticket.target)
        const circuit = yield* Effect.flatten(
          FirstHop.reporting(ticket, begin(view, plan, ticket.target, onChosen)),
        )
        biasWatches.created(circuit)
        if (yield* ticket.succeeded) return { circuit, guard: ticket.id }
        circuit.close()
        return yield* throughGuard(view, plan, onChosen)
      })

    const lengthen =
      ({ bias, circuit }: Constructed, record: StemRecord.StemRecord): Growing["lengthen"] =>
      (view, plan, hops) =>
        Effect.gen(function* () {
          record.lengthening()
          if (!BiasScope.covers(view.selector, plan.drawnFor)) bias?.repurposed()
          const path = [...circuit.hops.map(({ target }) => target!), ...hops]
          record.chose(path)
          const { channel } = circuit
          const clock = BuildClock.start(
            world,
            { channel, queueing: channel.sendDelay(), took: 0 },
            path.length,
          )
          const { timeout } = BuildTimeout.limits(times.state(), view.netDir.params, path.length)
          const expiry = clock.expiry(Math.max(MIN_TIMEOUT, timeout), settings.timeouts.circuit)
          yield* Effect.raceFirst(
            Effect.forEach(hops, () => addHop(settings, circuit, plan, path, Effect.void)),
            Effect.interruptible(Effect.flatMap(expiry, timedOut)),
          )
          const failure = circuit.failure()
          if (failure) return yield* Effect.fail(failure)
          record.lengthened(clock.elapsed(), circuit.hops.at(-1)!.cipher)
        }).pipe(
          Effect.onError((cause) =>
            Effect.sync(() => record.notLengthened(Option.getOrUndefined(Cause.failureOption(cause)))),
          ),
        )

    /** Builds and measures. Past the timeout it tells `giveUp` but goes on, or slow builds would never be seen. */
    const construct = (
      view: View,
      plan: Plan,
      record: CircuitRecord,
      giveUp: Effect.Effect<unknown>,
      leave: Effect.Effect<void>,
    ) =>
      Effect.gen(function* () {
        const { params } = view.netDir
        let path: ReadonlyArray<HopTarget> = []
        const onChosen: OnChosen = (hops) => record.chose((path = hops))
        const { circuit, guard }: Begun = plan.first
          ? { circuit: yield* Effect.flatten(begin(view, plan, plan.first, onChosen)) }
          : yield* throughGuard(view, plan, onChosen)
        const clock = BuildClock.start(world, circuit, path.length)
        const limits = BuildTimeout.limits(times.state(), params, path.length)
        const learned = plan.isNamed ? Infinity : Math.max(MIN_TIMEOUT, limits.timeout)
        const timeout = Math.min(learned, settings.timeouts.circuit)
        let late = false
        const alarm = yield* Effect.gen(function* () {
          yield* clock.expiry(learned, settings.timeouts.circuit)
          late = true
          const position = circuit.hops.length
          const awaited = path[position]
          if (awaited && !clock.isHeldUp()) plan.onHop?.failed(awaited, position, path[position - 1]!)
          yield* giveUp
          // Only three hops are measured. A fourth may have been chosen by someone else, to keep us waiting.
          if (circuit.hops.length >= 3 || clock.isHeldUp()) circuit.close()
          else if (timeout === learned) yield* times.record({ _tag: "TimedOut" }, params)
        }).pipe(Effect.forkScoped)
        const isCounted = guard !== undefined && BiasScope.covers(view.selector, plan.drawnFor)
        let bias: BiasWatch.BiasWatch | undefined
        const extendAll = Effect.gen(function* () {
          for (let index = 1; index < path.length; index++) {
            if (isCounted && index >= (plan.vanguardHops ?? 0))
              bias ??= biasWatches.watch(circuit, guard, plan.leg?.set)
            yield* addHop(settings, circuit, plan, path, leave)
            if (index === 2 && !plan.isNamed && !clock.isHeldUp())
              yield* Effect.forkScoped(
                times
                  .record({ _tag: "Built", duration: clock.elapsed(), late }, params)
                  .pipe(Effect.uninterruptible),
              )
            if (late && index === 2) return
          }
        })
        const longest = Math.max(timeout, limits.close)
        // Path bias hears of it first, or it would take the end of the build for our own choice.
        const expiry = Effect.flatMap(Effect.sleep(longest), () => (bias?.timedOut(longest), timedOut()))
        yield* Effect.raceFirst(extendAll, Effect.interruptible(expiry))
        yield* Fiber.interrupt(alarm)
        bias?.built()
        return late ? yield* timedOut() : { bias, circuit, guard, duration: clock.elapsed() }
      })

    /** Keeps a circuit for as long as the Scope lasts, and gives what `result` makes of it. */
    const open = <R extends CircuitRecord, A>(
      view: View,
      plan: Plan,
      addRecord: () => R,
      result: (it: Constructed, record: R) => A,
    ): Effect.Effect<A, TorError, Scope.Scope> =>
      Effect.gen(function* () {
        let isMeasuring = false
        let bias: BiasWatch.BiasWatch | undefined
        const life = (record: R): Life<Constructed> => ({
          build: (giveUp) => {
            const late = Effect.sync(() => ((isMeasuring = true), giveUp(timedOut())))
            return inTurn(pending, (leave) => construct(view, plan, record, late, leave)).pipe(
              Effect.tap(({ circuit, duration }) =>
                Effect.acquireRelease(
                  Effect.sync(() => record.built(duration, circuit.hops.at(-1)!.cipher)),
                  () => Effect.sync(() => record.closed(circuit.failure())),
                ),
              ),
            )
          },
          onBuilt: (it) => ((bias = it.bias), it.circuit.closed),
          onFailed: record.failed,
        })
        const run = yield* FiberSet.runtime(fibers)()
        // A build that is late goes on after its caller has left, so that it can be measured. So does a probe,
        // but none is begun for a caller that is interrupted, as when the client closes.
        const { built, record } = yield* Effect.acquireRelease(
          Effect.sync(() => {
            const record = addRecord()
            const launched = launch(run, life(record))
            launched.fiber.addObserver(() => record.failed())
            return { ...launched, record }
          }),
          (it, exit) =>
            isMeasuring || (!Exit.isInterrupted(exit) && bias?.finish())
              ? Effect.void
              : Fiber.interrupt(it.fiber),
        )
        return result(yield* built, record)
      }).pipe(Effect.withSpan("tor.circuit", { captureStackTrace: false }))

    return {
      build: (view, plan) => open(view, plan, () => registry.addCircuit(plan.leg?.set), asBuilt),
      stem: (view, plan, isTaken) =>
        open(
          view,
          plan,
          () => StemRecord.make(registry.addCircuit(), isTaken),
          (it, record) => ({ ...asBuilt(it, record), guard: it.guard!, lengthen: lengthen(it, record) }),
        ),
      isLearning: ({ netDir }) => BuildTimeout.isLearning(times.state(), netDir.params),
      learnedTimeout: ({ netDir: { params } }) =>
        params.cbtdisabled || BuildTimeout.isLearning(times.state(), params)
          ? undefined
          : Math.max(MIN_TIMEOUT, BuildTimeout.limits(times.state(), params, 3).timeout),
    }
  })
