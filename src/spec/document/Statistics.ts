/** The values in which relays report their traffic (dir-spec §2.1.2). */
import * as Schema from "effect/Schema"
import * as Value from "./Value.ts"

/** A count. Noise makes some negative, and bugs have made some too large to hold exactly. */
export const count: Value.Word<number> = Value.word(
  () => Value.sampled(Schema.Finite, (fc) => fc.integer()),
  (text) => (/^-?\d{1,20}$/.test(text) ? Number(text) : Value.isNot(text, "an integer")),
  String,
)

const length = Value.uint()

// Written `(900 s)`.
const seconds: Value.Value<number> = {
  type: length.type,
  read: (reader) => {
    const [open, close] = [reader.word(), reader.word()]
    return open[0] === "(" && close === "s)"
      ? length.parse(open.slice(1))
      : Value.isNot(`${open} ${close}`, "(N s)")
  },
  write: (writer, value) => writer.rest(`(${length.print(value)} s)`),
}

/** A period of measurement. */
export interface Period {
  readonly end: number
  readonly seconds: number
}

/** `YYYY-MM-DD HH:MM:SS (NSEC s)`. */
export const period: Value.Value<Period> = Value.struct({ end: Value.time, seconds })

/** Counts with commas between them. */
export const counts: Value.Value<ReadonlyArray<number>> = Value.rest(Value.separated(",", count))

/** Bytes in each of several periods, oldest first, of which the last ends at `end`. */
export interface History extends Period {
  readonly values: ReadonlyArray<number>
}

/** `YYYY-MM-DD HH:MM:SS (NSEC s) NUM,NUM`. */
export const history: Value.Value<History> = Value.struct({ end: Value.time, seconds, values: counts })

/** The hour in which a relay was last overloaded. */
export const overload: Value.Value<{ readonly version: number; readonly time: number }> = Value.struct({
  version: Value.uint(),
  time: Value.time,
})
