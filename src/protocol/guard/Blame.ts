/**
 * What a slow or failed first hop says of a guard. Whoever can have a client blame its guards can walk it
 * through new ones until it meets one of theirs, so a delay that may be our own line's is never the guard's.
 */
import type { Failure } from "../Failure.ts"

/** One round trip on an open link, and a relay's queue of handshakes, in ms. */
const CREATE_TIMEOUT = 10_000

/** How often a deadline is given while our own traffic may be what holds the answer up. */
const MAX_PERIODS = 3

/** Bytes within one period that are more than padding. */
const BUSY = 8192

/** Less delay than this is no queue but chance. */
const JITTER = 100

/** How long to wait for CREATED at a time. The link's handshake has shown how slow the line can be. */
export const createPeriod = (roundTrip: number): number => CREATE_TIMEOUT + 2 * roundTrip

/** Whether to wait once more, after so many periods, in the last of which so many bytes moved. */
export const waitsOn = (periods: number, moved: number): boolean => periods < MAX_PERIODS && moved >= BUSY

/** Whether the whole link had fallen silent when a CREATE's period ran out, after so many ms without a cell. */
export const wasSilent = (period: number, quietFor: number): boolean => quietFor >= period / 2

/**
 * Who answers for a link that failed under a CREATE. One that has answered before may only have gone stale,
 * and a new one will tell.
 */
export const ofLostLink = (hasAnswered: boolean): "link" | "guard" => (hasAnswered ? "link" : "guard")

const EXCUSED: ReadonlyArray<Failure["reason"]> = ["linkLost", "limit", "destroyed", "resourceLimit"]

/**
 * Whether a first hop that failed this way leaves its guard's standing as it is. A DESTROY shows that the
 * guard is up, and to leave it for that would let whoever overloads it move us on.
 */
export const excuses = ({ _tag, origin, reason }: Failure): boolean =>
  origin === "local" || (_tag === "CircuitError" && EXCUSED.includes(reason))

/** The part of a first hop's time that it spent behind the bytes that came meanwhile. */
export const queueing = (took: number, roundTrip: number, received: number): number =>
  received >= BUSY && took - roundTrip > JITTER ? took - roundTrip : 0

/** The time that a build is given beyond its timeout. Each hop's round trip meets the link's queue, which may grow. */
export const allowance = (hops: number, linkDelay: number): number =>
  linkDelay > JITTER ? 2 * hops * linkDelay : 0
