/**
 * POLYVAL (RFC 8452 §3) in WebAssembly, which has no carry-less multiplication. A swizzle stands in for it: one
 * vector holds byte j of the key's sixteen multiples by a nibble, so one swizzle gives byte j of the products
 * of the key with sixteen nibbles. The tables are read from fixed addresses.
 *
 * An element is a polynomial modulo P = x^128 + x^127 + x^126 + x^121 + 1, whose bit i is that of x^i.
 */
import { type Code, pair, quad, sixteen, vector } from "../wasm/Instructions.ts"
import type { Call, Program, Routine } from "../wasm/Program.ts"
import { transpose } from "../wasm/Transpose.ts"

const { and, load, shuffle, store, window, xor, ZERO } = vector

/** Multiplies by x. The bit that leaves the top comes in at the bottom, and brings the rest of P with it. */
const double = (f: Routine, a: Code): Code => {
  const signs = f.vector(quad.shiftRightSigned(a, 31))
  const carries = f.vector(quad.shiftRight(a, 31))
  const overflow = shuffle(signs, signs, (i) => 12 + (i % 4))
  const rotated = xor(quad.shiftLeft(a, 1), window(carries, carries, 12))
  return xor(rotated, and(overflow, f.constant(sixteen((i) => (i === 15 ? 0xc2 : 0)))))
}

/** Divides `low + high·x^128` by x^128, by adding the multiple of P that clears `low` (Montgomery's reduction). */
const reduce = (f: Routine, low: Code, high: Code): Code => {
  const spilled = (a: Code): Code => xor(pair.shiftLeft(a, 63), pair.shiftLeft(a, 62), pair.shiftLeft(a, 57))
  const q = f.vector(xor(low, window(ZERO, spilled(low), 8)))
  const kept = xor(xor(high, q), xor(pair.shiftRight(q, 1), pair.shiftRight(q, 2)), pair.shiftRight(q, 7))
  return xor(kept, window(spilled(q), ZERO, 8))
}

/** `polyval(key, from, to, result)` hashes the blocks between two addresses. */
export const define = (program: Program): Call => {
  /** Sixteen tables for the low nibbles, and sixteen for the high ones. */
  const TABLES = program.reserve(2 * 256)

  const tabulate = program.routine((f, key) => {
    const power = f.vector(load(0, key))
    f.count(0, 2 * 256, 256, (tables) => {
      const multiples: Array<Code> = [ZERO]
      for (let bit = 0; bit < 4; bit++) {
        multiples.push(...multiples.map((multiple) => f.vector(xor(multiple, power))))
        f.set(power, double(f, power))
      }
      transpose(f, multiples, 1).forEach((table, j) => f.run(store(TABLES + 16 * j, table, tables)))
    })
  })

  return program.routine((f, key, from, to, result) => {
    f.run(tabulate(key))
    const sum = f.vector(ZERO)
    const nibble = f.constant(sixteen(() => 15))
    f.count(from, to, 16, (block) => {
      const a = f.vector(xor(sum, load(0, block)))
      const [lows, highs] = [f.vector(and(a, nibble)), f.vector(and(quad.shiftRight(a, 4), nibble))]
      const products = (j: number): Code =>
        xor(f.swizzle(load(TABLES + 16 * j), lows), f.swizzle(load(TABLES + 256 + 16 * j), highs))
      // Byte j of the product with byte i belongs at i + j, among 32 bytes.
      const [low, high] = [f.vector(products(0)), f.vector(ZERO)]
      for (let j = 1; j < 16; j++) {
        const bytes = f.vector(products(j))
        f.set(low, xor(low, window(ZERO, bytes, 16 - j)))
        f.set(high, xor(high, window(bytes, ZERO, 16 - j)))
      }
      f.set(sum, reduce(f, low, high))
    })
    f.run(store(0, sum, result))
  })
}
