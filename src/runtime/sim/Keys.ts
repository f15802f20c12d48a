/**
 * Keys for thousands of relays in a moment. Each RSA key is a pair from one small pool of primes, so
 * anyone can factor them: they are for networks that protect nothing.
 */
import { invert } from "@noble/curves/abstract/modular.js"
import { numberToBytesBE } from "@noble/curves/utils.js"
import * as Redacted from "effect/Redacted"
import * as Ed25519 from "../../protocol/crypto/Ed25519.ts"
import * as Rsa from "../../protocol/crypto/Rsa.ts"
import type { Suite } from "../../protocol/crypto/Suite.ts"
import * as X25519 from "../../protocol/crypto/X25519.ts"
import type { RelayKeys } from "../../protocol/relay/RelayKeys.ts"
import type { Rng } from "../../protocol/Rng.ts"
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

function* primePairs(suite: Suite, rng: Rng): Generator<readonly [bigint, bigint], never> {
  const primes: Array<bigint> = []
  for (;;) {
    const { p, q } = Redacted.value(Rsa.generate(suite, rng).secret)
    for (const prime of [p, q]) {
      for (const other of primes) yield [prime, other]
      primes.push(prime)
    }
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
export const make = (suite: Suite, rng: Rng, tls?: Rsa.KeyPair): Keys => {
  const pairs = primePairs(suite, rng)
  const rsa = (): Rsa.KeyPair => keyPairOf(pairs.next().value)
  const shared = rsa()
  return {
    rsa,
    relay: () => {
      const pair = pairs.next().value
      const keys = { ed25519Identity: Ed25519.fromSeed(rng(32)), ntor: X25519.fromSecret(suite, rng(32)) }
      return {
        ...keys,
        fingerprint: Bytes.toHex(suite.sha1(publicKeyOf(pair).der)),
        complete: () => ({ ...keys, rsaIdentity: keyPairOf(pair), tls: tls ?? shared, tap: () => shared }),
      }
    },
  }
}
