/** AES's S-box (FIPS 197 §5.1.1) in parts, on sixteen bytes at once. `Field.ts` has the mathematics. */
import { type Code, quad, sixteen, vector } from "../wasm/Instructions.ts"
import type { Routine } from "../wasm/Program.ts"
import type { Field, Linear, Table } from "./Field.ts"

const { and, xor } = vector

const rotate = (byte: number, bits: number): number => ((byte << bits) | (byte >> (8 - bits))) & 0xff

/** The S-box is the inverse in the field, then `affine`, and then a sum with `CONSTANT`. */
export const affine: Linear = (b) => b ^ rotate(b, 1) ^ rotate(b, 2) ^ rotate(b, 3) ^ rotate(b, 4)
export const undoAffine: Linear = (b) => rotate(b, 1) ^ rotate(b, 3) ^ rotate(b, 6)
export const CONSTANT: number = 0x63

/** Two vectors of nibbles that stand for one of bytes. */
export type Nibbles = readonly [Code, Code]

export interface Sbox {
  /** The low nibbles and the high ones. */
  readonly split: (bytes: Code) => Nibbles
  /** Applies `map` to what was split. */
  readonly linear: (map: Linear) => (split: Nibbles) => Code
  /** Takes bytes in the form of pairs, and gives u and v. */
  readonly invert: (pairs: Code) => Nibbles
  /** Applies `map` to what was inverted. */
  readonly ofInverse: (map: Linear) => (inverted: Nibbles) => Code
}

/** Each table is loaded where it is named, so name it before a loop and apply it inside. */
export const within = (f: Routine, field: Field): Sbox => {
  const NIBBLE = f.constant(sixteen(() => 15))
  const [RECIPROCAL, A_OVER] = [f.constant(field.reciprocal), f.constant(field.aOver)]
  const reciprocal = (nibbles: Code): Code => f.swizzle(RECIPROCAL, nibbles)

  const sumOf = (tables: readonly [Table, Table]): ((nibbles: Nibbles) => Code) => {
    const [first, second] = [f.constant(tables[0]), f.constant(tables[1])]
    return ([a, b]) => xor(f.swizzle(first, a), f.swizzle(second, b))
  }

  const split = (bytes: Code): Nibbles => {
    const held = f.vector(bytes)
    return [f.vector(and(held, NIBBLE)), f.vector(and(quad.shiftRight(held, 4), NIBBLE))]
  }

  return {
    split,
    linear: (map) => sumOf([sixteen(map), sixteen((n) => map(n << 4))]),
    invert: (pairs) => {
      const [k, i] = split(pairs)
      const [j, aOverK] = [f.vector(xor(i, k)), f.vector(f.swizzle(A_OVER, k))]
      return [
        f.vector(xor(j, reciprocal(xor(reciprocal(i), aOverK)))),
        f.vector(xor(i, reciprocal(xor(reciprocal(j), aOverK)))),
      ]
    },
    ofInverse: (map) => sumOf(field.ofInverse(map)),
  }
}
