/** How the processes of one data directory share each guard's allowance of new circuits, as JSON. */
import * as Schema from "effect/Schema"

/** One link to the guard. Times are in ms since the epoch. */
export interface Holder {
  /** The CREATEs that it was allowed, and that the guard may not have counted yet. */
  readonly held: number
  /** When it is forgotten, unless it has been renewed. */
  readonly until: number
}

/** Our copy of the token bucket that a guard keeps for our address. */
export interface Bucket {
  /** What nobody holds. Below 0, it is promised ahead. */
  readonly tokens: number
  /** When `tokens` was counted. It lies ahead while a link that is alone may go beyond the rate. */
  readonly at: number
  /** By a random name. */
  readonly links: Readonly<Record<string, Holder>>
}

/** A bucket for each guard that has been in use within the last minutes. */
export interface CircuitRates {
  readonly version: 1
  readonly guards: Readonly<Record<string, Bucket>>
}

const Holder = Schema.Struct({ held: Schema.NonNegativeInt, until: Schema.Finite })

const Bucket = Schema.Struct({
  tokens: Schema.Finite,
  at: Schema.Finite,
  links: Schema.Record({ key: Schema.String, value: Holder }),
})

/** The stored buckets. */
export const CircuitRates: Schema.Schema<CircuitRates> = Schema.Struct({
  version: Schema.Literal(1),
  guards: Schema.Record({ key: Schema.String, value: Bucket }),
}).annotations({ identifier: "CircuitRates" })
