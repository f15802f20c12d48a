/** A `Connector` for callers who use promises. Our client and a running C tor offer the same. */
import * as Effect from "effect/Effect"
import type * as http from "node:http"
import type * as https from "node:https"
import type { Duplex } from "node:stream"
import { type Connector, REQUEST_OPTIONS, type RequestOptions } from "../runtime/io/Connector.ts"
import {
  type HttpAgentOptions,
  type HttpsAgentOptions,
  makeHttpAgent,
  makeHttpsAgent,
} from "../runtime/node/http/Agents.ts"
import { signalOf } from "../runtime/node/http/FetchInput.ts"
import * as NodeHttp from "../runtime/node/http/NodeHttp.ts"
import { connectDuplex, DUPLEX_OPTIONS, type DuplexOptions } from "../runtime/node/net/Dial.ts"
import { owner } from "../runtime/node/net/TorSocket.ts"
import { fromDuplex, type WebStreams } from "../runtime/node/net/WebStreams.ts"
import { layerNetwork } from "../runtime/node/NodeServices.ts"
import { known } from "../runtime/node/OptionNames.ts"
import * as Proxy from "../runtime/proxy/Proxy.ts"
import type { FetchOptions } from "../runtime/services/Http.ts"
import type { Names } from "../spec/Spelling.ts"
import { type Closable, closable, type Session } from "./Session.ts"

/** Lets the caller give up waiting. The promise then rejects with the signal's reason. */
export interface Abortable {
  readonly signal?: AbortSignal | undefined
}

/** A proxy that is listening. Closing it resets its clients. */
export interface ProxyServer extends Closable {
  readonly address: string
  readonly port: number
}

/** Ways to reach hosts through Tor. None resolves a name on this machine, or connects directly. */
export interface TorConnector {
  /** The standard `fetch`, for `http:` and `https:`. */
  fetch(input: string | URL | Request, options?: FetchOptions): Promise<Response>
  /** A Node stream to a host. Tor has no half-close, so `end()` ends reading too. */
  connect(host: string, port: number, options?: DuplexOptions & Abortable): Promise<Duplex>
  /** The same as Web Streams. */
  connectWebStreams(host: string, port: number, options?: DuplexOptions & Abortable): Promise<WebStreams>
  /** The addresses of a name. */
  resolve(name: string, options?: RequestOptions & Abortable): Promise<ReadonlyArray<string>>
  /** The names of an address. */
  reverse(address: string, options?: RequestOptions & Abortable): Promise<ReadonlyArray<string>>
  /** A new Agent for `node:http`. Like the next two, it throws on a runtime that would ignore it. */
  httpAgent(options?: HttpAgentOptions): http.Agent
  /** A new Agent for `node:https`. */
  httpsAgent(options?: HttpsAgentOptions): https.Agent
  /** A new Dispatcher for undici, or for Node's own `fetch`. */
  dispatcher(options?: NodeHttp.DispatcherOptions): Promise<NodeHttp.Dispatcher>
  /** Starts a SOCKS and HTTP CONNECT proxy; by default on a free port of 127.0.0.1. */
  proxy(options?: Proxy.ProxyOptions): Promise<ProxyServer>
}

const PROXY_OPTIONS: Names<Proxy.ProxyOptions> = {
  address: true,
  port: true,
  extendedErrors: true,
  isolation: true,
}

/** Opens a Node stream that lasts until it is destroyed, or the session closes. */
export const openDuplex = async <R>(
  session: Session<R>,
  connector: Pick<Connector, "connect">,
  host: string,
  port: number,
  options?: DuplexOptions & Abortable,
): Promise<Duplex> => {
  const { signal, ...rest } = known("connect", options, { ...DUPLEX_OPTIONS, signal: true })
  const { value, close } = await session.open(connectDuplex(connector, host, port, rest), signal)
  return value.once("close", () => void close())
}

/** All that it opens ends with the session. */
export const make = async <R>(session: Session<R>, connector: Connector): Promise<TorConnector> => {
  const [by, fetch] = await session.run(Effect.zip(owner, NodeHttp.fetchOver(connector)))
  const connect: TorConnector["connect"] = (host, port, options) =>
    openDuplex(session, connector, host, port, options)
  const lookup =
    (call: "resolve" | "reverse"): TorConnector["resolve"] =>
    (text, options) => {
      const { signal, ...rest } = known(call, options, { ...REQUEST_OPTIONS, signal: true })
      return session.run(connector[call](text, rest), signal)
    }
  return {
    fetch: (input, options) => session.run(fetch(input, options), signalOf(input, options)),
    connect,
    connectWebStreams: async (host, port, options) => fromDuplex(await connect(host, port, options)),
    resolve: lookup("resolve"),
    reverse: lookup("reverse"),
    httpAgent: (options) => makeHttpAgent(by, connector, options),
    httpsAgent: (options) => makeHttpsAgent(by, connector, options),
    dispatcher: (options) => session.run(NodeHttp.dispatcher(connector, options)),
    proxy: async (options) => {
      // On real sockets, whatever network the connector uses.
      const { value, close } = await session.open(
        Effect.provide(Proxy.serve(connector, known("proxy", options, PROXY_OPTIONS)), layerNetwork),
      )
      return { ...value, ...closable(close) }
    },
  }
}
