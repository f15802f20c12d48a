/** How long a consensus serves, and when to fetch the next (dir-spec §5.1). Times are in ms. */
import type { ConsensusHeader } from "../../spec/document/Consensus.ts"
import type { Tolerance } from "../document/Signing.ts"
import * as Rng from "../Rng.ts"

const DAY = 86_400_000

/** A "reasonably live" consensus: C tor allows a day either way. */
export const TOLERANCE: Tolerance = { early: DAY, late: DAY }

type Lifetime = Pick<ConsensusHeader, "validAfter" | "freshUntil" | "validUntil">

/** Whether circuits may be built from it. */
export const isUsable = ({ validAfter, validUntil }: Lifetime, now: number): boolean =>
  now >= validAfter - TOLERANCE.early && now <= validUntil + TOLERANCE.late

/** A random time after the caches have the next one and well before this one ends, so that clients don't swarm. */
export const renewAt = (rng: Rng.Rng, { freshUntil, validAfter, validUntil }: Lifetime): number => {
  const start = Math.min(freshUntil + 0.75 * (freshUntil - validAfter), validUntil)
  return Math.floor(start + Rng.fraction(rng) * 0.875 * (validUntil - start))
}
