/**
 * AES-128 (FIPS 197) in WebAssembly: the key schedule, and one block each way. Byte 4c + r of a vector is row r
 * of column c.
 *
 * Between rounds the bytes stay in the form of pairs, which is linear and so does not disturb the other steps.
 * The S-box's constant passes through MixColumns unchanged, so it is added to the round keys instead.
 */
import { type Code, sixteen, vector, word } from "../wasm/Instructions.ts"
import type { Call, Program, Routine } from "../wasm/Program.ts"
import type { Field } from "./Field.ts"
import * as Sbox from "./Sbox.ts"

const { load, store, window, xor, ZERO } = vector
const { affine, undoAffine } = Sbox

/** Where the last of the eleven round keys begins. */
export const LAST_KEY: number = 10 * 16

const ROUND_CONSTANTS = [0x01, 0x02, 0x04, 0x08, 0x10, 0x20, 0x40, 0x80, 0x1b, 0x36]

/** Each routine takes an address, and a block is changed in place. */
export interface Aes {
  /** Sets the key for all that follows. */
  readonly expandKey: Call
  readonly encrypt: Call
  readonly decrypt: Call
  /** The addresses of the round keys, as they are and as pairs. */
  readonly KEYS: number
  readonly PAIRED_KEYS: number
}

/** Fills each place of a block from the row and the column that `from` gives for it, both modulo 4. */
export const permutation = (
  f: Routine,
  from: (row: number, column: number) => readonly [number, number],
): ((block: Code) => Code) => {
  const place = ([row, column]: readonly [number, number]): number => 4 * (column & 3) + (row & 3)
  const indices = f.constant(sixteen((i) => place(from(i % 4, i >> 2))))
  return (block) => f.swizzle(block, indices)
}

const rowsUp = (f: Routine, by: number): ((block: Code) => Code) => permutation(f, (r, c) => [r + by, c])

export const define = (program: Program, field: Field): Aes => {
  const { times, toPair } = field
  const [KEYS, PAIRED_KEYS] = [program.reserve(LAST_KEY + 16), program.reserve(LAST_KEY + 16)]
  const RCON = program.data(ROUND_CONSTANTS.flatMap((byte) => sixteen((i) => (i % 4 === 0 ? byte : 0))))

  /** §5.2. */
  const expandKey = program.routine((f, at) => {
    const { invert, linear, ofInverse, split } = Sbox.within(f, field)
    const [paired, substituted] = [linear(toPair), ofInverse(affine)]
    const rotatedLastWord = permutation(f, (r) => [r + 1, 3])
    const CONSTANT = f.constant(sixteen(() => Sbox.CONSTANT))
    const keep = (key: Code, round: Code): void =>
      f.run(store(KEYS, key, round), store(PAIRED_KEYS, paired(split(key)), round))

    const key = f.vector(load(0, at))
    keep(key, word.of(0))
    f.count(16, LAST_KEY + 16, 16, (round) => {
      const added = xor(
        substituted(invert(paired(split(rotatedLastWord(key))))),
        CONSTANT,
        load(RCON - 16, round),
      )
      // Each word becomes the sum of those up to it.
      f.set(key, xor(key, window(ZERO, key, 12)))
      f.set(key, xor(key, window(ZERO, key, 8), added))
      keep(xor(key, CONSTANT), round)
    })
  })

  /** §5.1. */
  const encrypt = program.routine((f, at) => {
    const { invert, linear, ofInverse, split } = Sbox.within(f, field)
    const [once, twice] = [1, 2].map((factor) => ofInverse((b) => toPair(times(factor, affine(b)))))
    const [shiftRows, up1, up3] = [permutation(f, (r, c) => [r, c + r]), rowsUp(f, 1), rowsUp(f, 3)]

    const state = f.vector(linear(toPair)(split(xor(load(0, at), load(KEYS)))))
    f.count(16, LAST_KEY, 16, (round) => {
      const inverted = invert(shiftRows(state))
      // MixColumns gives 2a + 3b + c + d, which is (2a + b) + (2b + c) + d.
      const s = f.vector(once!(inverted))
      const t = f.vector(xor(twice!(inverted), up1(s)))
      f.set(state, xor(t, up1(t), up3(s), load(PAIRED_KEYS, round)))
    })
    f.run(store(0, xor(ofInverse(affine)(invert(shiftRows(state))), load(KEYS + LAST_KEY)), at))
  })

  /** §5.3. */
  const decrypt = program.routine((f, at) => {
    const { invert, linear, ofInverse, split } = Sbox.within(f, field)
    const multiple = (factor: number): ((bytes: Sbox.Nibbles) => Code) =>
      linear((b) => toPair(undoAffine(times(factor, b))))
    const terms = [14, 11, 13, 9].map((factor, row) => [multiple(factor), rowsUp(f, row)] as const)
    const [inverse, unshiftRows] = [ofInverse((b) => b), permutation(f, (r, c) => [r, c - r])]

    const state = f.vector(multiple(1)(split(xor(load(0, at), load(KEYS + LAST_KEY)))))
    f.count(16, LAST_KEY, 16, (round) => {
      const key = load(KEYS, word.subtract(word.of(LAST_KEY), round))
      const bytes = split(xor(inverse(invert(unshiftRows(state))), key))
      f.set(
        state,
        terms.map(([scaled, up]) => up(scaled(bytes))).reduce((a, b) => xor(a, b)),
      )
    })
    f.run(store(0, xor(inverse(invert(unshiftRows(state))), load(KEYS)), at))
  })

  return { expandKey, encrypt, decrypt, KEYS, PAIRED_KEYS }
}
