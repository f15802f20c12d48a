/** What HashX's generator draws from (docs/hashx.md, "The random stream"). */
import { type Four, mix, type State, stateOf } from "./SipHash.ts"

/** The halves or bytes that have yet to be drawn from a word. The most significant is last. */
type Store = Array<number>

export interface RandomStream {
  readonly key: State
  readonly state: State
  words: number
  readonly bytes: Store
  readonly halves: Store
}

export const make = (programKey: Four): RandomStream => ({
  key: stateOf(programKey),
  state: new Uint32Array(8),
  words: 0,
  bytes: [],
  halves: [],
})

/** Puts SipHash-1-3 of the next number in a store, in pieces of so many bits. */
const fill = (stream: RandomStream, store: Store, bits: 8 | 32): void => {
  const { key, state } = stream
  const n = stream.words++
  state.set(key)
  state[6]! ^= n
  mix(1, state)
  state[0]! ^= n
  state[4]! ^= 0xff
  mix(3, state)
  for (let i = 0; i < 2; i++) {
    const half = state[i]! ^ state[2 + i]! ^ state[4 + i]! ^ state[6 + i]!
    for (let shift = 0; shift < 32; shift += bits) store.push(half >> shift)
  }
}

export const byte = (stream: RandomStream): number => {
  if (stream.bytes.length === 0) fill(stream, stream.bytes, 8)
  return stream.bytes.pop()! & 0xff
}

/** As a signed number. */
export const half = (stream: RandomStream): number => {
  if (stream.halves.length === 0) fill(stream, stream.halves, 32)
  return stream.halves.pop()!
}

/** A half, unsigned, modulo `n`. The shifts keep engines from dividing in floating point, which is slow. */
export const halfModulo = (stream: RandomStream, n: number): number =>
  ((half(stream) >>> 0) % (n >>> 0)) >>> 0

/** A set has a bit for each member, and `set & (set - 1)` is the set without its lowest. */
export const sizeOf = (set: number): number => {
  let size = 0
  for (; set !== 0; set &= set - 1) size++
  return size
}

/** Picks a register from a set. It draws only if there is a choice. */
export const pick = (stream: RandomStream, set: number): number | undefined => {
  const size = sizeOf(set)
  if (size === 0) return undefined
  for (let before = size > 1 ? halfModulo(stream, size) : 0; before > 0; before--) set &= set - 1
  return 31 - Math.clz32(set & -set)
}
