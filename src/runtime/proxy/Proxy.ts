/** A SOCKS and HTTP proxy in front of a `Connector`. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as ProxyHandshake from "../../protocol/proxy/ProxyHandshake.ts"
import { type Destination, lookupReply, reply } from "../../protocol/proxy/ProxyRequest.ts"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { InputError, type SocketError, TimeoutError, type TorError } from "../errors.ts"
import { splice } from "../io/Connection.ts"
import type { Connector } from "../io/Connector.ts"
import { Network, type Socket } from "../services/Network.ts"
import * as Forward from "./Forward.ts"
import * as ReadAhead from "./ReadAhead.ts"
import { statusOf } from "./Statuses.ts"

/** For a whole handshake or request head, however its bytes trickle in. It ends an idle HTTP connection too. */
const HANDSHAKE_TIMEOUT = Duration.seconds(30)
const MAX_CLIENTS = 16_384

/** A close looks like a half-close, after which a client may still want its reply. It gets one exit's time. */
const CLOSED_TIMEOUT = Duration.seconds(10)

/** Where and how a proxy listens. */
export interface ProxyOptions {
  /** An IP address of this machine; 127.0.0.1 by default. Whoever can reach it can use the proxy. */
  readonly address?: string | undefined
  /** By default 0, which takes any free port. */
  readonly port?: number | undefined
  /** Whether to tell why an onion service was not reached, with SOCKS codes that only some clients know. */
  readonly extendedErrors?: boolean | undefined
  /** The isolation key of its streams, for clients that can send no credentials. Those that do are kept further apart. */
  readonly isolation?: string | undefined
}

/** What serving a client takes. */
interface Service extends Pick<ProxyOptions, "isolation"> {
  readonly connector: Connector
  readonly extendedErrors: boolean
}

type Served = Extract<ProxyHandshake.Action, { _tag: "Serve" | "Forward" }>

/** `first` gives what was read already. */
const handshake = (
  socket: Socket,
  state: ProxyHandshake.State,
  first: Effect.Effect<Uint8Array, SocketError>,
): Effect.Effect<Served | undefined, SocketError> =>
  Effect.gen(function* () {
    for (let bytes: Uint8Array | undefined = yield* first; bytes; bytes = yield* socket.read) {
      const [next, actions] = ProxyHandshake.step(state, bytes)
      state = next
      for (const action of actions) {
        if (action._tag === "Send") yield* socket.write(action.bytes)
        else return action._tag === "Close" ? undefined : action
      }
    }
    return undefined
  })

/** As in C tor, clients on different machines never share a circuit either. */
const isolationOf = (
  { isolation }: Service,
  { credentials }: Destination,
  { remote }: Socket,
): string | undefined => {
  const machine = remote && !Address.isLoopback(remote.address) ? remote.address : ""
  if (!machine && credentials.length === 0) return isolation
  return JSON.stringify([isolation === undefined ? "proxy" : ["proxy", isolation], machine, ...credentials])
}

/** Serves a look-up or a tunnel, which is the last thing on its connection. */
const serveLast = (
  service: Service,
  socket: Socket,
  served: Extract<Served, { _tag: "Serve" }>,
): Effect.Effect<void, unknown, Scope.Scope> =>
  Effect.gen(function* () {
    const { connector, extendedErrors } = service
    const { dialect, command, host, port } = served.request
    const options = { isolation: isolationOf(service, served.request, socket) }
    const finish = (last: Uint8Array): Effect.Effect<void, SocketError> =>
      Effect.zipRight(socket.write(last), socket.end)
    const refuse = (error: TorError): Effect.Effect<void, SocketError> =>
      Effect.zipRight(
        Effect.logDebug(`A proxy request failed with ${error._tag}.`),
        finish(reply(dialect, statusOf(error, extendedErrors && dialect === "socks5"))),
      )

    const { connection, left } = yield* ReadAhead.start(socket, served.early)

    if (command !== "CONNECT") {
      const lookup =
        command === "RESOLVE" ? connector.resolve(host, options) : connector.reverse(host, options)
      return yield* Effect.matchEffect(Effect.raceFirst(lookup, Effect.zipRight(left, Effect.never)), {
        onFailure: refuse,
        onSuccess: (answers) => finish(lookupReply(dialect, answers)),
      })
    }
    const abandoned = left.pipe(
      Effect.zipRight(Effect.sleep(CLOSED_TIMEOUT)),
      Effect.andThen(() => Effect.fail(new TimeoutError({ message: "The client has closed its socket." }))),
    )
    yield* Effect.matchEffect(Effect.raceFirst(connector.connect(host, port, options), abandoned), {
      onFailure: refuse,
      onSuccess: (stream) =>
        Effect.zipRight(socket.write(reply(dialect, "SUCCEEDED")), splice(stream, connection)),
    })
  })

const serveClient = (service: Service, socket: Socket): Effect.Effect<void, unknown, Scope.Scope> =>
  Effect.gen(function* () {
    const opening = handshake(socket, ProxyHandshake.initial, Effect.succeed(Bytes.empty))
    let served = yield* Effect.timeout(opening, HANDSHAKE_TIMEOUT)
    while (served?._tag === "Forward") {
      const { request, early } = served
      const options = { isolation: isolationOf(service, request, socket), optimistic: request.isSafe }
      const open = service.connector.connect(request.host, request.port, options)
      const behind = yield* Forward.exchange(socket, request, early, open)
      if (!behind) return
      const next = handshake(socket, ProxyHandshake.nextRequest, behind)
      served = Option.getOrUndefined(yield* Effect.timeoutOption(next, HANDSHAKE_TIMEOUT))
    }
    yield* served ? serveLast(service, socket, served) : Forward.close(socket)
  })

/** Serves SOCKS 4, 4a and 5 and HTTP on one port until the Scope closes, and tells where. */
export const serve = (
  connector: Connector,
  { address = "127.0.0.1", port = 0, extendedErrors = false, isolation }: ProxyOptions = {},
): Effect.Effect<Address.Endpoint, InputError | SocketError, Network | Scope.Scope> =>
  Effect.gen(function* () {
    const at = Address.normalize(address === "localhost" ? "127.0.0.1" : address)
    if (at === undefined)
      return yield* new InputError({ message: "The proxy's address must be an IP address." })
    if (!Number.isInteger(port) || port < 0 || port > 65535)
      return yield* new InputError({ message: "The proxy's port must be from 0 to 65535." })
    if (isolation !== undefined && typeof isolation !== "string")
      return yield* new InputError({ message: "The proxy's isolation key must be a string." })

    const network = yield* Network
    let clients = 0
    const endpoint = yield* network.listen({ address: at, port }, (socket) =>
      Effect.suspend(() =>
        ++clients > MAX_CLIENTS
          ? socket.abort
          : serveClient({ connector, extendedErrors, isolation }, socket),
      ).pipe(
        Effect.onError(() => socket.abort),
        Effect.ensuring(Effect.sync(() => clients--)),
        Effect.ignore,
      ),
    )
    if (!Address.isLoopback(at))
      yield* Effect.logWarning(`The proxy asks for no password: whoever can reach ${at} can use it.`)
    return endpoint
  })
