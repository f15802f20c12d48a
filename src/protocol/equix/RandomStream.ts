/** What HashX's generator draws from (docs/hashx.md, "The random stream"). */
import { type Four, rounds } from "./SipHash.ts"

export interface RandomStream {
  readonly byte: () => number
  /** 32 bits. */
  readonly half: () => number
  /** Draws only if there is a choice. */
  readonly pick: <A>(candidates: ReadonlyArray<A>) => A | undefined
}

/** SipHash-1-3 of `n`. */
const wordAt = (p: Four, n: bigint): bigint => {
  const s = rounds(1, p[0], p[1], p[2], p[3] ^ n)
  const t = rounds(3, s[0] ^ n, s[1], s[2] ^ 0xffn, s[3])
  return t[0] ^ t[1] ^ t[2] ^ t[3]
}

export const make = (programKey: Four): RandomStream => {
  // One word for bytes and then one for halves, each with its most significant byte first.
  const stores = new DataView(new ArrayBuffer(16))
  let [words, bytes, halves] = [0, 0, 0]
  const fill = (at: number): void => stores.setBigUint64(at, wordAt(programKey, BigInt(words++)))

  const byte = (): number => {
    if (bytes % 8 === 0) fill(0)
    return stores.getUint8(bytes++ % 8)
  }
  const half = (): number => {
    if (halves % 2 === 0) fill(8)
    return stores.getUint32(8 + 4 * (halves++ % 2))
  }
  return {
    byte,
    half,
    pick: (candidates) => candidates[candidates.length > 1 ? half() % candidates.length : 0],
  }
}
