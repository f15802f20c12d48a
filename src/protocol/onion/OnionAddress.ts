/**
 * An onion address is the service's Ed25519 identity key, with a checksum and a version, in base32
 * (rend-spec §6). Whoever has the right address therefore has the right key, and no authority needs to vouch
 * for it.
 */
import { ed25519 } from "@noble/curves/ed25519.js"
import { sha3_256 } from "@noble/hashes/sha3.js"
import { base32nopad } from "@scure/base"
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"

const VERSION = 3
const SUFFIX = ".onion"

/** A service's name. */
export interface OnionAddress {
  /** In lower case, with `.onion` and without subdomains. */
  readonly hostname: string
  /** The service's Ed25519 key. */
  readonly identity: Uint8Array
}

/** Why a name is no onion address. The message does not repeat the name. */
export interface BadAddress {
  readonly reason: "invalidAddress" | "retiredVersion"
  readonly message: string
}

/** Whether a host is under `.onion`, however ill-formed. Such a name must reach no resolver (RFC 7686). */
export const isOnion = (host: string): boolean => /(?:^|\.)onion\.*$/i.test(host)

const checksum = (identity: Uint8Array): Uint8Array =>
  sha3_256(Bytes.concat([Bytes.fromUtf8(".onion checksum"), identity, Uint8Array.of(VERSION)])).subarray(0, 2)

/** The address of an identity key. */
export const fromIdentity = (identity: Uint8Array): OnionAddress => {
  const label = base32nopad.encode(Bytes.concat([identity, checksum(identity), Uint8Array.of(VERSION)]))
  return { hostname: label.toLowerCase() + SUFFIX, identity }
}

/** §2.2.7: a torsion component would give one service eight addresses. */
const isIdentityKey = (key: Uint8Array): boolean => {
  try {
    const point = ed25519.Point.fromBytes(key)
    return !point.is0() && point.isTorsionFree()
  } catch {
    return false // Not on the curve.
  }
}

const invalid = (problem: string): Either.Either<never, BadAddress> =>
  Either.left({ reason: "invalidAddress", message: `The onion address ${problem}.` })

/** The label that names the service, in upper case: without subdomains, `.onion` and a trailing dot. */
export const labelOf = (host: string): string => {
  const name = host.replace(/\.onion\.?$/i, "")
  // ASCII only: some other letters have ASCII capitals.
  return name.slice(name.lastIndexOf(".") + 1).replace(/[a-z]+/g, (letters) => letters.toUpperCase())
}

/** Reads an address in either case. Subdomains, `.onion` and a trailing dot are optional. */
export const parse = (host: string): Either.Either<OnionAddress, BadAddress> => {
  const label = labelOf(host)
  if (/^[A-Z2-7]{16}$/.test(label)) {
    return Either.left({
      reason: "retiredVersion",
      message: "The onion address is of version 2, which Tor retired in 2021: ask for the 56-character one.",
    })
  }
  if (!/^[A-Z2-7]{56}$/.test(label)) return invalid("is not 56 characters from a-z and 2-7 before .onion")
  const bytes = base32nopad.decode(label)
  const identity = bytes.slice(0, 32)
  if (bytes[34] !== VERSION)
    return invalid("does not end as those of version 3 do: look for a typing mistake")
  if (!Bytes.equal(bytes.subarray(32, 34), checksum(identity)))
    return invalid("has a wrong checksum: look for a typing mistake")
  return isIdentityKey(identity) ? Either.right(fromIdentity(identity)) : invalid("does not hold a valid key")
}
