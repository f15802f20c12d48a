/** `http.Agent` and `https.Agent` over a `Connector`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as http from "node:http"
import * as https from "node:https"
import type { Socket } from "node:net"
import type { Duplex } from "node:stream"
import type { Connector, RequestOptions } from "../Connector.ts"
import * as Dial from "./Dial.ts"
import { type Owner, owner } from "./TorSocket.ts"

/** Options for an Agent or a Dispatcher. */
export interface AgentOptions extends RequestOptions {
  /** Certificate authorities to trust for HTTPS instead of the usual ones, in PEM. */
  readonly ca?: string | ReadonlyArray<string> | undefined
}

/** The limits of every keep-alive pool, for each origin. Further requests wait their turn. */
export const POOL: { readonly connections: number; readonly idle: number; readonly idleMs: number } = {
  connections: 256,
  idle: 16,
  idleMs: 60_000,
}

/** `ca` as Node takes it. */
export const trusting = (ca: AgentOptions["ca"]): Dial.TlsOptions =>
  ca === undefined ? {} : { ca: [ca].flat() }

const EPOCH = Symbol("epoch")

type Options = https.RequestOptions & { [EPOCH]?: number }

const POOLING: http.AgentOptions = {
  keepAlive: true,
  maxSockets: POOL.connections,
  maxFreeSockets: POOL.idle,
  timeout: POOL.idleMs,
}

/** Replaces the methods by which an Agent finds and makes sockets. TLS sessions are never resumed. */
const throughTor = <A extends http.Agent>(
  agent: A,
  connector: Connector,
  isolation: string | undefined,
  dial: (route: Dial.Route, options: Options) => Duplex,
): A => {
  const name = agent.getName.bind(agent)
  const reuse = agent.reuseSocket.bind(agent)
  return Object.assign(agent, {
    // Node would keep the limit on idle time running, and emit `timeout` for a pause of the network.
    reuseSocket: (socket: Socket, request: http.ClientRequest & { timeout?: number }) =>
      reuse(socket.setTimeout(request.timeout ?? 0), request),
    // Node asks again, with the same options, when a socket falls free: it must keep its first epoch.
    getName: (options: Options = {}) => `${name(options)}:${(options[EPOCH] ??= connector.epoch(isolation))}`,
    createConnection: (options: Options) =>
      dial({ host: options.host ?? "localhost", port: Number(options.port), isolation }, options),
  })
}

/** An `http.Agent` whose sockets end with their owner. */
export const makeHttpAgent = (
  by: Owner,
  connector: Connector,
  { isolation }: RequestOptions = {},
): http.Agent =>
  throughTor(new http.Agent(POOLING), connector, isolation, (route) => Dial.forHttp(by, connector, route))

/** An `https.Agent` whose sockets end with their owner. */
export const makeHttpsAgent = (
  by: Owner,
  connector: Connector,
  { isolation, ca }: AgentOptions = {},
): https.Agent =>
  throughTor(new https.Agent({ ...POOLING, ...trusting(ca) }), connector, isolation, (route, options) =>
    Dial.secure(by, connector, route, options),
  )

/** An Agent for `node:http` that sends every request through Tor. */
export const httpAgent = (
  connector: Connector,
  options?: RequestOptions,
): Effect.Effect<http.Agent, never, Scope.Scope> =>
  Effect.map(owner, (by) => makeHttpAgent(by, connector, options))

/** An Agent for `node:https` that sends every request through Tor. */
export const httpsAgent = (
  connector: Connector,
  options?: AgentOptions,
): Effect.Effect<https.Agent, never, Scope.Scope> =>
  Effect.map(owner, (by) => makeHttpsAgent(by, connector, options))
