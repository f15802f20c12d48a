/** One link for each relay, shared by all circuits through it. Clients and relays both keep one pool. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as FiberId from "effect/FiberId"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { randomHostName } from "../../protocol/link/LinkCertificates.ts"
import type { RelaySide } from "../../protocol/link/LinkHandshake.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import { ClosedError, InputError, LinkError, type SocketError } from "../errors.ts"
import { Network, type TlsSocket } from "../services/Network.ts"
import { Transports } from "../services/Transports.ts"
import type { World } from "../services/World.ts"
import * as Channel from "./Channel.ts"
import * as Deadline from "./Deadline.ts"

/** For TCP and TLS to one address, and then again for the link handshake. */
const DIAL_TIMEOUT = 15_000
/** A pluggable transport may have to start, and has a handshake of its own. */
const TRANSPORT_TIMEOUT = 60_000

export interface Options {
  /** A relay's certificates and addresses, which change as they are renewed. A client has none. */
  readonly relay?: (() => RelaySide) | undefined
  readonly onCreate?: Channel.Side["onCreate"]
  readonly params?: (() => Params) | undefined
  /** For a client: waits until a link may be opened. It runs before each dial, in the link's Scope. */
  readonly admit?: ((target: LinkTarget) => Effect.Effect<Channel.Pace, never, Scope.Scope>) | undefined
  /**
   * For a client: the bytes of all its links so far. While they keep its connection busy, a dial is given
   * longer.
   */
  readonly traffic?: (() => number) | undefined
  /** Runs beside each link, in its Scope, and returns when the link has closed. */
  readonly tend: (channel: Channel.Channel, role: "initiator" | "responder") => Effect.Effect<unknown>
}

export type Failure = LinkError | InputError | ClosedError

export interface ChannelPool {
  /** An open link to the relay, dialled if there is none. Interrupting it leaves the dial to others who wait. */
  readonly get: (target: LinkTarget) => Effect.Effect<Channel.Channel, Failure>
  /** For a relay: serves an incoming link until it closes. If the peer is a relay, `get` can give it. */
  readonly accept: (socket: TlsSocket, relay: RelaySide) => Effect.Effect<void, LinkError, Scope.Scope>
  /** Starts a link for later, and waits only until it is being dialled. Nobody hears if it fails. */
  readonly prepare: (target: LinkTarget) => Effect.Effect<void>
  readonly channels: () => ReadonlyArray<Channel.Channel>
}

interface Entry {
  readonly channel: Channel.Channel
  /** Where we reached it. An incoming link has none. */
  readonly dialled: Address.Endpoint | undefined
}

const proves = (wanted: Uint8Array | undefined, proved: Uint8Array): boolean =>
  !wanted || Bytes.equal(wanted, proved)

/** tor-spec §5.3.1: a link through an address that is neither asked for nor the peer's own may have a man in the middle. */
const suits = ({ channel, dialled }: Entry, target: LinkTarget): boolean => {
  const { peer, remote } = channel
  if (!peer || channel.failure() || !channel.takesCircuits()) return false
  if (!proves(target.rsaIdentity, peer.rsaIdentity) || !proves(target.ed25519Identity, peer.ed25519Identity))
    return false
  if (!target.rsaIdentity)
    return target.endpoints.some(({ address, port }) => address === dialled?.address && port === dialled.port)
  const address = (dialled ?? remote)?.address
  return (
    target.endpoints.some((endpoint) => endpoint.address === address) ||
    channel.peerAddresses.some((own) => own === address)
  )
}

const keyOf = ({ ed25519Identity, endpoints, rsaIdentity }: LinkTarget): string =>
  [
    Bytes.toHex(rsaIdentity ?? Bytes.empty),
    Bytes.toHex(ed25519Identity ?? Bytes.empty),
    ...endpoints.map(Address.format),
  ].join(" ")

export const make = (
  world: World,
  options: Options,
): Effect.Effect<ChannelPool, never, Network | Scope.Scope> =>
  Effect.gen(function* () {
    const { admit, onCreate, params, traffic = () => 0 } = options
    const network = yield* Network
    const transports = Option.getOrUndefined(yield* Effect.serviceOption(Transports))
    const run = yield* FiberSet.makeRuntime<never>()
    const entries = new Set<Entry>()
    const dialling = new Map<string, Deferred.Deferred<Channel.Channel, Failure>>()

    const within = (duration: number, what: string) =>
      Deadline.unlessBusy(
        duration,
        traffic,
        () => new LinkError({ reason: "timeout", message: `${what} timed out.` }),
      )

    const dialOne = (
      target: LinkTarget,
      endpoint: Address.Endpoint,
    ): Effect.Effect<TlsSocket, LinkError | InputError, Scope.Scope> => {
      const serverName = randomHostName(world.rng, 4, 25, ".com")
      const { transport } = target
      const dial: Effect.Effect<TlsSocket, SocketError | InputError, Scope.Scope> = !transport
        ? network.dialTls(endpoint, { serverName })
        : (transports?.dialTls(transport, endpoint, serverName) ??
          Effect.fail(new InputError({ message: `No program is set for the transport ${transport.name}.` })))
      return dial.pipe(
        Effect.catchTag(
          "SocketError",
          (cause) => new LinkError({ reason: "connect", message: cause.message, cause }),
        ),
        within(transport ? TRANSPORT_TIMEOUT : DIAL_TIMEOUT, `Connecting to ${Address.format(endpoint)}`),
        // Under a transport the socket's peer is the local program; NETINFO must name the bridge.
        Effect.map((socket) => ({ ...socket, remote: endpoint })),
      )
    }

    /** Tries each address in turn, and reports the first one's failure. */
    const dial = (target: LinkTarget): Effect.Effect<TlsSocket, LinkError | InputError, Scope.Scope> => {
      const [first, ...others] = target.endpoints
      if (!first)
        return Effect.fail(new LinkError({ reason: "connect", message: "The relay has no address." }))
      return Effect.catchAll(dialOne(target, first), (error) =>
        others.length === 0
          ? Effect.fail(error)
          : Effect.orElseFail(dial({ ...target, endpoints: others }), () => error),
      )
    }

    const serve = (
      socket: TlsSocket,
      side: Channel.Side,
      opened?: (channel: Channel.Channel) => Effect.Effect<unknown>,
    ) =>
      Effect.gen(function* () {
        const channel = yield* Channel.open(world, socket, { ...side, onCreate, params }).pipe(
          within(DIAL_TIMEOUT, "A link handshake"),
        )
        const entry = { channel, dialled: side.role === "initiator" ? socket.remote : undefined }
        yield* Effect.acquireRelease(
          Effect.sync(() => entries.add(entry)),
          () => Effect.sync(() => entries.delete(entry)),
        )
        yield* opened?.(channel) ?? Effect.void
        yield* options.tend(channel, side.role)
      })

    const connect = (target: LinkTarget, key: string, id: FiberId.FiberId, onDial?: () => void) => {
      const result = Deferred.unsafeMake<Channel.Channel, Failure>(id)
      const settle = (outcome: Effect.Effect<Channel.Channel, Failure>): void => {
        if (dialling.get(key) === result) dialling.delete(key)
        Deferred.unsafeDone(result, outcome)
      }
      dialling.set(key, result)
      const link = Effect.gen(function* () {
        const pace = admit && (yield* admit(target))
        onDial?.()
        const side = { role: "initiator", expected: target, relay: options.relay?.(), pace } as const
        yield* serve(yield* dial(target), side, (channel) =>
          Effect.sync(() => settle(Effect.succeed(channel))),
        )
      }).pipe(
        Effect.catchAll((error) => Effect.sync(() => settle(Effect.fail(error)))),
        Effect.tapDefect(Effect.logError),
        Effect.scoped,
        Effect.interruptible,
      )
      run(link).addObserver(() => settle(Effect.fail(new ClosedError({ message: "The client is closed." }))))
      return result
    }

    return {
      get: (target) =>
        Effect.fiberIdWith((id) => {
          for (const entry of entries) if (suits(entry, target)) return Effect.succeed(entry.channel)
          const key = keyOf(target)
          return Deferred.await(dialling.get(key) ?? connect(target, key, id))
        }),
      prepare: (target) =>
        Effect.async((resume) => {
          const key = keyOf(target)
          if (dialling.has(key) || [...entries].some((entry) => suits(entry, target)))
            return resume(Effect.void)
          connect(target, key, FiberId.none, () => resume(Effect.void))
        }),
      accept: (socket, relay) => serve(socket, { role: "responder", relay }),
      channels: () => Array.from(entries, ({ channel }) => channel),
    }
  })
