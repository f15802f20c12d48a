/** Runs the `Stems` machine: it builds onion circuits ahead, and hands them to those who need one. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import * as Scope from "effect/Scope"
import * as Stems from "../../protocol/client/Stems.ts"
import * as PathBias from "../../protocol/guard/PathBias.ts"
import type { Side } from "../../protocol/path/Vanguards.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import type { View } from "../directory/Directory.ts"
import type { TorError } from "../errors.ts"
import * as Timer from "../io/Timer.ts"
import type { World } from "../services/World.ts"
import type { Builder, Growing, Parts } from "./Builder.ts"
import type { Plan } from "./Plan.ts"
import { clientClosed } from "./Launch.ts"

export interface StemPool {
  /**
   * Takes a stem whose hops suit, if there is one, for as long as the Scope lasts. The result waits until it
   * is built.
   */
  readonly take: (
    view: View,
    side: Side,
    suits: (hops: ReadonlyArray<HopTarget>) => boolean,
  ) => Effect.Effect<Effect.Effect<Growing, TorError> | undefined, never, Scope.Scope>
  /** A visit needs a circuit. Each of the `fetches` that are on their way to an HSDir will soon need two more. */
  readonly visit: (view: View, fetches: number) => void
  readonly hosting: Effect.Effect<void, never, Scope.Scope>
}

interface Stem {
  readonly side: Side
  /** Closing it ends the build, or the circuit. */
  readonly scope: Scope.CloseableScope
  /** With the guard, once there is a link to it. */
  hops?: ReadonlyArray<HopTarget>
  building?: Fiber.Fiber<Growing, TorError>
  circuit?: Growing
}

export const make = (
  world: World,
  { directory, guards, links, settings, vanguards }: Parts,
  builder: Builder,
): Effect.Effect<StemPool, never, Scope.Scope> =>
  Effect.gen(function* () {
    const scopes = yield* Effect.scopeWith((scope) => Scope.fork(scope, ExecutionStrategy.sequential))
    const run = yield* FiberSet.makeRuntime<never>()
    const timer = Timer.make(world)
    const stems = new Map<number, Stem>()
    let state = Stems.start(settings)

    const close = (id: number): void => {
      const stem = stems.get(id)
      if (stems.delete(id)) run(Scope.close(stem!.scope, Exit.void))
    }

    const grow = (view: View, id: number, stem: Stem) =>
      Effect.flatMap(vanguards.maintain(view, stem.side), (vanguardHops) => {
        const plan: Plan = {
          forStreams: false,
          // A service's stems do not count towards path bias, or its visitors could run up the guard's successes.
          drawnFor: stem.side === "client" ? "clientRendezvous" : undefined,
          vanguardHops,
          onHop: vanguards,
          rest: (first) => {
            const rest = vanguards.stem(view, stem.side, first)
            if (Either.isRight(rest)) stem.hops = [first, ...rest.right]
            return rest
          },
        }
        return builder.stem(view, plan, () => !stems.has(id))
      })

    /** Builds a stem, and watches it for as long as it is in the pool. */
    const keep = (view: View, id: number, side: Side) =>
      Effect.gen(function* () {
        const stem: Stem = { side, scope: yield* Scope.fork(scopes, ExecutionStrategy.sequential) }
        stems.set(id, stem)
        stem.building = yield* Effect.forkIn(Scope.extend(grow(view, id, stem), stem.scope), stem.scope)
        const built = yield* Fiber.await(stem.building)
        if (Exit.isSuccess(built)) yield* (stem.circuit = built.value).closed
        step({ _tag: "Lost", id })
        close(id)
      })

    const step = (event: Stems.Event, view?: View): void => {
      const moment = { now: world.now(), monotonic: world.monotonic(), rng: world.rng }
      const [next, actions] = Stems.step(state, event, moment)
      state = next
      for (const action of actions) {
        if (action._tag === "Build") run(Effect.interruptible(keep(view!, action.id, action.side)))
        else if (action._tag === "Close") close(action.id)
        else timer.set(action.delay)
      }
    }

    /** Whether a new circuit could still go where this one does. */
    const isUsable = ({ channel, failure, guard }: Growing): boolean => {
      const { countsOf, parameters } = guards.pathBias()
      return !failure() && channel.takesCircuits() && !PathBias.isDropped(countsOf(guard), parameters)
    }

    const isStale = (view: View, { circuit, hops, side }: Stem): boolean =>
      (circuit !== undefined && !isUsable(circuit)) ||
      (hops !== undefined && !vanguards.isCurrent(view, side, hops))

    const tick = (): void => {
      // While our own connection is down, each build would only mark one more guard as down.
      const view = links.isPaused() ? undefined : directory.current()
      const isOver = (id: number): boolean => !!view && stems.has(id) && isStale(view, stems.get(id)!)
      step({ _tag: "Tick", params: view?.netDir.params, isStale: isOver }, view)
    }
    yield* directory.after(undefined).pipe(
      Effect.map(({ netDir }) => step({ _tag: "Ready", params: netDir.params })),
      Effect.zipRight(Effect.forever(Effect.map(timer.expired, tick))),
      Effect.interruptible,
      Effect.forkScoped,
    )

    const claim: (...request: Parameters<StemPool["take"]>) => Stem | undefined = (view, side, suits) => {
      const { closed, taken } = Stems.choose(
        [...stems]
          .filter(([, stem]) => stem.side === side && stem.hops)
          .map(([id, stem]) => ({
            id,
            stem,
            isBuilt: !!stem.circuit,
            isStale: isStale(view, stem),
            suits: suits(stem.hops!),
          })),
      )
      for (const { id } of taken ? [...closed, taken] : closed) step({ _tag: "Taken", id })
      for (const { id } of closed) close(id)
      if (taken) stems.delete(taken.id)
      return taken?.stem
    }

    const take: StemPool["take"] = (view, side, suits) =>
      Effect.suspend(() => {
        const stem = claim(view, side, suits)
        if (!stem) return Effect.succeed(undefined)
        const built = Effect.flatMap(Fiber.await(stem.building!), (exit) =>
          Exit.isInterrupted(exit) ? Effect.failSync<TorError>(clientClosed) : exit,
        )
        return Effect.as(
          Effect.addFinalizer((exit) => Scope.close(stem.scope, exit)),
          built,
        )
      }).pipe(Effect.uninterruptible)

    return {
      take,
      visit: (view, fetches) => step({ _tag: "Visit", params: view.netDir.params, fetches }, view),
      hosting: Effect.acquireRelease(
        Effect.sync(() => step({ _tag: "Hosting", change: 1 })),
        () => Effect.sync(() => step({ _tag: "Hosting", change: -1 })),
      ),
    }
  })
