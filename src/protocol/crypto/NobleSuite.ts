/**
 * The reference `Suite`, in JavaScript alone, from the noble libraries. It runs anywhere, and the faster
 * suite for Node is tested against it.
 */
import { ctr } from "@noble/ciphers/aes.js"
import { invert, mod, pow } from "@noble/curves/abstract/modular.js"
import { x25519 } from "@noble/curves/ed25519.js"
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js"
import { hmac } from "@noble/hashes/hmac.js"
import { sha1 } from "@noble/hashes/legacy.js"
import { sha256 } from "@noble/hashes/sha2.js"
import { sha3_256, shake256 } from "@noble/hashes/sha3.js"
import * as Bytes from "../../spec/Bytes.ts"
import * as Ed25519 from "./Ed25519.ts"
import * as KeyStream from "./KeyStream.ts"
import type { RunningHash, Suite } from "./Suite.ts"

interface Hash {
  update(bytes: Uint8Array): unknown
  digest(): Uint8Array
  clone(): Hash
}

const running = (hash: Hash): RunningHash => ({
  update: (bytes) => void hash.update(bytes),
  peek: () => hash.clone().digest(),
  clone: () => running(hash.clone()),
})

const HASHES = { sha1, sha256, "sha3-256": sha3_256 }
const WITNESSES = [2n, 3n, 5n, 7n, 11n, 13n, 17n, 19n, 23n, 29n, 31n, 37n]

/** Miller-Rabin. Fixed bases are enough, because only our own random candidates are tested. */
const isPrime = (candidate: bigint): boolean => {
  if (candidate <= 37n) return WITNESSES.includes(candidate)
  let odd = candidate - 1n
  let halvings = 0
  for (; odd % 2n === 0n; halvings++) odd /= 2n
  return WITNESSES.every((base) => {
    let x = pow(base, odd, candidate)
    if (x === 1n) return true
    for (let i = 0; i < halvings; i++, x = (x * x) % candidate) if (x === candidate - 1n) return true
    return false
  })
}

/** The suite that runs anywhere, from the noble libraries. */
export const nobleSuite: Suite = {
  name: "noble",
  sha1: (...parts) => sha1(Bytes.concat(parts)),
  sha256: (...parts) => sha256(Bytes.concat(parts)),
  sha3_256: (...parts) => sha3_256(Bytes.concat(parts)),
  shake256: (length, ...parts) => shake256(Bytes.concat(parts), { dkLen: length }),
  hmacSha256: (key, ...parts) => hmac(sha256, key, Bytes.concat(parts)),
  runningHash: (algorithm) => running(HASHES[algorithm].create()),
  aesCtr: (key, iv = new Uint8Array(16)) => {
    const ownKey = Bytes.copy(key)
    let counter = bytesToNumberBE(iv)
    return KeyStream.buffered((length) => {
      const block = numberToBytesBE(counter, 16)
      counter = BigInt.asUintN(128, counter + BigInt(length / 16))
      return ctr(ownKey, block).encrypt(new Uint8Array(length))
    })
  },
  x25519Public: (secret) => x25519.getPublicKey(secret),
  x25519: (secret, peer) => {
    try {
      return x25519.getSharedSecret(secret, peer)
    } catch {
      return undefined
    }
  },
  ed25519Verify: Ed25519.verify,
  rsaPrivate: ({ d, p, q }, block) => {
    const value = bytesToNumberBE(block)
    const modP = pow(value % p, d % (p - 1n), p)
    const modQ = pow(value % q, d % (q - 1n), q)
    return numberToBytesBE(modQ + mod((modP - modQ) * invert(q, p), p) * q, block.length)
  },
  isPrime,
}
