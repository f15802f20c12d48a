/** A padding machine's delays as a histogram of tokens (proposal 254 §3.1.1). Delays are in ms. */
import { below, fraction, type Rng } from "../Rng.ts"

/** How many each bin holds. One more comes last: the infinity bin, which stands for sending no padding. */
export type Tokens = ReadonlyArray<number>

export interface Histogram {
  readonly _tag: "Histogram"
  /** Rising. Bin `n` reaches from edge `n` up to the next, and the infinity bin starts at the last. */
  readonly edges: ReadonlyArray<number>
  readonly tokens: Tokens
  /** If set, each cell that is sent uses up a token. This says whose, when its own bin has none (§3.1.1.1). */
  readonly removal?: "exact" | "higher" | "lower" | "closest" | "closestTime"
}

/** Draws a bin by its tokens, and a delay within it. */
export const sample = (
  { edges }: Histogram,
  tokens: Tokens,
  rng: Rng,
): { readonly bin: number; readonly delay: number } => {
  const total = tokens.reduce((sum, count) => sum + count)
  let drawn = total > 0 ? below(rng, total) : 0
  const bin = tokens.findIndex((count, n) => (drawn -= count) < 0 || n === tokens.length - 1)
  const [from, to] = [edges[bin]!, edges[bin + 1]]
  return { bin, delay: to === undefined ? Infinity : from + fraction(rng) * (to - from) }
}

/** The bin that pays for a cell that is not padding, and was sent after `delay`. It is never the infinity bin. */
export const binFor = ({ edges, removal }: Histogram, tokens: Tokens, delay: number): number | undefined => {
  const own = edges.slice(1, -1).filter((edge) => edge <= delay).length
  const filled = tokens.slice(0, -1).flatMap((count, bin) => (count > 0 ? [bin] : []))
  const lower = filled.filter((bin) => bin <= own).at(-1)
  const higher = filled.find((bin) => bin >= own)
  if (lower === own || removal === "lower") return lower
  if (removal === "higher") return higher
  if (removal === "exact") return undefined
  if (lower === undefined || higher === undefined) return lower ?? higher
  const distance = (bin: number): number =>
    Math.abs(removal === "closest" ? bin - own : (edges[bin]! + edges[bin + 1]!) / 2 - delay)
  return distance(higher) < distance(lower) ? higher : lower
}

/** With one token fewer in a bin, if tokens are removed and it has any. */
export const remove = ({ removal }: Histogram, tokens: Tokens, bin: number | undefined): Tokens =>
  removal ? tokens.map((count, n) => (n === bin ? Math.max(0, count - 1) : count)) : tokens

/** Whether removal has emptied all but the infinity bin. */
export const isSpent = ({ removal }: Histogram, tokens: Tokens): boolean =>
  removal !== undefined && tokens.slice(0, -1).every((count) => count === 0)
