/** The `Network` on real sockets. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import { identity } from "effect/Function"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { constants, createPrivateKey, X509Certificate } from "node:crypto"
import * as net from "node:net"
import * as tls from "node:tls"
import * as Address from "../../../spec/Address.ts"
import { SocketError } from "../../errors.ts"
import type {
  Handler,
  NetworkService,
  SocketAddress,
  TlsCredentials,
  TlsDialOptions,
  TlsSocket,
} from "../../services/Network.ts"
import * as OwnSockets from "../direct/OwnSockets.ts"
import { directInbox, type Inbox, reset, socketError, wrap } from "./NodeSocket.ts"

const TLS_HANDSHAKE_TIMEOUT_MS = 30_000
const BACKLOG = 4096

// tor-spec §2.2: no resumption. §2.1: ephemeral keys only.
const SERVER_TLS = {
  minVersion: "TLSv1.2",
  secureOptions: constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION,
  ciphers:
    "TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20:ECDHE+AES",
} as const

/** OpenSSL's option to pad a ClientHello (RFC 7685), which Node has no name for. */
const SSL_OP_TLSEXT_PADDING = 0x10

/** What C tor's ClientHello offers, in its order. Like it, we ask for a session ticket and never use one. */
const CLIENT_TLS = {
  minVersion: "TLSv1.2",
  secureOptions: constants.SSL_OP_NO_RENEGOTIATION | SSL_OP_TLSEXT_PADDING,
  ciphers: [
    "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256:TLS_AES_256_GCM_SHA384",
    "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-RSA-AES128-GCM-SHA256",
    "ECDHE-ECDSA-CHACHA20-POLY1305:ECDHE-RSA-CHACHA20-POLY1305",
    "ECDHE-ECDSA-AES256-GCM-SHA384:ECDHE-RSA-AES256-GCM-SHA384",
    "ECDHE-ECDSA-AES256-SHA:ECDHE-ECDSA-AES128-SHA:ECDHE-RSA-AES128-SHA:ECDHE-RSA-AES256-SHA",
    "AES128-GCM-SHA256:AES256-GCM-SHA384:AES128-SHA:AES256-SHA",
  ].join(":"),
} as const

/** C tor's key-exchange groups with OpenSSL 3.5, with an older one, and as many of them as BoringSSL has. */
const GROUPS = [
  "?*X25519MLKEM768 / ?SecP256r1MLKEM768 / *P-256:?X25519:P-224",
  "P-256:X25519:P-224",
  "X25519MLKEM768:P-256:X25519",
]

/** Every suite of TLS 1.3 has an ephemeral key, and so have these of TLS 1.2 (§2.1). */
const FORWARD_SECRET = /^TLS_(AES_|CHACHA20_|ECDHE_)/

const describe = (address: SocketAddress): string =>
  "path" in address ? address.path : Address.format(address)

/** Node would hand a name to the local resolver. */
const onlyAddresses = (address: SocketAddress): Effect.Effect<void, SocketError> =>
  "path" in address || net.isIP(address.address) !== 0
    ? Effect.void
    : Effect.fail(new SocketError({ reason: "denied", message: "Give an IP address, not a name." }))

/** Opens a socket that the Scope owns, and wraps it in the same tick as its `ready` event. */
const open = <S extends net.Socket, A>(
  to: SocketAddress,
  create: () => S,
  ready: string,
  adopt: (socket: S) => A,
): Effect.Effect<A, SocketError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* onlyAddresses(to)
    let socket: S | undefined
    const destroy = Effect.sync(() => socket?.destroy())
    yield* Effect.addFinalizer(() => destroy)
    return yield* Effect.async<A, SocketError>((resume) => {
      const fail = (error: Error): void =>
        resume(Effect.fail(socketError(`connect to ${describe(to)}`, error)))
      try {
        const created = (socket = OwnSockets.dialling(to, create))
        created.on("error", fail)
        created.once(ready, () => resume(Effect.succeed(adopt(created.setNoDelay()))))
      } catch (error) {
        fail(error as Error)
      }
      return Effect.asVoid(destroy)
    })
  })

const connect = (to: SocketAddress): net.Socket =>
  net.connect({
    ...("path" in to ? { path: to.path } : { host: to.address, port: to.port }),
    allowHalfOpen: true,
  })

const secured = (socket: tls.TLSSocket, certificate: Uint8Array | undefined, inbox?: Inbox): TlsSocket => ({
  ...wrap(socket, inbox),
  certificate: new Uint8Array(certificate ?? []),
  exportKey: (label, context, length) =>
    new Uint8Array(socket.exportKeyingMaterial(length, label, Buffer.from(context))),
})

/** With the first list of groups that the TLS library can read. */
const makeClientContext = ([ecdhCurve, ...others]: ReadonlyArray<string>): tls.SecureContext => {
  try {
    // A relay's certificate is tied to its identity by the CERTS cell, not by an authority.
    return tls.createSecureContext({ ...CLIENT_TLS, ecdhCurve, ca: [] })
  } catch (error) {
    if (others.length === 0) throw error
    return makeClientContext(others)
  }
}

let clientContext: tls.SecureContext | undefined

/** A plain socket on which `before` has run. */
const prepared = (
  to: Address.Endpoint,
  before: NonNullable<TlsDialOptions["before"]>,
): Effect.Effect<net.Socket, SocketError, Scope.Scope> =>
  Effect.gen(function* () {
    const socket = yield* open(to, () => connect(to), "connect", identity)
    const plain = wrap(socket)
    yield* before(plain)
    plain.detach()
    return socket
  })

const dialTls: NetworkService["dialTls"] = (to, { serverName, before }) =>
  Effect.gen(function* () {
    const inbox = directInbox()
    // Node honours `onread` only if it makes the plain socket itself.
    const way = before
      ? { socket: yield* prepared(to, before) }
      : { host: to.address, port: to.port, allowHalfOpen: true, onread: inbox.onread }
    const start = (): tls.TLSSocket => {
      const secureContext = (clientContext ??= makeClientContext(GROUPS))
      return tls
        .connect({ ...way, servername: serverName, secureContext, rejectUnauthorized: false })
        .setNoDelay()
    }
    const [suite, link] = yield* open(
      to,
      start,
      "secureConnect",
      (ready) =>
        [ready.getCipher().standardName, secured(ready, ready.getPeerX509Certificate()?.raw, inbox)] as const,
    )
    // The last four suites are offered only for the looks. One that has no name here is refused too.
    if (FORWARD_SECRET.test(suite)) return link
    return yield* new SocketError({
      reason: "tls",
      message: `Could not connect to ${describe(to)}: it chose TLS without forward secrecy.`,
    })
  })

const serve = <S extends net.Socket, A>(
  at: Address.Endpoint,
  create: (accept: (socket: S) => void) => net.Server,
  adopt: (socket: S) => A,
  handler: Handler<A>,
): Effect.Effect<Address.Endpoint, SocketError, Scope.Scope> =>
  Effect.gen(function* () {
    yield* onlyAddresses(at)
    const run = yield* FiberSet.makeRuntime<never>()
    const sockets = new Set<net.Socket>()
    const server = create((socket) => {
      const served = Effect.interruptible(Effect.scoped(handler(adopt(socket))))
      run(Effect.tapDefect(served, Effect.logError)).addObserver(() => socket.destroy())
    })
    server.on("connection", (socket: net.Socket) => {
      sockets.add(socket.once("close", () => sockets.delete(socket)))
    })
    yield* Effect.addFinalizer(() =>
      Effect.sync(() => {
        server.close()
        // A peer must not take the shutdown for a clean end.
        for (const socket of sockets) {
          if (server instanceof tls.Server || socket.writableFinished) socket.destroy()
          else reset(socket)
        }
      }),
    )
    const endpoint = yield* Effect.async<Address.Endpoint, SocketError>((resume) => {
      server.on("error", (error) => resume(Effect.fail(socketError(`listen on ${describe(at)}`, error))))
      server.listen({ host: at.address, port: at.port, backlog: BACKLOG }, () =>
        resume(Effect.succeed({ address: at.address, port: (server.address() as net.AddressInfo).port })),
      )
    })
    yield* OwnSockets.listening(endpoint)
    return endpoint
  })

const tlsServer = (credentials: TlsCredentials, accept: (socket: tls.TLSSocket) => void): tls.Server => {
  const key = createPrivateKey({
    key: Buffer.from(Redacted.value(credentials.privateKey)),
    format: "der",
    type: "pkcs1",
  })
  const server = tls.createServer(
    {
      ...SERVER_TLS,
      key: key.export({ format: "pem", type: "pkcs1" }),
      cert: new X509Certificate(credentials.certificate).toString(),
      handshakeTimeout: TLS_HANDSHAKE_TIMEOUT_MS,
      noDelay: true,
    },
    accept,
  )
  // Node only reports a handshake that has timed out, and leaves its socket open.
  return server.on("tlsClientError", (_, socket) => socket.destroy())
}

/** A relay proves who it is with the exporter (tor-spec §4.4.2), which Deno lacks. A client has no use for it. */
const needExporter = (at: Address.Endpoint): Effect.Effect<void, SocketError> =>
  "exportKeyingMaterial" in tls.TLSSocket.prototype
    ? Effect.void
    : Effect.fail(
        new SocketError({
          reason: "denied",
          message: `Could not listen on ${describe(at)}: a relay needs TLS's key exporter, which this runtime lacks. Use Node or Bun.`,
        }),
      )

/** Real sockets and TLS. */
export const nodeNetwork: NetworkService = {
  dial: (to) => open(to, () => connect(to), "connect", wrap),
  dialTls,
  listen: (at, handler) =>
    serve(at, (accept) => net.createServer({ allowHalfOpen: true, noDelay: true }, accept), wrap, handler),
  listenTls: (at, credentials, handler) =>
    Effect.zipRight(
      needExporter(at),
      serve(
        at,
        (accept: (socket: tls.TLSSocket) => void) => tlsServer(credentials, accept),
        (socket) => secured(socket, credentials.certificate),
        handler,
      ),
    ),
}
