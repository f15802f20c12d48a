/** Which leg of a conflux set carries the next DATA (proposal 329 §3). The receiver says what it wants of that. */
import type { DesiredUx } from "../../spec/Conflux.ts"

/** What a scheduler may know of a leg. */
export interface Leg {
  /** In ms, and infinite until it has been measured. */
  readonly rtt: () => number
  /** Whether the congestion window and the link both take another DATA. */
  readonly hasRoom: () => boolean
  /** The cells that the congestion window still takes. */
  readonly windowLeft: () => number
  readonly isInSlowStart: () => boolean
}

/** Gives `undefined` if nothing should be sent now. It runs for each cell, and so makes no garbage. */
export type Scheduler = <L extends Leg>(legs: ReadonlyArray<L>) => L | undefined

const quickest = <L extends Leg>(legs: ReadonlyArray<L>, needsRoom: boolean): L | undefined => {
  let best: L | undefined
  for (const leg of legs)
    if (leg.rtt() < (best ? best.rtt() : Infinity) && (!needsRoom || leg.hasRoom())) best = leg
  return best
}

/** MinRTT (§3.1): only the quickest leg, even if that means waiting for it. */
export const minRtt: Scheduler = (legs) => {
  const leg = quickest(legs, false)
  return leg?.hasRoom() ? leg : undefined
}

/** LowRTT (§3.2): the quickest leg that has room. It fills every window, and leaves the most to reorder. */
export const lowRtt: Scheduler = (legs) => quickest(legs, true)

/**
 * C tor's CWNDRTT: as LowRTT, but once a slower leg has left slow start, it takes only what it can deliver
 * about as soon as the quickest would.
 */
export const cwndRtt: Scheduler = (legs) => {
  const leg = quickest(legs, true)
  if (!leg || leg.isInSlowStart()) return leg
  return leg.windowLeft() * quickest(legs, false)!.rtt() >= leg.rtt() ? leg : undefined
}

/** The scheduler for what the other end has asked. A wish that we do not know counts as none. */
export const forUx = (desiredUx: DesiredUx): Scheduler => {
  if (desiredUx === "MIN_LATENCY" || desiredUx === "LOW_MEM_LATENCY") return minRtt
  return desiredUx === "LOW_MEM_THROUGHPUT" ? cwndRtt : lowRtt
}
