/**
 * The v1 proof-of-work scheme (hspow-spec, "Scheme v1"; proposal 327 §3.2, §3.4.1). A client solves Equi-X
 * for nonce after nonce, until a solution's hash is small enough. With effort E, one solution in E will do.
 */
import { blake2b } from "@noble/hashes/blake2.js"
import * as Either from "effect/Either"
import * as Bytes from "../../../spec/Bytes.ts"
import type { PowSolution } from "../../../spec/onion/Messages.ts"
import * as EquiX from "../../equix/EquiX.ts"
import { ensure, type Rejection } from "../../Rejection.ts"

export const SEED_LENGTH: number = 32
export const NONCE_LENGTH: number = 16

/** The largest effort that the formats can carry. */
export const MAX_EFFORT: number = 2 ** 32 - 1

const SCHEME = 1
const SEED_HEAD_LENGTH = 4
const PERSONALIZATION = Bytes.fromUtf8("Tor hs intro v1\0")

/** A descriptor's `pow-params v1` line. */
export interface PowParams {
  readonly seed: Uint8Array
  /** 0 while the service is not under load. */
  readonly suggestedEffort: number
  /** When the service takes a new seed, in ms since the epoch. */
  readonly expires: number
}

/** What work is bound to, so that it is of no use for another service, period or seed. */
export interface Puzzle {
  readonly blindedKey: Uint8Array
  readonly seed: Uint8Array
}

/** The part of a seed by which a solution names it. */
export const headOf = (seed: Uint8Array): Uint8Array => seed.subarray(0, SEED_HEAD_LENGTH)

/** Equi-X's input: P ‖ ID ‖ C ‖ N ‖ E. */
export const challenge = ({ blindedKey, seed }: Puzzle, nonce: Uint8Array, effort: number): Uint8Array =>
  Bytes.concat([PERSONALIZATION, blindedKey, seed, nonce, Bytes.fromUint64(effort).subarray(4)])

/** The nonce plus one, as a little-endian number. */
export const nextNonce = (nonce: Uint8Array): Uint8Array => {
  const next = Bytes.copy(nonce)
  for (let at = 0; at < next.length; at++) if (++next[at]! <= 0xff) break
  return next
}

/** R × E fits in 32 bits. A product that is too large for a double to be exact is far beyond that. */
const meetsEffort = (input: Uint8Array, solution: Uint8Array, effort: number): boolean => {
  const hash = blake2b(Bytes.concat([input, solution]), { dkLen: 4 })
  return hash.reduce((R, byte) => R * 256 + byte, 0) * effort <= MAX_EFFORT
}

/** The first of Equi-X's solutions for this nonce that meets the effort, ready to be sent. */
export const choose = (
  puzzle: Puzzle,
  nonce: Uint8Array,
  effort: number,
  solutions: ReadonlyArray<Uint8Array>,
): PowSolution | undefined => {
  const input = challenge(puzzle, nonce, effort)
  const solution = solutions.find((candidate) => meetsEffort(input, candidate, effort))
  return solution && { scheme: SCHEME, nonce, effort, seedHead: headOf(puzzle.seed), solution }
}

/** The cheap steps of `verify`: all but Equi-X. */
export const screen = (
  puzzle: Puzzle,
  { effort, nonce, scheme, seedHead, solution }: PowSolution,
): Either.Either<void, Rejection> =>
  Either.gen(function* () {
    yield* ensure(scheme === SCHEME, "the proof of work is of an unknown scheme")
    yield* ensure(Bytes.equal(seedHead, headOf(puzzle.seed)), "the proof of work is for another seed")
    const input = challenge(puzzle, nonce, effort)
    yield* ensure(meetsEffort(input, solution, effort), "the proof of work does not meet its effort")
  })

/** Checks a solution. The caller refuses replays. */
export const verify = (puzzle: Puzzle, pow: PowSolution): Either.Either<void, Rejection> =>
  Either.flatMap(screen(puzzle, pow), () =>
    EquiX.verify(challenge(puzzle, pow.nonce, pow.effort), pow.solution),
  )
