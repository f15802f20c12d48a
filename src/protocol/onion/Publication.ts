/**
 * When a service uploads its descriptor to each HSDir, for one time period (rend-spec §2.2.2). It uploads
 * when the content changes, again before the HSDir would drop it, and after a failure with a growing wait.
 */
import * as Rng from "../Rng.ts"
import * as Descriptors from "./Descriptors.ts"

const MINUTE = 60_000

/** A descriptor that has not changed is sent again after a time between these. */
const [MIN_REFRESH, MAX_REFRESH] = [60 * MINUTE, 120 * MINUTE]

/** The longest wait after each kind of failure. Our own line may be back at any moment. */
const MAX_RETRY_DELAY = { failed: 10 * MINUTE, local: MINUTE / 2 }

/** How an upload ended. `local` is a failure of our own link. */
export type Outcome = "accepted" | keyof typeof MAX_RETRY_DELAY

/** One version of the descriptor's content. */
export interface Edition {
  /** Equal as long as nothing in the descriptor changes. */
  readonly id: string
  /** The ids of the introduction points in it. */
  readonly points: ReadonlyArray<number>
  /** Which list of authorized clients it has. */
  readonly generation: number
}

interface Slot {
  /** What was sent last. */
  readonly sent: Edition
  readonly busy: boolean
  /** When to send the same again. */
  readonly dueAt: number
  readonly failures: number
  /** What the HSDir has accepted. */
  readonly held: { readonly edition: Edition; readonly at: number } | undefined
}

/** The responsible HSDirs that something has been sent to, by fingerprint. */
export type Publication = ReadonlyMap<string, Slot>

/** Nothing sent yet. */
export const empty: Publication = new Map()

/** Forgets the HSDirs that are responsible no longer, and gives those to upload to now. */
export const plan = (
  publication: Publication,
  responsible: ReadonlyArray<string>,
  edition: Edition,
  rng: Rng.Rng,
  now: number,
): readonly [Publication, due: ReadonlyArray<string>] => {
  const due = responsible.filter((fingerprint) => {
    const slot = publication.get(fingerprint)
    if (!slot) return true
    // A time too far ahead means that the clock has gone back.
    return !slot.busy && (slot.sent.id !== edition.id || slot.dueAt <= now || slot.dueAt > now + MAX_REFRESH)
  })
  const next = new Map([...publication].filter(([fingerprint]) => responsible.includes(fingerprint)))
  const dueAt = due.length > 0 ? now + Rng.between(rng, MIN_REFRESH, MAX_REFRESH) : now
  for (const fingerprint of due)
    next.set(fingerprint, {
      failures: 0,
      held: undefined,
      ...next.get(fingerprint),
      sent: edition,
      busy: true,
      dueAt,
    })
  return [next, due]
}

/** An upload of this edition has ended. */
export const finish = (
  publication: Publication,
  fingerprint: string,
  edition: Edition,
  outcome: Outcome,
  now: number,
): Publication => {
  const slot = publication.get(fingerprint)
  if (!slot) return publication
  const change =
    outcome === "accepted"
      ? { failures: 0, held: { edition, at: now } }
      : {
          failures: slot.failures + 1,
          dueAt: now + Math.min(MAX_RETRY_DELAY[outcome], 1000 * 2 ** slot.failures),
        }
  return new Map(publication).set(fingerprint, { ...slot, busy: false, ...change })
}

/** The edition that an HSDir still serves, as far as we know. */
export const heldBy = (publication: Publication, fingerprint: string, now: number): Edition | undefined => {
  const held = publication.get(fingerprint)?.held
  return held && now - held.at < Descriptors.LIFETIME ? held.edition : undefined
}

/** The times at which to plan again. */
export const deadlines = (publication: Publication): ReadonlyArray<number> =>
  Array.from(publication.values(), ({ dueAt }) => dueAt)
