/** `http.Agent` and `https.Agent` over a `Connector`. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as http from "node:http"
import * as https from "node:https"
import type { Socket } from "node:net"
import type { Duplex } from "node:stream"
import type { Names } from "../../../spec/Spelling.ts"
import { type Connector, REQUEST_OPTIONS, type RequestOptions } from "../../io/Connector.ts"
import * as Dial from "../net/Dial.ts"
import { type Owner, owner } from "../net/TorSocket.ts"
import { known } from "../OptionNames.ts"
import { POOL } from "./Exchange.ts"
import { agentsRefused } from "./Runtimes.ts"
import { TLS_OPTIONS, type TlsSettings, toNodeTls } from "./TlsSettings.ts"

/** The options that an HTTPS Agent, a Dispatcher and the HttpClient have in common. */
export interface AgentOptions extends RequestOptions {
  /** Certificate authorities to trust for HTTPS instead of the usual ones, in PEM. */
  readonly ca?: string | ReadonlyArray<string> | undefined
}

type Pooling = "keepAlive" | "maxFreeSockets" | "maxSockets" | "maxTotalSockets" | "scheduling" | "timeout"

/** Ours, and Node's for an Agent's pool. */
export interface HttpAgentOptions extends RequestOptions, Pick<http.AgentOptions, Pooling> {}

/** The same, and Node's for TLS. */
export interface HttpsAgentOptions extends HttpAgentOptions, TlsSettings {}

const HTTP_OPTIONS: Names<HttpAgentOptions> = {
  ...REQUEST_OPTIONS,
  keepAlive: true,
  maxFreeSockets: true,
  maxSockets: true,
  maxTotalSockets: true,
  scheduling: true,
  timeout: true,
}

const HTTPS_OPTIONS: Names<HttpsAgentOptions> = { ...HTTP_OPTIONS, ...TLS_OPTIONS }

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
  { isolation, label }: RequestOptions,
  dial: (route: Dial.Route, options: Options) => Duplex,
): A => {
  const refusal = agentsRefused()
  if (refusal) throw refusal
  const name = agent.getName.bind(agent)
  const reuse = agent.reuseSocket.bind(agent)
  return Object.assign(agent, {
    // Node would keep the limit on idle time running, and emit `timeout` for a pause of the network.
    reuseSocket: (socket: Socket, request: http.ClientRequest & { timeout?: number }) =>
      reuse(socket.setTimeout(request.timeout ?? 0), request),
    // Node asks again, with the same options, when a socket falls free: it must keep its first epoch.
    getName: (options: Options = {}) => `${name(options)}:${(options[EPOCH] ??= connector.epoch(isolation))}`,
    createConnection: (options: Options) =>
      dial({ host: options.host ?? "localhost", port: Number(options.port), isolation, label }, options),
  })
}

/** An `http.Agent` whose sockets end with their owner. */
export const makeHttpAgent = (by: Owner, connector: Connector, options?: HttpAgentOptions): http.Agent => {
  const { isolation, label, ...rest } = known("httpAgent", options, HTTP_OPTIONS)
  const agent = new http.Agent({ ...POOLING, ...rest })
  return throughTor(agent, connector, { isolation, label }, (route) => Dial.forHttp(by, connector, route))
}

/** An `https.Agent` whose sockets end with their owner. */
export const makeHttpsAgent = (by: Owner, connector: Connector, options?: HttpsAgentOptions): https.Agent => {
  const { isolation, label, ...rest } = known("httpsAgent", options, HTTPS_OPTIONS)
  const agent = new https.Agent({ ...POOLING, ...toNodeTls(rest) })
  return throughTor(agent, connector, { isolation, label }, (route, tls) =>
    Dial.secure(by, connector, route, tls),
  )
}

/** An Agent for `node:http` that sends every request through Tor. Where it would be ignored, this dies. */
export const httpAgent = (
  connector: Connector,
  options?: HttpAgentOptions,
): Effect.Effect<http.Agent, never, Scope.Scope> =>
  Effect.map(owner, (by) => makeHttpAgent(by, connector, options))

/** The same for `node:https`. */
export const httpsAgent = (
  connector: Connector,
  options?: HttpsAgentOptions,
): Effect.Effect<https.Agent, never, Scope.Scope> =>
  Effect.map(owner, (by) => makeHttpsAgent(by, connector, options))
