/**
 * The round of SipHash, which does all of HashX's mixing (docs/hashx.md, "Keys"). It works on halves of words: a
 * verification takes some 2,500 rounds, and each would make dozens of bigints.
 */

/** Four words of 64 bits. */
export type Four = readonly [bigint, bigint, bigint, bigint]

/** The same as eight halves, each word's lower one first. */
export type State = Uint32Array

/** Where each word is in a state. */
const [A, B, C, D] = [0, 2, 4, 6]

const add = (state: State, to: number, from: number): void => {
  state[to]! += state[from]!
  state[to + 1]! += state[from + 1]! + Number(state[to]! < state[from]!)
}

const rotateAndMix = (state: State, word: number, bits: number, from: number): void => {
  const low = state[word]!
  const high = state[word + 1]!
  state[word] = ((low << bits) | (high >>> (32 - bits))) ^ state[from]!
  state[word + 1] = ((high << bits) | (low >>> (32 - bits))) ^ state[from + 1]!
}

const rotateBy32 = (state: State, word: number): void => {
  const low = state[word]!
  state[word] = state[word + 1]!
  state[word + 1] = low
}

/** Sⁿ, in place. */
export const mix = (n: number, state: State): void => {
  for (let round = 0; round < n; round++) {
    add(state, A, B)
    rotateAndMix(state, B, 13, A)
    rotateBy32(state, A)
    add(state, C, D)
    rotateAndMix(state, D, 16, C)
    add(state, A, D)
    rotateAndMix(state, D, 21, A)
    add(state, C, B)
    rotateAndMix(state, B, 17, C)
    rotateBy32(state, C)
  }
}

export const stateOf = (words: Four): State => {
  const state = new Uint32Array(8)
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
  const word = (at: number): bigint => BigInt(state[at]!) | (BigInt(state[at + 1]!) << 32n)
  return [word(A), word(B), word(C), word(D)]
}
