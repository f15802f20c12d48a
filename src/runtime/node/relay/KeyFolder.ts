/** A relay's keys in the `keys` folder of a data directory, under C tor's names and in its formats. */
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as fs from "node:fs/promises"
import { join, resolve } from "node:path"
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
import { Crypto } from "../../Crypto.ts"
import { Entropy } from "../../Entropy.ts"
import { StorageError } from "../../errors.ts"
import { unless } from "../FileLock.ts"
import { reasonOf } from "../Files.ts"
import * as NodeStorage from "../NodeStorage.ts"

/** Many times the largest key file. */
const MAX_FILE_BYTES = 65_536

const RSA_IDENTITY = "secret_id_key"
const TAP = "secret_onion_key"
const NTOR = "secret_onion_key_ntor"
const IDENTITY_SECRET = "ed25519_master_id_secret_key"
const IDENTITY_PUBLIC = "ed25519_master_id_public_key"
const SIGNING_SECRET = "ed25519_signing_secret_key"
const SIGNING_CERTIFICATE = "ed25519_signing_cert"

/** One kind of file. `decode` gives `undefined` for what is not of that kind. */
interface Kind<A> {
  readonly what: string
  readonly isSecret: boolean
  readonly decode: (file: Uint8Array) => A | undefined
  readonly encode: (key: A) => Uint8Array
}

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

const tagged = (what: string, wire: typeof KeyFile.Ed25519PublicFile, tag: string): Kind<Uint8Array> => ({
  what,
  isSecret: false,
  decode: (file) => {
    const content = Either.getOrUndefined(wire.decode(file))
    return content?.tag === tag ? content.body : undefined
  },
  encode: (body) => bytesOf(wire, { tag, body }),
})

const ed25519 = (tag: string): Kind<Ed25519.KeyPair> => {
  const { decode, encode, what } = tagged("an Ed25519 secret key", KeyFile.Ed25519SecretFile, tag)
  return {
    what,
    isSecret: true,
    decode: (file) => Ed25519.fromExpanded(decode(file) ?? Bytes.empty),
    encode: ({ secret }) => encode(Redacted.value(secret)),
  }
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

const identityPublic = tagged("an Ed25519 public key", KeyFile.Ed25519PublicFile, "type0")
const signingCertificate = tagged("a certificate", KeyFile.Ed25519CertificateFile, "type4")

/** Opens a folder. A key that is there is never replaced, however bad: that would change who the relay is. */
const open = (folder: string) =>
  Effect.map(NodeStorage.make(folder), (storage) => {
    const refuse = (name: string, problem: string, cause?: unknown): StorageError =>
      new StorageError({ message: `Could not use ${join(folder, name)}: ${problem}.`, cause })

    const read = <A>(name: string, kind: Kind<A>): Effect.Effect<A | undefined, StorageError> =>
      Effect.gen(function* () {
        const stats = yield* Effect.tryPromise({
          try: () => fs.stat(join(folder, name)).catch(unless("ENOENT")),
          catch: (cause) => refuse(name, reasonOf(cause), cause),
        })
        if (!stats) return undefined
        const isPlausible = stats.isFile() && stats.size <= MAX_FILE_BYTES
        // Windows has no such bits.
        if (isPlausible && kind.isSecret && process.platform !== "win32" && stats.mode & 0o077)
          return yield* refuse(name, "other users have access to this secret key, so run chmod 600 on it")
        const file = isPlausible ? yield* storage.read(name) : undefined
        return (file && kind.decode(file)) ?? (yield* refuse(name, `it is not ${kind.what}`))
      })

    /** The key in a file, which is made unless another process has just made it. */
    const create = <A>(name: string, kind: Kind<A>, generate: () => A): Effect.Effect<A, StorageError> =>
      storage
        .update(name, (file) => file ?? kind.encode(generate()))
        .pipe(
          Effect.flatMap((file) => Effect.fromNullable(kind.decode(file))),
          Effect.catchTag("NoSuchElementException", () => refuse(name, `it is not ${kind.what}`)),
        )

    const write = <A>(name: string, kind: Kind<A>, key: A) => storage.write(name, kind.encode(key))
    return { refuse, read, create, write }
  })

type Folder = Effect.Effect.Success<ReturnType<typeof open>>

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
