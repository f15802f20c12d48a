import type { Simulation, SimulationOptions } from "./PromiseSimulation.ts"

/** Starts a Tor network inside this process, on virtual time. Its code loads at the first call. */
export const createSimulation = async (options: SimulationOptions = {}): Promise<Simulation> =>
  (await import("./PromiseSimulation.ts")).start(options)
