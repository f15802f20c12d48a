/** The first hop of any circuit, and what its outcome says of the link and the guard. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { HopTarget } from "../../protocol/Target.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { Channel } from "../channel/Channel.ts"
import { CircuitError, LinkError, type TorError } from "../errors.ts"
import type { Guards, Ticket } from "../guard/Guards.ts"
import type { World } from "../World.ts"
import * as ClientCircuit from "./ClientCircuit.ts"

/** One round trip on an open link, and a relay's queue of handshakes. */
const TIMEOUT = 10_000

/** Creates a circuit within a deadline. A link on which nothing at all came meanwhile is dead, as after a sleep. */
export const create = (
  world: World,
  channel: Channel,
  params: Params,
  first: HopTarget | "fast",
  options?: ClientCircuit.HopOptions,
): Effect.Effect<ClientCircuit.ClientCircuit, TorError, Scope.Scope> =>
  Effect.suspend(() => {
    const before = channel.activity.bytesReceived
    const wasInUse = channel.activity.bytesSent > 0
    return Effect.timeoutFail(ClientCircuit.create(world, channel, params, first, options), {
      duration: TIMEOUT,
      onTimeout: () => {
        const isDead = channel.activity.bytesReceived === before
        if (isDead)
          channel.close(new LinkError({ reason: "timeout", message: "The link to a relay went silent." }))
        return new CircuitError({
          reason: isDead && wasInUse ? "linkLost" : "timeout",
          message: "The first hop did not answer.",
        })
      },
    }).pipe(
      // A new link that fails at once is the relay's fault; an old one may only have gone stale.
      Effect.mapError((error) =>
        error._tag === "CircuitError" && error.reason === "linkLost" && !wasInUse
          ? new LinkError({ reason: "lost", message: error.message, cause: error })
          : error,
      ),
    )
  })

/** Selects a guard. If nothing is reported by the end of the Scope, nothing was learned. */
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
  Effect.tapError(reach, (error) => {
    // A DESTROY shows that the guard is up. To leave it for that would let whoever overloads it move us on.
    const isExcused =
      error.origin === "local" ||
      (error._tag === "CircuitError" && ["linkLost", "limit", "destroyed"].includes(error.reason))
    return isExcused ? ticket.abandoned : ticket.failed
  })
