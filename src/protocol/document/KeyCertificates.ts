/**
 * Checks and signs authorities' key certificates (dir-spec §3.1). An authority keeps its identity key
 * offline, and uses it only to certify a signing key for some months. A stolen signing key is then of use
 * only until its certificate expires.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import * as Document from "../../spec/document/Document.ts"
import { KeyCertificate, SIGNED_THROUGH } from "../../spec/document/KeyCertificate.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import { decoded, ensure, ensureLive, type Rejection } from "../Rejection.ts"
import * as Signing from "./Signing.ts"

// Only this module has the symbol, so only it can make a `Verified`.
const Checked = Symbol("Checked")

/** A certificate whose signatures hold. Whether its identity is an authority's is for `ConsensusTrust` to say. */
export interface Verified {
  readonly [Checked]: true
  readonly identity: string
  readonly signingKeyDigest: string
  readonly signingKey: Rsa.PublicKey
  readonly published: number
  readonly expires: number
  readonly bytes: Uint8Array
}

/** Passes if a certificate is within its lifetime. */
export const ensureCurrent = (
  { identity, published, expires }: Verified,
  now: number,
  tolerance: Signing.Tolerance,
): Either.Either<void, Rejection> =>
  ensureLive(`the key certificate of ${identity}`, now, published - tolerance.early, expires + tolerance.late)

/** Checks the fingerprint, the certification and any cross-certification, but not the lifetime. */
export const verifySignatures = (
  suite: Suite,
  { value, bytes }: Pick<Document.Parsed<KeyCertificate>, "value" | "bytes">,
): Either.Either<Verified, Rejection> =>
  Either.gen(function* () {
    const name = `the key certificate of ${value.fingerprint}`
    const identityKey = yield* Signing.publicKey(`the identity key in ${name}`, value.identityKey)
    const signingKey = yield* Signing.publicKey(`the signing key in ${name}`, value.signingKey)
    const identity = suite.sha1(identityKey.der)
    yield* ensure(Bytes.toHex(identity) === value.fingerprint, `${name} holds another identity key`)
    yield* Signing.verify(suite, name, { bytes, marker: SIGNED_THROUGH }, identityKey, value.signature)
    yield* ensure(
      !value.crossSignature || Rsa.verify(signingKey, identity, value.crossSignature),
      `${name} has a bad cross-certification`,
    )
    return {
      [Checked]: true as const,
      identity: value.fingerprint,
      signingKeyDigest: Signing.fingerprint(suite, signingKey.der),
      signingKey,
      published: value.published,
      expires: value.expires,
      bytes: Bytes.copy(bytes),
    }
  })

/** Decodes concatenated certificates strictly and checks each in full. */
export const verifyAll = (
  suite: Suite,
  bytes: Uint8Array,
  now: number,
  tolerance: Signing.Tolerance = Signing.exact,
): Array<Either.Either<Verified, Rejection>> =>
  Array.from(Document.readAll(KeyCertificate, bytes), (result) =>
    Either.gen(function* () {
      const parsed = yield* decoded(result)
      const { crossSignature, fingerprint } = parsed.value
      yield* ensure(
        crossSignature !== undefined,
        `the key certificate of ${fingerprint} has no cross-certification`,
      )
      const verified = yield* verifySignatures(suite, parsed)
      yield* ensureCurrent(verified, now, tolerance)
      return verified
    }),
  )

/** What to certify. */
export interface Statement {
  readonly identity: Rsa.KeyPair
  readonly signing: Rsa.KeyPair
  readonly published: number
  readonly expires: number
}

/** Makes a certificate. */
export const build = (suite: Suite, { identity, signing, published, expires }: Statement): Uint8Array => {
  const digest = suite.sha1(identity.publicKey.der)
  const unsigned = Document.bytesOf(KeyCertificate, {
    fingerprint: Bytes.toHex(digest),
    published,
    expires,
    identityKey: identity.publicKey.der,
    signingKey: signing.publicKey.der,
    crossSignature: Rsa.sign(suite, signing, digest),
    signature: Bytes.empty,
  })
  return Signing.sign(suite, identity, unsigned, SIGNED_THROUGH)
}
