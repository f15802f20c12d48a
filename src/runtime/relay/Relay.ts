/** A Tor relay. The simulator and `effect-tor relay` run this same code, on different Layers. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import type * as Scope from "effect/Scope"
import * as ServerDescriptors from "../../protocol/document/ServerDescriptors.ts"
import * as CircuitRate from "../../protocol/guard/CircuitRate.ts"
import * as CircuitCreationLimit from "../../protocol/relay/CircuitCreationLimit.ts"
import type { Descriptor, DirectoryCache } from "../../protocol/relay/DirectoryCache.ts"
import * as DirectoryServer from "../../protocol/relay/DirectoryServer.ts"
import * as ExitStreams from "../../protocol/relay/ExitStreams.ts"
import { PROTOCOLS } from "../../protocol/relay/Protover.ts"
import type { Hop } from "../../protocol/relay/RelayCircuit.ts"
import * as RelayKeys from "../../protocol/relay/RelayKeys.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import type { Endpoint } from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import * as Params from "../../spec/document/Params.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import type { Channel } from "../channel/Channel.ts"
import type { Incoming } from "../circuit/Tunnel.ts"
import * as DirectoryHttp from "../directory/DirectoryHttp.ts"
import type { SocketError } from "../errors.ts"
import type { Crypto } from "../services/Crypto.ts"
import type { Entropy } from "../services/Entropy.ts"
import { Network } from "../services/Network.ts"
import * as World from "../services/World.ts"
import * as ConfluxSets from "./ConfluxSets.ts"
import * as Exit from "./Exit.ts"
import type { Faults } from "./Faults.ts"
import { DEFAULT_LIMITS, type Limits } from "./Limits.ts"
import * as Links from "./Links.ts"
import * as OnionDirectory from "./OnionDirectory.ts"
import * as OnionPoints from "./OnionPoints.ts"
import * as RelayedCircuit from "./RelayedCircuit.ts"
import { Resolver } from "./Resolver.ts"

/** C tor's FORCE_REGENERATE_DESCRIPTOR_INTERVAL. Authorities drop a descriptor after a day. */
const DESCRIPTOR_LIFETIME = 18 * 3_600_000

/** In bytes a second. The relay does not measure itself, and with 0 no client would choose it. */
const BANDWIDTH = { average: 2 ** 30, burst: 2 ** 30, observed: 2 ** 20 }

/** What a relay is and does. */
export interface Options {
  readonly keys: RelayKeys.RelayKeys
  readonly nickname: string
  /** Its ORPorts, IPv4 first: it listens there and tells others so. Port 0 takes a free one. */
  readonly endpoints: ReadonlyArray<Endpoint>
  /** By default it is no exit. */
  readonly exitPolicy?: ExitPolicy.ExitPolicy | undefined
  /** What it serves now, and where it takes the network's parameters from. */
  readonly directory?: (() => DirectoryCache | undefined) | undefined
  /** On a testing network it extends and exits to private addresses too. */
  readonly testing?: boolean | undefined
  /** A bridge does not tell the next hop that it is a relay. */
  readonly bridge?: boolean | undefined
  /** What it lists. Without `FlowCtrl=2` it declines congestion control. */
  readonly protocols?: Protocols.Protocols | undefined
  readonly limits?: Partial<Limits> | undefined
  readonly faults?: Faults | undefined
}

/** A running relay. */
export interface Relay {
  readonly fingerprint: string
  readonly endpoints: ReadonlyArray<Endpoint>
  readonly protocols: Protocols.Protocols
  /** What a client needs to make it a hop. */
  readonly target: HopTarget
  /** Its signed server descriptor, which is renewed as it ages. */
  readonly descriptor: () => Uint8Array
  readonly load: () => { readonly links: number; readonly circuits: number; readonly streams: number }
}

/** Runs a relay until the Scope closes. */
export const make = (
  options: Options,
): Effect.Effect<Relay, SocketError, Network | Entropy | Crypto | Resolver | Scope.Scope> =>
  Effect.gen(function* () {
    const { bridge = false, faults = {}, keys, protocols = PROTOCOLS, testing = false } = options
    const limits = { ...DEFAULT_LIMITS, ...options.limits }
    const world = yield* World.current
    const { rng, suite } = world
    const run = yield* FiberSet.makeRuntime<never>()
    const identity = RelayKeys.identityOf(suite, keys)
    const fingerprint = Bytes.toHex(identity.rsaIdentity)
    const addresses = options.endpoints.map(({ address }) => address)
    const policy = [
      ...(testing ? [] : ExitStreams.rejectLocal(addresses)),
      ...(options.exitPolicy ?? []),
      ...ExitPolicy.rejectAll,
    ]
    const exit = { policy, network: yield* Network, resolver: yield* Resolver }
    const params = (): Params.Params => options.directory?.()?.params ?? Params.defaults
    const supports = (name: string, version: number): boolean => Protocols.supports(protocols, name, version)
    const load = { circuits: 0, streams: 0 }
    let certified = RelayKeys.certify(suite, rng, keys, world.now())
    let described: (Descriptor & { readonly published: number }) | undefined

    // Renewal on use needs no timer, and is right after a jump of the clock.
    const certificates = (): RelayKeys.Certified =>
      (certified = RelayKeys.certify(suite, rng, keys, world.now(), certified))

    const describe = (): Descriptor => {
      const published = world.now()
      if (described && published < described.published + DESCRIPTOR_LIFETIME) return described
      const { signing } = certificates()
      const [first, ...orAddresses] = links.endpoints
      const bytes = ServerDescriptors.build(
        suite,
        {
          ...keys,
          ed25519Identity: identity.ed25519Identity,
          signing: signing.key,
          signingCertificate: signing.certificate,
          tap: keys.tap(),
        },
        {
          nickname: options.nickname,
          address: first!.address,
          orPort: first!.port,
          orAddresses,
          published,
          protocols,
          exitPolicy: policy,
          bandwidth: BANDWIDTH,
          hiddenServiceDir: !bridge,
          tunnelledDirServer: true,
        },
      )
      const verified = Either.getOrThrow(
        ServerDescriptors.verify(
          suite,
          Either.getOrThrowWith(bytes, (error) => error),
          published,
        ),
      )
      described = { ...verified, published }
      return described
    }

    const onionDirectory = OnionDirectory.make(world, params, limits.onionDescriptorBytes)
    const answer = (request: DirectoryServer.Request, hop: Hop): DirectoryServer.Response => {
      if (!OnionDirectory.handles(request))
        return DirectoryServer.answer(request, {
          cache: options.directory?.(),
          own: describe,
          now: world.now(),
        })
      // A first hop would know who runs or visits the service.
      return hop.isFirst ? { status: 503 } : onionDirectory(request)
    }

    const serveDirectory = (incoming: Incoming, hop: Hop): Effect.Effect<void, never, Scope.Scope> =>
      Effect.flatMap(incoming.accept(), (stream) =>
        DirectoryHttp.respond(stream, (request) => {
          const response = answer(request, hop)
          return faults.directory?.(request, response) ?? Effect.succeed(response)
        }),
      ).pipe(Effect.ignore)

    const serve = (incoming: Incoming, hop: Hop): Effect.Effect<void, never, Scope.Scope> => {
      const { request } = incoming
      if (request._tag === "BeginDir") return serveDirectory(incoming, hop)
      // tor-spec §5.4: an exit refuses to be a one-hop proxy. It would know its users, and so be worth
      // attacking.
      if (hop.isFirst) return Effect.sync(() => incoming.refuse("TORPROTOCOL"))
      return request._tag === "Begin"
        ? Exit.begin(exit, incoming, request)
        : Exit.resolve(exit, incoming, request)
    }

    const fork = (effect: Effect.Effect<void>) =>
      run(Effect.interruptible(Effect.tapDefect(effect, Effect.logError)))

    const setFor = ConfluxSets.make(world, limits.confluxSets, fork)
    const host: RelayedCircuit.Host = {
      world,
      testing,
      faults,
      params,
      answerer: () => ({
        ...identity,
        ntorKeys: [keys.ntor],
        sendmeIncrement: supports("FlowCtrl", 2) ? Flow.wantedIncrement(params()) : undefined,
        cgo: supports("Relay", 6),
      }),
      connect: (target) => links.connect(target),
      fork,
      onRequest: (incoming, hop) => {
        if (load.streams >= limits.streams) return incoming.refuse("RESOURCELIMIT")
        load.streams++
        fork(Effect.scoped(serve(incoming, hop))).addObserver(() => load.streams--)
      },
      setFor: () => (supports("Conflux", 1) && params().cfx_enabled ? setFor : undefined),
      onOnion: OnionPoints.make(world, params),
    }

    const creators = new Map<string, CircuitCreationLimit.State>()
    const isBanned = ({ peer, remote }: Channel): boolean => {
      if (!faults.circuitLimits || peer || !remote) return false
      const banFor = 1000 * params().DoSCircuitCreationDefenseTimePeriod
      const [state, isRefused] = CircuitCreationLimit.step(
        creators.get(remote.address),
        { ...CircuitRate.figuresOf(params()), banFor, ...faults.circuitLimits },
        links.clientsAt(remote.address),
        world.now(),
      )
      creators.set(remote.address, state)
      return isRefused
    }

    const links: Links.Links = yield* Links.make(world, {
      endpoints: options.endpoints,
      tlsKey: keys.tls,
      side: () => ({ credentials: certificates().credentials, addresses }),
      bridge,
      limits,
      params,
      onCreate: (channel, cell) => {
        if (
          isBanned(channel) ||
          load.circuits >= limits.circuits ||
          channel.activity.circuits >= limits.circuitsPerLink
        )
          return channel.send({ _tag: "Destroy", circuitId: cell.circuitId, reason: "RESOURCELIMIT" })
        const circuit = RelayedCircuit.accept(host, channel, cell)
        if (circuit) load.circuits++
        circuit?.onClose(() => load.circuits--)
      },
    })

    const { endpoints } = links
    return {
      fingerprint,
      endpoints,
      protocols,
      target: { ...identity, endpoints, ntorKey: keys.ntor.publicKey, supports },
      descriptor: () => describe().bytes,
      load: () => ({ ...load, links: links.count() }),
    }
  })
