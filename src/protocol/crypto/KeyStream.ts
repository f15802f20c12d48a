/** A key stream that is made ahead in blocks, because a cipher call for each cell costs more than AES. */
import type { KeyStream } from "./Suite.ts"

const FIRST_BLOCK = 1024
const LARGEST_BLOCK = 32768

const viewOf = (bytes: Uint8Array): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length)

/** `next` gives the following bytes of the stream, always a multiple of 16. Idle circuits keep small blocks. */
export const buffered = (next: (length: number) => Uint8Array): KeyStream => {
  let block = new DataView<ArrayBufferLike>(new ArrayBuffer(0))
  let size = 0
  let used = 0
  return {
    apply: (bytes) => {
      const target = viewOf(bytes)
      for (let at = 0; at < bytes.length;) {
        if (used === size) {
          size = Math.min(LARGEST_BLOCK, Math.max(FIRST_BLOCK, 2 * size))
          block = viewOf(next(size))
          used = 0
        }
        const source = block
        const shift = used - at
        const end = Math.min(bytes.length, size - shift)
        for (; at + 4 <= end; at += 4) {
          target.setInt32(at, target.getInt32(at, true) ^ source.getInt32(at + shift, true), true)
        }
        for (; at < end; at++) bytes[at]! ^= source.getUint8(at + shift)
        used = at + shift
      }
    },
  }
}
