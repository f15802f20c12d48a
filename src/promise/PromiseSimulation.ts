/**
 * The simulator for callers who use promises. Their program may stop waiting for it at any moment, so
 * time moves only while a call is in flight or bytes are on their way.
 */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type { ClientOptions } from "../runtime/client/Options.ts"
import { ClosedError, InputError } from "../runtime/errors.ts"
import type { Connection } from "../runtime/io/Connection.ts"
import { known } from "../runtime/node/OptionNames.ts"
import * as NodeTestbed from "../runtime/node/sim/NodeTestbed.ts"
import { SIMULATION_OPTIONS } from "../runtime/node/sim/OptionNames.ts"
import type { HttpService } from "../runtime/node/sim/WebHost.ts"
import type { Machine } from "../runtime/sim/Machine.ts"
import type { Topology } from "../runtime/sim/Testbed.ts"
import type { Timeline } from "../runtime/sim/Timeline.ts"
import { TorClient, type TorClientService } from "../runtime/TorClient.ts"
import * as Bridge from "../spec/Bridge.ts"
import type { Names } from "../spec/Spelling.ts"
import { fromSession, type ReadyOptions, type Tor } from "./PromiseClient.ts"
import * as Session from "./Session.ts"

/** How far one call may move time. It is past every deadline of the client's, and ends a wait for a silent host. */
const HORIZON = 3_600_000

/** A simulated network and its hosts. */
export interface SimulationOptions extends NodeTestbed.Options<HttpService | NodeTestbed.SocketService> {}

/** A simulated client's options. It reads no file and no variable. */
export interface SimulatedTorOptions
  extends Omit<ClientOptions, "network" | "geoIp" | "bridges">, ReadyOptions {
  /** Where it runs. By default on a new machine. */
  readonly machine?: Machine | undefined
  /** The `line` of each bridge to use. */
  readonly bridges?: ReadonlyArray<string> | undefined
  /** `false` returns at once, before the client has bootstrapped. */
  readonly wait?: boolean | undefined
}

const TOR_OPTIONS: Names<SimulatedTorOptions & Pick<ClientOptions, "geoIp">> = {
  bridges: true,
  cgo: true,
  conflux: true,
  congestionControl: true,
  geoIp: true,
  hops: true,
  logDestinations: true,
  machine: true,
  onProgress: true,
  padding: true,
  paths: true,
  powEffort: true,
  prebuild: true,
  signal: true,
  timeouts: true,
  vanguards: true,
  wait: true,
}

/** A running simulation. Closing it closes its clients. It never keeps the process alive. */
export interface Simulation extends Topology, Session.Closable {
  /** A client on this network, like the one that `createTor` gives. */
  createTor(options?: SimulatedTorOptions): Promise<Tor>
  /** Lets so many ms of simulated time pass. */
  sleep(duration: number): Promise<void>
}

class Testbed extends Context.Tag("effect-tor/Testbed")<Testbed, NodeTestbed.NodeTestbed>() {}

const demand = (timeline: Timeline): (() => void) =>
  timeline.at(timeline.now() + HORIZON, "awaited", () => {})

/** Agents and proxies call the client without the session. */
const demanding = (timeline: Timeline, client: TorClientService): TorClientService => {
  const awaited = <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
    Effect.acquireUseRelease(
      Effect.sync(() => demand(timeline)),
      () => effect,
      Effect.sync,
    )
  // Its first read is what waits for the exit. Later ones may be an idle connection's, and wait for ever.
  const optimistic = (connection: Connection): Connection => {
    let reads = 0
    return {
      ...connection,
      read: Effect.suspend(() => (reads++ === 0 ? awaited(connection.read) : connection.read)),
    }
  }
  return {
    ...client,
    connect: (host, port, options) =>
      Effect.map(awaited(client.connect(host, port, options)), (it) =>
        options?.optimistic ? optimistic(it) : it,
      ),
    resolve: (name, options) => awaited(client.resolve(name, options)),
    reverse: (address, options) => awaited(client.reverse(address, options)),
  }
}

const readBridges = (lines: ReadonlyArray<string>): ReadonlyArray<Bridge.Bridge> =>
  Either.getOrThrowWith(
    Bridge.parseList(lines),
    ({ message }) => new InputError({ message: `Could not use ${message}.` }),
  )

export const start = async (options: SimulationOptions): Promise<Simulation> => {
  const root = await Session.start(
    Layer.scoped(
      Testbed,
      NodeTestbed.make(known<SimulationOptions>("createSimulation", options, SIMULATION_OPTIONS)),
    ),
  )
  const testbed = await root.run(Testbed)
  const { patience, timeline, topology } = testbed
  const clients = new Set<Session.Session<TorClient>>()
  let closed = false

  const awaited = <A>(promise: Promise<A>): Promise<A> => patience.excuse(promise).finally(demand(timeline))

  const createTor: Simulation["createTor"] = async (given) => {
    const own = known("A simulation's createTor", given, TOR_OPTIONS)
    const { machine, bridges, wait = true, signal, onProgress, ...rest } = own
    const settings = { ...rest, network: topology.network, bridges: bridges && readBridges(bridges) }
    const inner = await Session.start(
      Layer.scoped(
        TorClient,
        Effect.map(TorClient.make(settings), (client) => demanding(timeline, client)),
      ).pipe(
        Layer.provide(NodeTestbed.services(testbed, machine ?? topology.addMachine())),
        Layer.provide(Layer.setScheduler(timeline.scheduler)),
      ),
      signal,
    )
    const session: Session.Session<TorClient> = {
      ...inner,
      run: (effect, abort) => awaited(inner.run(effect, abort)),
      open: async (effect, abort) => {
        const { close, value } = await awaited(inner.open(effect, abort))
        return { value, close: () => awaited(close()) }
      },
      close: () => awaited(inner.close()).finally(() => clients.delete(session)),
    }
    clients.add(session)
    try {
      if (closed) throw new ClosedError({ message: "The simulation has been closed." })
      const tor = await fromSession(session)
      if (wait) await tor.ready({ signal, onProgress })
      else if (onProgress) tor.ready({ onProgress }).catch(() => {})
      return tor
    } catch (error) {
      await session.close()
      throw error
    }
  }

  return {
    ...topology,
    createTor,
    sleep: (duration) =>
      Number.isFinite(duration) && duration >= 0
        ? patience.excuse(root.run(timeline.sleep(duration, "awaited")))
        : Promise.reject(new InputError({ message: `Sleep for a number of ms, not ${duration}.` })),
    ...Session.closable(async () => {
      closed = true
      for (const client of clients) await client.close()
      await awaited(root.close())
    }),
  }
}
