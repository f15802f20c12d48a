/**
 * The introductions that wait for a rendezvous circuit, the highest effort first and then the oldest
 * (proposal 327 §3.4.2). Its lengths and times are those of C tor's `hs_circuit.c`.
 */
import * as TokenBucket from "../TokenBucket.ts"
import type { Load } from "./SuggestedEffort.ts"

/** After so many ms, too little is left of the time that a client waits. */
const MAX_AGE = 15_000

/** Bounds the memory, whatever the rate. */
const MAX_LENGTH = 32_768

/** What the service can take on now. */
export interface Room {
  /** How many more circuits it can build at once, of how many in all. */
  readonly free: number
  readonly total: number
}

interface Entry<A> {
  readonly request: A
  readonly effort: number
  readonly at: number
}

/** It is too long to copy at each step, so it changes in place. */
export interface IntroQueue<A> {
  readonly add: (request: A, effort: number, now: number) => void
  /** The request to answer now, if the rate and the room allow one. */
  readonly take: (room: Room, suggestedEffort: number, now: number) => A | undefined
  /** Ends a period, and tells what happened in it. */
  readonly review: (now: number) => Load
  readonly length: () => number
}

const IDLE = { totalEffort: 0, handled: 0, hadQueue: false, maxTrimmedEffort: 0 }

/** `rate` is how fast requests may leave. */
export const make = <A>(rate: TokenBucket.Rate, start: number): IntroQueue<A> => {
  const long = Math.max(8, Math.floor(rate.perSecond / 4))
  const full = Math.min(MAX_LENGTH, rate.burst + 60 * rate.perSecond)
  /** The next to leave is the last. */
  let entries: Array<Entry<A>> = []
  let bucket = TokenBucket.full(rate, start)
  let load = { ...IDLE }

  const isStale = ({ at }: Entry<A>, now: number): boolean => now - at > MAX_AGE

  // Circuits may be built far more slowly than `rate`, so even a short queue counts if it loses a request.
  const drop = ({ effort }: Entry<A>): void => {
    load.maxTrimmedEffort = Math.max(load.maxTrimmedEffort, effort)
    load.hadQueue = true
  }

  const trim = (most: number, now: number): void => {
    const kept = new Set(entries.filter((entry) => !isStale(entry, now)).slice(-most))
    for (const entry of entries) if (!kept.has(entry)) drop(entry)
    entries = [...kept]
  }

  /** How many entries have a lower effort. */
  const placeOf = (effort: number): number => {
    let [low, high] = [0, entries.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (entries[middle]!.effort < effort) low = middle + 1
      else high = middle
    }
    return low
  }

  return {
    add: (request, effort, now) => {
      entries.splice(placeOf(effort), 0, { request, effort, at: now })
      load.totalEffort += effort
      if (entries.length >= full) trim(Math.floor(full / 2), now)
    },
    take: ({ free, total }, suggestedEffort, now) => {
      while (entries.length > 0 && isStale(entries.at(-1)!, now)) drop(entries.pop()!)
      load.hadQueue ||= entries.length > long
      const top = entries.at(-1)
      // Half of the room is kept for those who pay what is suggested, and who pay at all when a flood has
      // only just begun.
      if (!top || free <= (top.effort < Math.max(1, suggestedEffort) ? total / 2 : 0)) return undefined
      const [left, allowed] = TokenBucket.take(bucket, now)
      bucket = left
      if (!allowed) return undefined
      load.handled++
      return entries.pop()!.request
    },
    review: (now) => {
      trim(full, now)
      const ended = { ...load, topEffort: entries.at(-1)?.effort }
      load = { ...IDLE }
      return ended
    },
    length: () => entries.length,
  }
}
