/** What a client remembers about its guards between runs (guard-spec §4.1, §4.3), as JSON. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Address from "../Address.ts"

/** The format that this code writes. */
export const VERSION: number = 1

/** Guards in one sample. The public network allows 60; a list of bridges may be longer. */
export const MAX_GUARDS: number = 4096

/** Addresses of one guard. Relays have one or two. */
export const MAX_ENDPOINTS: number = 16

/** Which guards a sample is drawn from (guard-spec §2). */
export type SampleName = "default" | "restricted" | "bridges"

/** Attempts in one count. No threshold of the consensus can be higher. */
export const MAX_ATTEMPTS: number = 2 ** 31

/** Recent attempts, and how many of them failed. Scaling leaves fractions. */
export interface Tally {
  readonly attempts: number
  readonly failures: number
}

/** How a guard's circuits have fared, in being built and in being used (path-spec §7). */
export interface PathBiasCounts {
  readonly build: Tally
  readonly use: Tally
  /** The same for the legs of conflux sets, once there have been any. */
  readonly legBuild?: Tally | undefined
  readonly legUse?: Tally | undefined
}

/** One guard of a sample. Its dates are randomized, and are in ms since the epoch. */
export interface SampledGuard {
  /** A relay's fingerprint, or a bridge's transport, address and fingerprint. */
  readonly id: string
  readonly endpoints: ReadonlyArray<Address.Endpoint>
  /** In hexadecimal, once a microdescriptor has told it. */
  readonly ed25519Identity?: string | undefined
  readonly addedAt: number
  /** Set once it has carried a circuit that was used. */
  readonly confirmedAt?: number | undefined
  /** Set while the consensus does not list it as a guard. */
  readonly unlistedSince?: number | undefined
  /** Set once a circuit through it has been counted. */
  readonly pathBias?: PathBiasCounts | undefined
}

/** Every sample, each in the order in which it was drawn. */
export interface GuardState {
  readonly version: 1
  /** Whether the user's entry rules last called for the restricted sample. */
  readonly restricted: boolean
  readonly samples: Readonly<Record<SampleName, ReadonlyArray<SampledGuard>>>
}

const hex = (digits: number) => Schema.String.pipe(Schema.pattern(new RegExp(`^[0-9A-F]{${digits}}$`)))

const Endpoint = Schema.Struct({
  address: Schema.Union(Address.Ipv4, Address.Ipv6),
  port: Schema.Int.pipe(Schema.between(0, 65535)),
})

const Count = Schema.Number.pipe(Schema.between(0, MAX_ATTEMPTS))

const Tally = Schema.Struct({ attempts: Count, failures: Count }).pipe(
  Schema.filter(({ attempts, failures }) => failures <= attempts || "has more failures than attempts"),
)

/** Counts that make no sense are read as none. They are not worth the guards. */
const PathBiasCounts = Schema.UndefinedOr(
  Schema.Struct({
    build: Tally,
    use: Tally,
    legBuild: Schema.optional(Tally),
    legUse: Schema.optional(Tally),
  }),
).annotations({ decodingFallback: () => Either.right(undefined) })

const sample = (id: Schema.Schema<string>) =>
  Schema.Array(
    Schema.Struct({
      id,
      endpoints: Schema.Array(Endpoint).pipe(Schema.maxItems(MAX_ENDPOINTS)),
      ed25519Identity: Schema.optional(hex(64)),
      addedAt: Schema.Int,
      confirmedAt: Schema.optional(Schema.Int),
      unlistedSince: Schema.optional(Schema.Int),
      pathBias: Schema.optional(PathBiasCounts),
    }),
  ).pipe(
    Schema.filter((guards) => guards.length <= MAX_GUARDS || "has too many guards"),
    Schema.filter(
      (guards) => new Set(guards.map(({ id }) => id)).size === guards.length || "repeats a guard",
    ),
  )

/** The stored guard samples. */
export const GuardState: Schema.Schema<GuardState> = Schema.Struct({
  version: Schema.Literal(1),
  restricted: Schema.Boolean,
  samples: Schema.Struct({
    default: sample(hex(40)),
    restricted: sample(hex(40)),
    bridges: sample(Schema.NonEmptyString),
  }),
}).annotations({ identifier: "GuardState" })

/** No guards yet. */
export const empty: GuardState = {
  version: 1,
  restricted: false,
  samples: { default: [], restricted: [], bridges: [] },
}
