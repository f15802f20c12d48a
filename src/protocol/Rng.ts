/**
 * Unbiased choices from a source of random bytes that the caller supplies. Nothing in this layer draws
 * randomness itself, so a test can replay any decision from its seed.
 */
import { chacha20 } from "@noble/ciphers/chacha.js"
import * as Bytes from "../spec/Bytes.ts"

/** Gives `length` fresh random bytes. At run time this is `Entropy`. */
export type Rng = (length: number) => Uint8Array

/**
 * A generator that is fixed by a secret seed of 32 bytes. It lets one event's random bytes serve many draws.
 */
export const seeded = (seed: Uint8Array): Rng => {
  const key = Bytes.copy(seed)
  let block = 0
  return pooled(
    (length) =>
      chacha20(key, Bytes.concat([new Uint8Array(4), Bytes.fromUint64(block++)]), new Uint8Array(length)),
    512,
  )
}

/** Serves small draws from larger ones, where each call of `source` has a cost. */
export const pooled = (source: Rng, size: number): Rng => {
  let pool = Bytes.empty
  let at = 0
  return (length) => {
    if (length >= size) return source(length)
    if (at + length > pool.length) [pool, at] = [source(size), 0]
    const drawn = Bytes.copy(pool.subarray(at, at + length))
    pool.fill(0, at, (at += length))
    return drawn
  }
}

const RANGE = 2 ** 53

const bits53 = (rng: Rng): number =>
  rng(7).reduce((sum, byte, i) => sum * 256 + (i === 0 ? byte & 31 : byte), 0)

/** An integer from 0 up to but not including `limit`. */
export const below = (rng: Rng, limit: number): number => {
  if (!Number.isSafeInteger(limit) || limit < 1) throw new RangeError(`cannot choose below ${limit}`)
  const fair = RANGE - (RANGE % limit)
  for (;;) {
    const drawn = bits53(rng)
    if (drawn < fair) return drawn % limit
  }
}

/** An integer from `min` to `max`, both included. */
export const between = (rng: Rng, min: number, max: number): number => min + below(rng, max - min + 1)

/** A number from 0 up to but not including 1. */
export const fraction = (rng: Rng): number => bits53(rng) / RANGE

/** One of the items, or `undefined` if there is none. */
export const pick = <A>(rng: Rng, items: ReadonlyArray<A>): A | undefined =>
  items.length === 0 ? undefined : items[below(rng, items.length)]

/** The items in random order. */
export const shuffle = <A>(rng: Rng, items: ReadonlyArray<A>): Array<A> => {
  const result = [...items]
  for (let i = result.length - 1; i > 0; i--) {
    const j = below(rng, i + 1)
    ;[result[i], result[j]] = [result[j]!, result[i]!]
  }
  return result
}
