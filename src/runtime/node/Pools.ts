/** undici's keep-alive pools over a `Connector`: one for each isolation key, and a new one for each epoch. */
import type { Socket } from "node:net"
import { Readable } from "node:stream"
import * as undici from "undici"
import type { Connector } from "../Connector.ts"
import { type AgentOptions, POOL, trusting } from "./Agents.ts"
import * as Dial from "./Dial.ts"
import { whenDrained } from "./Draining.ts"
import { toTorError } from "./HttpErrors.ts"
import type { Owner } from "./TorSocket.ts"

export { fetch, FormData } from "undici"

/** Past this many isolation keys, the pool that was used longest ago is retired. */
const MAX_POOLS = 256
/** For the head of an answer, and for each pause in its body. */
const SILENCE_MS = 300_000

const connectOver =
  (by: Owner, connector: Connector, { isolation, ca }: AgentOptions): undici.buildConnector.connector =>
  ({ hostname, port, protocol, servername }, done) => {
    const secure = protocol === "https:"
    const route = { host: hostname, port: Number(port) || (secure ? 443 : 80), isolation }
    if (!secure) return queueMicrotask(() => done(null, Dial.forHttp(by, connector, route) as Socket))
    const socket = Dial.secure(by, connector, route, {
      ...trusting(ca),
      servername,
      ALPNProtocols: ["http/1.1"],
    })
    const fail = (error: Error): void => done(error, null)
    socket.once("error", fail).once("secureConnect", () => done(null, socket.off("error", fail)))
  }

/** The pools of one connector. Their sockets end with their owner. */
export class Pools {
  readonly #by: Owner
  readonly #connector: Connector
  /** The least recently used comes first. */
  readonly #pools = new Map<string, { readonly epoch: number; readonly agent: undici.Agent }>()

  constructor(by: Owner, connector: Connector) {
    this.#by = by
    this.#connector = connector
  }

  /** The pool for the next request. */
  current(options: AgentOptions): undici.Dispatcher {
    const key = JSON.stringify([options.isolation, options.ca])
    const epoch = this.#connector.epoch(options.isolation)
    if (this.#pools.get(key)?.epoch !== epoch) void this.#retire(key)
    const pool = this.#pools.get(key) ?? {
      epoch,
      agent: new undici.Agent({
        connect: connectOver(this.#by, this.#connector, options),
        connections: POOL.connections,
        keepAliveTimeout: POOL.idleMs / 2,
        keepAliveMaxTimeout: POOL.idleMs,
        headersTimeout: SILENCE_MS,
        bodyTimeout: SILENCE_MS,
      }),
    }
    this.#pools.delete(key)
    this.#pools.set(key, pool)
    if (this.#pools.size > MAX_POOLS) void this.#retire(this.#pools.keys().next().value!)
    return pool.agent
  }

  /** Lets a pool's requests finish, and then closes its sockets. */
  async #retire(key: string): Promise<void> {
    const pool = this.#pools.get(key)
    this.#pools.delete(key)
    await pool?.agent.close().catch(() => {})
  }

  /** Retires every pool. */
  async close(): Promise<void> {
    await Promise.all([...this.#pools.keys()].map((key) => this.#retire(key)))
  }
}

type Dispatch = undici.Dispatcher["dispatch"]

type Handler = Parameters<Dispatch>[1]

/** undici's `fetch` and `request` keep a response's body in these members, and an error destroys it unread. */
const errorAfterBody = (handler: Handler & { body?: unknown; res?: unknown }): Handler => {
  const member = "res" in handler ? "res" : "body"
  const onError = handler.onError?.bind(handler)
  if (!onError || !(member in handler)) return handler
  handler.onError = (error) => {
    const body = handler[member]
    // What the caller did itself, such as an abort, is told at once.
    if (body instanceof Readable && toTorError(error)._tag !== "InputError")
      whenDrained(body, () => onError(error))
    else onError(error)
  }
  return handler
}

/** A Dispatcher that is just this function. */
export const dispatcherOf = (dispatch: Dispatch, close: () => Promise<void>): undici.Dispatcher =>
  Object.assign(new undici.Dispatcher(), {
    dispatch: ((request, handler) => dispatch(request, errorAfterBody(handler))) satisfies Dispatch,
    close,
    destroy: close,
  })
