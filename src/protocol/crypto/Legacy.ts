/**
 * LEGACY: the hybrid encryption and the Diffie-Hellman group of the TAP handshake (tor-spec §0.3, §0.4).
 * They are here for reading old traffic and papers. Nothing in this library uses them, and nothing new
 * should: the group is too small, the encryption is malleable, and neither runs in constant time.
 */
import { pow } from "@noble/curves/abstract/modular.js"
import { bytesToNumberBE, numberToBytesBE } from "@noble/curves/utils.js"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import type { Rng } from "../Rng.ts"
import * as Rsa from "./Rsa.ts"
import type { Suite } from "./Suite.ts"

const KEY_LENGTH = 16
const HASH_LENGTH = 20
const PADDING_LENGTH = 2 * HASH_LENGTH + 2

/** XORs MGF1 of `seed` into `target` (RFC 8017 B.2.1). */
const mask = (suite: Suite, seed: Uint8Array, target: Uint8Array): void => {
  for (let at = 0; at < target.length; at += HASH_LENGTH) {
    const block = suite.sha1(seed, Bytes.fromUint64(at / HASH_LENGTH).subarray(4))
    target.subarray(at, at + HASH_LENGTH).forEach((_, i, part) => (part[i]! ^= block[i]!))
  }
}

const partsOf = (block: Uint8Array): readonly [seed: Uint8Array, data: Uint8Array] => [
  block.subarray(1, 1 + HASH_LENGTH),
  block.subarray(1 + HASH_LENGTH),
]

/** RSAES-OAEP with SHA-1 and no label (RFC 8017 §7.1). */
const oaepEncrypt = (suite: Suite, rng: Rng, key: Rsa.PublicKey, message: Uint8Array): Uint8Array => {
  const block = new Uint8Array(Rsa.size(key))
  const [seed, data] = partsOf(block)
  seed.set(rng(HASH_LENGTH))
  data.set(suite.sha1())
  data.set([1, ...message], data.length - message.length - 1)
  mask(suite, seed, data)
  mask(suite, data, seed)
  return Rsa.publicOperation(key, block)!
}

const oaepDecrypt = (suite: Suite, key: Rsa.KeyPair, encrypted: Uint8Array): Uint8Array | undefined => {
  if (encrypted.length !== Rsa.size(key.publicKey) || bytesToNumberBE(encrypted) >= key.publicKey.n)
    return undefined
  const block = Bytes.copy(suite.rsaPrivate(Redacted.value(key.secret), encrypted))
  const [seed, data] = partsOf(block)
  mask(suite, data, seed)
  mask(suite, seed, data)
  const hasLabel = Bytes.equal(data.subarray(0, HASH_LENGTH), suite.sha1())
  const separator = data.findIndex((byte, at) => at >= HASH_LENGTH && byte !== 0)
  return hasLabel && block[0] === 0 && data[separator] === 1 ? data.subarray(separator + 1) : undefined
}

const crypt = (suite: Suite, key: Uint8Array, input: Uint8Array): Uint8Array => {
  const output = Bytes.copy(input)
  suite.aesCtr(key).apply(output)
  return output
}

/** Legacy. Encrypts with RSA what fits, and the rest with AES under a key in the RSA block. */
export const hybridEncrypt = (
  suite: Suite,
  rng: Rng,
  key: Rsa.PublicKey,
  message: Uint8Array,
): Uint8Array => {
  const room = Rsa.size(key) - PADDING_LENGTH
  if (message.length <= room) return oaepEncrypt(suite, rng, key, message)
  const secret = rng(KEY_LENGTH)
  const split = room - KEY_LENGTH
  return Bytes.concat([
    oaepEncrypt(suite, rng, key, Bytes.concat([secret, message.subarray(0, split)])),
    crypt(suite, secret, message.subarray(split)),
  ])
}

/** Legacy. The message, or `undefined` if the RSA block is bad. Changes after that block go unnoticed. */
export const hybridDecrypt = (
  suite: Suite,
  key: Rsa.KeyPair,
  encrypted: Uint8Array,
): Uint8Array | undefined => {
  const size = Rsa.size(key.publicKey)
  const head = oaepDecrypt(suite, key, encrypted.subarray(0, size))
  if (!head || encrypted.length === size) return head
  if (head.length < KEY_LENGTH) return undefined
  const tail = crypt(suite, head.subarray(0, KEY_LENGTH), encrypted.subarray(size))
  return Bytes.concat([head.subarray(KEY_LENGTH), tail])
}

/** Legacy. The prime of the second Oakley group (RFC 2409 §6.2). Its generator is 2. */
export const DH_MODULUS: bigint = BigInt(
  "0xFFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74" +
    "020BBEA63B139B22514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F1437" +
    "4FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B0BFF5CB6F406B7ED" +
    "EE386BFB5A899FA5AE9F24117C4B1FE649286651ECE65381FFFFFFFFFFFFFFFF",
)

const DH_LENGTH = 128
const DH_SECRET_LENGTH = 40

/** Legacy. A key in that group, for one use. */
export interface DhKeyPair {
  readonly publicKey: Uint8Array
  readonly secret: Redacted.Redacted<Uint8Array>
}

const raise = (base: bigint, secret: Uint8Array): Uint8Array =>
  numberToBytesBE(pow(base, bytesToNumberBE(secret), DH_MODULUS), DH_LENGTH)

/** Legacy. A new key with a secret of 320 bits. */
export const dhGenerate = (rng: Rng): DhKeyPair => {
  const secret = rng(DH_SECRET_LENGTH)
  return { publicKey: raise(2n, secret), secret: Redacted.make(secret) }
}

/** Legacy. The shared secret in 128 bytes, or `undefined` if the peer's key is degenerate (tor-spec §5.1.3). */
export const dhAgree = (own: DhKeyPair, peer: Uint8Array): Uint8Array | undefined => {
  const value = peer.length === DH_LENGTH ? bytesToNumberBE(peer) : 0n
  return value > 1n && value < DH_MODULUS - 1n ? raise(value, Redacted.value(own.secret)) : undefined
}
