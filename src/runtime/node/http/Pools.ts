/** Keep-alive pools over a `Connector`: one for each origin and isolation key, and a new one for each epoch. */
import { once } from "node:events"
import type { Duplex } from "node:stream"
import type { Connector, RequestOptions } from "../../io/Connector.ts"
import * as Dial from "../net/Dial.ts"
import { withCode } from "../net/ErrorCodes.ts"
import type { Owner } from "../net/TorSocket.ts"
import type * as Exchange from "./Exchange.ts"
import * as Origin from "./Origin.ts"

/** Past this many, the pool that was used longest ago is retired. */
const MAX_POOLS = 256

/** Requests share a connection only if they agree in all of this. */
export interface Target extends Pick<RequestOptions, "isolation"> {
  readonly origin: string
  readonly tls: Pick<Dial.TlsOptions, "ca" | "servername">
  readonly http2: boolean
}

const concealed = new WeakSet<Error>()

/** undici takes ECONNRESET for the clean end of a body without a length, so it gets our errors with no code. */
const conceal = (error: Error): Error => {
  const codeless = Object.create(error, { code: { value: undefined } }) as Error
  concealed.add(codeless)
  return codeless
}

/** Sockets that undici has handed over to the caller. */
const upgraded = new WeakSet<Duplex>()

const reveal = (error: Error): Error =>
  withCode(concealed.has(error) ? (Object.getPrototypeOf(error) as Error) : error)

const originOver = (by: Owner, connector: Connector, target: Target): Origin.Origin => {
  const { hostname, port, protocol } = new URL(target.origin)
  const isSecure = protocol === "https:"
  const host = hostname.replace(/^\[(.*)\]$/, "$1")
  const dial: Exchange.Dial = async (protocols, label, signal) => {
    const route = { host, port: Number(port) || (isSecure ? 443 : 80), isolation: target.isolation, label }
    const toError = (error: Error): Error => (upgraded.has(socket) ? withCode(error) : conceal(error))
    const socket: Duplex = isSecure
      ? Dial.secure(by, connector, route, { ...target.tls, ALPNProtocols: [...protocols] }, toError)
      : Dial.forHttp(by, connector, route, toError)
    if (!isSecure) return socket
    socket.on("error", () => {})
    await once(socket, "secureConnect", signal && { signal }).catch((error: unknown) => {
      socket.destroy()
      throw error
    })
    return socket
  }
  return Origin.make(dial, isSecure && target.http2)
}

interface Pool extends Pick<Target, "isolation"> {
  readonly epoch: number
  readonly origin: Origin.Origin
}

/** The pools of one connector. Their sockets end with their owner. */
export interface Pools {
  readonly send: (target: Target, request: Exchange.Request, handler: Exchange.Handler) => void
  /** Lets the requests finish, and then closes the sockets. */
  readonly close: () => Promise<void>
}

/** `tls` is for all requests. */
export const make = (by: Owner, connector: Connector, tls: Dial.TlsOptions = {}): Pools => {
  /** The least recently used comes first. */
  const pools = new Map<string, Pool>()

  const retire = async (key: string): Promise<void> => {
    const pool = pools.get(key)
    pools.delete(key)
    await pool?.origin.close()
  }

  const current = (target: Target): Origin.Origin => {
    const key = JSON.stringify(target)
    const { isolation } = target
    const epoch = connector.epoch(isolation)
    const kept = pools.get(key)
    // From JavaScript a key may be an object or a symbol, and two of those can look alike as JSON.
    if (kept?.epoch !== epoch || kept.isolation !== isolation) void retire(key)
    const pool = pools.get(key) ?? {
      isolation,
      epoch,
      origin: originOver(by, connector, { ...target, tls: { ...tls, ...target.tls } }),
    }
    pools.delete(key)
    pools.set(key, pool)
    if (pools.size > MAX_POOLS) void retire(pools.keys().next().value!)
    return pool.origin
  }

  return {
    send: (target, request, handler) =>
      current(target).send(request, {
        ...handler,
        onError: (error) => handler.onError(reveal(error)),
        onUpgrade: (status, headers, socket) => (
          upgraded.add(socket),
          handler.onUpgrade?.(status, headers, socket)
        ),
      }),
    close: async () => void (await Promise.all([...pools.keys()].map(retire))),
  }
}
