/**
 * Checks and signs Tor's own certificates (cert-spec §2). With one, a long-term key vouches for another key
 * until some date, and can itself stay offline. The type is always checked, so that a certificate made for
 * one purpose cannot be used for another. Times are in ms since the epoch.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import { Ed25519Certificate, RsaCrossCertificate } from "../../spec/Certificate.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import { decoded, ensure, ensureLive, reject, type Rejection } from "../Rejection.ts"
import * as Ed25519 from "./Ed25519.ts"
import * as Rsa from "./Rsa.ts"
import type { Suite } from "./Suite.ts"

const HOUR = 3_600_000
const AFFECTS_VALIDATION = 1
const CROSS_PREFIX = Bytes.fromUtf8("Tor TLS RSA/Ed25519 cross-certificate")

/** What a checked certificate says. */
export interface Certified {
  readonly key: Uint8Array
  readonly signer: Uint8Array
  readonly expires: number
}

/** What an Ed25519 certificate must be. */
export interface Expectation {
  readonly type: Ed25519Certificate["type"]
  /** `"embedded"` takes the key in the certificate, which the caller must then tie to something. */
  readonly signer: Uint8Array | "embedded"
  readonly now: number
}

/** Checks an Ed25519 certificate's type, extensions, signature and lifetime. */
export const verify = (
  suite: Suite,
  bytes: Uint8Array,
  expected: Expectation,
): Either.Either<Certified, Rejection> =>
  Either.gen(function* () {
    const name = `the ${expected.type} certificate`
    const certificate = yield* decoded(Ed25519Certificate.decode(bytes))
    yield* ensure(certificate.type === expected.type, `${name} has type ${certificate.type}`)
    // cert-spec A.4: older tors wrote ED25519 for every kind of key.
    const keyTypes: Array<unknown> = expected.type === "TLS_LINK" ? ["ED25519", "X509_SHA256"] : ["ED25519"]
    yield* ensure(keyTypes.includes(certificate.keyType), `${name} certifies the wrong kind of key`)
    yield* ensure(
      certificate.extensions.every(
        ({ type, flags }) => type === "SIGNED_WITH_KEY" || !(flags & AFFECTS_VALIDATION),
      ),
      `${name} has a critical extension that is not known`,
    )
    const embedded = certificate.extensions.filter(({ type }) => type === "SIGNED_WITH_KEY")
    const signer = expected.signer === "embedded" ? embedded[0]?.data : expected.signer
    if (signer === undefined) return yield* reject(`${name} does not name its signer`)
    yield* ensure(
      embedded.every(({ data }) => Bytes.equal(data, signer)),
      `${name} names another signer`,
    )
    yield* ensure(
      suite.ed25519Verify(signer, bytes.subarray(0, -64), certificate.signature),
      `${name} has a bad signature`,
    )
    const expires = certificate.expiresHour * HOUR
    yield* ensureLive(name, expected.now, -Infinity, expires)
    return { key: Bytes.copy(certificate.certifiedKey), signer: Bytes.copy(signer), expires }
  })

/** What to certify. */
export interface Statement {
  readonly type: Ed25519Certificate["type"]
  readonly key: Uint8Array
  /** Rounded up to the hour. */
  readonly expires: number
  readonly embedSigner: boolean
}

/** Makes an Ed25519 certificate. */
export const sign = (signer: Ed25519.KeyPair, statement: Statement): Uint8Array => {
  const bytes = bytesOf(Ed25519Certificate, {
    type: statement.type,
    expiresHour: Math.ceil(statement.expires / HOUR),
    keyType: statement.type === "TLS_LINK" ? "X509_SHA256" : "ED25519",
    certifiedKey: statement.key,
    extensions: statement.embedSigner ? [{ type: "SIGNED_WITH_KEY", flags: 0, data: signer.publicKey }] : [],
    signature: new Uint8Array(64),
  })
  bytes.set(Ed25519.sign(signer, bytes.subarray(0, -64)), bytes.length - 64)
  return bytes
}

const crossDigest = (suite: Suite, certificate: Uint8Array): Uint8Array =>
  suite.sha256(CROSS_PREFIX, certificate.subarray(0, 36))

/** Checks an RSA cross-certificate and gives the Ed25519 identity in it. */
export const verifyCross = (
  suite: Suite,
  bytes: Uint8Array,
  signer: Rsa.PublicKey,
  now: number,
): Either.Either<Uint8Array, Rejection> =>
  Either.gen(function* () {
    const { ed25519Identity, expiresHour, signature } = yield* decoded(RsaCrossCertificate.decode(bytes))
    yield* ensure(
      Rsa.verify(signer, crossDigest(suite, bytes), signature),
      "the RSA cross-certificate has a bad signature",
    )
    yield* ensureLive("the RSA cross-certificate", now, -Infinity, expiresHour * HOUR)
    return Bytes.copy(ed25519Identity)
  })

/** Makes an RSA cross-certificate. */
export const signCross = (
  suite: Suite,
  signer: Rsa.KeyPair,
  ed25519Identity: Uint8Array,
  expires: number,
): Uint8Array => {
  const fields = { ed25519Identity, expiresHour: Math.ceil(expires / HOUR) }
  const unsigned = bytesOf(RsaCrossCertificate, { ...fields, signature: Bytes.empty })
  return bytesOf(RsaCrossCertificate, {
    ...fields,
    signature: Rsa.sign(suite, signer, crossDigest(suite, unsigned)),
  })
}
