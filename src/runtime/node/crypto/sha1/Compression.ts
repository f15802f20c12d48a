/** SHA-1's compression function (FIPS 180-4 §6.1.2) in WebAssembly, which is over twice as fast as JavaScript. */
import { type Code, quad, vector, word } from "../wasm/Instructions.ts"
import * as Program from "../wasm/Program.ts"

/** Where the five words of the state lie in memory, and where the blocks begin. */
export const STATE: number = 0
export const BLOCKS: number = 32

/** Each round's W + K. */
const SCHEDULE = 65536 - 4 * 80

const K = [0x5a827999, 0x6ed9eba1, 0x8f1bbcdc, 0xca62c1d6]

const { add, and, or, rotateLeft, xor } = word
const NOTHING = quad.of(0)

/** Four of the eight words of two quads, from the word `first` on. */
const window = (a: Code, b: Code, first: number): Code => vector.window(a, b, 4 * first)

const rotated = (words: Code, bits: number): Code =>
  vector.or(quad.shiftLeft(words, bits), quad.shiftRight(words, 32 - bits))

/** The next four words of W, after the quads in `w`. */
const expand = (f: Program.Routine, block: Code, w: ReadonlyArray<Code>): Code => {
  const back = (quads: number): Code => w[w.length - quads]!
  if (w.length < 4) return vector.shuffle(vector.load(16 * w.length, block), NOTHING, (i) => i ^ 3)
  if (w.length < 8) {
    // The fourth word depends on the first, so that part is added afterwards.
    const sum = f.vector(
      vector.xor(back(4), window(back(4), back(3), 2), back(2), window(back(1), NOTHING, 1)),
    )
    return vector.xor(rotated(sum, 1), window(NOTHING, rotated(sum, 2), 1))
  }
  // The recurrence applied to itself has no such dependence: W[t-6], W[t-16], W[t-28] and W[t-32], rotated by 2.
  return rotated(f.vector(vector.xor(window(back(2), back(1), 2), back(4), back(7), back(8))), 2)
}

/** §4.1.1. */
const mix = (t: number, b: Code, c: Code, d: Code): Code =>
  t < 20 ? xor(d, and(b, xor(c, d))) : t >= 40 && t < 60 ? or(and(b, c), and(d, or(b, c))) : xor(b, c, d)

const compress = (f: Program.Routine, block: Code): void => {
  const state = [0, 1, 2, 3, 4].map((i) => f.word(word.load(STATE + 4 * i)))
  const w: Array<Code> = []
  for (let t = 0; t < 80; t++) {
    // The schedule runs ahead, between the rounds.
    for (let i = w.length; i < Math.min(20, (t >> 2) + 5); i++) {
      w.push(f.vector(expand(f, block, w)))
      f.run(vector.store(SCHEDULE + 16 * i, quad.add(w[i]!, quad.of(K[Math.floor(i / 5)]!))))
    }
    // The five variables change places by name, not by moving.
    const named = (i: number): Program.Variable => state[(80 + i - t) % 5]!
    const [a, b, c, d, e] = [named(0), named(1), named(2), named(3), named(4)]
    f.set(e, add(e, word.load(SCHEDULE + 4 * t), mix(t, b, c, d), rotateLeft(a, 5)))
    f.set(b, rotateLeft(b, 30))
  }
  state.forEach((value, i) => f.run(word.store(STATE + 4 * i, add(word.load(STATE + 4 * i), value))))
}

/** `run(end)` takes the blocks from `BLOCKS` to `end` into the state, and moves the next 64 bytes to `BLOCKS`. */
export const make = (): Program.Instance<"run"> => {
  const program = Program.make()
  const run = program.routine((f, end) => {
    f.count(BLOCKS, end, 64, (block) => compress(f, block))
    for (let at = 0; at < 64; at += 16) f.run(vector.store(BLOCKS + at, vector.load(at, end)))
  })
  return program.instantiate({ run })
}
