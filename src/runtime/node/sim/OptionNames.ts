/** The options of a simulation, for telling of a misspelt one. */
import type { Names } from "../../../spec/Spelling.ts"
import type { Options } from "./NodeTestbed.ts"

export const SIMULATION_OPTIONS: Names<Options<unknown>> = {
  authorities: true,
  bridges: true,
  fallbacks: true,
  hosts: true,
  latency: true,
  listed: true,
  params: true,
  relays: true,
  seed: true,
  startTime: true,
  trace: true,
}
