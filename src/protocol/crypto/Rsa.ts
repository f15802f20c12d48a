/**
 * RSA as Tor uses it: PKCS#1 v1.5 signatures over a bare digest, with no DigestInfo (tor-spec §0.3,
 * dir-spec §1.3). It signs directory documents, and a relay's fingerprint is the digest of its RSA identity
 * key.
 */
import { invert, pow } from "@noble/curves/abstract/modular.js"
import { bitLen, bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js"
import * as asn1 from "asn1js"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import type { Rng } from "../Rng.ts"
import * as Der from "./Der.ts"
import type { RsaPrivateKey, RsaPublicKey, Suite } from "./Suite.ts"

/** A public key with its PKCS#1 encoding, which is what fingerprints are digests of. */
export interface PublicKey extends RsaPublicKey {
  readonly bits: number
  readonly der: Uint8Array
}

/** A signing key. */
export interface KeyPair {
  readonly publicKey: PublicKey
  readonly secret: Redacted.Redacted<RsaPrivateKey>
}

/** The only exponent that Tor accepts (tor-spec §0.3). */
export const EXPONENT: bigint = 65537n

// Bounds on a peer's key, so that checking a signature stays cheap.
const MIN_BITS = 512
const MAX_BITS = 8192
const MAX_EXPONENT = 2n ** 32n

const integers = (values: ReadonlyArray<bigint>): Uint8Array =>
  Der.encode(new asn1.Sequence({ value: values.map((value) => asn1.Integer.fromBigInt(value)) }))

const readIntegers = (der: Uint8Array): Array<bigint> | undefined => {
  const items = Der.children(Der.decode(der), asn1.Sequence)
  if (!items?.every((item) => item instanceof asn1.Integer)) return undefined
  const values = items.map((item) => bytesToNumberBE(item.valueBlock.valueHexView))
  // Only the canonical encoding is accepted, or one key could have many fingerprints.
  return Bytes.equal(integers(values), der) ? values : undefined
}

const publicKey = (n: bigint, e: bigint): PublicKey => ({ n, e, bits: bitLen(n), der: integers([n, e]) })

const isUsable = (n: bigint, e: bigint): boolean =>
  bitLen(n) >= MIN_BITS && bitLen(n) <= MAX_BITS && n % 2n === 1n && e >= 3n && e < MAX_EXPONENT

/** Reads a PKCS#1 RSAPublicKey, or gives `undefined`. Callers check the size that their use needs. */
export const decodePublicKey = (der: Uint8Array): PublicKey | undefined => {
  const [n, e, ...more] = readIntegers(der) ?? []
  if (n === undefined || e === undefined || more.length > 0 || !isUsable(n, e)) return undefined
  return { n, e, bits: bitLen(n), der: Bytes.copy(der) }
}

/** Whether a key has the size and exponent of a relay's keys. */
export const isRelayKey = (key: PublicKey): boolean => key.bits === 1024 && key.e === EXPONENT

const keyPair = (key: RsaPrivateKey): KeyPair => ({
  publicKey: publicKey(key.n, key.e),
  secret: Redacted.make(key),
})

/** Reads a PKCS#1 RSAPrivateKey, or gives `undefined`. */
export const decodePrivateKey = (der: Uint8Array): KeyPair | undefined => {
  const [version, n, e, d, p, q] = readIntegers(der) ?? []
  if (version !== 0n || !n || !e || !d || !p || !q || p < 3n || q < 3n || p === q) return undefined
  const consistent = p * q === n && (e * d) % (p - 1n) === 1n && (e * d) % (q - 1n) === 1n
  return consistent && isUsable(n, e) ? keyPair({ n, e, d, p, q }) : undefined
}

/** The PKCS#1 RSAPrivateKey. */
export const encodePrivateKey = ({ n, e, d, p, q }: RsaPrivateKey): Uint8Array =>
  integers([0n, n, e, d, p, q, d % (p - 1n), d % (q - 1n), invert(q, p)])

const SMALL_ODD = Array.from({ length: 150 }, (_, i) => BigInt(2 * i + 3))

const prime = (suite: Suite, rng: Rng, bits: number): bigint => {
  for (;;) {
    // With the top two bits of both primes set, the modulus has its full length.
    const candidate = bytesToNumberBE(rng(bits / 8)) | (3n << BigInt(bits - 2)) | 1n
    if (candidate % EXPONENT === 1n || SMALL_ODD.some((factor) => candidate % factor === 0n)) continue
    if (suite.isPrime(candidate)) return candidate
  }
}

/** A new key. The same random bytes give the same key on every suite. */
export const generate = (suite: Suite, rng: Rng, bits: number = 1024): KeyPair => {
  const p = prime(suite, rng, bits / 2)
  const q = prime(suite, rng, bits / 2)
  return keyPair({ n: p * q, e: EXPONENT, d: invert(EXPONENT, (p - 1n) * (q - 1n)), p, q })
}

/** The length of the modulus, and so of a signature, in bytes. */
export const size = (key: PublicKey): number => Math.ceil(key.bits / 8)

/** The bare public operation, or `undefined` if the block is not one of this key's. */
export const publicOperation = (key: PublicKey, block: Uint8Array): Uint8Array | undefined => {
  if (block.length !== size(key)) return undefined
  const value = bytesToNumberBE(block)
  return value < key.n ? numberToBytesBE(pow(value, key.e, key.n), block.length) : undefined
}

const pad = (key: PublicKey, payload: Uint8Array): Uint8Array => {
  const block = new Uint8Array(size(key)).fill(0xff, 2, -payload.length - 1)
  block[1] = 1
  block.set(payload, block.length - payload.length)
  return block
}

/** Signs a digest as it is. */
export const sign = (suite: Suite, key: KeyPair, digest: Uint8Array): Uint8Array =>
  suite.rsaPrivate(Redacted.value(key.secret), pad(key.publicKey, digest))

/** Compares the whole padded block, so that there is no padding parser to fool. */
export const verify = (key: PublicKey, digest: Uint8Array, signature: Uint8Array): boolean => {
  const block = publicOperation(key, signature)
  return block !== undefined && digest.length + 11 <= block.length && Bytes.equal(block, pad(key, digest))
}
