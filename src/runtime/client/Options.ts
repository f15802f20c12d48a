/** How a client is set up. */
import * as Either from "effect/Either"
import { toLinkTarget } from "../../protocol/BridgeTarget.ts"
import { MAX_CLIENT_EFFORT } from "../../protocol/onion/pow/ClientEffort.ts"
import * as Rules from "../../protocol/path/Rules.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import type { Bridge } from "../../spec/Bridge.ts"
import type { GeoIp } from "../../spec/GeoIp.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import { shown } from "../../spec/Printable.ts"
import { publicNetwork } from "../../spec/PublicNetwork.ts"
import { InputError } from "../errors.ts"

/** Deadlines, in ms. */
export interface Timeouts {
  /** For a usable directory, in all. By default only time without progress counts, up to 120 s. */
  readonly bootstrap?: number | undefined
  /** For a stream or an answer to a look-up, over all circuits tried. 120 s by default. */
  readonly connect?: number | undefined
  /** For building one circuit, unless a shorter time has been learned. 20 s by default. */
  readonly circuit?: number | undefined
}

/** A client's options. The defaults suit the public network. */
export interface ClientOptions {
  /** A private network to join instead of the public one. */
  readonly network?: NetworkDefinition | undefined
  /** The length of circuits to exits, from 2 to 8. Anything but 3 makes the client stand out. */
  readonly hops?: number | undefined
  readonly timeouts?: Timeouts | undefined
  /** Which relays may be where. */
  readonly paths?: Rules.PathRules | undefined
  /** For rules and filters that name countries. */
  readonly geoIp?: GeoIp | undefined
  /** If there are any, nothing else is dialled. */
  readonly bridges?: ReadonlyArray<Bridge> | undefined
  /** Padding on idle links and on circuits to onion services. `"reduced"` pads links less, and it and `"none"` pad no circuit. */
  readonly padding?: "normal" | "reduced" | "none" | undefined
  /** `false` keeps to fixed windows. */
  readonly congestionControl?: boolean | undefined
  /** `false` keeps to the old relay cipher at the exit. Counter Galois Onion needs congestion control. */
  readonly cgo?: boolean | undefined
  /** `false` gives each stream one circuit, never two linked ones. Conflux needs congestion control. */
  readonly conflux?: boolean | undefined
  /** `false` builds circuits only when a request needs one. */
  readonly prebuild?: boolean | undefined
  /** `"full"` gives every onion circuit two layers of vanguards, and `"lite"` one. By default the consensus decides, which is `"lite"` unless it says otherwise. */
  readonly vanguards?: "lite" | "full" | undefined
  /** The least effort for an onion service's proof of work, up to 10,000. By default as much as it suggests. */
  readonly powEffort?: number | undefined
  /** `true` puts destinations into logs, spans and status events. */
  readonly logDestinations?: boolean | undefined
}

/** The options, checked and with their defaults. */
export interface Settings {
  readonly network: NetworkDefinition
  readonly isPublic: boolean
  readonly hops: number
  readonly timeouts: {
    readonly bootstrap: number | undefined
    readonly connect: number
    readonly circuit: number
  }
  readonly rules: Rules.Rules
  readonly geoIp: GeoIp | undefined
  readonly bridges: ReadonlyArray<LinkTarget>
  readonly padding: "normal" | "reduced" | "none"
  readonly congestionControl: boolean
  readonly cgo: boolean
  readonly conflux: boolean
  readonly prebuild: boolean
  readonly vanguards: "lite" | "full" | undefined
  readonly powEffort: number
  readonly logDestinations: boolean
}

/** The RELAY_EARLY budget allows no longer circuit to carry a stream past C tor's relays. */
export const MAX_HOPS: number = 8

/** The longest that a JavaScript timer can wait. */
const MAX_TIMEOUT = 2 ** 31 - 1

/** A wrong option or argument. */
export const invalid = (message: string): Either.Either<never, InputError> =>
  Either.left(new InputError({ message }))

/** Passes a whole number within bounds. */
export const inRange = (
  name: string,
  value: number,
  min: number,
  max: number,
): Either.Either<number, InputError> =>
  Number.isInteger(value) && value >= min && value <= max
    ? Either.right(value)
    : invalid(`${name} must be a whole number from ${min} to ${max}, not ${shown(value)}.`)

/** Passes an object that holds options, and nothing that would be read as one without any. */
export const asOptions = <A>(name: string, value: A): Either.Either<A, InputError> =>
  typeof value === "object" && value !== null && !Array.isArray(value)
    ? Either.right(value)
    : invalid(`${name} must be an object, not ${shown(value)}.`)

/** Passes a string. */
export const asText = (name: string, value: unknown): Either.Either<string, InputError> =>
  typeof value === "string" ? Either.right(value) : invalid(`${name} must be a string, not ${shown(value)}.`)

/** Passes a list of strings. */
export const asTexts = (name: string, value: unknown): Either.Either<ReadonlyArray<string>, InputError> =>
  Array.isArray(value)
    ? Either.all(Array.from(value, (item, at) => asText(`${name}[${at}]`, item)))
    : invalid(`${name} must be a list, not ${shown(value)}.`)

export const resolve = (options: ClientOptions): Either.Either<Settings, InputError> =>
  Either.gen(function* () {
    const { geoIp, network = publicNetwork(), padding = "normal", timeouts = {}, vanguards } = options
    if (network.authorities.length === 0) return yield* invalid("The network names no directory authority.")
    if (!["normal", "reduced", "none"].includes(padding))
      return yield* invalid('padding must be "normal", "reduced" or "none".')
    if (![undefined, "lite", "full"].includes(vanguards))
      return yield* invalid('vanguards must be "lite" or "full".')
    const timeout = (name: keyof Timeouts, standard: number) =>
      inRange(`timeouts.${name}`, timeouts[name] ?? standard, 1, MAX_TIMEOUT)
    return {
      network,
      isPublic: options.network === undefined,
      hops: yield* inRange("hops", options.hops ?? 3, 2, MAX_HOPS),
      timeouts: {
        bootstrap:
          timeouts.bootstrap === undefined ? undefined : yield* timeout("bootstrap", timeouts.bootstrap),
        connect: yield* timeout("connect", 120_000),
        circuit: yield* timeout("circuit", 20_000),
      },
      rules: yield* Either.orElse(Rules.compile(options.paths ?? {}, geoIp), ({ message }) =>
        invalid(message),
      ),
      geoIp,
      bridges: (options.bridges ?? []).map(toLinkTarget),
      padding,
      congestionControl: options.congestionControl ?? true,
      cgo: options.cgo ?? true,
      conflux: options.conflux ?? true,
      prebuild: options.prebuild ?? true,
      vanguards,
      powEffort: yield* inRange("powEffort", options.powEffort ?? 0, 0, MAX_CLIENT_EFFORT),
      logDestinations: options.logDestinations ?? false,
    }
  })
