/** How a client works its way to a service: which HSDir to ask or which introduction point to try next. */
import * as Bytes from "../../spec/Bytes.ts"
import type { Hop } from "../path/Relay.ts"
import * as Rng from "../Rng.ts"
import * as Descriptors from "./Descriptors.ts"

/** Tries at one HSDir or introduction point, unless it has given a clear answer. */
const TRIES_EACH = 2

/** Introductions for one connection. A hostile service must not be able to have us build circuits without end. */
export const MAX_INTRODUCTIONS: number = 10

/** A descriptor, and when it was fetched. */
export interface Fetched extends Descriptors.Opened {
  readonly fetchedAt: number
}

/** Whether a cached descriptor is for this period and within its lifetime. */
export const isFresh = (descriptor: Fetched, blindedKey: Uint8Array, now: number): boolean =>
  Bytes.equal(descriptor.blindedKey, blindedKey) &&
  now <= descriptor.expires &&
  Math.abs(now - descriptor.fetchedAt) < descriptor.lifetime

export interface Approach {
  readonly directories: ReadonlyArray<Hop>
  readonly descriptor: Fetched | undefined
  /** By an HSDir's fingerprint, or an introduction point's key. */
  readonly tries: ReadonlyMap<string, number>
  readonly introductions: number
}

/** `descriptor` is the cached one, if it is fresh. */
export const start = (directories: ReadonlyArray<Hop>, descriptor: Fetched | undefined): Approach => ({
  directories,
  descriptor,
  tries: new Map(),
  introductions: 0,
})

export type Move =
  | { readonly _tag: "Fetch"; readonly directory: Hop }
  | {
      readonly _tag: "Introduce"
      readonly point: Descriptors.IntroductionPoint
      readonly descriptor: Fetched
    }

const keyOf = (move: Move): string =>
  move._tag === "Fetch" ? move.directory.fingerprint : Bytes.toHex(move.point.authKey)

/**
 * What to do next, or `undefined` when all has been tried. Once every introduction point has failed,
 * the service has most likely moved: a newer descriptor is looked for before any is tried again.
 */
export const next = (
  { descriptor, directories, introductions, tries }: Approach,
  rng: Rng.Rng,
): Move | undefined => {
  if (introductions >= MAX_INTRODUCTIONS) return undefined
  const kinds: ReadonlyArray<ReadonlyArray<Move>> = [
    descriptor?.introductionPoints.map((point) => ({ _tag: "Introduce", point, descriptor })) ?? [],
    directories.map((directory) => ({ _tag: "Fetch", directory })),
  ]
  for (let round = 0; round < TRIES_EACH; round++) {
    for (const moves of kinds) {
      const move = Rng.pick(
        rng,
        moves.filter((candidate) => (tries.get(keyOf(candidate)) ?? 0) === round),
      )
      if (move) return move
    }
  }
  return undefined
}

/** A move has been made. `final` if making it again would end the same way. */
export const made = (approach: Approach, move: Move, final: boolean): Approach => ({
  ...approach,
  tries: new Map(approach.tries).set(
    keyOf(move),
    final ? TRIES_EACH : (approach.tries.get(keyOf(move)) ?? 0) + 1,
  ),
  introductions: approach.introductions + (move._tag === "Introduce" ? 1 : 0),
})

/** Takes a descriptor, unless an HSDir is trying to roll us back to an older one. */
export const found = (approach: Approach, descriptor: Fetched): Approach =>
  Descriptors.supersedes(descriptor, approach.descriptor) ? { ...approach, descriptor } : approach
