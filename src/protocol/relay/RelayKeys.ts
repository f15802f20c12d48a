/**
 * A relay's keys (tor-spec §1.1), and the certificates that it renews from them. The two identity keys name
 * the relay for good. The Ed25519 identity certifies a signing key that lasts a month, and that certifies the
 * keys of links. The ntor onion key answers circuit handshakes.
 */
import * as Bytes from "../../spec/Bytes.ts"
import * as Certificates from "../crypto/Certificates.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import * as LinkCertificates from "../link/LinkCertificates.ts"
import * as Rng from "../Rng.ts"
import type { Identity } from "../Target.ts"

const DAY = 86_400_000

/** C tor's SigningKeyLifetime. */
const SIGNING_LIFETIME = 30 * DAY

/** How long before its end a signing key is replaced, so that peers with a fast clock still accept it. */
const RENEW_AHEAD = 7 * DAY

/** The medium-term key, with the identity's certificate of it. */
export interface Signing {
  readonly key: Ed25519.KeyPair
  readonly certificate: Uint8Array
  readonly expires: number
}

/** A relay's long-lived keys. */
export interface RelayKeys {
  readonly rsaIdentity: Rsa.KeyPair
  readonly ed25519Identity: Ed25519.KeyPair
  readonly ntor: X25519.KeyPair
  /** No peer remembers it, so it is not stored. */
  readonly tls: Rsa.KeyPair
  /** No handshake uses it, but authorities want one in a descriptor. It is slow to make, hence a function. */
  readonly tap: () => Rsa.KeyPair
  /** A signing key from an earlier run. */
  readonly signing?: Signing | undefined
}

/**
 * New keys. The relays of one simulation can share the TLS and TAP keys, which are slow to make and identify
 * nobody.
 */
export const generate = (
  suite: Suite,
  rng: Rng.Rng,
  shared: { readonly tls?: Rsa.KeyPair | undefined; readonly tap?: Rsa.KeyPair | undefined } = {},
): RelayKeys => {
  const tapSeed = rng(32)
  let { tap } = shared
  return {
    rsaIdentity: Rsa.generate(suite, rng),
    ed25519Identity: Ed25519.fromSeed(rng(32)),
    ntor: X25519.fromSecret(suite, rng(32)),
    tls: shared.tls ?? generateTls(suite, rng),
    tap: () => (tap ??= Rsa.generate(suite, Rng.seeded(tapSeed))),
  }
}

/** A key for TLS, as long as C tor's. */
export const generateTls = (suite: Suite, rng: Rng.Rng): Rsa.KeyPair => Rsa.generate(suite, rng, 2048)

/** The identities that these keys prove. */
export const identityOf = (suite: Suite, keys: RelayKeys): Identity => ({
  rsaIdentity: suite.sha1(keys.rsaIdentity.publicKey.der),
  ed25519Identity: keys.ed25519Identity.publicKey,
})

/** The fingerprint, in upper-case hexadecimal. */
export const fingerprintOf = (suite: Suite, keys: RelayKeys): string =>
  Bytes.toHex(identityOf(suite, keys).rsaIdentity)

/** `signing` while it has long enough to live, else a new signing key. */
export const renewSigning = (
  rng: Rng.Rng,
  identity: Ed25519.KeyPair,
  signing: Signing | undefined,
  now: number,
): Signing => {
  if (signing && now < signing.expires - RENEW_AHEAD) return signing
  const key = Ed25519.fromSeed(rng(32))
  const expires = now + SIGNING_LIFETIME
  const statement = { type: "SIGNING_KEY", key: key.publicKey, expires, embedSigner: true } as const
  return { key, certificate: Certificates.sign(identity, statement), expires }
}

/** Everything that expires. */
export interface Certified {
  readonly signing: Signing
  readonly credentials: LinkCertificates.Credentials
}

/** Certificates that are good at `now`: `previous`, if it still is. The TLS certificate stays, as a listener cannot change it. */
export const certify = (
  suite: Suite,
  rng: Rng.Rng,
  keys: RelayKeys,
  now: number,
  previous?: Certified,
): Certified => {
  const signing = renewSigning(rng, keys.ed25519Identity, previous?.signing ?? keys.signing, now)
  if (signing === previous?.signing) return previous
  const linkKeys = {
    rsaIdentity: keys.rsaIdentity,
    ed25519Identity: keys.ed25519Identity.publicKey,
    signingKey: signing.key,
    signingCertificate: signing.certificate,
    tlsKey: keys.tls.publicKey,
    tlsCertificate: previous?.credentials.tlsCertificate,
  }
  return { signing, credentials: LinkCertificates.issue(suite, rng, linkKeys, now, signing.expires) }
}
