/**
 * Speeds up a stream cipher by making its key stream ahead, in blocks. A call to the cipher for each cell
 * would cost more than AES itself. Nothing here is needed to understand Tor.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { KeyStream } from "./Suite.ts"

const FIRST_BLOCK = 1024
const LARGEST_BLOCK = 32768
const PIECE = 1024

// A cell can start at any offset. It is copied here, aligned with the key stream, to be XORed eight bytes at
// a time.
const scratchWords = new BigInt64Array(PIECE / 8 + 1)
const scratch = new Uint8Array(scratchWords.buffer)

/** The part of `scratch` that was last used, for each of the eight offsets: nearly always a cell's length. */
const views = Array.from({ length: 8 }, () => Bytes.empty)

const xorWords = (words: BigInt64Array, count: number, key: BigInt64Array, first: number): void => {
  let i = 0
  for (let k = first; i < count - 3; i += 4, k = (k + 4) | 0) {
    words[i]! ^= key[k]!
    words[i + 1]! ^= key[k + 1]!
    words[i + 2]! ^= key[k + 2]!
    words[i + 3]! ^= key[k + 3]!
  }
  for (; i < count; i++) words[i]! ^= key[first + i]!
}

const xor = (bytes: Uint8Array, key: BigInt64Array, keyAt: number): void => {
  const phase = keyAt & 7
  const end = phase + bytes.length
  scratch.set(bytes, phase)
  xorWords(scratchWords, (end + 7) >> 3, key, keyAt >> 3)
  if (views[phase]!.length !== bytes.length) views[phase] = scratch.subarray(phase, end)
  bytes.set(views[phase]!)
}

const wordsOf = (bytes: Uint8Array): BigInt64Array => {
  const aligned = bytes.byteOffset % 8 === 0 ? bytes : Bytes.copy(bytes)
  return new BigInt64Array(aligned.buffer, aligned.byteOffset, aligned.length / 8)
}

/**
 * `next` gives the following bytes of the stream, always a multiple of 16. Idle circuits keep small blocks.
 * `encrypt`, if given, XORs any number of those bytes in place itself, and is used for long inputs.
 */
export const buffered = (
  next: (length: number) => Uint8Array,
  encrypt?: (bytes: Uint8Array) => void,
): KeyStream => {
  let block: BigInt64Array = new BigInt64Array(0)
  let size = 0
  let used = 0
  return {
    apply: (bytes) => {
      for (let at = 0; at < bytes.length;) {
        if (used === size && encrypt && bytes.length > PIECE) {
          size = used = 0
          return encrypt(at === 0 ? bytes : bytes.subarray(at))
        }
        if (used === size) {
          size = Math.min(LARGEST_BLOCK, Math.max(FIRST_BLOCK, 2 * size))
          block = wordsOf(next(size))
          used = 0
        }
        const length = Math.min(bytes.length - at, size - used, PIECE)
        xor(length === bytes.length ? bytes : bytes.subarray(at, at + length), block, used)
        at += length
        used += length
      }
    },
  }
}
