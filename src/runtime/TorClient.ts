/** The client: one service over the directory, exits, onion services and circuits of one's own. */
import * as Cause from "effect/Cause"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Relay } from "../protocol/path/Relay.ts"
import * as Address from "../spec/Address.ts"
import { describe } from "./client/Built.ts"
import * as Core from "./client/Core.ts"
import * as Destination from "./client/Destination.ts"
import * as ExitRequests from "./client/ExitRequests.ts"
import * as Exits from "./client/Exits.ts"
import * as NewIdentity from "./client/NewIdentity.ts"
import * as Optimistic from "./client/Optimistic.ts"
import { CIRCUIT_OPTIONS, CONNECT_OPTIONS, logUnknown, RELAY_FILTERS } from "./client/OptionNames.ts"
import * as Options from "./client/Options.ts"
import * as OwnCircuit from "./client/OwnCircuit.ts"
import * as RelayList from "./client/RelayList.ts"
import { keptOnSuccess } from "./client/Retry.ts"
import type { StatusEvent } from "./client/Status.ts"
import type { Progress } from "./directory/Progress.ts"
import type { InputError, StorageError, TorError } from "./errors.ts"
import { type CircuitInfo, circuitOf, withCircuit } from "./io/CircuitOf.ts"
import { type Connector, REQUEST_OPTIONS } from "./io/Connector.ts"
import * as Onions from "./onion/Onions.ts"
import type { Crypto } from "./services/Crypto.ts"
import type { Entropy } from "./services/Entropy.ts"
import { type Fetch, Http } from "./services/Http.ts"
import type { Network } from "./services/Network.ts"
import type { Storage } from "./services/Storage.ts"

/** What a client offers. Every request waits for the bootstrap by itself. */
export interface TorClientService extends Connector, Onions.OnionMethods {
  /** The standard `fetch`, through Tor. */
  readonly fetch: Fetch
  /** Waits until the directory is verified and usable. */
  readonly ready: Effect.Effect<void, TorError>
  /** The bootstrap's steps from now on. It ends when the client is ready, and fails as `ready` does. */
  readonly progress: Stream.Stream<Progress, TorError>
  /** What happens from now on. It ends when the client closes. */
  readonly events: Stream.Stream<StatusEvent>
  /** The relays of the current consensus. It waits for those whose descriptors are still on their way. */
  readonly relays: (filter?: RelayList.RelayFilter) => Effect.Effect<ReadonlyArray<Relay>, TorError>
  /** Builds a circuit of one's own. */
  readonly circuit: (
    options?: OwnCircuit.CircuitOptions,
  ) => Effect.Effect<OwnCircuit.TorCircuit, TorError, Scope.Scope>
  /** The circuit that carries a Response of `fetch`, a stream in any form, or a message of `node:http`. */
  readonly circuitOf: (subject: object) => CircuitInfo | undefined
  /** Later requests, with this isolation key or else with any, share nothing with earlier ones. Open streams go on. */
  readonly newIdentity: (isolation?: string) => Effect.Effect<void>
}

/** What a client needs of the world. Bridges with a transport also need `Transports`. */
export type ClientServices = Network | Entropy | Crypto | Storage | Http

const make = (
  options: Options.ClientOptions,
): Effect.Effect<TorClientService, InputError | StorageError, ClientServices | Scope.Scope> =>
  Effect.gen(function* () {
    const settings = yield* Options.resolve(options)
    const { testing } = settings.network
    const http = yield* Http
    const core = yield* Core.make(settings)
    const { directory, registry, status } = core
    const exits = yield* Exits.make(core)
    const onions = yield* Onions.make(core)
    const identities = NewIdentity.make()
    // The last finalizer runs first, before any circuit is closed.
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => core.links.pool.channels().forEach((it) => it.leave())),
    )

    const connect: Connector["connect"] = (given, port, options) =>
      Effect.gen(function* () {
        yield* logUnknown("connect", options, CONNECT_OPTIONS)
        const { isolation, label, optimistic } = options ?? {}
        const host = yield* Destination.parseHost(given, testing)
        yield* Options.inRange("The port", port, 1, 65535)
        yield* onions.anonymously
        const destination = settings.logDestinations
          ? Address.format({ address: host.text, port })
          : undefined
        const record = yield* Effect.acquireRelease(
          Effect.sync(() => registry.addStream({ label, destination })),
          (it) => Effect.sync(it.closed),
        )
        const request = { isolation, onRetry: record.retrying }

        const open: Optimistic.Open = (begun) =>
          (host.kind === "onion" ? onions : exits).connect(host, port, request, begun).pipe(
            Effect.onError((cause) =>
              Effect.sync(() => record.failed(Option.getOrUndefined(Cause.failureOption(cause)))),
            ),
            Effect.flatMap(({ circuit, connection }) => {
              const info = describe(circuit, host.kind !== "onion", record.id)
              record.connected(circuit.id)
              // Again here, so that the event comes before the stream's own closing.
              return Effect.as(
                Effect.addFinalizer(() => Effect.sync(record.closed)),
                withCircuit(connection, () => info),
              )
            }),
            Effect.withSpan("tor.connect", {
              attributes: destination ? { destination } : {},
              captureStackTrace: false,
            }),
          )
        return yield* optimistic ? Optimistic.connection(open) : open(() => Effect.void)
      }).pipe(keptOnSuccess)

    const lookup =
      (call: "resolve" | "reverse"): Connector["resolve"] =>
      (text, options) =>
        logUnknown(call, options, REQUEST_OPTIONS).pipe(
          Effect.zipRight(onions.anonymously),
          Effect.zipRight(ExitRequests[call](text, testing)),
          Effect.flatMap((how) => exits.lookup(how, { isolation: options?.isolation, onRetry: () => {} })),
          Effect.withSpan("tor.resolve", { captureStackTrace: false }),
        )

    const connector = {
      connect,
      resolve: lookup("resolve"),
      reverse: lookup("reverse"),
      epoch: identities.of,
    }
    const ready = Effect.asVoid(directory.ready)
    return {
      ...connector,
      ...onions.methods,
      fetch: yield* http.fetchOver(connector),
      ready,
      progress: status.events.pipe(
        Stream.filter((event) => event._tag === "Bootstrap"),
        Stream.map(({ _tag, ...progress }) => progress),
        Stream.takeUntil(({ phase }) => phase === "ready"),
        Stream.interruptWhen(Effect.zipRight(ready, Effect.never)),
      ),
      events: status.events,
      relays: (filter = {}) =>
        logUnknown("relays", filter, RELAY_FILTERS).pipe(
          Effect.zipRight(directory.complete),
          Effect.flatMap(({ netDir }) => RelayList.filter(netDir, settings.geoIp, filter)),
        ),
      circuit: (wanted = {}) =>
        logUnknown("circuit", wanted, CIRCUIT_OPTIONS).pipe(
          Effect.zipRight(onions.anonymously),
          Effect.zipRight(OwnCircuit.make(core, http.fetchOver, wanted)),
        ),
      circuitOf,
      newIdentity: (isolation) =>
        Effect.sync(() => {
          identities.advance(isolation)
          if (isolation === undefined) core.vanguards.newIdentity()
          for (const { retire } of [exits, onions])
            retire((key) => isolation === undefined || key === isolation)
        }),
    }
  })

/** A Tor client. Two of them share nothing but what their services do. */
export class TorClient extends Context.Tag("effect-tor/TorClient")<TorClient, TorClientService>() {
  /** A client that lives in a Scope. It starts to bootstrap at once, in the background. */
  static readonly make = (
    options: Options.ClientOptions = {},
  ): Effect.Effect<TorClientService, InputError | StorageError, ClientServices | Scope.Scope> => make(options)

  /** The same as a Layer. */
  static readonly layer = (
    options: Options.ClientOptions = {},
  ): Layer.Layer<TorClient, InputError | StorageError, ClientServices> =>
    Layer.scoped(TorClient, make(options))
}
