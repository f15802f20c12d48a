/** What a test may ask of a simulated network, checked and with its defaults. */
import * as Either from "effect/Either"
import { InputError } from "../errors.ts"
import type { SimulatedRelayOptions } from "./RelayEntries.ts"
import type { TraceEntry } from "./TraceEntry.ts"

/** A Monday morning, between the turn of the shared random value and that of the onion time period. */
const START_TIME = Date.UTC(2026, 0, 5, 9, 10)
const LATEST_START = Date.UTC(2080, 0, 1)

// Together they fit the /16 networks from 11.0 up to 100.0, none of which is private.
const MAX_AUTHORITIES = 32
const MAX_RELAYS = 20_000
const MAX_BRIDGES = 1000

/** The shape of a simulated network. */
export interface NetworkOptions {
  /** Fixes the whole run. By default 0. */
  readonly seed?: number | string | undefined
  /** In ms since the epoch. By default 2026-01-05 09:10 UTC. */
  readonly startTime?: number | undefined
  /** The one-way delay of each connection, in ms. By default 10. */
  readonly latency?: number | undefined
  /** By default 10. */
  readonly relays?: number | ReadonlyArray<SimulatedRelayOptions> | undefined
  /** They sign the consensus, and are relays too. By default 3. */
  readonly authorities?: number | undefined
  /** Relays that the consensus does not list. */
  readonly bridges?: number | ReadonlyArray<SimulatedRelayOptions> | undefined
  /** How many of the relays, from the first on, clients know as fallback directories. By default none. */
  readonly fallbacks?: number | undefined
  /** Fills the consensus up to this many entries with relays like the public network's, which start when dialled. */
  readonly listed?: number | undefined
  /** Consensus parameters. `publicParams` has those of the public network. */
  readonly params?: Readonly<Record<string, number>> | undefined
  /** Hears of every cell, relay message and change of state, as it happens. */
  readonly trace?: ((entry: TraceEntry) => void) | undefined
}

export interface Plan extends Pick<NetworkOptions, "params" | "trace"> {
  readonly seed: string
  readonly startTime: number
  readonly latency: number
  readonly authorities: ReadonlyArray<SimulatedRelayOptions>
  readonly relays: ReadonlyArray<SimulatedRelayOptions>
  readonly bridges: ReadonlyArray<SimulatedRelayOptions>
  readonly fallbacks: number
  /** How many relays to add to the list. */
  readonly crowd: number
}

/** Catches the `InputError`s that the simulator's plain functions throw. */
export const attempt = <A>(run: () => A): Either.Either<A, InputError> => {
  try {
    return Either.right(run())
  } catch (error) {
    if (error instanceof InputError) return Either.left(error)
    throw error
  }
}

const within = (name: string, value: number, min: number, max: number): number => {
  if (typeof value === "number" && value >= min && value <= max) return value
  throw new InputError({ message: `The simulation's ${name} must be from ${min} to ${max}, not ${value}.` })
}

const whole = (name: string, value: number, min: number, max: number): number => {
  if (Number.isInteger(within(name, value, min, max))) return value
  throw new InputError({ message: `The simulation's ${name} must be a whole number, not ${value}.` })
}

const group = (
  name: string,
  given: number | ReadonlyArray<SimulatedRelayOptions>,
  min: number,
  max: number,
) => {
  const count = whole(name, typeof given === "object" ? given.length : given, min, max)
  return typeof given === "object" ? given : Array<SimulatedRelayOptions>(count).fill({})
}

export const make = (options: NetworkOptions): Either.Either<Plan, InputError> =>
  attempt(() => {
    const authorities = group("authorities", options.authorities ?? 3, 1, MAX_AUTHORITIES)
    const relays = group("relays", options.relays ?? 10, 0, MAX_RELAYS)
    const crowd = Math.max(
      0,
      whole("listed", options.listed ?? 0, 0, MAX_RELAYS) - authorities.length - relays.length,
    )
    for (const [name, value] of Object.entries(options.params ?? {})) {
      if (!/^[\w-]+$/.test(name)) throw new InputError({ message: `"${name}" is no name for a parameter.` })
      whole(`parameter ${name}`, value, -(2 ** 31), 2 ** 31 - 1)
    }
    return {
      seed: String(options.seed ?? 0),
      startTime: within("startTime", options.startTime ?? START_TIME, Date.UTC(2000, 0, 1), LATEST_START),
      latency: within("latency", options.latency ?? 10, 0, 3_600_000),
      authorities,
      relays,
      bridges: group("bridges", options.bridges ?? 0, 0, MAX_BRIDGES),
      fallbacks: whole("fallbacks", options.fallbacks ?? 0, 0, relays.length + crowd),
      crowd,
      params: options.params,
      trace: options.trace,
    }
  })
