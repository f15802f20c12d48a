/**
 * Ed25519 signatures with Tor's expanded secret keys (tor-spec §0.3). Most libraries sign from a 32-byte
 * seed. Blinded keys have no seed (rend-spec A.2), and C tor stores none, so signing is done here.
 */
import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js"
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js"
import { sha512 } from "@noble/hashes/sha2.js"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"

const { Point } = ed25519
const ORDER = Point.Fn.ORDER

/** A signing key. The secret is 64 bytes: the scalar, then the nonce prefix. */
export interface KeyPair {
  readonly publicKey: Uint8Array
  readonly secret: Redacted.Redacted<Uint8Array>
}

const scalar = (bytes: Uint8Array): bigint => bytesToNumberLE(bytes) % ORDER
const hashToScalar = (...parts: ReadonlyArray<Uint8Array>): bigint => scalar(sha512(Bytes.concat(parts)))

/** The key pair of an expanded secret, or `undefined` if those bytes are not one. */
export const fromExpanded = (secret: Uint8Array): KeyPair | undefined => {
  const a = secret.length === 64 ? scalar(secret.subarray(0, 32)) : 0n
  if (a === 0n) return undefined
  return { publicKey: Point.BASE.multiply(a).toBytes(), secret: Redacted.make(Bytes.copy(secret)) }
}

/** The key pair of a 32-byte seed (RFC 8032 §5.1.5). */
export const fromSeed = (seed: Uint8Array): KeyPair => {
  const secret = sha512(seed)
  secret[0]! &= 248
  secret[31] = (secret[31]! & 63) | 64
  return fromExpanded(secret)!
}

/** RFC 8032 §5.1.6. */
export const sign = (key: KeyPair, message: Uint8Array): Uint8Array => {
  const secret = Redacted.value(key.secret)
  const nonce = hashToScalar(secret.subarray(32), message)
  const commitment = Point.BASE.multiply(nonce).toBytes()
  const response =
    (nonce + hashToScalar(commitment, key.publicKey, message) * scalar(secret.subarray(0, 32))) % ORDER
  return Bytes.concat([commitment, numberToBytesLE(response, 32)])
}

const yOf = (point: Uint8Array): bigint => BigInt.asUintN(255, bytesToNumberLE(point))
const SMALL_ORDER = new Set(ED25519_TORSION_SUBGROUP.map((point) => yOf(Bytes.fromHex(point))))

/** The checks on which Ed25519 libraries differ, so that every suite makes them alike. */
export const isCanonical = (key: Uint8Array, signature: Uint8Array): boolean =>
  key.length === 32 &&
  signature.length === 64 &&
  yOf(key) < Point.Fp.ORDER &&
  !SMALL_ORDER.has(yOf(key)) &&
  bytesToNumberLE(signature.subarray(32)) < ORDER

/** RFC 8032 §5.1.7 without the cofactor. noble's own `verify` accepts signatures that C tor refuses. */
export const verify = (key: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean => {
  if (!isCanonical(key, signature)) return false
  const commitment = signature.subarray(0, 32)
  try {
    const challenge = Point.fromBytes(key).multiplyUnsafe(hashToScalar(commitment, key, message))
    const response = Point.BASE.multiplyUnsafe(scalar(signature.subarray(32)))
    return Bytes.equal(response.subtract(challenge).toBytes(), commitment)
  } catch {
    return false // The key is not on the curve.
  }
}

/** The Ed25519 form of an X25519 public key (dir-spec appendix C), or `undefined` if it has none. */
export const fromX25519Public = (key: Uint8Array, signBit: 0 | 1): Uint8Array | undefined => {
  const { Fp } = Point
  const u = Fp.create(yOf(key))
  if (Fp.is0(Fp.add(u, 1n))) return undefined
  const point = numberToBytesLE(Fp.div(Fp.sub(u, 1n), Fp.add(u, 1n)), 32)
  point[31]! |= signBit << 7
  return point
}

/** A signing key for an X25519 secret (dir-spec appendix C). Its sign bit is the public key's top bit. */
export const fromX25519Secret = (secret: Uint8Array): KeyPair => {
  const clamped = Bytes.copy(secret)
  clamped[0]! &= 248
  clamped[31] = (clamped[31]! & 63) | 64
  const label = Bytes.fromUtf8("Derive high part of ed25519 key from curve25519 key\0")
  return fromExpanded(Bytes.concat([clamped, sha512(Bytes.concat([clamped, label])).subarray(0, 32)]))!
}
