// A simulated Tor network, as Layers.
export type { HostOptions, RawService, SocketService } from "../runtime/node/sim/NodeTestbed.ts"
export {
  layer,
  layerSimulation,
  type SimulatedClientOptions,
  Simulation,
  type SimulationOptions,
  type SimulationService,
} from "../runtime/node/sim/Simulation.ts"
export type { HttpHandler, HttpService } from "../runtime/node/sim/WebHost.ts"
export type { BridgeMachine, DirectoryAnswer, Faults, Machine, RelayMachine } from "../runtime/sim/Machine.ts"
export { publicParams } from "../runtime/sim/PublicParams.ts"
export type { SimulatedRelayOptions } from "../runtime/sim/RelayEntries.ts"
export { format as formatTrace, type TraceEntry } from "../runtime/sim/TraceEntry.ts"
