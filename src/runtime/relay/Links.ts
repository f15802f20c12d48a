/** A relay's links: its listeners, the links that it dials, and how long each is kept. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Rsa from "../../protocol/crypto/Rsa.ts"
import type { RelaySide } from "../../protocol/link/LinkHandshake.ts"
import * as LinkPadding from "../../protocol/link/LinkPadding.ts"
import * as Rng from "../../protocol/Rng.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import type { Endpoint } from "../../spec/Address.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { DestroyReason } from "../../spec/Reason.ts"
import type { Channel, Side } from "../channel/Channel.ts"
import * as ChannelPool from "../channel/ChannelPool.ts"
import * as Keepalive from "../channel/Keepalive.ts"
import type { SocketError } from "../errors.ts"
import { Network, type TlsSocket } from "../services/Network.ts"
import type { World } from "../services/World.ts"
import type { Limits } from "./Limits.ts"

/**
 * As in C tor, a client's link that has no circuit is kept for at least this, and up to half as long again.
 */
const CLIENT_IDLE_TIMEOUT = 180_000

export interface Options {
  readonly endpoints: ReadonlyArray<Endpoint>
  readonly tlsKey: Rsa.KeyPair
  readonly side: () => RelaySide
  /** A bridge dials as a client does, so that the next hop cannot list it. */
  readonly bridge: boolean
  readonly limits: Limits
  readonly params: () => Params
  readonly onCreate: NonNullable<Side["onCreate"]>
}

export interface Links {
  /** Where it listens, with the ports that were chosen. */
  readonly endpoints: ReadonlyArray<Endpoint>
  readonly connect: (target: LinkTarget) => Effect.Effect<Channel, DestroyReason>
  readonly count: () => number
  /** How many links clients at this address have open. */
  readonly clientsAt: (address: string) => number
}

/** A client's link is padded once it carries more than directory requests, or as the client asks (padding-spec §2). */
const clientKeepalive = (world: World, channel: Channel, params: () => Params): Keepalive.Policy => {
  const idleTimeout = Rng.between(world.rng, CLIENT_IDLE_TIMEOUT, 1.5 * CLIENT_IDLE_TIMEOUT)
  const consensus = () => LinkPadding.enabled({ low: params().nf_ito_low, high: params().nf_ito_high })
  let isUsed = false
  channel.observe((cell) => {
    if (cell._tag === "RelayEarly") isUsed = true
  })
  return {
    padding: () => {
      const request = channel.paddingRequest()
      return !isUsed ? undefined : request ? LinkPadding.negotiate(consensus(), request) : consensus()
    },
    mayPad: channel.version >= 5 && consensus() !== undefined,
    idleTimeout: () => idleTimeout,
  }
}

const relayKeepalive = (world: World, params: () => Params): Keepalive.Policy => {
  const share = 0.75 + Rng.fraction(world.rng) / 2
  return {
    padding: () => undefined,
    mayPad: false,
    idleTimeout: () => share * 1000 * params().nf_conntimeout_relays,
  }
}

/** Listens until the Scope closes. */
export const make = (
  world: World,
  options: Options,
): Effect.Effect<Links, SocketError, Network | Scope.Scope> =>
  Effect.gen(function* () {
    const { limits, onCreate, params, side } = options
    const network = yield* Network
    const pool = yield* ChannelPool.make(world, {
      relay: options.bridge ? undefined : side,
      onCreate,
      params,
      tend: (channel) =>
        Keepalive.tend(
          world,
          channel,
          channel.peer ? relayKeepalive(world, params) : clientKeepalive(world, channel, params),
        ),
    })
    let accepted = 0
    let pending = 0

    const serve = (socket: TlsSocket): Effect.Effect<void, never, Scope.Scope> =>
      Effect.acquireUseRelease(
        Effect.sync(() => ++accepted),
        (count) => (count > limits.links ? socket.abort : Effect.ignore(pool.accept(socket, side()))),
        () => Effect.sync(() => accepted--),
      )

    const tls = {
      certificate: side().credentials.tlsCertificate,
      privateKey: Redacted.make(Rsa.encodePrivateKey(Redacted.value(options.tlsKey.secret))),
    }
    const endpoints = yield* Effect.forEach(options.endpoints, (at) => network.listenTls(at, tls, serve))

    return {
      endpoints,
      count: () => pool.channels().length,
      clientsAt: (address) =>
        pool.channels().filter(({ peer, remote }) => !peer && remote?.address === address).length,
      connect: (target) =>
        Effect.acquireUseRelease(
          Effect.sync(() => ++pending),
          (count): Effect.Effect<Channel, DestroyReason> =>
            count > limits.pendingExtends || pool.channels().length - accepted > limits.links
              ? Effect.fail("RESOURCELIMIT")
              : Effect.mapError(pool.get(target), (error) =>
                  error._tag === "LinkError" && error.reason === "handshake"
                    ? "OR_IDENTITY"
                    : "CONNECTFAILED",
                ),
          () => Effect.sync(() => pending--),
        ),
    }
  })
