/** What HashX's generator draws from (docs/hashx.md, "The random stream"). */
import { A, B, C, D, type Four, mix, type State, stateOf } from "./SipHash.ts"

/** A word, with its most significant byte first, and how many of its bytes have been drawn. */
interface Store {
  readonly word: DataView
  drawn: number
}

export interface RandomStream {
  readonly key: State
  readonly state: State
  words: number
  readonly bytes: Store
  readonly halves: Store
}

const emptyStore = (): Store => ({ word: new DataView(new ArrayBuffer(8)), drawn: 8 })

export const make = (programKey: Four): RandomStream => ({
  key: stateOf(programKey),
  state: new Int32Array(8),
  words: 0,
  bytes: emptyStore(),
  halves: emptyStore(),
})

/** Puts SipHash-1-3 of the next number in a store. */
const fill = (stream: RandomStream, store: Store): void => {
  const { key, state } = stream
  const n = stream.words++
  for (let i = 0; i < 8; i++) state[i] = key[i]!
  state[D]! ^= n
  mix(1, state)
  state[A]! ^= n
  state[C]! ^= 0xff
  mix(3, state)
  for (let i = 0; i < 2; i++)
    store.word.setInt32(4 - 4 * i, state[A + i]! ^ state[B + i]! ^ state[C + i]! ^ state[D + i]!)
  store.drawn = 0
}

export const byte = (stream: RandomStream): number => {
  const { bytes } = stream
  if (bytes.drawn === 8) fill(stream, bytes)
  return bytes.word.getUint8(bytes.drawn++)
}

/** As a signed number. */
export const half = (stream: RandomStream): number => {
  const { halves } = stream
  if (halves.drawn === 8) fill(stream, halves)
  halves.drawn += 4
  return halves.word.getInt32(halves.drawn - 4)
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
