/** The names of the options of the client's calls, to warn of a misspelt one. */
import * as Effect from "effect/Effect"
import { type Names, unknownOptions } from "../../spec/Spelling.ts"
import { type ConnectOptions, REQUEST_OPTIONS } from "../io/Connector.ts"
import type { CircuitOptions } from "./OwnCircuit.ts"
import type { RelayFilter } from "./RelayList.ts"

export const CONNECT_OPTIONS: Names<ConnectOptions> = { ...REQUEST_OPTIONS, optimistic: true }

export const CIRCUIT_OPTIONS: Names<CircuitOptions> = {
  exit: true,
  hops: true,
  path: true,
  port: true,
}

export const RELAY_FILTERS: Names<RelayFilter> = {
  countries: true,
  exclude: true,
  excludeCountries: true,
  flags: true,
  minBandwidth: true,
  nickname: true,
  only: true,
  port: true,
}

/** Logs a warning for each option that `call` does not have. */
export const logUnknown = (call: string, options: unknown, names: object): Effect.Effect<void> =>
  Effect.forEach(unknownOptions(call, options, names), (message) => Effect.logWarning(message), {
    discard: true,
  })
