/**
 * Keys for thousands of relays in a moment, for networks that protect nothing. Each RSA key is a pair
 * from one fixed pool of primes, and each Ed25519 key follows from the one before.
 */
import { invert } from "@noble/curves/abstract/modular.js"
import { ed25519 } from "@noble/curves/ed25519.js"
import { bytesToNumberLE, numberToBytesBE, numberToBytesLE } from "@noble/curves/utils.js"
import * as Redacted from "effect/Redacted"
import * as Ed25519 from "../../protocol/crypto/Ed25519.ts"
import * as Rsa from "../../protocol/crypto/Rsa.ts"
import type { Suite } from "../../protocol/crypto/Suite.ts"
import * as X25519 from "../../protocol/crypto/X25519.ts"
import type { RelayKeys } from "../../protocol/relay/RelayKeys.ts"
import * as Rng from "../../protocol/Rng.ts"
import * as Bytes from "../../spec/Bytes.ts"

/** The DER around a 1024-bit modulus with Tor's exponent. */
const [BEFORE, AFTER] = ["30818902818100", "0203010001"]

/** A relay's keys. The RSA secret, which is slow to derive, waits until the relay starts. */
export interface Lazy extends Pick<RelayKeys, "ed25519Identity" | "ntor"> {
  readonly fingerprint: string
  readonly complete: () => RelayKeys
}

export interface Keys {
  readonly rsa: () => Rsa.KeyPair
  readonly relay: () => Lazy
}

/** Found as they are needed, and kept for the process's later simulations. */
const primes: Array<bigint> = []

const primeAt = (suite: Suite, index: number): bigint => {
  while (primes.length <= index) {
    const rng = Rng.seeded(suite.sha256(Bytes.fromUint64(primes.length)))
    const { p, q } = Redacted.value(Rsa.generate(suite, rng).secret)
    primes.push(p, q)
  }
  return primes[index]!
}

function* primePairs(suite: Suite): Generator<readonly [bigint, bigint], never> {
  for (let i = 1; ; i++) for (let j = 0; j < i; j++) yield [primeAt(suite, i), primeAt(suite, j)]
}

/** One addition for each key, where a fresh one takes hundreds. Steps of 8 keep the scalar clamped. */
function* identities(rng: Rng.Rng): Generator<Ed25519.KeyPair, never> {
  const first = Ed25519.fromSeed(rng(32))
  const step = ed25519.Point.BASE.multiply(8n)
  let scalar = bytesToNumberLE(Redacted.value(first.secret).subarray(0, 32))
  for (let point = ed25519.Point.fromBytes(first.publicKey); ; point = point.add(step), scalar += 8n) {
    const secret = Bytes.concat([numberToBytesLE(scalar, 32), rng(32)])
    yield { publicKey: point.toBytes(), secret: Redacted.make(secret) }
  }
}

const publicKeyOf = ([p, q]: readonly [bigint, bigint]): Rsa.PublicKey => ({
  n: p * q,
  e: Rsa.EXPONENT,
  bits: 1024,
  der: Bytes.concat([Bytes.fromHex(BEFORE), numberToBytesBE(p * q, 128), Bytes.fromHex(AFTER)]),
})

const keyPairOf = ([p, q]: readonly [bigint, bigint]): Rsa.KeyPair => ({
  publicKey: publicKeyOf([p, q]),
  secret: Redacted.make({ n: p * q, e: Rsa.EXPONENT, d: invert(Rsa.EXPONENT, (p - 1n) * (q - 1n)), p, q }),
})

/** All relays share `tls`, which real TLS wants longer than the default. */
export const make = (suite: Suite, rng: Rng.Rng, tls?: Rsa.KeyPair): Keys => {
  const [pairs, edwards] = [primePairs(suite), identities(rng)]
  const rsa = (): Rsa.KeyPair => keyPairOf(pairs.next().value)
  const shared = rsa()
  return {
    rsa,
    relay: () => {
      const pair = pairs.next().value
      const keys = { ed25519Identity: edwards.next().value, ntor: X25519.fromSecret(suite, rng(32)) }
      return {
        ...keys,
        fingerprint: Bytes.toHex(suite.sha1(publicKeyOf(pair).der)),
        complete: () => ({ ...keys, rsaIdentity: keyPairOf(pair), tls: tls ?? shared, tap: () => shared }),
      }
    },
  }
}
