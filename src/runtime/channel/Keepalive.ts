/** What an idle link does: it sends padding or keepalives, and closes once it has long had no circuit. */
import * as Effect from "effect/Effect"
import * as LinkPadding from "../../protocol/link/LinkPadding.ts"
import { LinkError } from "../errors.ts"
import type { World } from "../services/World.ts"
import type { Channel } from "./Channel.ts"

/** C tor's KeepalivePeriod: firewalls forget a connection that is silent for longer. */
const KEEPALIVE = 300_000

/** How soon a change from no padding to padding is noticed. */
const RECHECK = 5_000

export interface Policy {
  /** The range to pad with now, if any (padding-spec §2). */
  readonly padding: () => LinkPadding.Range | undefined
  /** Whether `padding` can still come to give a range. */
  readonly mayPad: boolean
  /** How long the link may have no circuit, in ms. */
  readonly idleTimeout: () => number
}

/** Pads a link and keeps it alive until it closes. */
export const tend = (world: World, channel: Channel, policy: Policy): Effect.Effect<LinkError> => {
  const { activity } = channel
  const loop = Effect.gen(function* () {
    for (;;) {
      const range = channel.version >= 5 ? policy.padding() : undefined
      // For padding, traffic either way resets the timer. For keepalives only our own does.
      const lastTraffic = (): number =>
        range ? Math.max(activity.lastSent, activity.lastReceived) : activity.lastSent
      const since = lastTraffic()
      const silence = range ? LinkPadding.timeout(world.rng, range) : KEEPALIVE
      const idleAt = activity.circuits === 0 ? activity.idleSince + policy.idleTimeout() : Infinity
      if (world.now() >= idleAt)
        return channel.close(new LinkError({ reason: "lost", message: "An idle link was closed." }))
      const limit = !range && policy.mayPad ? RECHECK : silence
      yield* Effect.sleep(Math.max(1, Math.min(Math.min(since + silence, idleAt) - world.now(), limit)))
      if (lastTraffic() === since && world.now() >= since + silence) {
        channel.send({ _tag: "Padding" })
        // `lastSent` does not move while the socket is full, so wait here, or padding would pile up.
        yield* Effect.sleep(range?.low || 1000)
      }
    }
  })
  return Effect.zipRight(Effect.raceFirst(loop, channel.closed), channel.closed)
}
