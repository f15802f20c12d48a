/** Random choice in proportion to weights. */
import { firstIndex } from "../../spec/BinarySearch.ts"
import * as Rng from "../Rng.ts"

/** Items with the running sums of their weights, for many quick draws. */
export interface Table<A> {
  readonly items: ReadonlyArray<A>
  readonly sums: Float64Array
}

/** Draws that may miss before it is cheaper to make a table of what is acceptable. */
const MAX_MISSES = 32

/** Weights are not negative. */
export const table = <A>(items: ReadonlyArray<A>, weight: (item: A) => number): Table<A> => {
  let sum = 0
  return { items, sums: Float64Array.from(items, (item) => (sum += weight(item))) }
}

/** One item, or `undefined` if there is none. If nothing has any weight, all are equally likely. */
export const draw = <A>(rng: Rng.Rng, { items, sums }: Table<A>): A | undefined => {
  const total = sums.at(-1) ?? 0
  if (total === 0) return Rng.pick(rng, items)
  const point = Rng.fraction(rng) * total
  return items[firstIndex(sums.length - 1, (at) => sums[at]! > point)]
}

/** One of the acceptable items, with just the odds that a table of those alone would give it. */
export const drawWhere = <A>(rng: Rng.Rng, from: Table<A>, accept: (item: A) => boolean): A | undefined => {
  for (let misses = 0; misses < MAX_MISSES; misses++) {
    const item = draw(rng, from)
    if (item === undefined || accept(item)) return item
  }
  const { items, sums } = from
  const indices = [...items.keys()].filter((index) => accept(items[index]!))
  const rest = table(indices, (index) => sums[index]! - (sums[index - 1] ?? 0))
  const index = draw(rng, rest)
  return index === undefined ? undefined : items[index]
}
