/** Lists such as `1-3,5`, which port policies and protocol versions share. */
import * as Schema from "effect/Schema"
import * as Value from "./Value.ts"

/** The integers from the first to the second, both included. */
export type Range = readonly [low: number, high: number]

/** `7` or `1-3`, with nothing above `max`. */
export const range = (max: number): Value.Word<Range> => {
  const bound = Value.uint(max)
  return Value.word<Range>(
    () =>
      Value.sampled(Schema.Tuple(bound.type(), bound.type()), (fc) =>
        fc.tuple(fc.nat(max), fc.nat(max)).map(([a, b]) => [Math.min(a, b), Math.max(a, b)]),
      ),
    (text) => {
      const dash = text.indexOf("-")
      const low = bound.parse(dash < 0 ? text : text.slice(0, dash))
      const high = dash < 0 ? low : bound.parse(text.slice(dash + 1))
      return low <= high ? [low, high] : Value.isNot(text, "a range")
    },
    ([low, high]) => (low === high ? `${low}` : `${low}-${high}`),
  )
}

/** The fewest ranges, in order, that hold the same integers. */
export const merge = (ranges: ReadonlyArray<Range>): Array<Range> => {
  const merged: Array<[number, number]> = []
  for (const [low, high] of ranges.toSorted((a, b) => a[0] - b[0])) {
    const last = merged.at(-1)
    if (last && low <= last[1] + 1) last[1] = Math.max(last[1], high)
    else merged.push([low, high])
  }
  return merged
}
