/** A testbed in a Node process: OpenSSL's primitives, Node's HTTP server, and the event loop's pace. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { Duplex } from "node:stream"
import * as EquiX from "../../../protocol/equix/EquiX.ts"
import { InputError } from "../../errors.ts"
import * as Hosts from "../../sim/Hosts.ts"
import type { Machine } from "../../sim/Machine.ts"
import * as Plan from "../../sim/Plan.ts"
import type * as SimSolver from "../../sim/SimSolver.ts"
import * as Testbed from "../../sim/Testbed.ts"
import * as Timeline from "../../sim/Timeline.ts"
import * as VirtualClock from "../../sim/VirtualClock.ts"
import type { ClientServices } from "../../TorClient.ts"
import * as WasmSolver from "../crypto/equix/WasmSolver.ts"
import { nodeSuite } from "../crypto/NodeSuite.ts"
import { layerHttp } from "../http/NodeHttp.ts"
import * as NodePace from "./NodePace.ts"
import * as WebHost from "./WebHost.ts"

/** A port that hands each connection over as a Node stream, which an `http.Server` can serve too. */
export interface SocketService {
  readonly socket: (socket: Duplex) => void
}

/** A port that runs an Effect for each connection. */
export interface RawService {
  readonly raw: Hosts.RawHandler
}

/** A destination: a handler for port 80, or else its addresses and what runs on each port. */
export type HostOptions<Service> =
  | WebHost.HttpHandler
  | {
      /** By default one IPv4 address. */
      readonly addresses?: ReadonlyArray<string> | undefined
      readonly ports?: Readonly<Record<number, Service>> | undefined
    }

export type AnyService = WebHost.HttpService | SocketService | RawService

export interface Options<Service> extends Plan.NetworkOptions {
  /** The DNS table, and what answers at each name. */
  readonly hosts?: Readonly<Record<string, HostOptions<Service>>> | undefined
}

export interface NodeTestbed extends Testbed.Testbed {
  readonly timeline: Timeline.Timeline
  readonly patience: NodePace.Patience
}

const handlerOf = (service: AnyService, patience: NodePace.Patience): Hosts.RawHandler => {
  if ("raw" in service) return service.raw
  if ("socket" in service) return WebHost.withDuplex(service.socket)
  if ("http" in service) return WebHost.serve(service, patience)
  throw new Error("a port needs one of http, socket and raw")
}

const hostOf = (index: number, name: string, given: HostOptions<AnyService>, patience: NodePace.Patience) =>
  Effect.gen(function* () {
    const { addresses, ports = {} } =
      typeof given === "function" ? { addresses: undefined, ports: { 80: { http: given } } } : given
    const handlers = yield* Effect.try({
      try: () =>
        Object.entries(ports).map(([port, service]) => [Number(port), handlerOf(service, patience)] as const),
      catch: (cause) =>
        new InputError({ message: `The host ${name} cannot be served (${String(cause)}).`, cause }),
    })
    return yield* Hosts.make(index, name, addresses, handlers)
  })

const solve: SimSolver.Solve = (challenge) => (WasmSolver.load() ?? EquiX.solve)(challenge)

/** Until the Scope closes, the calling fiber and those that it starts run on the simulation's scheduler and clock. */
export const make = (options: Options<AnyService>): Effect.Effect<NodeTestbed, InputError, Scope.Scope> =>
  Effect.gen(function* () {
    const plan = yield* Plan.make(options)
    const timeline = Timeline.make(NodePace.whenIdle)
    const patience = NodePace.patience(timeline)
    yield* Effect.addFinalizer(() => Effect.sync(timeline.stop))
    yield* Effect.locallyScoped(FiberRef.currentScheduler, timeline.scheduler)
    yield* Effect.withClockScoped(VirtualClock.make(timeline, plan.startTime))
    // From here on, this fiber too takes its turn in the simulation's queue.
    yield* Effect.yieldNow()
    const hosts = yield* Effect.forEach(Object.entries(options.hosts ?? {}), ([name, host], index) =>
      hostOf(index, name, host, patience),
    )
    return { ...(yield* Testbed.make(timeline, nodeSuite, solve, plan, hosts)), timeline, patience }
  })

/** A machine's services and its clock. */
export const services = ({ environment }: Testbed.Testbed, machine: Machine): Layer.Layer<ClientServices> =>
  Layer.suspend(() => {
    const { clock, context } = environment(machine)
    // Not merged: Effect does not undo a clock that was set in parallel.
    return Layer.provide(Layer.merge(Layer.succeedContext(context), layerHttp), Layer.setClock(clock))
  })
