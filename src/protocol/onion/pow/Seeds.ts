/**
 * A service's seeds, and its check of a solution (proposal 327 §3.1, §3.4.1). A seed is replaced after about
 * two hours, so that work cannot be saved up for longer and nonces can be forgotten. The one before stays
 * good, for clients whose descriptor is a little old.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../../spec/Bytes.ts"
import type { PowSolution } from "../../../spec/onion/Messages.ts"
import { reject, type Rejection } from "../../Rejection.ts"
import * as Rng from "../../Rng.ts"
import * as Nonces from "./Nonces.ts"
import * as V1 from "./V1.ts"

/** In seconds, which is as fine as a descriptor tells the time. */
const [MIN_LIFETIME, MAX_LIFETIME] = [6300, 7200]

interface Seed {
  readonly seed: Uint8Array
  readonly nonces: Nonces.Nonces
}

export interface Seeds {
  readonly current: Seed
  readonly previous: Seed | undefined
  /** When `current` is replaced, in ms since the epoch. */
  readonly expires: number
}

const after = (previous: Seed | undefined, rng: Rng.Rng, now: number): Seeds => {
  const seed = rng(V1.SEED_LENGTH)
  if (previous && Bytes.equal(V1.headOf(seed), V1.headOf(previous.seed))) return after(previous, rng, now)
  const expires = 1000 * (Math.floor(now / 1000) + Rng.between(rng, MIN_LIFETIME, MAX_LIFETIME))
  return { current: { seed, nonces: Nonces.make() }, previous, expires }
}

/** A first seed. */
export const start = (rng: Rng.Rng, now: number): Seeds => after(undefined, rng, now)

/** Takes a new seed if one is due. An expiry too far ahead means that the clock has gone back. */
export const rotate = (seeds: Seeds, rng: Rng.Rng, now: number): Seeds =>
  now < seeds.expires && seeds.expires <= now + 1000 * MAX_LIFETIME ? seeds : after(seeds.current, rng, now)

/**
 * Checks a solution and remembers its nonce. Gives the effort to queue its introduction with. `mayVerify` is
 * asked before Equi-X is run, and if it says no, the solution counts for nothing.
 */
export const redeem = (
  { current, previous }: Seeds,
  blindedKey: Uint8Array,
  solution: PowSolution,
  mayVerify: () => boolean,
): Either.Either<number, Rejection> => {
  const named = [current, previous].find((it) => it && Bytes.equal(V1.headOf(it.seed), solution.seedHead))
  if (!named) return reject("the proof of work is for an unknown seed")
  if (named.nonces.has(solution.nonce)) return reject("the proof of work is a replay")
  const puzzle = { blindedKey, seed: named.seed }
  return Either.flatMap(V1.screen(puzzle, solution), () =>
    mayVerify()
      ? Either.map(V1.verify(puzzle, solution), () => named.nonces.add(solution.nonce, solution.effort))
      : Either.right(0),
  )
}
