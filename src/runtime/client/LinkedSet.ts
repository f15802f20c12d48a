/** Builds the legs of one conflux set to an exit, side by side, and links them (proposal 329 §2.4). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type * as CircuitPool from "../../protocol/client/CircuitPool.ts"
import * as LegPaths from "../../protocol/conflux/LegPaths.ts"
import { NONCE_LENGTH } from "../../protocol/conflux/Linking.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import * as ConfluxSet from "../circuit/ConfluxSet.ts"
import type { View } from "../directory/Directory.ts"
import { CircuitError, type TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { Built } from "./Built.ts"
import type { Plan } from "./Plan.ts"
import type { Core } from "./Core.ts"
import { keptOnSuccess } from "./Retry.ts"

const unanswered = (): TorError =>
  new CircuitError({ reason: "timeout", message: "The exit did not answer a conflux LINK." })

const declined = (): TorError =>
  new CircuitError({
    reason: "protocol",
    message: "The exit declined congestion control, which conflux needs.",
  })

/** Gives the legs once all are linked. The tunnel of any of them then has the set's streams. */
export const build = (
  { builder, settings, world }: Core,
  view: View,
  order: Extract<CircuitPool.Action, { readonly _tag: "BuildSet" }>,
): Effect.Effect<ReadonlyArray<Built>, TorError, Scope.Scope> =>
  Effect.suspend(() => {
    const { netDir, selector } = view
    const { params } = netDir
    /** The relays that each leg has chosen before the exit. */
    const chosen = Array.from({ length: params.cfx_num_legs_set }, (): ReadonlyArray<LinkTarget> => [])
    let retriesLeft = params.cfx_max_unlinked_leg_retry
    const set = ConfluxSet.make(world, {
      params,
      destination: "exit",
      sendmeIncrement: Flow.wantedIncrement(params),
      nonce: world.rng(NONCE_LENGTH),
      onEnded: () => void (retriesLeft = 0),
    })

    // Legs choose their guards one at a time, so that each knows of the others'.
    const guardChosen = Signal.make()
    let choosing: number | undefined
    const turnOf = (leg: number): Effect.Effect<void> =>
      guardChosen.until(() => ((choosing ??= leg) === leg ? Effect.void : undefined))
    const choose = (leg: number, relays: ReadonlyArray<LinkTarget>): void => {
      chosen[leg] = relays
      if (choosing === leg) choosing = undefined
      guardChosen.notify()
    }

    const planOf = (leg: number): Plan => {
      const path = (): LegPaths.Request => ({
        ...order,
        bridges: settings.bridges,
        others: chosen.filter((_, index) => index !== leg).flat(),
      })
      return {
        leg: { set: order.id, onGuard: (guard) => choose(leg, [guard]) },
        drawnFor: order.demand,
        excluding: (guard) => LegPaths.excludesGuard(selector, path(), guard),
        rest: (first) =>
          Either.map(LegPaths.middles(selector, world.rng, path(), first), (middles) => {
            choose(leg, [first, ...middles])
            return [...middles, order.exit]
          }),
        forStreams: true,
      }
    }

    const attempt = (leg: number): Effect.Effect<Built, TorError, Scope.Scope> =>
      Effect.gen(function* () {
        yield* turnOf(leg)
        const circuit = yield* builder.build(view, planOf(leg))
        if (!circuit.hops.at(-1)!.congestionControl) return yield* Effect.fail(declined())
        const duration = builder.learnedTimeout(view) ?? settings.timeouts.circuit
        yield* Effect.timeoutFail(circuit.tunnel().link(set), { duration, onTimeout: unanswered })
        return circuit
      }).pipe(
        keptOnSuccess,
        Effect.tapError(() => Effect.sync(() => choose(leg, []))),
      )

    // The retries are few, or an exit could refuse legs until one has a middle of its own (§4.2.2).
    const isRetried = ({ retryable }: TorError): boolean => retryable && retriesLeft-- > 0
    return Effect.forEach(chosen, (_, leg) => Effect.retry(attempt(leg), { while: isRetried }), {
      concurrency: "unbounded",
    })
  })
