/**
 * A service's introduction points for one time period: when to establish, retry, retire and drop each
 * (rend-spec §3.1). Each is used for a limited time and a limited number of introductions. A lost circuit is
 * rebuilt to the same relay with the same keys, so that the descriptors which clients hold stay good.
 */
import type { Params } from "../../spec/document/Params.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import { none, type Transition } from "../Machine.ts"
import type { Hop } from "../path/Relay.ts"
import * as Rng from "../Rng.ts"
import * as Descriptors from "./Descriptors.ts"
import * as TokenBucket from "./TokenBucket.ts"

/** Failures in a point's life after which its relay is given up. Else it could have us build circuits at will. */
export const MAX_FAILURES: number = 3

/**
 * After a circuit has lasted this long, the waits between tries start over. A relay that was given up is
 * avoided as long.
 */
const STEADY = 600_000
const MAX_RETRY_DELAY = 30_000

/** How long to wait for the rest of the points before publishing those that there are. */
const SETTLING = 10_000

/**
 * How often new relays may be chosen, for each wanted point. Every choice is a chance for an attacker's relay
 * to be picked.
 */
const CHOICES = { perSecond: 1 / 90, burst: 3 }

export interface Point {
  readonly id: number
  readonly relay: Hop
  readonly auth: Ed25519.KeyPair
  readonly encryption: X25519.KeyPair
  readonly circuit:
    | { readonly _tag: "Due"; readonly at: number }
    | { readonly _tag: "Establishing" }
    | { readonly _tag: "Established"; readonly since: number }
  /** A retired point is in no new descriptor, but serves those that list it until they expire. */
  readonly role: "candidate" | "advertised" | "retired"
  /** When it is retired; after that, when it is dropped. */
  readonly until: number
  /** After so many it is retired, and after twice as many dropped, which bounds the replay cache. */
  readonly maxIntroductions: number
  /** Tries since a circuit last lasted for `STEADY`. */
  readonly retries: number
  /** Losses that may be the relay's fault. As in C tor, none is forgiven. */
  readonly failures: number
}

export interface State {
  readonly wanted: number
  readonly points: ReadonlyArray<Point>
  readonly nextId: number
  readonly choices: TokenBucket.TokenBucket
  readonly avoided: ReadonlyArray<{ readonly relay: Hop; readonly until: number }>
  /** When the advertised points last changed. */
  readonly changedAt: number
}

/** Time has passed, or something else has changed. */
export interface Tick {
  readonly _tag: "Tick"
  readonly now: number
  readonly suite: Suite
  readonly rng: Rng.Rng
  readonly params: Params
  readonly choose: (otherThan: ReadonlyArray<Hop>) => Hop | undefined
  readonly isListed: (relay: Hop) => boolean
  readonly introductions: (point: Point) => number
}

export type Event =
  | Tick
  | { readonly _tag: "Established"; readonly id: number; readonly now: number }
  /** The circuit failed or ended. `local` if our own link or a hop before the point is known to be the cause. */
  | { readonly _tag: "Lost"; readonly id: number; readonly now: number; readonly local: boolean }
  /** Drops all points at once: someone who knows them must not get through any more. */
  | { readonly _tag: "Reset"; readonly now: number }

export type Action = { readonly _tag: "Establish" | "Drop"; readonly point: Point }

type Next = Transition<State, Action>

/** No points yet. */
export const start = (wanted: number, now: number): State => ({
  wanted,
  points: [],
  nextId: 0,
  choices: TokenBucket.full({ perSecond: wanted * CHOICES.perSecond, burst: wanted * CHOICES.burst }, now),
  avoided: [],
  changedAt: now,
})

/** The points for the next descriptor. */
export const advertised = ({ points }: State): ReadonlyArray<Point> =>
  points.filter(({ role }) => role === "advertised")

/** The points at which an introduction would reach us now. */
export const established = ({ points }: State): ReadonlyArray<Point> =>
  points.filter(({ circuit }) => circuit._tag === "Established")

/** Whether the advertised points are worth publishing, and not about to change. */
export const isSettled = (state: State, now: number): boolean =>
  advertised(state).some(({ circuit }) => circuit._tag === "Established") &&
  (advertised(state).length >= state.wanted || Math.abs(now - state.changedAt) >= SETTLING)

/**
 * Whether a single onion service tries a one-hop circuit to a point. If its circuits keep ending, only a full
 * path shows whether that is the fault of the point or of our own line.
 */
export const mayDial = ({ retries }: Point): boolean => retries <= 1

/** The times at which a Tick is wanted. Some may be past. */
export const deadlines = ({ changedAt, points }: State): ReadonlyArray<number> => [
  changedAt + SETTLING,
  ...points.map(({ circuit, until }) => (circuit._tag === "Due" ? circuit.at : until)),
]

const create = (id: number, relay: Hop, { now, params, rng, suite }: Tick): Point => {
  const between = (least: number, most: number): number => Rng.between(rng, least, Math.max(least, most))
  return {
    id,
    relay,
    auth: Ed25519.fromSeed(rng(32)),
    encryption: X25519.fromSecret(suite, rng(32)),
    circuit: { _tag: "Due", at: now },
    role: "candidate",
    until: now + 1000 * between(params.hs_intro_min_lifetime, params.hs_intro_max_lifetime),
    maxIntroductions: Math.max(1, between(params.hs_intro_min_introduce2, params.hs_intro_max_introduce2)),
    retries: 0,
    failures: 0,
  }
}

/** The point as it should be now, or `undefined` to drop it. */
const age = (point: Point, { introductions, isListed, now }: Tick): Point | undefined => {
  const used = introductions(point) / point.maxIntroductions
  if (point.failures >= MAX_FAILURES || used >= 2) return undefined
  if (point.role === "retired") return now < point.until ? point : undefined
  if (now < point.until && used < 1 && isListed(point.relay)) return point
  return point.role === "advertised"
    ? { ...point, role: "retired", until: now + Descriptors.LIFETIME }
    : undefined
}

const tick = (state: State, event: Tick): Next => {
  const { now } = event
  const aged = state.points.flatMap((point) => age(point, event) ?? [])
  const isComplete = advertised({ ...state, points: aged }).length >= state.wanted
  const points = aged.filter(({ role }) => role !== "candidate" || !isComplete)
  const dropped = state.points.filter(({ id }) => !points.some((kept) => kept.id === id))
  const avoided = [
    ...state.avoided.filter(({ until }) => now < until),
    ...dropped
      .filter(({ failures }) => failures >= MAX_FAILURES)
      .map(({ relay }) => ({ relay, until: now + STEADY })),
  ]
  let { choices, nextId } = state
  const active = (): Array<Point> => points.filter(({ role }) => role !== "retired")
  // Proposal 155 §4: a service without any point tries some more than it wants, and keeps the quickest.
  const extra = active().length === 0 ? event.params.hs_intro_num_extra : 0
  while (active().length < state.wanted + extra) {
    const [left, allowed] = active().length < state.wanted ? TokenBucket.take(choices, now) : [choices, true]
    const inUse = active().map(({ relay }) => relay)
    // A small network may have no other relays than those that failed.
    const relay =
      allowed && (event.choose([...inUse, ...avoided.map(({ relay }) => relay)]) ?? event.choose(inUse))
    if (!relay) break
    choices = left
    points.push(create(nextId++, relay, event))
  }
  // A time too far ahead means that the clock has gone back.
  const due = points.filter(
    ({ circuit }) => circuit._tag === "Due" && (circuit.at <= now || circuit.at > now + MAX_RETRY_DELAY),
  )
  const next: State = {
    ...state,
    points: points.map((point) =>
      due.includes(point) ? { ...point, circuit: { _tag: "Establishing" } } : point,
    ),
    nextId,
    choices,
    avoided,
  }
  return [
    advertised(next).length < advertised(state).length ? { ...next, changedAt: now } : next,
    [
      ...dropped.map((point): Action => ({ _tag: "Drop", point })),
      ...due.map((point): Action => ({ _tag: "Establish", point })),
    ],
  ]
}

const lose = (point: Point, now: number, local: boolean): Point => {
  const wasSteady = point.circuit._tag === "Established" && now - point.circuit.since >= STEADY
  const retries = wasSteady ? 0 : point.retries
  return {
    ...point,
    circuit: { _tag: "Due", at: now + Math.min(MAX_RETRY_DELAY, 500 * 2 ** retries) },
    retries: retries + 1,
    failures: point.failures + (local ? 0 : 1),
  }
}

const update = (state: State, id: number, change: (point: Point) => Point): State => ({
  ...state,
  points: state.points.map((point) => (point.id === id ? change(point) : point)),
})

export const step = (state: State, event: Event): Next => {
  switch (event._tag) {
    case "Tick":
      return tick(state, event)
    case "Established": {
      const hasRoom = advertised(state).length < state.wanted
      const next = update(state, event.id, (point) => ({
        ...point,
        circuit: { _tag: "Established", since: event.now },
        role: point.role === "candidate" && hasRoom ? "advertised" : point.role,
      }))
      return [
        advertised(next).length > advertised(state).length ? { ...next, changedAt: event.now } : next,
        none,
      ]
    }
    case "Lost":
      return [update(state, event.id, (point) => lose(point, event.now, event.local)), none]
    case "Reset":
      return [
        { ...start(state.wanted, event.now), nextId: state.nextId },
        state.points.map((point) => ({ _tag: "Drop", point })),
      ]
  }
}
