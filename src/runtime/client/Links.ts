/** A client's links: when they are padded, how long they stay open (padding-spec §2), and when they are paused. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as LinkPadding from "../../protocol/link/LinkPadding.ts"
import * as Rng from "../../protocol/Rng.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { Channel } from "../channel/Channel.ts"
import * as ChannelPool from "../channel/ChannelPool.ts"
import * as Keepalive from "../channel/Keepalive.ts"
import type { Network } from "../services/Network.ts"
import type { Storage } from "../services/Storage.ts"
import type { World } from "../services/World.ts"
import * as CreatePace from "./CreatePace.ts"
import type { Settings } from "./Options.ts"
import type { Traffic } from "./Status.ts"

/** How long a link without circuits is kept, as in C tor: this, and up to half again. */
const IDLE = 180_000

export interface Links {
  readonly pool: ChannelPool.ChannelPool
  /** Notes that the link now carries more than directory requests, and so is padded from now on. */
  readonly carriesCircuits: (channel: Channel) => void
  readonly traffic: () => Traffic
  /** Whether a link has stopped answering, which may be our own line's doing. */
  readonly isPaused: () => boolean
  readonly isResting: CreatePace.CreatePace["isResting"]
}

/** `onResumed` runs when a link that had stopped answering answers again. */
export const make = (
  world: World,
  { padding }: Settings,
  params: () => Params,
  onResumed: Effect.Effect<void>,
): Effect.Effect<Links, never, Network | Storage | Scope.Scope> =>
  Effect.gen(function* () {
    const inUse = new WeakSet<Channel>()
    const open = new Set<Channel>()
    const past = { sent: 0, received: 0 }
    const add = (sum: typeof past, { activity }: Channel): typeof past => ({
      sent: sum.sent + activity.bytesSent,
      received: sum.received + activity.bytesReceived,
    })

    const traffic = (): Traffic => [...open].reduce(add, past)
    const { admit, isResting } = yield* CreatePace.make(world, params)

    const watch = (channel: Channel): Effect.Effect<void> =>
      Effect.map(channel.watch(onResumed), (error) => {
        if (channel.isSilent()) channel.pace?.linger()
        channel.close(error)
      })

    const range = (): LinkPadding.Range | undefined => {
      const suffix = padding === "reduced" ? "_reduced" : ""
      return LinkPadding.enabled({
        low: params()[`nf_ito_low${suffix}`],
        high: params()[`nf_ito_high${suffix}`],
      })
    }

    const tend = (channel: Channel): Effect.Effect<unknown> => {
      // Random, so that when a link closes does not tell when it was last used.
      const extra = Rng.fraction(world.rng)
      const share = padding === "reduced" ? 0.5 : 1
      open.add(channel)
      // §2.5: a guard pads unless PADDING_NEGOTIATE tells it to stop. C tor says so on each link, as it opens.
      if (padding !== "normal" && channel.version >= 5)
        channel.send({ _tag: "PaddingNegotiate", command: "STOP", lowMs: 0, highMs: 0 })
      return Keepalive.tend(world, channel, {
        mayPad: padding !== "none",
        padding: () => (padding !== "none" && inUse.has(channel) ? range() : undefined),
        idleTimeout: () => share * (1 + extra / 2) * IDLE,
      }).pipe(
        Effect.raceFirst(watch(channel)),
        Effect.ensuring(Effect.sync(() => open.delete(channel) && Object.assign(past, add(past, channel)))),
      )
    }

    const pool = yield* ChannelPool.make(world, {
      tend,
      admit,
      params,
      traffic: () => {
        const { received, sent } = traffic()
        return received + sent
      },
    })
    /** As in C tor, a bridge whose line has no fingerprint is held to the first that it proves. */
    const pins = new WeakMap<LinkTarget, Uint8Array>()
    const pinning: typeof pool.get = (bridge) =>
      Effect.tap(
        Effect.suspend(() => pool.get({ ...bridge, rsaIdentity: pins.get(bridge) })),
        ({ peer }) => void (peer && pins.set(bridge, peer.rsaIdentity)),
      )

    return {
      pool: { ...pool, get: (target) => (target.rsaIdentity ? pool.get(target) : pinning(target)) },
      carriesCircuits: (channel) => void inUse.add(channel),
      traffic,
      isPaused: () => [...open].some((channel) => channel.isSilent()),
      isResting,
    }
  })
