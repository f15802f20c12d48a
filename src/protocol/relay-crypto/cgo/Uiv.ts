/**
 * UIV+, the wide-block cipher under Counter Galois Onion, and the two parts that it is made of (proposal 359).
 * A block is a whole cell body: a left half of 16 bytes, and a right half of the other 493.
 */
import { polyval } from "@noble/ciphers/_polyval.js"
import { ctr, ecb } from "@noble/ciphers/aes.js"
import * as Bytes from "../../../spec/Bytes.ts"
import type { Uiv } from "../../crypto/Suite.ts"

/** The length of an AES block, of each key, of a nonce and of a left half. */
export const BLOCK: number = 16

/** J = (KB, KU) for ET, and S = (K, B) for the PRF. */
export const KEY_LENGTH: number = 4 * BLOCK

/** AES-128 and POLYVAL (RFC 8452), which pads its input with zeros. */
export interface Primitives {
  readonly encryptBlock: (key: Uint8Array, block: Uint8Array) => Uint8Array
  readonly decryptBlock: (key: Uint8Array, block: Uint8Array) => Uint8Array
  readonly keyStream: (key: Uint8Array, counter: Uint8Array, length: number) => Uint8Array
  readonly polyval: (key: Uint8Array, input: Uint8Array) => Uint8Array
}

export const noble: Primitives = {
  encryptBlock: (key, block) => ecb(key, { disablePadding: true }).encrypt(block),
  decryptBlock: (key, block) => ecb(key, { disablePadding: true }).decrypt(block),
  keyStream: (key, counter, length) => ctr(key, counter).encrypt(new Uint8Array(length)),
  polyval: (key, input) => polyval(input, key),
}

const split = (bytes: Uint8Array, at: number): readonly [Uint8Array, Uint8Array] => [
  bytes.subarray(0, at),
  bytes.subarray(at),
]

const xor = (a: Uint8Array, b: Uint8Array): Uint8Array => a.map((byte, i) => byte ^ b[i]!)

/** ET, a tweakable block cipher (LRW2): AES between two masks, which are a hash of the tweak. */
export const et = (
  primitives: Primitives,
  direction: "encryptBlock" | "decryptBlock",
  j: Uint8Array,
  tweak: Uint8Array,
  block: Uint8Array,
): Uint8Array => {
  const [kb, ku] = split(j, BLOCK)
  const mask = primitives.polyval(ku, tweak)
  return xor(mask, primitives[direction](kb, xor(mask, block)))
}

/**
 * The PRF: AES in counter mode, from a hash of the input. Each input has 64 counters to itself. The first 31
 * (t = 0) cover a right half, and those after them (t = 1) give new keys.
 */
export const prf = (
  primitives: Primitives,
  s: Uint8Array,
  input: Uint8Array,
  t: 0 | 1,
  length: number,
): Uint8Array => {
  const [k, b] = split(s, BLOCK)
  const counter = primitives.polyval(b, input)
  counter[BLOCK - 1] = (counter[BLOCK - 1]! & 0xc0) + 31 * t
  return primitives.keyStream(k, counter, length)
}

/**
 * The left half is enciphered with the right half in its tweak, and then chooses the right half's key stream.
 * So a change to any bit of what is encrypted changes all of the result. That is not so for decryption, which
 * is why only relays encrypt.
 */
export const make = (primitives: Primitives, keys: Uint8Array): Uiv => {
  const [j, s] = split(keys, 2 * BLOCK)
  return {
    encrypt: (h, block) => {
      const [xL, xR] = split(block, BLOCK)
      const yL = et(primitives, "encryptBlock", j, Bytes.concat([h, xR]), xL)
      const yR = xor(xR, prf(primitives, s, yL, 0, xR.length))
      block.set(yL)
      block.set(yR, BLOCK)
    },
    decrypt: (h, block) => {
      const [yL, yR] = split(block, BLOCK)
      const xR = xor(yR, prf(primitives, s, yL, 0, yR.length))
      const xL = et(primitives, "decryptBlock", j, Bytes.concat([h, xR]), yL)
      block.set(xL)
      block.set(xR, BLOCK)
    },
    update: (nonce) => {
      const [newKeys, newNonce] = split(prf(primitives, s, nonce, 1, KEY_LENGTH + BLOCK), KEY_LENGTH)
      keys.set(newKeys)
      nonce.set(newNonce)
    },
  }
}
