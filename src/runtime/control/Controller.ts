/** A controller: every command and event of one connection to a C tor. */
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type * as Stream from "effect/Stream"
import type { EventName, EventOf } from "../../spec/control/Event.ts"
import type { StreamStatus } from "../../spec/control/Statuses.ts"
import type { Open } from "../../spec/control/Words.ts"
import type { Connector } from "../io/Connector.ts"
import type { Crypto } from "../services/Crypto.ts"
import type { Entropy } from "../services/Entropy.ts"
import { type Fetch, Http } from "../services/Http.ts"
import { Network } from "../services/Network.ts"
import * as Authentication from "./Authentication.ts"
import * as Circuits from "./Circuits.ts"
import * as Config from "./Config.ts"
import * as ControlConnection from "./ControlConnection.ts"
import * as Dial from "./Dial.ts"
import * as Documents from "./Documents.ts"
import type { AuthenticationError, ControlError, ControllerError } from "./errors.ts"
import * as Events from "./Events.ts"
import { Files } from "./Files.ts"
import * as Info from "./Info.ts"
import * as Lifecycle from "./Lifecycle.ts"
import * as Live from "./Live.ts"
import type { Effectful } from "./Methods.ts"
import * as Names from "./Names.ts"
import * as OnionClients from "./OnionClients.ts"
import * as Onions from "./Onions.ts"
import * as SocksConnector from "./SocksConnector.ts"

type Scoped<A, R = never> = Effect.Effect<A, ControllerError, R | Scope.Scope>

/** The commands that take and give plain values. */
export interface Commands
  extends
    Info.InfoCommands,
    Documents.DocumentCommands,
    Config.ConfigCommands,
    Lifecycle.LifecycleCommands,
    Circuits.CircuitCommands,
    Names.NameCommands,
    Onions.OnionCommands {}

/** Ways to reach hosts through a C tor, as `TorClient` has them. */
export interface ClientThroughTor extends Connector {
  readonly fetch: Fetch
  /** Returns once later requests share nothing with earlier ones. Tor does this for every isolation key at once. */
  readonly newIdentity: (isolation?: string) => Effect.Effect<void, ControllerError>
}

/** A connection to a C tor. Commands may run concurrently. */
export interface Controller
  extends
    Effectful<Commands>,
    Effectful<OnionClients.OnionClientCommands<Redacted.Redacted<string>>>,
    Onions.OnionHosting {
  /**
   * The events with these names, from the moment that this returns until the Scope closes. The Stream is
   * for one reader. Subscriptions add up.
   */
  readonly subscribe: <Name extends Open<EventName>>(
    ...names: ReadonlyArray<Name>
  ) => Scoped<Stream.Stream<EventOf<Name>, ControlError>>
  /** Keeps a view of tor's circuits, streams and relays until the Scope closes. */
  readonly watch: () => Scoped<Live.LiveView>
  /** Has `choose` place each new stream until the Scope closes. If it fails, that stream is closed. */
  readonly placeStreams: <R>(
    choose: (stream: StreamStatus) => Effect.Effect<Live.Placement, unknown, R>,
  ) => Scoped<void, R>
  /** Gives tor a client's key until the Scope closes, and then puts back the one that it had. */
  readonly useOnionClientKey: (address: string, key: Redacted.Redacted<string>) => Scoped<void>
  /** A client that goes through this tor's SOCKS port. */
  readonly client: (options?: SocksConnector.ThroughOptions) => Scoped<ClientThroughTor>
  /** Waits for the connection to end, and says why it did. */
  readonly closed: Effect.Effect<ControlError>
}

/** A controller on a connection that is authenticated. `host` is the IP address of its other end. */
export const make = (
  connection: ControlConnection.ControlConnection,
  host?: string,
): Effect.Effect<Controller, never, Network | Files | Http> =>
  Effect.map(Effect.all([Network, Files, Http]), ([network, files, http]) => {
    const lifecycle = Lifecycle.make(connection)
    const onions = Onions.make(connection, files)
    return {
      ...Info.make(connection),
      ...Documents.make(connection),
      ...Config.make(connection),
      ...lifecycle,
      ...Circuits.make(connection),
      ...Names.make(connection),
      ...onions.commands,
      ...onions.hosting,
      ...OnionClients.make(connection),
      subscribe: (...names) => Effect.map(Events.open(connection, names), Mailbox.toStream),
      watch: () => Live.watch(connection),
      placeStreams: (choose) => Live.placeStreams(connection, choose),
      useOnionClientKey: (address, key) => OnionClients.useKey(connection, address, key),
      client: (options) =>
        Effect.gen(function* () {
          const connector = yield* SocksConnector.connector(connection, network, host, options)
          return { ...connector, fetch: yield* http.fetchOver(connector), newIdentity: lifecycle.newIdentity }
        }),
      closed: connection.closed,
    }
  })

/** Where a tor is, and how to get in. */
export interface ConnectOptions<Password = Authentication.Password>
  extends Dial.ControlAddress, Authentication.Credentials<Password> {
  /** How long tor may take to answer a command, in ms. The default is 60 s. */
  readonly commandTimeout?: number | undefined
}

/** Connects and authenticates. The connection ends with the Scope. */
export const connect = (
  options: ConnectOptions = {},
): Effect.Effect<
  Controller,
  ControllerError | AuthenticationError,
  Network | Crypto | Entropy | Files | Http | Scope.Scope
> =>
  Effect.gen(function* () {
    const socket = yield* Dial.dial(options)
    const connection = yield* ControlConnection.make(socket, options.commandTimeout)
    yield* Authentication.authenticate(connection, options)
    return yield* make(connection, socket.remote?.address)
  })
