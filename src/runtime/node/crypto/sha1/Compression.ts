/** SHA-1's compression function (FIPS 180-4 §6.1.2) in WebAssembly, which is over twice as fast as JavaScript. */
import { type Code, get, type Instance, instantiate, quad, set, whileBelow, word } from "./Wasm.ts"

/** Where the five words of the state lie in memory, and where the blocks begin. */
export const STATE: number = 0
export const BLOCKS: number = 32

/** Each round's W + K. */
const SCHEDULE = 65536 - 4 * 80

const K = [0x5a827999, 0x6ed9eba1, 0x8f1bbcdc, 0xca62c1d6]

// The locals: where the blocks end, the block in hand, a to e, and then W in twenty quads.
const [END, AT, A, W] = [0, 1, 2, 7]

const { add, and, or, xor } = word
const ZERO = word.of(0)
const rotate = (value: Code, bits: number): Code => word.rotateLeft(value, word.of(bits))

const SIXTEEN = Array.from({ length: 16 }, (_, i) => i)
const BIG_ENDIAN = SIXTEEN.map((i) => i ^ 3)
const NOTHING = quad.of(0)

/** Four of the eight words of two quads, from the word `first` on. */
const window = (a: Code, b: Code, first: number): Code =>
  quad.shuffle(
    a,
    b,
    SIXTEEN.map((i) => i + 4 * first),
  )

/** Computes W[4i] to W[4i + 3]. */
const expand = (i: number): Code => {
  const back = (quads: number): Code => get(W + i - quads)
  const rotated = (bits: number): Code =>
    quad.or(quad.shiftLeft(back(0), word.of(bits)), quad.shiftRight(back(0), word.of(32 - bits)))
  if (i < 4) return set(W + i, quad.shuffle(quad.load(get(AT), 16 * i), NOTHING, BIG_ENDIAN))
  if (i < 8)
    return [
      // The fourth word depends on the first, so that part is added afterwards.
      set(W + i, quad.xor(back(4), window(back(4), back(3), 2), back(2), window(back(1), NOTHING, 1))),
      set(W + i, quad.xor(rotated(1), window(NOTHING, rotated(2), 1))),
    ]
  // The recurrence applied to itself has no such dependence: W[t-6], W[t-16], W[t-28] and W[t-32], rotated by 2.
  return [
    set(W + i, quad.xor(window(back(2), back(1), 2), back(4), back(7), back(8))),
    set(W + i, rotated(2)),
  ]
}

const schedule = (i: number): Code => [
  expand(i),
  quad.store(ZERO, SCHEDULE + 16 * i, quad.add(get(W + i), quad.of(K[Math.floor(i / 5)]!))),
]

/** §4.1.1. */
const f = (t: number, b: Code, c: Code, d: Code): Code =>
  t < 20 ? xor(d, and(b, xor(c, d))) : t >= 40 && t < 60 ? or(and(b, c), and(d, or(b, c))) : xor(b, c, d)

/** The five variables change places by name, not by moving. The schedule runs ahead, between the rounds. */
const round = (t: number): Code => {
  const local = (i: number): number => A + ((80 + i - t) % 5)
  const [b, e] = [local(1), local(4)]
  const mixed = f(t, get(b), get(local(2)), get(local(3)))
  return [
    t % 4 === 0 && t < 64 ? schedule(t / 4 + 4) : [],
    set(e, add(get(e), word.load(ZERO, SCHEDULE + 4 * t), mixed, rotate(get(local(0)), 5))),
    set(b, rotate(get(b), 30)),
  ]
}

const times = (count: number, code: (i: number) => Code): Code =>
  Array.from({ length: count }, (_, i) => code(i))

/** `run(end)` takes the blocks from `BLOCKS` to `end` into the state, and moves the next 64 bytes to `BLOCKS`. */
export const make = (): Instance =>
  instantiate({ parameters: 1, words: 6, quads: 20 }, [
    set(AT, word.of(BLOCKS)),
    whileBelow(get(AT), get(END), [
      times(5, (i) => set(A + i, word.load(ZERO, STATE + 4 * i))),
      times(4, schedule),
      times(80, round),
      times(5, (i) => word.store(ZERO, STATE + 4 * i, add(word.load(ZERO, STATE + 4 * i), get(A + i)))),
      set(AT, add(get(AT), word.of(64))),
    ]),
    times(4, (i) => quad.store(ZERO, BLOCKS + 16 * i, quad.load(get(AT), 16 * i))),
  ])
