/** A bridge is in no consensus, so its ntor key comes from the descriptor that it serves itself. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ServerDescriptors from "../../protocol/document/ServerDescriptors.ts"
import { isCut } from "../../protocol/Failure.ts"
import type * as Family from "../../protocol/path/Family.ts"
import type { HopTarget, LinkTarget } from "../../protocol/Target.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import type { Channel } from "../channel/Channel.ts"
import type { Source } from "../directory/Download.ts"
import * as Sources from "../directory/Sources.ts"
import { DirectoryError, type TorError } from "../errors.ts"
import type { World } from "../services/World.ts"

/** dir-spec allows a descriptor 20,000 bytes. */
const MAX_DESCRIPTOR = 64 * 1024

/** dir-spec §5.5. */
const LIFETIME = 3 * 3_600_000

type Hop = HopTarget & Family.Member

export interface BridgeHops {
  /** Gives the bridge at the end of a link as a hop. */
  readonly hop: (bridge: LinkTarget, channel: Channel, params: Params) => Effect.Effect<Hop, TorError>
  /** A circuit for directory requests, by ntor once any link has brought the bridge's descriptor. */
  readonly open: Sources.OverBridge
}

const refused = (why: string): DirectoryError =>
  new DirectoryError({ message: `The bridge's descriptor was refused: ${why}.`, retryable: true })

const fetchHop = (
  world: World,
  bridge: LinkTarget,
  channel: Channel,
  source: Source,
): Effect.Effect<Hop, TorError> =>
  Effect.gen(function* () {
    const bytes = yield* source.get({ path: "/tor/server/authority.z", limit: MAX_DESCRIPTOR })
    const verified = yield* Either.mapLeft(
      ServerDescriptors.verify(world.suite, bytes, world.now()),
      ({ message }) => refused(message),
    )
    const { peer } = channel
    if (
      !peer ||
      verified.fingerprint !== channel.fingerprint ||
      !Bytes.equal(verified.ed25519Identity, peer.ed25519Identity)
    ) {
      return yield* refused("it is another relay's")
    }
    return {
      ...bridge,
      rsaIdentity: peer.rsaIdentity,
      ed25519Identity: peer.ed25519Identity,
      ntorKey: verified.ntorOnionKey,
      familyIds: verified.familyIds,
      supports: (protocol: string, version: number) =>
        Protocols.supports(verified.descriptor.protocols, protocol, version),
    }
  })

/** A descriptor is kept with its link: a bridge that restarts with new keys is asked again. */
export const make = (world: World): BridgeHops => {
  const known = new WeakMap<Channel, { readonly hop: Hop; readonly until: number }>()
  const lock = Effect.unsafeMakeSemaphore(1)
  const latest = new Map<LinkTarget, HopTarget>()

  const create: BridgeHops["open"] = (bridge, channel, params) =>
    Effect.suspend(() => {
      const fast = Sources.over(world, channel, params)
      const hop = latest.get(bridge)
      if (!hop) return fast
      // The bridge may have a new key by now, which only CREATE_FAST can fetch.
      return Effect.catchIf(
        Sources.over(world, channel, params, hop),
        isCut,
        () => (latest.delete(bridge), fast),
      )
    })

  const learn = (bridge: LinkTarget, channel: Channel, source: Source): Effect.Effect<Hop, TorError> =>
    Effect.tap(fetchHop(world, bridge, channel, source), (fetched) => {
      known.set(channel, { hop: fetched, until: world.now() + LIFETIME })
      latest.set(bridge, fetched)
    })

  // As in C tor, the descriptor is the first thing that a bridge is asked for. The directory needs none.
  const open: BridgeHops["open"] = (bridge, channel, params) =>
    Effect.tap(create(bridge, channel, params), (source) =>
      latest.has(bridge) ? Effect.void : Effect.ignore(learn(bridge, channel, source)),
    )

  const hop: BridgeHops["hop"] = (bridge, channel, params) =>
    lock.withPermits(1)(
      Effect.suspend(() => {
        const entry = known.get(channel)
        if (entry && world.now() < entry.until) return Effect.succeed(entry.hop)
        return Effect.scoped(
          Effect.flatMap(create(bridge, channel, params), (source) => learn(bridge, channel, source)),
        )
      }),
    )

  return { hop, open }
}
