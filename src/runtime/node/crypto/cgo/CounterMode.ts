/**
 * The key stream for one cell, which is most of the cipher's work. The rounds are those of `Aes.ts`, but blocks
 * go in groups of four, and each vector holds one row of all four: byte 4c + b is column c of block b. ShiftRows
 * then turns a vector by whole words, and MixColumns only adds vectors.
 *
 * Each step is a short loop over all the blocks. Its tables then stay in registers, and no block waits for another.
 */
import { type Code, sixteen, vector } from "../wasm/Instructions.ts"
import type { Call, Program } from "../wasm/Program.ts"
import { transpose } from "../wasm/Transpose.ts"
import { type Aes, LAST_KEY, permutation } from "./Aes.ts"
import type { Field } from "./Field.ts"
import * as Sbox from "./Sbox.ts"

const { and, load, store, window, xor } = vector

const GROUP = 4 * 16
const ROWS = [0, 1, 2, 3]

/**
 * `generate(counter)` writes `length` bytes at `STREAM`, for at most 64 blocks in whole groups. The counter's last
 * six bits start from zero.
 */
export const define = (
  program: Program,
  field: Field,
  { KEYS, PAIRED_KEYS }: Aes,
  length: number,
): { readonly generate: Call; readonly STREAM: number } => {
  const { times, toPair } = field
  const [STATE, ONCE, TWICE] = [program.reserve(length), program.reserve(length), program.reserve(length)]

  /** What each block's number adds to the last column of the last row. */
  const NUMBERS = program.data(
    Array.from({ length }, (_, i) =>
      i % GROUP < GROUP - 4 ? 0 : toPair(4 * Math.floor(i / GROUP) + (i % 4)),
    ),
  )

  /** ShiftRows commutes with SubBytes, so the next round's is done as a row is stored. */
  const storeShifted = (r: number, row: Code, group: Code): Code =>
    store(STATE + 16 * r, window(row, row, 4 * r), group)

  const generate = program.routine((f, counter) => {
    const { invert, linear, ofInverse, split } = Sbox.within(f, field)
    /** The rows of a group that has four of this block. */
    const rowsOf = (block: Code): ReadonlyArray<Code> =>
      ROWS.map((r) => f.vector(permutation(f, (_, c) => [r, c])(block)))

    const first = and(load(0, counter), f.constant(sixteen((i) => (i === 15 ? 0xc0 : 0xff))))
    const start = rowsOf(f.vector(linear(toPair)(split(xor(first, load(KEYS))))))
    f.count(0, length, GROUP, (group) => {
      for (const r of ROWS)
        f.run(storeShifted(r, f.vector(xor(start[r]!, load(NUMBERS + 16 * r, group))), group))
    })

    f.count(16, LAST_KEY, 16, (round) => {
      const [once, twice] = [1, 2].map((factor) => ofInverse((b) => toPair(times(factor, Sbox.affine(b)))))
      f.count(0, length, 16, (row) => {
        const inverted = invert(load(STATE, row))
        f.run(store(ONCE, once!(inverted), row), store(TWICE, twice!(inverted), row))
      })
      const key = rowsOf(f.vector(load(PAIRED_KEYS, round)))
      f.count(0, length, GROUP, (group) => {
        const s = ROWS.map((r) => f.vector(load(ONCE + 16 * r, group)))
        const t = ROWS.map((r) => f.vector(xor(load(TWICE + 16 * r, group), s[(r + 1) % 4]!)))
        for (const r of ROWS)
          f.run(storeShifted(r, f.vector(xor(t[r]!, t[(r + 1) % 4]!, s[(r + 3) % 4]!, key[r]!)), group))
      })
    })

    const substituted = ofInverse(Sbox.affine)
    f.count(0, length, 16, (row) => f.run(store(STATE, substituted(invert(load(STATE, row))), row)))
    f.count(0, length, GROUP, (group) => {
      const rows = ROWS.map((r) => f.vector(load(STATE + 16 * r, group)))
      const blocks = transpose(f, transpose(f, rows, 1), 4)
      blocks.forEach((block, b) => f.run(store(STATE + 16 * b, xor(block, load(KEYS + LAST_KEY)), group)))
    })
  })
  return { generate, STREAM: STATE }
}
