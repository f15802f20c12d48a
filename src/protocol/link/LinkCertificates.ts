/**
 * The CERTS cell: making a relay's chain of certificates, and checking a peer's (tor-spec §4.2). TLS alone
 * does not say who the peer is. The chain leads from the relay's identity keys to the certificate that it
 * showed in TLS, so a man in the middle cannot pass it on as their own.
 */
import { base32nopad } from "@scure/base"
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { CellOf } from "../../spec/Cell.ts"
import * as Certificates from "../crypto/Certificates.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X509 from "../crypto/X509.ts"
import type { Opaque } from "../Opaque.ts"
import { ensure, reject, type Rejection } from "../Rejection.ts"
import * as Rng from "../Rng.ts"
import type { Identity } from "../Target.ts"

type Chain = CellOf<"Certs">["certificates"]
type Kind = Chain[number]["type"]

/** A relay's identities, with the RSA key behind the fingerprint. */
export interface Proved extends Identity {
  readonly rsaKey: Rsa.PublicKey
}

const find = (chain: Chain, kind: Kind): Uint8Array | undefined =>
  chain.find(({ type }) => type === kind)?.body

const need = (chain: Chain, kind: Kind): Either.Either<Uint8Array, Rejection> => {
  const body = find(chain, kind)
  return body ? Either.right(body) : reject(`the ${kind} certificate is missing`)
}

/**
 * Checks the chain in order: RSA identity, Ed25519 identity, signing key, and the key in the `last`
 * certificate.
 */
const verifyChain = (suite: Suite, chain: Chain, last: "TLS_LINK" | "LINK_AUTH", now: number) =>
  Either.gen(function* () {
    yield* ensure(
      new Set(chain.map(({ type }) => type)).size === chain.length,
      "CERTS has two certificates of one type",
    )
    const identity = yield* X509.decode(yield* need(chain, "RSA_IDENTITY"))
    const { rsaKey } = identity
    if (!rsaKey || !Rsa.isRelayKey(rsaKey)) return yield* reject("the RSA identity is not a 1024-bit key")
    yield* X509.verify(suite, "the RSA_IDENTITY certificate", identity, rsaKey, now)
    const ed25519Identity = yield* Certificates.verifyCross(
      suite,
      yield* need(chain, "RSA_CROSS"),
      rsaKey,
      now,
    )
    const signing = yield* Certificates.verify(suite, yield* need(chain, "SIGNING_KEY"), {
      type: "SIGNING_KEY",
      signer: "embedded",
      now,
    })
    yield* ensure(
      Bytes.equal(signing.signer, ed25519Identity),
      "the RSA identity vouches for another Ed25519 identity",
    )
    const leaf = yield* Certificates.verify(suite, yield* need(chain, last), {
      type: last,
      signer: signing.key,
      now,
    })
    const peer: Proved = { rsaKey, rsaIdentity: suite.sha1(rsaKey.der), ed25519Identity }
    return { peer, leafKey: leaf.key }
  })

/** The RSA-only chain adds nothing to the Ed25519 one and may be absent, but if sent it must hold. */
const verifyLegacy = (suite: Suite, chain: Chain, kind: Kind, peer: Proved, now: number) =>
  Either.gen(function* () {
    const body = find(chain, kind)
    if (!body) return undefined
    const certificate = yield* X509.decode(body)
    yield* X509.verify(suite, `the ${kind} certificate`, certificate, peer.rsaKey, now)
    return certificate
  })

/** Checks that a responder's chain ends at the certificate that it showed in TLS. */
export const verifyResponder = (
  suite: Suite,
  chain: Chain,
  tlsCertificate: Uint8Array,
  now: number,
): Either.Either<Proved, Rejection> =>
  Either.gen(function* () {
    const { leafKey, peer } = yield* verifyChain(suite, chain, "TLS_LINK", now)
    yield* ensure(
      Bytes.equal(leafKey, suite.sha256(tlsCertificate)),
      "the TLS_LINK certificate is for another TLS certificate",
    )
    const legacy = yield* verifyLegacy(suite, chain, "RSA_LINK", peer, now)
    if (legacy) {
      const { subjectKey } = yield* X509.decode(tlsCertificate)
      yield* ensure(
        Bytes.equal(legacy.subjectKey, subjectKey),
        "the RSA_LINK certificate is for another TLS key",
      )
    }
    return peer
  })

/** An initiator's chain. It proves nothing until AUTHENTICATE is signed with `authKey`. */
export interface Claim {
  readonly peer: Proved
  readonly authKey: Uint8Array
}

/** Checks an initiator's chain. */
export const verifyInitiator = (suite: Suite, chain: Chain, now: number): Either.Either<Claim, Rejection> =>
  Either.gen(function* () {
    const { leafKey, peer } = yield* verifyChain(suite, chain, "LINK_AUTH", now)
    yield* verifyLegacy(suite, chain, "RSA_AUTH", peer, now)
    return { peer, authKey: leafKey }
  })

/** The keys that a relay's chains are made from. */
export interface RelayKeys {
  readonly rsaIdentity: Rsa.KeyPair
  readonly ed25519Identity: Uint8Array
  readonly signingKey: Ed25519.KeyPair
  /** The identity's certificate of `signingKey`, with the signer embedded. */
  readonly signingCertificate: Uint8Array
  readonly tlsKey: Rsa.PublicKey
  /** The certificate of `tlsKey` that a running listener shows. Without it, a new one is made. */
  readonly tlsCertificate?: Uint8Array | undefined
}

/** What a relay shows on its links. */
export interface Credentials extends Opaque<"Credentials"> {
  /** @internal */
  readonly own: Proved
  /** What its TLS listener must present, in DER. */
  readonly tlsCertificate: Uint8Array
  /** @internal */
  readonly asResponder: Chain
  /** @internal */
  readonly asInitiator: Chain
  /** @internal */
  readonly authKey: Ed25519.KeyPair
}

/** A name like those that C tor puts in certificates and in SNI. */
export const randomHostName = (rng: Rng.Rng, min: number, max: number, suffix: string): string =>
  `www.${base32nopad
    .encode(rng(20))
    .toLowerCase()
    .slice(0, Rng.between(rng, min, max))}${suffix}`

const DAY = 86_400_000

/** Makes a relay's certificates, good until `expires`. */
export const issue = (
  suite: Suite,
  rng: Rng.Rng,
  keys: RelayKeys,
  now: number,
  expires: number,
): Credentials => {
  const issuer = randomHostName(rng, 8, 20, ".com")
  // A start on a random day, so that the certificate does not tell when the relay started.
  const notBefore = (Math.floor(now / DAY) - Rng.between(rng, 1, 180)) * DAY
  const x509 = (key: Rsa.PublicKey, subject: string): Uint8Array =>
    X509.sign(suite, keys.rsaIdentity, {
      key,
      subject,
      issuer,
      serial: rng(8),
      notBefore: Math.max(0, notBefore),
      notAfter: expires,
    })
  const signed = (type: "TLS_LINK" | "LINK_AUTH", key: Uint8Array) =>
    ({ type, body: Certificates.sign(keys.signingKey, { type, key, expires, embedSigner: false }) }) as const

  const rsaKey = keys.rsaIdentity.publicKey
  const authKey = Ed25519.fromSeed(rng(32))
  const linkCertificate = x509(keys.tlsKey, randomHostName(rng, 8, 20, ".net"))
  const tlsCertificate = keys.tlsCertificate ?? linkCertificate
  const identity = { type: "RSA_IDENTITY", body: x509(rsaKey, issuer) } as const
  const signing = { type: "SIGNING_KEY", body: keys.signingCertificate } as const
  const cross = {
    type: "RSA_CROSS",
    body: Certificates.signCross(suite, keys.rsaIdentity, keys.ed25519Identity, expires),
  } as const
  return {
    own: { rsaKey, rsaIdentity: suite.sha1(rsaKey.der), ed25519Identity: keys.ed25519Identity },
    tlsCertificate,
    authKey,
    asResponder: [
      { type: "RSA_LINK", body: linkCertificate },
      identity,
      signing,
      signed("TLS_LINK", suite.sha256(tlsCertificate)),
      cross,
    ],
    // RSA_AUTH served method 1, which no relay accepts any more, so it needs no key of its own.
    asInitiator: [
      { type: "RSA_AUTH", body: linkCertificate },
      identity,
      signing,
      signed("LINK_AUTH", authKey.publicKey),
      cross,
    ],
  }
}
