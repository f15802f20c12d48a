/** The circuit build times that a client remembers between runs (path-spec §2.4.2), as JSON. */
import * as Schema from "effect/Schema"

/** How many of the latest build times are kept. */
export const MAX_TIMES: number = 1000

/** A histogram, so that the file does not tell in what order circuits were built. */
export interface BuildTimes {
  readonly version: 1
  /** The middle of a 10 ms bin, and how many builds fell into it. */
  readonly bins: ReadonlyArray<readonly [milliseconds: number, count: number]>
}

/** The stored build times. */
export const BuildTimes: Schema.Schema<BuildTimes> = Schema.Struct({
  version: Schema.Literal(1),
  bins: Schema.Array(
    Schema.Tuple(Schema.Int.pipe(Schema.positive()), Schema.Int.pipe(Schema.between(1, MAX_TIMES))),
  ).pipe(Schema.filter((bins) => bins.length <= MAX_TIMES || "has too many bins")),
}).annotations({ identifier: "BuildTimes" })
