/** The body of the origin's `/bytes/N`. The period is prime, so that a lost or moved cell shows. */
import { createHash } from "node:crypto"

const PERIOD = 251
const BLOCK = Buffer.alloc(
  PERIOD * 1024,
  Uint8Array.from({ length: PERIOD }, (_, i) => i),
)

export function* patternChunks(length: number) {
  for (let left = length; left > 0; left -= BLOCK.length) yield BLOCK.subarray(0, left)
}

export const pattern = (length: number) => new Uint8Array(Buffer.alloc(length, BLOCK))

/** In lower-case hexadecimal. */
export const patternSha256 = (length: number) => {
  const hash = createHash("sha256")
  for (const chunk of patternChunks(length)) hash.update(chunk)
  return hash.digest("hex")
}
