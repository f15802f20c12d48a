/** Creates the first hop of any circuit, and reports the outcome to the link and to the guard algorithm. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { isLinkLost } from "../../protocol/Failure.ts"
import * as Blame from "../../protocol/guard/Blame.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { Channel } from "../channel/Channel.ts"
import * as Deadline from "../channel/Deadline.ts"
import { CircuitError, LinkError, type TorError } from "../errors.ts"
import type { Guards, Ticket } from "../guard/Guards.ts"
import type { World } from "../services/World.ts"
import * as ClientCircuit from "./ClientCircuit.ts"

/** A circuit of one hop. */
export interface Created extends ClientCircuit.ClientCircuit {
  /** How long the hop took from its CREATE on, and how much of that was behind other traffic, in ms. */
  readonly took: number
  readonly queueing: number
}

const linkLost = (message: string): CircuitError => new CircuitError({ reason: "linkLost", message })

/**
 * Creates a circuit when the link's `Pace` allows, within a deadline. A link that misses it gets no new
 * circuits, but keeps those that it has.
 */
export const create = (
  world: World,
  channel: Channel,
  params: Params,
  first: HopTarget | "fast",
  options?: ClientCircuit.HopOptions,
): Effect.Effect<Created, TorError, Scope.Scope> => {
  const { activity, roundTrip } = channel
  const period = Blame.createPeriod(roundTrip)
  const unanswered = (): CircuitError => {
    channel.unanswered(Blame.wasSilent(period, world.now() - activity.lastReceived))
    return linkLost("The first hop did not answer.")
  }
  const attempt = Effect.gen(function* () {
    // The link may have stopped while the CREATE waited for its turn.
    if (!channel.takesCircuits()) return yield* linkLost("The link to a relay has stopped answering.")
    const [sentAt, before] = [world.monotonic(), activity.bytesReceived]
    const circuit = yield* ClientCircuit.create(world, channel, params, first, options).pipe(
      Deadline.unlessBusy(period, () => activity.bytesReceived + activity.bytesSent, unanswered),
      Effect.tapError((error) => Effect.sync(() => isLinkLost(error) || channel.answered())),
    )
    channel.answered()
    const took = world.monotonic() - sentAt
    return { ...circuit, took, queueing: Blame.queueing(took, roundTrip, activity.bytesReceived - before) }
  })
  const inTurn = Effect.suspend(() =>
    channel.pace && !channel.failure()
      ? Effect.raceFirst(
          channel.pace.create(params, attempt),
          Effect.interruptible(Effect.flip(channel.closed)),
        )
      : attempt,
  )
  return Effect.mapError(inTurn, (cause) => {
    if (!isLinkLost(cause)) return cause
    const { message } = cause
    return Blame.ofLostLink(channel.hasAnswered()) === "link"
      ? new CircuitError({ reason: "linkLost", message, cause })
      : new LinkError({ reason: channel.failure() ? "lost" : "timeout", message, cause })
  })
}

/** Selects a guard. If no outcome is reported by the end of the Scope, the attempt counts as abandoned. */
export const select = (
  guards: Guards,
  request: Parameters<Guards["select"]>[0],
): Effect.Effect<Ticket, TorError, Scope.Scope> =>
  Effect.acquireRelease(guards.select(request), (ticket) => ticket.abandoned)

/** Tells the guard algorithm if reaching a guard fails through the guard's fault. */
export const reporting = <A, R>(
  ticket: Ticket,
  reach: Effect.Effect<A, TorError, R>,
): Effect.Effect<A, TorError, R> =>
  Effect.tapError(reach, (error) => (Blame.excuses(error) ? ticket.abandoned : ticket.failed))
