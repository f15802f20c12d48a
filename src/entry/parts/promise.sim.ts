export { createSimulation } from "../../runtime/node/sim/CreateSimulation.ts"
export type {
  SimulatedTorOptions,
  Simulation,
  SimulationOptions,
} from "../../runtime/node/sim/PromiseSimulation.ts"
export type { BridgeMachine, Faults, Machine, RelayMachine } from "../../runtime/sim/Machine.ts"
export type { RelayOptions } from "../../runtime/sim/Roster.ts"
export { format as formatTrace, type TraceEntry } from "../../runtime/sim/TraceEntry.ts"
