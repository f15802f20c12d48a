/**
 * RSA signatures on directory documents (dir-spec §1.3). A signature covers the bytes from a document's first
 * keyword through a marker, such as `router-signature`. It is checked over the bytes as received, never over
 * a re-encoding.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import { Writer } from "../../spec/document/Cursor.ts"
import * as Document from "../../spec/document/Document.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import { reject, type Rejection } from "../Rejection.ts"

/** By how many ms a lifetime is stretched at each end, for clocks that are wrong. */
export interface Tolerance {
  readonly early: number
  readonly late: number
}

/** No tolerance. */
export const exact: Tolerance = { early: 0, late: 0 }

/** The SHA-1 digest of a key's encoding, in hexadecimal. */
export const fingerprint = (suite: Suite, der: Uint8Array): string => Bytes.toHex(suite.sha1(der))

/** A document's key, which may not be shorter than 1024 bits. */
export const publicKey = (what: string, der: Uint8Array): Either.Either<Rsa.PublicKey, Rejection> => {
  const key = Rsa.decodePublicKey(der)
  return key && key.bits >= 1024
    ? Either.right(key)
    : reject(`${what} is not an RSA key of 1024 bits or more`)
}

/** The part of a document that is signed. */
export const signedPart = (bytes: Uint8Array, marker: string): Either.Either<Uint8Array, Rejection> => {
  const part = Document.through(bytes, marker)
  return part ? Either.right(part) : reject(`the document has no well-formed ${marker.trim()} line`)
}

/** Checks a signature over the SHA-1 digest of the signed part, and gives that digest in hexadecimal. */
export const verify = (
  suite: Suite,
  what: string,
  signed: { readonly bytes: Uint8Array; readonly marker: string },
  key: Rsa.PublicKey,
  signature: Uint8Array,
): Either.Either<string, Rejection> =>
  Either.flatMap(signedPart(signed.bytes, signed.marker), (part) => {
    const digest = suite.sha1(part)
    return Rsa.verify(key, digest, signature)
      ? Either.right(Bytes.toHex(digest))
      : reject(`${what} has a bad signature`)
  })

/** Replaces what follows the marker of a document that we encoded with its signature. */
export const sign = (suite: Suite, key: Rsa.KeyPair, unsigned: Uint8Array, marker: string): Uint8Array => {
  const part = Document.through(unsigned, marker)!
  const writer = new Writer()
  writer.object("SIGNATURE", Rsa.sign(suite, key, suite.sha1(part)))
  writer.endItem()
  // The marker and the item both hold the newline between them.
  return Bytes.concat([part.subarray(0, -1), Bytes.fromUtf8(writer.text)])
}
