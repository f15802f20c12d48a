/**
 * The two signatures that end a server descriptor or an extra-info document (dir-spec §2.1.1). The Ed25519
 * one comes first, and the RSA one covers it, so that neither identity can be swapped for another.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import * as Document from "../../spec/document/Document.ts"
import { ED25519_SIGNED_THROUGH, SIGNED_THROUGH } from "../../spec/document/ServerDescriptor.ts"
import type { FormatError } from "../../spec/FormatError.ts"
import * as Certificates from "../crypto/Certificates.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import { ensure, reject, type Rejection } from "../Rejection.ts"
import * as Signing from "./Signing.ts"

const PREFIX = Bytes.fromUtf8("Tor router descriptor signature v1")

/** The keys that a relay signs documents with. */
export interface Keys {
  readonly rsaIdentity: Rsa.KeyPair
  readonly signing: Ed25519.KeyPair
  /** The Ed25519 identity's certificate for the signing key, with the identity embedded. */
  readonly signingCertificate: Uint8Array
}

interface Ed25519Lines {
  readonly identityCertificate: Uint8Array | undefined
  readonly ed25519Signature: Uint8Array | undefined
}

/** Checks the Ed25519 certificate and signature. Gives `undefined` for an old document that has neither. */
export const verifyEd25519 = (
  suite: Suite,
  { value, bytes }: { readonly value: Ed25519Lines; readonly bytes: Uint8Array },
  now: number,
): Either.Either<Certificates.Certified | undefined, Rejection> =>
  Either.gen(function* () {
    const { identityCertificate, ed25519Signature } = value
    if (!identityCertificate && !ed25519Signature) return undefined
    if (!identityCertificate || !ed25519Signature)
      return yield* reject("the document has only one of identity-ed25519 and router-sig-ed25519")
    const certified = yield* Certificates.verify(suite, identityCertificate, {
      type: "SIGNING_KEY",
      signer: "embedded",
      now,
    })
    const digest = suite.sha256(PREFIX, yield* Signing.signedPart(bytes, ED25519_SIGNED_THROUGH))
    yield* ensure(
      suite.ed25519Verify(certified.key, digest, ed25519Signature),
      "the document has a bad Ed25519 signature",
    )
    return certified
  })

/** Signs the document that `encode` writes around the lines that it is given. */
export const sign = (
  suite: Suite,
  keys: Keys,
  encode: (
    lines: Ed25519Lines & { readonly signature: Uint8Array },
  ) => Either.Either<Uint8Array, FormatError>,
): Either.Either<Uint8Array, FormatError> =>
  Either.gen(function* () {
    const lines = { identityCertificate: keys.signingCertificate, signature: Bytes.empty }
    const blank = yield* encode({ ...lines, ed25519Signature: new Uint8Array(64) })
    const digest = suite.sha256(PREFIX, Document.through(blank, ED25519_SIGNED_THROUGH)!)
    const half = yield* encode({ ...lines, ed25519Signature: Ed25519.sign(keys.signing, digest) })
    return Signing.sign(suite, keys.rsaIdentity, half, SIGNED_THROUGH)
  })
