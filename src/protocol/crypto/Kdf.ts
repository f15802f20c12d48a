/**
 * Tor's key derivation functions (tor-spec §5.2). They stretch the one secret that a handshake agrees on into
 * all the keys that a hop needs.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { Suite } from "./Suite.ts"

const blocks = (length: number, size: number, block: (index: number) => Uint8Array): Uint8Array => {
  const count = Math.ceil(length / size)
  if (count > 255) throw new RangeError(`cannot derive ${length} bytes`)
  return Bytes.concat(Array.from({ length: count }, (_, index) => block(index))).subarray(0, length)
}

/** KDF-TOR (§5.2.1). Only CREATE_FAST still uses it. */
export const kdfTor = (suite: Suite, secret: Uint8Array, length: number): Uint8Array =>
  blocks(length, 20, (index) => suite.sha1(secret, Uint8Array.of(index)))

/** KDF-RFC5869 (§5.2.2), which is HKDF with SHA-256. */
export const hkdf = (
  suite: Suite,
  secret: Uint8Array,
  salt: Uint8Array,
  info: Uint8Array,
  length: number,
): Uint8Array => {
  const key = suite.hmacSha256(salt, secret)
  let previous = Bytes.empty
  return blocks(
    length,
    32,
    (index) => (previous = suite.hmacSha256(key, previous, info, Uint8Array.of(index + 1))),
  )
}
