/**
 * The round of SipHash, which does all of HashX's mixing (docs/hashx.md, "Keys"). It works on halves of words: a
 * verification takes some 2,500 rounds, and each would make dozens of bigints.
 */

/** Four words of 64 bits. */
export type Four = readonly [bigint, bigint, bigint, bigint]

/** The same as eight halves, each word's lower one first. */
export type State = Int32Array

/** Where each word is in a state. */
export const A: number = 0
export const B: number = 2
export const C: number = 4
export const D: number = 6

/** What carries out of the lower halves, given their sum and one of them. */
const carry = (sum: number, addend: number): number => +(sum >>> 0 < addend >>> 0)

/** One half of a word that is rotated left, given that half and the other. */
const rotated = (half: number, other: number, bits: number): number =>
  (half << bits) | (other >>> (32 - bits))

/**
 * Sⁿ, in place. Each turn does two lines of the round, and lets a and c change places: the other two lines then
 * differ only in their rotations.
 */
export const mix = (n: number, state: State): void => {
  let a0 = state[0]!
  let a1 = state[1]!
  let b0 = state[2]!
  let b1 = state[3]!
  let c0 = state[4]!
  let c1 = state[5]!
  let d0 = state[6]!
  let d1 = state[7]!
  for (let turn = 0; turn < 2 * n; turn++) {
    const bBits = turn % 2 === 0 ? 13 : 17
    const dBits = turn % 2 === 0 ? 16 : 21
    const ab0 = (a0 + b0) | 0
    const ab1 = (a1 + b1 + carry(ab0, b0)) | 0
    const cd0 = (c0 + d0) | 0
    const cd1 = (c1 + d1 + carry(cd0, d0)) | 0
    const oldB0 = b0
    const oldD0 = d0
    b0 = rotated(b0, b1, bBits) ^ ab0
    b1 = rotated(b1, oldB0, bBits) ^ ab1
    d0 = rotated(d0, d1, dBits) ^ cd0
    d1 = rotated(d1, oldD0, dBits) ^ cd1
    a0 = cd0
    a1 = cd1
    // A rotation by 32 bits exchanges the halves.
    c0 = ab1
    c1 = ab0
  }
  state[0] = a0
  state[1] = a1
  state[2] = b0
  state[3] = b1
  state[4] = c0
  state[5] = c1
  state[6] = d0
  state[7] = d1
}

export const stateOf = (words: Four): State => {
  const state = new Int32Array(8)
  words.forEach((word, i) => {
    state[2 * i] = Number(BigInt.asUintN(32, word))
    state[2 * i + 1] = Number(BigInt.asUintN(32, word >> 32n))
  })
  return state
}

/** Sⁿ of four words. */
export const rounds = (n: number, ...words: Four): Four => {
  const state = stateOf(words)
  mix(n, state)
  const word = (at: number): bigint => BigInt(state[at]! >>> 0) | (BigInt(state[at + 1]! >>> 0) << 32n)
  return [word(A), word(B), word(C), word(D)]
}
