/**
 * AES's field of 256 elements (FIPS 197 §4), as pairs from its subfield of 16. A function of a nibble fits in one
 * vector, so this gives the S-box's inversion by swizzles (Hamburg, "Accelerating AES with Vector Permute
 * Instructions", 2009). All that is computed here is public: it makes the tables, once.
 *
 * Take t with t² = at + a, for some a in the subfield. Each byte is then k + it, for k and i in the subfield. With
 * j = i + k and the norm N = k² + aij, its inverse is (k + ai + it) / N. That is linear in 1/u and 1/v, where
 *
 *     u = N / (k + ai) = j + 1 / (1/i + a/k)        v = N / (k + aj) = i + 1 / (1/j + a/k)
 *
 * and these need only sums and reciprocals of nibbles.
 */
import { sixteen } from "../wasm/Instructions.ts"

/** A map of bytes that preserves XOR. */
export type Linear = (byte: number) => number

/** A byte for each nibble. */
export type Table = ReadonlyArray<number>

export interface Field {
  readonly times: (a: number, b: number) => number
  /** Gives the byte with i in its high nibble and k in its low one. */
  readonly toPair: Linear
  /** 1/n and a/n. */
  readonly reciprocal: Table
  readonly aOver: Table
  /** The tables by u and by v whose entries add up to `map` of the inverse. */
  readonly ofInverse: (map: Linear) => readonly [Table, Table]
}

/** Stands for 1/0. Adding a nibble leaves its top bit set, so a swizzle gives 0 for its reciprocal. */
const INFINITY = 0x80

export const make = (): Field => {
  // The powers of 3 are all the elements but 0, and every 17th is in the subfield.
  const powers = [1]
  for (let x = 1; powers.length < 255;) powers.push((x ^= (x << 1) ^ (x & 0x80 ? 0x11b : 0)))
  const log = (x: number): number => powers.indexOf(x)
  const times = (x: number, y: number): number => x && y && powers[(log(x) + log(y)) % 255]!
  const over = (x: number, y: number): number => x && y && powers[(255 + log(x) - log(y)) % 255]!

  /** The subfield, by nibble. */
  const subfield = [0]
  for (let bit = 0; bit < 4; bit++) subfield.push(...subfield.map((x) => x ^ powers[17 * bit]!))

  const aFor = (t: number): number => over(times(t, t), t ^ 1)
  const t = powers.find((t) => !subfield.includes(t) && subfield.includes(aFor(t)))!
  const a = aFor(t)
  const bytes = subfield.map((i) => times(i, t)).flatMap((it) => subfield.map((k) => k ^ it))

  const quotients = (x: number): Table =>
    sixteen((n) => (n === 0 ? INFINITY : subfield.indexOf(over(x, subfield[n]!))))
  // The inverse is (1 + t/a + t/a²) / u + (t/a²) / v.
  const byV = over(t, times(a, a))
  const byU = 1 ^ over(t, a) ^ byV
  return {
    times,
    toPair: (byte) => bytes.indexOf(byte),
    reciprocal: quotients(1),
    aOver: quotients(a),
    ofInverse: (map) => [
      sixteen((u) => map(over(byU, subfield[u]!))),
      sixteen((v) => map(over(byV, subfield[v]!))),
    ],
  }
}
