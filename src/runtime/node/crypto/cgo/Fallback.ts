/** What UIV+ is made of where WebAssembly cannot run: OpenSSL's AES, and a POLYVAL with no look-up by a secret. */
import * as crypto from "node:crypto"
import type { Primitives } from "../../../../protocol/relay-crypto/cgo/Uiv.ts"

/** An element is four little-endian words. Bytes past the end count as zeros. */
const wordAt = (bytes: Uint8Array, at: number): number =>
  (bytes[at] ?? 0) | ((bytes[at + 1] ?? 0) << 8) | ((bytes[at + 2] ?? 0) << 16) | ((bytes[at + 3] ?? 0) << 24)

/** For each bit i, the key times x^(i - 128). Dividing by x adds the polynomial first if the lowest bit is set. */
const multiplesOf = (key: Uint8Array): Int32Array => {
  const multiples = new Int32Array(4 * 128)
  let [a, b, c, d] = [wordAt(key, 0), wordAt(key, 4), wordAt(key, 8), wordAt(key, 12)]
  for (let at = 4 * 127; at >= 0; at -= 4) {
    const isOdd = (a << 31) >> 31
    multiples[at] = a = (a >>> 1) | (b << 31)
    multiples[at + 1] = b = (b >>> 1) | (c << 31)
    multiples[at + 2] = c = (c >>> 1) | (d << 31)
    multiples[at + 3] = d = (d >>> 1) ^ (isOdd & (0xe1 << 24))
  }
  return multiples
}

/** RFC 8452 §3. Every multiple is read for each block, and a mask decides whether it counts. */
const polyval = (key: Uint8Array, input: Uint8Array): Uint8Array => {
  const multiples = multiplesOf(key)
  const sum = new Int32Array(4)
  for (let block = 0; block < input.length; block += 16) {
    let [a, b, c, d] = [0, 0, 0, 0]
    for (let w = 0, at = 0; w < 4; w++) {
      const word = sum[w]! ^ wordAt(input, block + 4 * w)
      for (let up = 31; up >= 0; up--) {
        const isSet = (word << up) >> 31
        a ^= multiples[at++]! & isSet
        b ^= multiples[at++]! & isSet
        c ^= multiples[at++]! & isSet
        d ^= multiples[at++]! & isSet
      }
    }
    sum.set([a, b, c, d])
  }
  multiples.fill(0)
  return new Uint8Array(16).map((_, i) => sum[i >> 2]! >> (8 * (i % 4)))
}

export const primitives: Primitives = {
  encryptBlock: (key, block) =>
    crypto.createCipheriv("aes-128-ecb", key, null).setAutoPadding(false).update(block),
  decryptBlock: (key, block) =>
    crypto.createDecipheriv("aes-128-ecb", key, null).setAutoPadding(false).update(block),
  keyStream: (key, counter, length) =>
    crypto.createCipheriv("aes-128-ctr", key, counter).update(new Uint8Array(length)),
  polyval,
}
