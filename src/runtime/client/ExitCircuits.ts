/** Runs the `CircuitPool` machine: it builds and closes the circuits to exits, and keeps the machine's timer. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as CircuitPool from "../../protocol/client/CircuitPool.ts"
import * as Path from "../../protocol/path/Path.ts"
import * as Relay from "../../protocol/path/Relay.ts"
import type { View } from "../directory/Directory.ts"
import { CircuitError, NoPathError, type TorError } from "../errors.ts"
import * as Timer from "../io/Timer.ts"
import type { Built, Plan } from "./Builder.ts"
import type { Core } from "./Core.ts"
import { clientClosed, launch, type Launched } from "./Launch.ts"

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

export const make = (core: Core): Effect.Effect<ExitCircuits, never, Scope.Scope> =>
  Effect.gen(function* () {
    const { builder, directory, links, settings, world } = core
    const run = yield* FiberSet.makeRuntime<never>()
    const timer = Timer.make(world)
    const launched = new Map<number, Launched<Built>>()
    const built = new Map<number, Built>()
    let state = CircuitPool.start(settings)

    const build = (
      view: View,
      { demand, exit, id }: Extract<CircuitPool.Action, { _tag: "Build" }>,
    ): void => {
      const circuit = launch(run, {
        // A build that fails at once must not step the machine while its actions are being performed.
        build: () =>
          Effect.zipRight(Effect.yieldNow(), builder.build(view, planFor(core, view, exit, demand))),
        onFailed: (failure) => step({ _tag: "Failed", id, failure }),
        onBuilt: (it) => {
          built.set(id, it)
          step({ _tag: "Built", id, hops: listedBeforeExit(it) })
          it.observe((report) => report._tag === "Closed" && step({ _tag: "Closed", id }))
          return it.closed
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
        if (action._tag === "Build") build(view!, action)
        if (action._tag === "Close") built.get(action.id)?.close()
        if (action._tag === "SetTimer") timer.set(action.delay)
      }
      return actions.at(-1)
    }

    const sweep = (): void => {
      // While our own connection is down, each build would only mark one more guard as down.
      const view = links.isPaused() ? undefined : directory.current()
      step(
        { _tag: "Sweep", selector: view?.selector, isLearningTimeout: !!view && builder.isLearning(view) },
        view,
      )
    }
    yield* directory.after(undefined).pipe(
      Effect.map(({ selector }) => step({ _tag: "Ready", selector })),
      Effect.zipRight(Effect.forever(Effect.map(timer.expired, sweep))),
      Effect.interruptible,
      Effect.forkScoped,
    )

    const isSilent = (id: number): boolean => built.get(id)?.channel.isSilent() ?? false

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
            Effect.map(coming, (circuit) => ({
              circuit,
              exit,
              retire: () => void step({ _tag: "Retired", id }),
            })),
        ),
      retire: (covers) => void step({ _tag: "NewIdentity", covers }),
    }
  })
