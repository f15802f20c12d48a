/** Runs the `CircuitPool` machine: it builds and closes the circuits to exits, and keeps the machine's timer. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as CircuitPool from "../../protocol/client/CircuitPool.ts"
import * as Path from "../../protocol/path/Path.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import type { View } from "../directory/Directory.ts"
import { CircuitError, NoPathError, type TorError } from "../errors.ts"
import * as Timer from "../io/Timer.ts"
import type { Built } from "./Built.ts"
import type { Plan } from "./Plan.ts"
import type { Core } from "./Core.ts"
import { clientClosed, launch, type Launched } from "./Launch.ts"
import * as LinkedSet from "./LinkedSet.ts"

/** The use of a circuit, for as long as the Scope lasts. */
export interface Lease {
  readonly circuit: Built
  readonly exit: Relay.Hop
  /** Gives the circuit no further streams. */
  readonly retire: () => void
}

export interface ExitCircuits {
  /** A circuit that is built, is being built, or is started now. A failure is not retried. */
  readonly lease: (view: View, need: CircuitPool.Need) => Effect.Effect<Lease, TorError, Scope.Scope>
  /** Retires the circuits that have been used with the keys that match. */
  readonly retire: (matches: (isolation: string | undefined) => boolean) => void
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

const listedBeforeExit = ({ hops }: Built): ReadonlyArray<Relay.Relay> =>
  hops.slice(0, -1).flatMap(({ target }) => (target && Relay.isRelay(target) ? [target] : []))

/** The circuits of a conflux set, or one that stands alone. */
type Legs = ReadonlyArray<Built>

const isAlive = ({ failure }: Built): boolean => failure() === undefined

/** Any leg that is left can stand for its set. */
const carrierOf = (all: Legs): Built => {
  const legs = all.filter(isAlive)
  return all.length > 1 && legs.length > 0 ? { ...legs[0]!, legs } : all[0]!
}

export const make = (core: Core): Effect.Effect<ExitCircuits, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { builder, directory, guards, links, settings, world } = core
    const run = yield* FiberSet.makeRuntime<never>()
    const timer = Timer.make(world)
    const launched = new Map<number, Launched<Legs>>()
    const built = new Map<number, Legs>()
    let state = CircuitPool.start(settings)

    const build = (view: View, order: Extract<CircuitPool.Action, { _tag: "Build" | "BuildSet" }>): void => {
      const { demand, exit, id } = order
      const circuit = launch<Legs>(run, {
        // A build that fails at once must not step the machine while its actions are being performed.
        build: () =>
          Effect.zipRight(
            Effect.yieldNow(),
            order._tag === "BuildSet"
              ? LinkedSet.build(core, view, order)
              : Effect.map(
                  builder.build(view, { ...planFor(core, view, exit, demand), drawnFor: demand }),
                  (it) => [it],
                ),
          ),
        onFailed: (failure) => step({ _tag: "Failed", id, failure }),
        onBuilt: (legs) => {
          built.set(id, legs)
          step({ _tag: "Built", id, hops: legs.flatMap(listedBeforeExit) })
          for (const leg of legs)
            leg.observe(
              ({ _tag }) => _tag === "Closed" && !legs.some(isAlive) && step({ _tag: "Closed", id }),
            )
          return Effect.forEach(legs, ({ closed }) => closed)
        },
      })
      launched.set(id, circuit)
      circuit.fiber.addObserver(() => {
        for (const map of [launched, built]) map.delete(id)
        step({ _tag: "Closed", id })
      })
    }

    /** `view` is that of the event's selector. It gives the last action, which answers a request. */
    const step = (event: CircuitPool.Event, view?: View): CircuitPool.Action | undefined => {
      const moment = { now: world.now(), monotonic: world.monotonic(), rng: world.rng }
      const [next, actions] = CircuitPool.step(state, event, moment)
      state = next
      for (const action of actions) {
        if (action._tag === "Build" || action._tag === "BuildSet") build(view!, action)
        if (action._tag === "Close") built.get(action.id)?.forEach((leg) => leg.close())
        if (action._tag === "SetTimer") timer.set(action.delay)
      }
      return actions.at(-1)
    }

    const sweep = (primaries: ReadonlyArray<LinkTarget>): void => {
      // While our own connection is down, each build would only mark one more guard as down.
      const view = links.isPaused() ? undefined : directory.current()
      step(
        {
          _tag: "Sweep",
          selector: view?.selector,
          primaries,
          isLearningTimeout: !!view && builder.isLearning(view),
        },
        view,
      )
    }
    yield* directory.after(undefined).pipe(
      Effect.zipWith(guards.primaries, (view, primaries) =>
        step({ _tag: "Ready", selector: view.selector, primaries }, view),
      ),
      Effect.zipRight(Effect.forever(Effect.map(Effect.zipRight(timer.expired, guards.primaries), sweep))),
      Effect.interruptible,
      Effect.forkScoped,
    )

    const isSilent = (id: number): boolean =>
      built.get(id)?.some((leg) => isAlive(leg) && leg.channel.isSilent()) ?? false

    const attach = (view: View, need: CircuitPool.Need) =>
      Effect.suspend(() => {
        const answer = step({ _tag: "Request", selector: view.selector, need, isSilent }, view)
        if (answer?._tag === "Attach") {
          // While the client closes, a build ends as soon as it is launched.
          const circuit = launched.get(answer.id)
          return circuit ? Effect.succeed({ ...answer, ...circuit }) : Effect.fail(clientClosed())
        }
        return Effect.fail<TorError>(
          answer?._tag === "NoPath"
            ? new NoPathError({ message: answer.problem.message })
            : new CircuitError({
                reason: "limit",
                message: `All ${CircuitPool.MAX_CIRCUITS} circuits are in use.`,
              }),
        )
      })

    return {
      lease: (view, need) =>
        Effect.flatMap(
          Effect.acquireRelease(attach(view, need), ({ id }) =>
            Effect.sync(() => step({ _tag: "Released", id })),
          ),
          ({ built: coming, exit, id }) =>
            Effect.map(coming, (legs) => ({
              circuit: carrierOf(legs),
              exit,
              retire: () => void step({ _tag: "Retired", id }),
            })),
        ),
      retire: (covers) => void step({ _tag: "NewIdentity", covers }),
    }
  })
