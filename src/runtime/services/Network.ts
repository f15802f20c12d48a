/** The one door to the outside. It takes addresses, never names, so nothing can reach a resolver. */
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import type { Endpoint } from "../../spec/Address.ts"
import type { SocketError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"

/** A TCP endpoint or a Unix socket. */
export type SocketAddress = Endpoint | { readonly path: string }

/** A connected socket. `end` closes only the writing half. */
export interface Socket extends Connection<SocketError> {
  /** The other side; `undefined` on a Unix socket. */
  readonly remote: Endpoint | undefined
  /** @internal Gives back what the last `read` gave, to be overwritten. No view of it may be in use. */
  readonly recycle?: ((bytes: Uint8Array) => void) | undefined
  /**
   * @internal Waits for at least `wait` ms, and gives the bytes that were written and that the peer has not
   * acknowledged, if the system tells.
   */
  readonly unacknowledged?: ((wait: number) => Effect.Effect<number>) | undefined
}

/** A socket under TLS. The certificate is not checked here: the link handshake does that. */
export interface TlsSocket extends Socket {
  /** The responder's certificate, in DER. */
  readonly certificate: Uint8Array
  /** RFC 5705. */
  readonly exportKey: (label: string, context: Uint8Array, length: number) => Uint8Array
}

/** How to start TLS. */
export interface TlsDialOptions {
  readonly serverName: string
  /** Runs on the plain socket first: the SOCKS handshake with a pluggable transport. */
  readonly before?: ((plain: Socket) => Effect.Effect<void, SocketError>) | undefined
}

/** What a TLS listener presents. */
export interface TlsCredentials {
  /** In DER. */
  readonly certificate: Uint8Array
  /** A PKCS#1 RSA key, in DER. */
  readonly privateKey: Redacted.Redacted<Uint8Array>
}

/** Serves one accepted socket, in a Scope of its own that closes when it returns. */
export type Handler<S> = (socket: S) => Effect.Effect<void, never, Scope.Scope>

/** Dials and listens. Callers set the deadlines, by interrupting. */
export interface NetworkService {
  readonly dial: (to: SocketAddress) => Effect.Effect<Socket, SocketError, Scope.Scope>
  readonly dialTls: (
    to: Endpoint,
    options: TlsDialOptions,
  ) => Effect.Effect<TlsSocket, SocketError, Scope.Scope>
  /** Listens until the Scope closes, and gives the port, which matters when 0 was asked for. */
  readonly listen: (
    at: Endpoint,
    handler: Handler<Socket>,
  ) => Effect.Effect<Endpoint, SocketError, Scope.Scope>
  readonly listenTls: (
    at: Endpoint,
    credentials: TlsCredentials,
    handler: Handler<TlsSocket>,
  ) => Effect.Effect<Endpoint, SocketError, Scope.Scope>
}

/** The network, real or simulated. */
export class Network extends Context.Tag("effect-tor/Network")<Network, NetworkService>() {}
