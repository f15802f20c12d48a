/** C tor's folders of onion keys: HiddenServiceDir and ClientOnionAuthDir (rend-spec appendices F and G). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Redacted from "effect/Redacted"
import * as fs from "node:fs/promises"
import { join, resolve } from "node:path"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import type { FormatError } from "../../../spec/FormatError.ts"
import { TorClient } from "../../client/TorClient.ts"
import { Crypto } from "../../Crypto.ts"
import { Entropy } from "../../Entropy.ts"
import { InputError, type StorageError } from "../../errors.ts"
import { resolveKey } from "../../onion/ServiceOptions.ts"
import { fileError, parseUserText } from "../Files.ts"
import * as KeyFiles from "../KeyFiles.ts"
import { layerServices } from "../NodeServices.ts"

const SECRET_KEY = "hs_ed25519_secret_key"
const PUBLIC_KEY = "hs_ed25519_public_key"
const HOSTNAME = "hostname"
const CLIENTS = "authorized_clients"

const hostnameFile: KeyFiles.Kind<string> = {
  what: "text",
  isSecret: false,
  decode: Bytes.toUtf8,
  encode: Bytes.fromUtf8,
}

/** The key in each file with this ending. C tor passes over a bad one, which can open a service to all; here it is an error. */
const readKeys = <A>(
  folder: string,
  ending: string,
  parse: (line: string) => Either.Either<A, FormatError>,
): Effect.Effect<ReadonlyArray<A>, InputError> =>
  Effect.flatMap(
    Effect.tryPromise({
      try: () => fs.readdir(folder),
      catch: fileError("read the folder of client keys", folder),
    }),
    (names) =>
      Effect.forEach(names.filter((name) => name.endsWith(ending)).sort(), (name) =>
        parseUserText(join(folder, name), "the client key", (text) =>
          Either.flatMap(KeyText.lineOf(text), parse),
        ),
      ),
  )

/** What an onion service's folder holds. It can be spread into the options of `hostOnion`. */
export interface OnionDirectory {
  /** With `.onion`. */
  readonly address: string
  readonly key: Redacted.Redacted
  /** From `authorized_clients/*.auth`; `undefined`, which lets anyone in, if there is no such file. */
  readonly authorizedClients: ReadonlyArray<string> | undefined
}

const readClients = (dir: string): Effect.Effect<ReadonlyArray<string>, InputError, Crypto> =>
  Effect.gen(function* () {
    const [suite, folder] = [yield* Crypto, join(dir, CLIENTS)]
    yield* Effect.tryPromise({
      try: () => fs.mkdir(folder, { recursive: true, mode: 0o700 }),
      catch: fileError("make the folder", folder),
    })
    return (yield* readKeys(folder, ".auth", (line) => KeyText.parsePublicKey(suite, line))).map(
      KeyText.formatClientKey,
    )
  })

/**
 * Opens a HiddenServiceDir, ours or C tor's. If it has no key yet it gets `key`, or else a new one.
 * A key that is there is never replaced.
 */
export const openOnionDirectory = (
  dir: string,
  key?: Redacted.Redacted,
): Effect.Effect<OnionDirectory, InputError | StorageError> =>
  Effect.gen(function* () {
    if (typeof dir !== "string" || dir === "")
      return yield* new InputError({ message: "The onion service's folder needs a name." })
    const rng = (yield* Entropy).bytes
    const given = key === undefined ? undefined : yield* resolveKey(key)
    const { create, read, refuse, write } = yield* KeyFiles.open(resolve(dir))
    const secretFile = KeyFiles.ed25519("type0")
    // The secret is read last: another process that is making the folder writes it first.
    const publicKey = yield* read(PUBLIC_KEY, KeyFiles.identityPublic)
    const hostname = yield* read(HOSTNAME, hostnameFile)
    const stored = yield* read(SECRET_KEY, secretFile)
    if (!stored && (publicKey || hostname))
      return yield* refuse(
        SECRET_KEY,
        "it is missing, and a new key would change the address: restore it, or use an empty folder",
      )
    const clients = yield* readClients(resolve(dir))

    const identity =
      stored ?? (yield* create(SECRET_KEY, secretFile, () => given ?? Ed25519.fromSeed(rng(32))))
    if (given && !Bytes.equal(given.publicKey, identity.publicKey))
      return yield* refuse(SECRET_KEY, "it holds another key than the one that was given")
    if (publicKey && !Bytes.equal(publicKey, identity.publicKey))
      return yield* refuse(PUBLIC_KEY, `it does not belong to ${SECRET_KEY}`)
    const address = OnionAddress.fromIdentity(identity.publicKey).hostname
    if (!publicKey) yield* write(PUBLIC_KEY, KeyFiles.identityPublic, identity.publicKey)
    if (hostname !== `${address}\n`) yield* write(HOSTNAME, hostnameFile, `${address}\n`)
    return {
      address,
      key: KeyText.formatServiceKey(identity),
      authorizedClients: clients.length > 0 ? clients : undefined,
    }
  }).pipe(Effect.provide(layerServices))

/** Gives the client the keys in a folder's `*.auth_private` files. */
export const loadClientKeys = (dir: string): Effect.Effect<void, InputError, TorClient> =>
  Effect.gen(function* () {
    const client = yield* TorClient
    const credentials = yield* readKeys(dir, ".auth_private", KeyText.parseCredential)
    if (new Set(credentials.map(({ address }) => address)).size < credentials.length)
      return yield* new InputError({
        message: `Two files in ${dir} have a key for the same onion service: remove one.`,
      })
    // Both parts have been checked.
    for (const { address, key } of credentials) yield* Effect.orDie(client.addOnionClientKey(address, key))
  })
