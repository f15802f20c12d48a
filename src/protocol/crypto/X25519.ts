/**
 * Diffie-Hellman on Curve25519, on which the ntor handshakes rest (tor-spec §0.3). `agree` is the
 * specification's EXP. It refuses a peer's key that would give a shared secret which anyone can work out.
 */
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import type { Suite } from "./Suite.ts"

/** A key for Diffie-Hellman on Curve25519. */
export interface KeyPair {
  readonly publicKey: Uint8Array
  readonly secret: Redacted.Redacted<Uint8Array>
}

/** The key pair of 32 random bytes. They are clamped here, as C tor stores them. */
export const fromSecret = (suite: Suite, random: Uint8Array): KeyPair => {
  const secret = Bytes.copy(random)
  secret[0]! &= 248
  secret[31] = (secret[31]! & 63) | 64
  return { publicKey: suite.x25519Public(secret), secret: Redacted.make(secret) }
}

/** The shared secret, or `undefined` if the peer's key is degenerate. */
export const agree = (suite: Suite, own: KeyPair, peer: Uint8Array): Uint8Array | undefined =>
  suite.x25519(Redacted.value(own.secret), peer)
