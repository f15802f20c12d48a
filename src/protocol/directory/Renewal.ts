/**
 * How long a consensus may be used, and when to fetch the next (dir-spec §5.1). An old one is refused, so
 * that a cache cannot keep a client on an outdated list of relays. Times are in ms.
 */
import type { ConsensusHeader } from "../../spec/document/Consensus.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { Tolerance } from "../document/Signing.ts"
import * as Rng from "../Rng.ts"

const HOUR = 3_600_000
const DAY = 24 * HOUR

/** A "reasonably live" consensus: C tor allows a day either way. */
export const TOLERANCE: Tolerance = { early: DAY, late: DAY }

type Lifetime = Pick<ConsensusHeader, "validAfter" | "freshUntil" | "validUntil">

/** Whether circuits may be built from it. */
export const isUsable = ({ validAfter, validUntil }: Lifetime, now: number): boolean =>
  now >= validAfter - TOLERANCE.early && now <= validUntil + TOLERANCE.late

/**
 * Whether to ask for a diff from it. No cache has one from an older consensus, and to name that would tell
 * when we last ran.
 */
export const isDiffBase = ({ validAfter }: Lifetime, params: Params, now: number): boolean =>
  validAfter >= now - params["try-diff-for-consensus-newer-than"] * HOUR

/** A random time after the caches have the next one and well before this one ends, so that clients don't swarm. */
export const renewAt = (rng: Rng.Rng, { freshUntil, validAfter, validUntil }: Lifetime): number => {
  const start = Math.min(freshUntil + 0.75 * (freshUntil - validAfter), validUntil)
  return Math.floor(start + Rng.fraction(rng) * 0.875 * (validUntil - start))
}
