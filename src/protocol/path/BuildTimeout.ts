/**
 * Learns the circuit build timeout (CBT) from a Pareto curve fitted to past builds (path-spec §2.4). The
 * slowest fifth or so of circuits is given up, whatever the speed of the client's connection. With a fixed
 * timeout, a fast client would keep bad paths and a slow one would get none.
 */
import type { Params } from "../../spec/document/Params.ts"
import { type BuildTimes, MAX_TIMES } from "../../spec/stored/BuildTimes.ts"
import * as Rng from "../Rng.ts"

/** What has been seen. */
export interface State {
  /** The latest times to the third hop, in ms, oldest first. */
  readonly times: ReadonlyArray<number>
  /** For each of the latest circuits, whether it timed out. */
  readonly recent: ReadonlyArray<boolean>
  /** How often the initial timeout has been doubled because even it was too short. */
  readonly doublings: number
}

/**
 * A circuit reached its third hop, or passed `timeout` after its first hop had answered. One that
 * timed out and was then built before `close` is reported both ways, the second time as `late`.
 */
export type Event =
  | { readonly _tag: "Built"; readonly duration: number; readonly late?: boolean }
  | { readonly _tag: "TimedOut" }

/** In ms: when to stop waiting for a circuit, and when to stop measuring it. */
export interface Limits {
  readonly timeout: number
  readonly close: number
}

const BIN = 10
const MAX_DOUBLINGS = 3

/** A build that seems to take longer than this spanned a sleep or a change of the clock. */
const MAX_DURATION = 30 * 60_000

/** What C tor adds to the timeout of a circuit of more than three hops. */
const LONG_PATH_SLACK = 1000

/** Nothing seen. */
export const initial: State = { times: [], recent: [], doublings: 0 }

/** Whether there are too few times to fit a curve to. */
export const isLearning = (state: State, params: Params): boolean =>
  !params.cbtdisabled && state.times.length < params.cbtmincircs

const histogram = (times: ReadonlyArray<number>): Array<[middle: number, count: number]> => {
  const counts = new Map<number, number>()
  for (const time of times) {
    const middle = Math.floor(time / BIN) * BIN + BIN / 2
    counts.set(middle, (counts.get(middle) ?? 0) + 1)
  }
  return [...counts].sort(([a], [b]) => a - b)
}

const sum = (values: ReadonlyArray<number>): number => values.reduce((total, value) => total + value, 0)

/**
 * The quantile function of the curve. Its scale, Xm, is the mean of the fullest bins, the earlier winning a
 * tie.
 */
const fit = (times: ReadonlyArray<number>, modes: number): ((percent: number) => number) => {
  const fullest = histogram(times)
    .sort(([, a], [, b]) => b - a)
    .slice(0, modes)
  const scale = Math.floor(
    sum(fullest.map(([middle, count]) => middle * count)) / sum(fullest.map(([, count]) => count)),
  )
  const inverseShape = sum(times.map((time) => Math.log(Math.max(1, time / scale)))) / times.length
  return (percent) => scale / (1 - percent / 100) ** inverseShape
}

const forThreeHops = (state: State, params: Params): Limits => {
  const first = Math.max(params.cbtinitialtimeout, params.cbtmintimeout)
  if (params.cbtdisabled || isLearning(state, params)) {
    const timeout = first * 2 ** state.doublings
    return { timeout, close: timeout }
  }
  const quantile = fit(state.times, params.cbtnummodes)
  const longest = Math.max(...state.times)
  const timeout = Math.max(Math.min(quantile(params.cbtquantile), longest), params.cbtmintimeout)
  return {
    timeout,
    close: Math.max(Math.min(quantile(params.cbtclosequantile), 2 * longest), first, timeout),
  }
}

/** The limits for a circuit of some length: the nth hop takes a round trip through n relays. */
export const limits = (state: State, params: Params, hops: number): Limits => {
  const { timeout, close } = forThreeHops(state, params)
  const factor = (hops * (hops + 1)) / 2 / 6
  const slack = hops > 3 ? LONG_PATH_SLACK : 0
  return { timeout: Math.ceil(timeout * factor) + slack, close: Math.ceil(close * factor) + slack }
}

/** One step. When nearly all recent circuits time out, the network has changed and learning starts over. */
export const step = (state: State, event: Event, params: Params): State => {
  if (params.cbtdisabled) return initial
  const noted = (timedOut: boolean) => [...state.recent, timedOut].slice(-params.cbtrecentcount)
  if (event._tag === "Built") {
    if (!(event.duration >= 0 && event.duration <= MAX_DURATION)) return state
    const times = [...state.times, event.duration].slice(-MAX_TIMES)
    return { ...state, times, recent: event.late ? state.recent : noted(false) }
  }
  const recent = noted(true)
  if (recent.filter(Boolean).length < params.cbtmaxtimeouts) return { ...state, recent }
  const wasLong = forThreeHops(state, params).timeout >= params.cbtinitialtimeout
  return { ...initial, doublings: wasLong ? Math.min(state.doublings + 1, MAX_DOUBLINGS) : 0 }
}

/** What to keep between runs. */
export const toStored = (state: State): BuildTimes => ({ version: 1, bins: histogram(state.times) })

/** The stored times in random order, so that no part of the curve is the first to be forgotten. */
export const fromStored = ({ bins }: BuildTimes, rng: Rng.Rng): State => {
  const times = bins.flatMap(([middle, count]) =>
    middle <= MAX_DURATION ? Array<number>(count).fill(middle) : [],
  )
  return { ...initial, times: Rng.shuffle(rng, times).slice(0, MAX_TIMES) }
}
