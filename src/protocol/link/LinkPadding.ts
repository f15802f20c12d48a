/**
 * Padding on an idle link (padding-spec §2). Routers log each connection in flow records, and start a new
 * record after a short silence. A PADDING cell every few seconds merges those records, so that they show less
 * of when the link was used.
 */
import type { CellOf } from "../../spec/Cell.ts"
import * as Rng from "../Rng.ts"

/** The range that the silence before a padding cell is drawn from, in ms. */
export interface Range {
  readonly low: number
  readonly high: number
}

/** §2.2: the larger of two draws, because the earlier of the two ends' timers is the one that counts. */
export const timeout = (rng: Rng.Rng, { high, low }: Range): number =>
  high <= low ? low : low + Math.max(Rng.below(rng, high - low), Rng.below(rng, high - low))

/** The range to pad with, or `undefined` if the consensus has turned padding off. */
export const enabled = (range: Range): Range | undefined =>
  range.low === 0 && range.high === 0 ? undefined : range

/**
 * What a relay pads with after a client's PADDING_NEGOTIATE (§2.5; tor-spec §7.2). It never pads more often
 * than the consensus says.
 */
export const negotiate = (
  consensus: Range | undefined,
  request: CellOf<"PaddingNegotiate">,
): Range | undefined => {
  if (!consensus || request.command !== "START") return undefined
  const low = Math.max(consensus.low, request.lowMs)
  return { low, high: Math.max(consensus.high, low, request.highMs) }
}
