/** Node streams to a host through a `Connector`, plain or under TLS. No name here reaches Node's `net`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { errorMonitor, type EventEmitter } from "node:events"
import type { Duplex } from "node:stream"
import * as tls from "node:tls"
import * as Address from "../../../spec/Address.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import * as Printable from "../../../spec/Printable.ts"
import type { Names } from "../../../spec/Spelling.ts"
import { TimeoutError, type TorError } from "../../errors.ts"
import { type Connector, REQUEST_OPTIONS, type RequestOptions } from "../../io/Connector.ts"
import { toTorError } from "../http/HttpErrors.ts"
import { known } from "../OptionNames.ts"
import { withCode } from "./ErrorCodes.ts"
import { type Owner, owner, type ToError, TorSocket } from "./TorSocket.ts"

/** From when the stream is asked of the exit, so it covers the exit's own attempt. */
const TLS_TIMEOUT_MS = 180_000

type Connects = Pick<Connector, "connect">

/** Where to connect. */
export interface Route extends RequestOptions {
  readonly host: string
  readonly port: number
}

/** Node's TLS options, but for those that say where to connect. */
export type TlsOptions = Omit<tls.ConnectionOptions, "host" | "port" | "path" | "socket" | "lookup">

/** Optimistic data may be sent again on another circuit, so it must be harmless to repeat. */
const isRepeatable = (request: Uint8Array): boolean =>
  /^(GET|HEAD) /.test(Bytes.toLatin1(request.subarray(0, 5)))

/** A socket for HTTP, which opens when the first request is written to it. */
export const forHttp = (
  by: Owner,
  connector: Connects,
  { host, port, ...options }: Route,
  toError?: ToError,
): Duplex =>
  new TorSocket(
    by,
    (request) => connector.connect(host, port, { ...options, optimistic: isRepeatable(request) }),
    {
      toError,
    },
  )

/** Node's error for a wrong name quotes the certificate, which is the peer's to write. */
const cleanErrors = (socket: EventEmitter): unknown =>
  socket.on(errorMonitor, (error: Error) => {
    const message = Printable.line(error.message)
    if (message !== error.message)
      Object.assign(error, { stack: error.stack?.replace(error.message, () => message), message })
  })

/** A TLS socket that emits `secureConnect` once the certificate has been checked against the host. */
export const secure = (
  by: Owner,
  connector: Connects,
  { host, port, ...request }: Route,
  options: TlsOptions,
  toError?: ToError,
): tls.TLSSocket => {
  const address = Address.normalize(host)
  // The TLS socket ends with the one under it, which must therefore outlast what is left to be read.
  const socket = new TorSocket(by, () => connector.connect(host, port, { ...request, optimistic: true }), {
    toError,
    allowHalfOpen: true,
    autoDestroy: false,
  })
  const servername = options.servername || (address ? undefined : host.replace(/\.$/, ""))
  let secured: tls.TLSSocket
  try {
    secured = tls.connect({ ...options, socket, host: address ?? host, servername })
  } catch (error) {
    socket.destroy()
    throw error
  }
  cleanErrors(secured)
  secured.allowHalfOpen = false
  socket.carry(secured)
  socket.once("connect", () => {
    const late = (): unknown =>
      secured.destroy(withCode(new TimeoutError({ message: "The TLS handshake timed out." })))
    const timer = setTimeout(late, TLS_TIMEOUT_MS).unref()
    const cancel = (): void => clearTimeout(timer)
    secured.once("secureConnect", cancel).once("close", cancel)
  })
  return secured
}

/** Options for a stream of one's own. */
export interface DuplexOptions extends RequestOptions {
  /** Puts TLS over the stream, with the certificate checked against the host. */
  readonly tls?: boolean | TlsOptions | undefined
}

export const DUPLEX_OPTIONS: Names<DuplexOptions> = { ...REQUEST_OPTIONS, tls: true }

/** Connects to a host, and gives a Node stream that ends with the Scope: a `TLSSocket` if TLS is asked for. */
export const connectDuplex = (
  connector: Connects,
  host: string,
  port: number,
  options?: DuplexOptions,
): Effect.Effect<Duplex, TorError, Scope.Scope> =>
  Effect.flatMap(owner, (by) =>
    Effect.async<Duplex, TorError>((resume) => {
      const fail = (error: unknown): void => resume(Effect.fail(toTorError(error)))
      try {
        const { tls: wanted, ...request } = known("connect", options, DUPLEX_OPTIONS)
        const socket = wanted
          ? secure(by, connector, { host, port, ...request }, wanted === true ? {} : wanted)
          : new TorSocket(by, connector.connect(host, port, request))
        socket.on("error", fail)
        socket.once(wanted ? "secureConnect" : "connect", () => resume(Effect.succeed(socket)))
        return Effect.sync(() => void socket.destroy())
      } catch (error) {
        return fail(error)
      }
    }),
  )
