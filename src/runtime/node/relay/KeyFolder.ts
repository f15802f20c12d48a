/** A relay's keys in the `keys` folder of a data directory, under C tor's names and in its formats. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { resolve } from "node:path"
import * as Certificates from "../../../protocol/crypto/Certificates.ts"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as Rsa from "../../../protocol/crypto/Rsa.ts"
import type { Suite } from "../../../protocol/crypto/Suite.ts"
import * as X25519 from "../../../protocol/crypto/X25519.ts"
import * as RelayKeys from "../../../protocol/relay/RelayKeys.ts"
import type { Rng } from "../../../protocol/Rng.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import * as KeyFile from "../../../spec/KeyFile.ts"
import { bytesOf } from "../../../spec/layout/Wire.ts"
import type { StorageError } from "../../errors.ts"
import { Crypto } from "../../services/Crypto.ts"
import { Entropy } from "../../services/Entropy.ts"
import { ed25519, type Folder, identityPublic, type Kind, open, tagged } from "../storage/KeyFiles.ts"

const RSA_IDENTITY = "secret_id_key"
const TAP = "secret_onion_key"
const NTOR = "secret_onion_key_ntor"
const IDENTITY_SECRET = "ed25519_master_id_secret_key"
const IDENTITY_PUBLIC = "ed25519_master_id_public_key"
const SIGNING_SECRET = "ed25519_signing_secret_key"
const SIGNING_CERTIFICATE = "ed25519_signing_cert"

const rsa: Kind<Rsa.KeyPair> = {
  what: "a 1024-bit RSA key in PEM",
  isSecret: true,
  decode: (file) => {
    const der = Either.getOrUndefined(KeyFile.RsaPrivateKeyFile.decode(file))
    const key = der && Rsa.decodePrivateKey(der)
    return key && Rsa.isRelayKey(key.publicKey) ? key : undefined
  },
  encode: ({ secret }) => bytesOf(KeyFile.RsaPrivateKeyFile, Rsa.encodePrivateKey(Redacted.value(secret))),
}

const ntor = (suite: Suite): Kind<X25519.KeyPair> => ({
  what: "an ntor key",
  isSecret: true,
  decode: (file) => {
    const content = Either.getOrUndefined(KeyFile.NtorKeyFile.decode(file))
    if (content?.tag !== "onion") return undefined
    const key = X25519.fromSecret(suite, content.secret)
    return Bytes.equal(key.publicKey, content.publicKey) ? key : undefined
  },
  encode: ({ publicKey, secret }) =>
    bytesOf(KeyFile.NtorKeyFile, { tag: "onion", secret: Redacted.value(secret), publicKey }),
})

const signingCertificate = tagged("a certificate", KeyFile.Ed25519CertificateFile, "type4")

/** The stored signing key if it is good for a while yet, else a new one, which is stored. */
const loadSigning = (suite: Suite, rng: Rng, folder: Folder, identity: Ed25519.KeyPair) =>
  Effect.gen(function* () {
    const now = yield* Clock.currentTimeMillis
    const key = yield* folder.read(SIGNING_SECRET, ed25519("type4"))
    const certificate = yield* folder.read(SIGNING_CERTIFICATE, signingCertificate)
    const expectation = { type: "SIGNING_KEY", signer: "embedded", now } as const
    const certified =
      certificate && Either.getOrUndefined(Certificates.verify(suite, certificate, expectation))
    const stored =
      key &&
      certified &&
      Bytes.equal(certified.signer, identity.publicKey) &&
      Bytes.equal(certified.key, key.publicKey)
        ? { key, certificate, expires: certified.expires }
        : undefined
    const signing = RelayKeys.renewSigning(rng, identity, stored, now)
    if (signing !== stored) {
      yield* folder.write(SIGNING_SECRET, ed25519("type4"), signing.key)
      yield* folder.write(SIGNING_CERTIFICATE, signingCertificate, signing.certificate)
    }
    return signing
  })

/** The keys of a data directory, ours or C tor's. Those that are missing are made and stored. */
export const loadRelayKeys = (
  dataDirectory: string,
): Effect.Effect<RelayKeys.RelayKeys, StorageError, Crypto | Entropy> =>
  Effect.gen(function* () {
    const suite = yield* Crypto
    const rng = (yield* Entropy).bytes
    const folder = yield* open(resolve(dataDirectory, "keys"))
    const { create, read, refuse } = folder
    // All are read before any is made, so that a folder that is refused stays as it was.
    const stored = yield* Effect.all({
      rsaIdentity: read(RSA_IDENTITY, rsa),
      tap: read(TAP, rsa),
      ntor: read(NTOR, ntor(suite)),
      identity: read(IDENTITY_SECRET, ed25519("type0")),
      publicKey: read(IDENTITY_PUBLIC, identityPublic),
    })
    if (stored.publicKey && !stored.identity)
      return yield* refuse(
        IDENTITY_SECRET,
        "it is missing, and a relay with an offline identity key cannot be run",
      )
    if (stored.publicKey && stored.identity && !Bytes.equal(stored.publicKey, stored.identity.publicKey))
      return yield* refuse(IDENTITY_PUBLIC, `it does not belong to ${IDENTITY_SECRET}`)

    const generateRsa = (): Rsa.KeyPair => Rsa.generate(suite, rng)
    const rsaIdentity = stored.rsaIdentity ?? (yield* create(RSA_IDENTITY, rsa, generateRsa))
    const tap = stored.tap ?? (yield* create(TAP, rsa, generateRsa))
    const identity =
      stored.identity ?? (yield* create(IDENTITY_SECRET, ed25519("type0"), () => Ed25519.fromSeed(rng(32))))
    if (!stored.publicKey) yield* folder.write(IDENTITY_PUBLIC, identityPublic, identity.publicKey)
    return {
      rsaIdentity,
      ed25519Identity: identity,
      ntor: stored.ntor ?? (yield* create(NTOR, ntor(suite), () => X25519.fromSecret(suite, rng(32)))),
      tls: RelayKeys.generateTls(suite, rng),
      tap: () => tap,
      signing: yield* loadSigning(suite, rng, folder, identity),
    }
  })
