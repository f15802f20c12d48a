/**
 * Which HSDir a client asks next for a service's descriptor, or which introduction point it tries next
 * (rend-spec §2.2.3, §3.2). Any of them may be down or hostile, so others are tried. The attempts are
 * limited, since each new circuit is a chance for an attacker's relay to land next to our guard.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { Hop } from "../path/Relay.ts"
import * as Rng from "../Rng.ts"
import * as Descriptors from "./Descriptors.ts"

/** Tries at one HSDir or introduction point, unless it has given a clear answer. */
const TRIES_EACH = 2

/** Introductions for one connection. A hostile service must not be able to have us build circuits without end. */
export const MAX_INTRODUCTIONS: number = 10

/** How long later connections leave out an introduction point that failed, as in C tor. */
const FAILURE_MEMORY = 120_000

/** A descriptor, and when it was fetched. */
export interface Fetched extends Descriptors.Opened {
  readonly fetchedAt: number
  /** When each of its introduction points, by key, last used up its tries. */
  readonly failedAt: ReadonlyMap<string, number>
}

/** Whether a cached descriptor is for this period, and neither it nor its puzzle has expired. */
export const isFresh = (descriptor: Fetched, blindedKey: Uint8Array, now: number): boolean =>
  Bytes.equal(descriptor.blindedKey, blindedKey) &&
  now <= Math.min(descriptor.expires, descriptor.powParams?.expires ?? Infinity) &&
  Math.abs(now - descriptor.fetchedAt) < descriptor.lifetime

/**
 * What an attempt says of its HSDir or introduction point. `final`: another attempt there would end the same
 * way. `unclear`: it might not. `excused`: it failed through no fault of the point's.
 */
export type Verdict = "final" | "unclear" | "excused"

interface Tries {
  /** All attempts so far. Whichever has had the fewest is tried next. */
  readonly made: number
  /** Those that count towards `TRIES_EACH`. */
  readonly counted: number
}

export interface State {
  /** The HSDirs that are worth asking. */
  readonly directories: ReadonlyArray<Hop>
  readonly descriptor: Fetched | undefined
  /** By an HSDir's fingerprint, or an introduction point's key. */
  readonly tries: ReadonlyMap<string, Tries>
  readonly introductions: number
}

/** `descriptor` is the cached one, if it is fresh. */
export const start = (
  directories: ReadonlyArray<Hop>,
  descriptor: Fetched | undefined,
  now: number,
): State => ({
  directories,
  descriptor,
  tries: new Map(
    [...(descriptor?.failedAt ?? [])]
      .filter(([, at]) => Math.abs(now - at) < FAILURE_MEMORY)
      .map(([key]) => [key, { made: 1, counted: TRIES_EACH }]),
  ),
  introductions: 0,
})

export type Attempt =
  | { readonly _tag: "Fetch"; readonly directory: Hop }
  | {
      readonly _tag: "Introduce"
      readonly point: Descriptors.IntroductionPoint
      readonly descriptor: Fetched
    }

const keyOf = (attempt: Attempt): string =>
  attempt._tag === "Fetch" ? attempt.directory.fingerprint : Bytes.toHex(attempt.point.authKey)

const triesOf = ({ tries }: State, attempt: Attempt): Tries =>
  tries.get(keyOf(attempt)) ?? { made: 0, counted: 0 }

/**
 * What to try next, or `undefined` when all has been tried. Once every introduction point has failed, the
 * service has most likely chosen new ones, so a newer descriptor is looked for before any is tried again.
 */
export const next = (state: State, rng: Rng.Rng): Attempt | undefined => {
  const { descriptor, directories, introductions } = state
  if (introductions >= MAX_INTRODUCTIONS) return undefined
  const open = [
    ...(descriptor?.introductionPoints.map((point): Attempt => ({ _tag: "Introduce", point, descriptor })) ??
      []),
    ...directories.map((directory): Attempt => ({ _tag: "Fetch", directory })),
  ].filter((attempt) => triesOf(state, attempt).counted < TRIES_EACH)
  const fewest = Math.min(...open.map((attempt) => triesOf(state, attempt).made))
  const due = open.filter((attempt) => triesOf(state, attempt).made === fewest)
  return Rng.pick(
    rng,
    due.filter(({ _tag }) => _tag === due[0]?._tag),
  )
}

/** Records an attempt. An excused introduction still counts towards `MAX_INTRODUCTIONS`. */
export const made = (state: State, attempt: Attempt, verdict: Verdict): State => {
  const before = triesOf(state, attempt)
  const isIntroduction = attempt._tag === "Introduce"
  const cost = verdict === "final" ? TRIES_EACH : verdict === "excused" && isIntroduction ? 0 : 1
  return {
    ...state,
    tries: new Map(state.tries).set(keyOf(attempt), {
      made: before.made + 1,
      counted: before.counted + cost,
    }),
    introductions: state.introductions + (isIntroduction ? 1 : 0),
  }
}

/**
 * The last attempt failed at its introduction point. If that has no tries left, this notes it in the
 * descriptor for later connections.
 */
export const blame = (state: State, attempt: Attempt, now: number): State => {
  const { descriptor } = state
  if (!descriptor || attempt._tag === "Fetch" || triesOf(state, attempt).counted < TRIES_EACH) return state
  const failedAt = new Map(descriptor.failedAt).set(keyOf(attempt), now)
  return { ...state, descriptor: { ...descriptor, failedAt } }
}

/**
 * Takes a descriptor, unless its revision is older than ours: the HSDir is then behind, or is replaying one.
 * If it lists only introduction points that have been tried, no other HSDir is asked.
 */
export const found = (state: State, opened: Descriptors.Opened, now: number): State => {
  const { descriptor: held, directories, tries } = state
  if (held && opened.revision < held.revision) return state
  const keys = opened.introductionPoints.map(({ authKey }) => Bytes.toHex(authKey))
  const failedAt = new Map([...(held?.failedAt ?? [])].filter(([key]) => keys.includes(key)))
  return {
    ...state,
    descriptor: Descriptors.supersedes(opened, held) ? { ...opened, fetchedAt: now, failedAt } : held,
    directories: held && keys.every((key) => tries.has(key)) ? [] : directories,
  }
}
