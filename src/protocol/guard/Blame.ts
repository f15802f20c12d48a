/**
 * Whether a slow or failed first hop counts as a failure of the guard (guard-spec §4.7). An attacker who can
 * make guards seem to fail can move a client on to new ones, until it picks one of theirs. So a delay that
 * may come from our own connection never counts against the guard.
 */
import type { Failure } from "../Failure.ts"

/** One round trip on an open link, and a relay's queue of handshakes, in ms. */
const CREATE_TIMEOUT = 10_000

/** The most periods to wait for CREATED, while our own traffic may be what delays it. */
const MAX_PERIODS = 3

/** Bytes within one period that are more than padding. */
const BUSY = 8192

/** A delay below this many ms is taken for jitter, and not for a queue. */
const JITTER = 100

/** How long to wait for CREATED at a time. The link's handshake has shown how slow the line can be. */
export const createPeriod = (roundTrip: number): number => CREATE_TIMEOUT + 2 * roundTrip

/** Whether to wait once more, after so many periods, in the last of which so many bytes moved. */
export const waitsOn = (periods: number, moved: number): boolean => periods < MAX_PERIODS && moved >= BUSY

/** Whether the whole link had fallen silent when a CREATE's period ran out, after so many ms without a cell. */
export const wasSilent = (period: number, quietFor: number): boolean => quietFor >= period / 2

/**
 * What to blame when a link fails during a CREATE. If it has answered before, it may only have gone stale,
 * and a new link will show whether the guard is down.
 */
export const ofLostLink = (hasAnswered: boolean): "link" | "guard" => (hasAnswered ? "link" : "guard")

const EXCUSED: ReadonlyArray<Failure["reason"]> = ["linkLost", "limit", "destroyed", "resourceLimit"]

/**
 * Whether this failure of a first hop does not count against the guard. A DESTROY shows that the guard is up.
 * If we left it for that, an attacker could move us to another guard by overloading it.
 */
export const excuses = ({ _tag, origin, reason }: Failure): boolean =>
  origin === "local" || (_tag === "CircuitError" && EXCUSED.includes(reason))

/** How much of a first hop's time it spent queued behind other traffic on the link. */
export const queueing = (took: number, roundTrip: number, received: number): number =>
  received >= BUSY && took - roundTrip > JITTER ? took - roundTrip : 0

/** The time that a build is given beyond its timeout. Each hop's round trip meets the link's queue, which may grow. */
export const allowance = (hops: number, linkDelay: number): number =>
  linkDelay > JITTER ? 2 * hops * linkDelay : 0
