/** Moves bytes between vectors, by the shuffles that processors have one instruction for. */
import { type Code, vector } from "./Instructions.ts"
import type { Routine } from "./Program.ts"

/** A perfect shuffle of units of `width` bytes: those of the first half of the vectors with those of the second. */
const interleave = (f: Routine, vectors: ReadonlyArray<Code>, width: number): ReadonlyArray<Code> =>
  vectors.map((_, n) => {
    const from = (i: number): number => {
      const unit = Math.floor(i / width)
      return 16 * (unit % 2) + 8 * (n % 2) + width * (unit >> 1) + (i % width)
    }
    return f.vector(vector.shuffle(vectors[n >> 1]!, vectors[(vectors.length + n) >> 1]!, from))
  })

/** Gives the first unit of each vector, then the second of each, and so on. The vectors number a power of two. */
export const transpose = (f: Routine, vectors: ReadonlyArray<Code>, width: 1 | 4): ReadonlyArray<Code> => {
  let result = vectors
  for (let n = 1; n < vectors.length; n *= 2) result = interleave(f, result, width)
  return result
}
