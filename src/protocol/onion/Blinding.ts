/**
 * Key blinding (rend-spec §2.1, A.2). For each time period a service derives a new key from its identity key,
 * and publishes its descriptor under that. Whoever knows the onion address can derive the same public key. An
 * HSDir cannot go the other way, so it learns no addresses from the descriptors that it stores.
 */
import { ed25519 } from "@noble/curves/ed25519.js"
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js"
import { sha512 } from "@noble/hashes/sha2.js"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type { Suite } from "../crypto/Suite.ts"
import type { TimePeriod } from "./Period.ts"

const { Point } = ed25519
const { fromUint64, fromUtf8 } = Bytes

/** What anyone who knows the address can work out for a period. */
export interface Blinded {
  /** Names the descriptor at an HSDir, and certifies its signing key. */
  readonly blindedKey: Uint8Array
  /**
   * N_hs_subcred. It takes the address to work out, and goes into the descriptor's keys and into each
   * introduction.
   */
  readonly subcredential: Uint8Array
}

/** The same with the blinded private key, which only the service can work out. */
export interface BlindedSecret extends Blinded {
  readonly keyPair: Ed25519.KeyPair
}

const factor = (suite: Suite, identity: Uint8Array, { minutes, number }: TimePeriod): bigint => {
  const { x, y } = Point.BASE.toAffine()
  const h = suite.sha3_256(
    fromUtf8("Derive temporary signing key\0"),
    identity,
    fromUtf8(`(${x}, ${y})key-blind`),
    fromUint64(number),
    fromUint64(minutes),
  )
  h[0]! &= 248
  h[31] = (h[31]! & 63) | 64
  return Point.Fn.create(bytesToNumberLE(h))
}

const withSubcredential = (suite: Suite, identity: Uint8Array, blindedKey: Uint8Array): Blinded => {
  const credential = suite.sha3_256(fromUtf8("credential"), identity)
  return { blindedKey, subcredential: suite.sha3_256(fromUtf8("subcredential"), credential, blindedKey) }
}

/** Blinds the identity key of an address that `OnionAddress.parse` has accepted. */
export const blind = (suite: Suite, identity: Uint8Array, period: TimePeriod): Blinded =>
  withSubcredential(
    suite,
    identity,
    Point.fromBytes(identity)
      .multiply(factor(suite, identity, period))
      .toBytes(),
  )

/** Blinds a service's own key. */
export const blindSecret = (suite: Suite, identity: Ed25519.KeyPair, period: TimePeriod): BlindedSecret => {
  const secret = Redacted.value(identity.secret)
  const scalar = Point.Fn.create(
    bytesToNumberLE(secret.subarray(0, 32)) * factor(suite, identity.publicKey, period),
  )
  const prefix = sha512(
    Bytes.concat([fromUtf8("Derive temporary signing key hash input"), secret.subarray(32)]),
  )
  const keyPair = Ed25519.fromExpanded(Bytes.concat([numberToBytesLE(scalar, 32), prefix.subarray(0, 32)]))!
  return { ...withSubcredential(suite, identity.publicKey, keyPair.publicKey), keyPair }
}
