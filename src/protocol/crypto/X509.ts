/**
 * The little of X.509 that links need: RSA keys, a lifetime and a signature (tor-spec §4.2). Tor trusts no
 * certificate authority and ignores the names in a certificate. Only the keys count.
 */
import * as asn1 from "asn1js"
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import { ensure, ensureLive, reject, type Rejection } from "../Rejection.ts"
import * as Der from "./Der.ts"
import * as Rsa from "./Rsa.ts"
import type { Suite } from "./Suite.ts"

const RSA = "1.2.840.113549.1.1.1"
const SHA1_WITH_RSA = "1.2.840.113549.1.1.5"
const SHA256_WITH_RSA = "1.2.840.113549.1.1.11"
const SHA1 = "1.3.14.3.2.26"
const SHA256 = "2.16.840.1.101.3.4.2.1"
const COMMON_NAME = "2.5.4.3"

// C tor's allowances for a wrong clock (x509_internal.h).
const DAY = 86_400_000
const EARLY_BY = 30 * DAY
const LATE_BY = 2 * DAY

/** A certificate, not yet checked. */
export interface Certificate {
  /** The encoded SubjectPublicKeyInfo. */
  readonly subjectKey: Uint8Array
  /** `undefined` if the key is of another kind. */
  readonly rsaKey: Rsa.PublicKey | undefined
  readonly notBefore: number
  readonly notAfter: number
  readonly algorithm: string | undefined
  readonly signed: Uint8Array
  readonly signature: Uint8Array
}

const members = (value: unknown): ReadonlyArray<asn1.AsnType> => Der.children(value, asn1.Sequence) ?? []
const bitsOf = (value: unknown): Uint8Array =>
  value instanceof asn1.BitString ? value.valueBlock.valueHexView : Bytes.empty
const timeOf = (value: unknown): number => (value instanceof asn1.UTCTime ? value.toDate().getTime() : NaN)
const algorithmOf = (value: unknown): string | undefined => {
  const [identifier] = members(value)
  return identifier instanceof asn1.ObjectIdentifier ? identifier.getValue() : undefined
}

/** Reads a certificate (RFC 5280 §4.1). */
export const decode = (der: Uint8Array): Either.Either<Certificate, Rejection> => {
  const [body, algorithm, signature] = members(Der.decode(der))
  const fields = members(body)
  // The version comes first, unless it is version 1.
  const [, , , validity, , keyInfo] = fields[0] instanceof asn1.Integer ? fields : fields.slice(1)
  const [notBefore = NaN, notAfter = NaN] = members(validity).map(timeOf)
  if (!body || !keyInfo || Number.isNaN(notBefore + notAfter))
    return reject("an X.509 certificate is malformed")
  const [keyAlgorithm, key] = members(keyInfo)
  return Either.right({
    subjectKey: keyInfo.valueBeforeDecodeView,
    rsaKey: algorithmOf(keyAlgorithm) === RSA ? Rsa.decodePublicKey(bitsOf(key)) : undefined,
    notBefore,
    notAfter,
    algorithm: algorithmOf(algorithm),
    signed: body.valueBeforeDecodeView,
    signature: bitsOf(signature),
  })
}

const sequence = (...value: Array<asn1.BaseBlock>): asn1.Sequence => new asn1.Sequence({ value })
const identifier = (value: string): asn1.Sequence =>
  sequence(new asn1.ObjectIdentifier({ value }), new asn1.Null())
const digestInfo = (hash: string, digest: Uint8Array): Uint8Array =>
  Der.encode(sequence(identifier(hash), new asn1.OctetString({ valueHex: digest })))

/** Checks the signature, then the lifetime. `name` is for the message. */
export const verify = (
  suite: Suite,
  name: string,
  { algorithm, notAfter, notBefore, signature, signed }: Certificate,
  issuer: Rsa.PublicKey,
  now: number,
): Either.Either<void, Rejection> => {
  if (algorithm !== SHA256_WITH_RSA && algorithm !== SHA1_WITH_RSA)
    return reject(`${name} is not signed with RSA`)
  const digest =
    algorithm === SHA1_WITH_RSA
      ? digestInfo(SHA1, suite.sha1(signed))
      : digestInfo(SHA256, suite.sha256(signed))
  return Either.andThen(ensure(Rsa.verify(issuer, digest, signature), `${name} has a bad signature`), () =>
    ensureLive(name, now, notBefore - EARLY_BY, notAfter + LATE_BY),
  )
}

/** What to certify. */
export interface Statement {
  readonly key: Rsa.PublicKey
  readonly subject: string
  readonly issuer: string
  readonly serial: Uint8Array
  readonly notBefore: number
  readonly notAfter: number
}

const name = (value: string): asn1.Sequence =>
  sequence(
    new asn1.Set({
      value: [sequence(new asn1.ObjectIdentifier({ value: COMMON_NAME }), new asn1.Utf8String({ value }))],
    }),
  )

const time = (ms: number): asn1.UTCTime => {
  const valueDate = new Date(ms - (ms % 1000))
  return valueDate.getUTCFullYear() < 2050
    ? new asn1.UTCTime({ valueDate })
    : new asn1.GeneralizedTime({ valueDate })
}

/** Makes a certificate, in DER. */
export const sign = (suite: Suite, issuerKey: Rsa.KeyPair, statement: Statement): Uint8Array => {
  const body = sequence(
    new asn1.Constructed({ idBlock: { tagClass: 3, tagNumber: 0 }, value: [new asn1.Integer({ value: 2 })] }),
    asn1.Integer.fromBigInt(BigInt(`0x${Bytes.toHex(statement.serial)}`)),
    identifier(SHA256_WITH_RSA),
    name(statement.issuer),
    sequence(time(statement.notBefore), time(statement.notAfter)),
    name(statement.subject),
    sequence(identifier(RSA), new asn1.BitString({ valueHex: statement.key.der })),
  )
  const signature = Rsa.sign(suite, issuerKey, digestInfo(SHA256, suite.sha256(Der.encode(body))))
  return Der.encode(sequence(body, identifier(SHA256_WITH_RSA), new asn1.BitString({ valueHex: signature })))
}
