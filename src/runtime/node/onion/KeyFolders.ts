/** C tor's folders of onion keys: HiddenServiceDir and ClientOnionAuthDir (rend-spec appendices F and G). */
import * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import * as Runtime from "effect/Runtime"
import { defaultScheduler } from "effect/Scheduler"
import { resolve } from "node:path"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import { hasEnding, isCompanion } from "../../../protocol/onion/KeyFileNames.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as OnionAddress from "../../../protocol/onion/OnionAddress.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import { InputError, type StorageError } from "../../errors.ts"
import { loading } from "../../io/Loading.ts"
import { type OnionAccess, resolveKey } from "../../onion/service/ServiceOptions.ts"
import type { Crypto } from "../../services/Crypto.ts"
import { Entropy } from "../../services/Entropy.ts"
import { TorClient } from "../../TorClient.ts"
import { layerServices } from "../NodeServices.ts"
import * as KeyFiles from "../storage/KeyFiles.ts"
import * as AuthorizedClients from "./AuthorizedClients.ts"
import * as ClientKeyFiles from "./ClientKeyFiles.ts"
import { HOSTNAME, PUBLIC_KEY, SECRET_KEY } from "./ServiceKeys.ts"
import * as ServiceModes from "./ServiceModes.ts"

const hostnameFile: KeyFiles.Kind<string> = {
  what: "text",
  isSecret: false,
  decode: Bytes.toUtf8,
  encode: Bytes.fromUtf8,
}

/** What an onion service's folder holds. It can be spread into the options of `hostOnion`. */
export interface OnionDirectory {
  /** With `.onion`. */
  readonly address: string
  readonly key: Redacted.Redacted
  /** From `authorized_clients/*.auth`; `undefined`, which lets anyone in, if the service has never been private. */
  readonly authorizedClients: ReadonlyArray<string> | undefined
  /** How `hostOnion` reads and changes the folder's clients. */
  readonly access?: OnionAccess | undefined
  /** From `ob_config`, if there is one. */
  readonly onionbalanceFrontends?: ReadonlyArray<string> | undefined
}

/** How a folder is to be served. */
export interface OnionDirectoryOptions {
  /** For a single onion service, whose folder serves no other kind. `hostOnion` must be told too. */
  readonly dangerouslyNonAnonymous?: boolean | undefined
}

interface OpenOptions extends OnionDirectoryOptions {
  readonly key?: Redacted.Redacted | undefined
  /** If the caller has clients of its own, a misnamed key costs no privacy. */
  readonly hasClients?: boolean | undefined
}

/** Works on files while a simulation's time stands still. */
const onFiles = <A, E>(effect: Effect.Effect<A, E, Crypto | Entropy>): Effect.Effect<A, E> =>
  Effect.flatMap(Effect.runtime(), (runtime) => {
    const apart = effect.pipe(Effect.provide(layerServices), Effect.withScheduler(defaultScheduler))
    return Effect.flatten(Effect.promise(() => loading(Runtime.runPromiseExit(runtime, apart))))
  }).pipe(Effect.uninterruptible)

/** Opens a HiddenServiceDir. */
export const open = (
  dir: string,
  { dangerouslyNonAnonymous, hasClients, key }: OpenOptions,
): Effect.Effect<OnionDirectory & { readonly access: OnionAccess }, InputError | StorageError> =>
  Effect.gen(function* () {
    if (typeof dir !== "string" || dir === "")
      return yield* new InputError({ message: "The onion service's folder needs a name." })
    const rng = (yield* Entropy).bytes
    const given = key === undefined ? undefined : yield* resolveKey(key)
    const folder = resolve(dir)
    const { create, read, refuse, write } = yield* KeyFiles.open(folder)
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
    const listing = yield* AuthorizedClients.list(folder)
    const problem = hasClients ? listing.unusable[0] : AuthorizedClients.problemOf(listing)
    if (problem) return yield* problem
    const onionbalanceFrontends = yield* ServiceModes.frontendsIn(folder)
    const isNonAnonymous = dangerouslyNonAnonymous === true
    yield* ServiceModes.settleAnonymity(folder, stored !== undefined, isNonAnonymous)

    const identity =
      stored ?? (yield* create(SECRET_KEY, secretFile, () => given ?? Ed25519.fromSeed(rng(32))))
    if (given && !Bytes.equal(given.publicKey, identity.publicKey))
      return yield* refuse(SECRET_KEY, "it holds another key than the one that was given")
    if (publicKey && !Bytes.equal(publicKey, identity.publicKey))
      return yield* refuse(PUBLIC_KEY, `it does not belong to ${SECRET_KEY}`)
    const address = OnionAddress.fromIdentity(identity.publicKey).hostname
    if (!publicKey) yield* write(PUBLIC_KEY, KeyFiles.identityPublic, identity.publicKey)
    if (hostname !== `${address}\n`) yield* write(HOSTNAME, hostnameFile, `${address}\n`)
    yield* AuthorizedClients.settle(folder, listing)
    const clients = AuthorizedClients.keysOf(listing)
    return {
      address,
      key: KeyText.formatServiceKey(identity),
      authorizedClients: clients,
      ...(onionbalanceFrontends && { onionbalanceFrontends }),
      access: {
        isNonAnonymous,
        listed: clients,
        load: onFiles(AuthorizedClients.load(folder)),
        save: (keys: ReadonlyArray<string> | undefined) => onFiles(AuthorizedClients.save(folder, keys)),
      },
    }
  }).pipe(onFiles)

/**
 * Opens a HiddenServiceDir, ours or C tor's. If it has no key yet it gets `key`, or else a new one.
 * A key that is there is never replaced.
 */
export const openOnionDirectory = (
  dir: string,
  key?: Redacted.Redacted,
  options?: OnionDirectoryOptions,
): Effect.Effect<OnionDirectory, InputError | StorageError> =>
  open(dir, { key, dangerouslyNonAnonymous: options?.dangerouslyNonAnonymous })

/** The clients that a folder names now, and what is wrong with it. While anything is, it is not public. */
export interface Reloaded {
  readonly keys: ReadonlyArray<string> | undefined
  readonly problem: Error | undefined
}

/** Reads a running service's clients anew at each run. A service that was private stays so, even if its mark is gone. */
export const reloader = (dir: string, wasPrivate: boolean): Effect.Effect<Reloaded> => {
  let isPrivate = wasPrivate
  return Effect.gen(function* () {
    const found = yield* AuthorizedClients.list(dir)
    isPrivate ||= found.isPrivate
    const listing = { ...found, isPrivate }
    const unsaved = yield* Effect.match(AuthorizedClients.settle(dir, listing), {
      onSuccess: () => undefined,
      onFailure: (error) => error,
    })
    const problem = AuthorizedClients.problemOf(listing) ?? unsaved
    return { keys: AuthorizedClients.keysOf(listing) ?? (problem && []), problem }
  }).pipe(
    Effect.catchAll((problem) => Effect.succeed({ keys: [], problem })),
    onFiles,
  )
}

/** Gives the client the keys in a folder's `*.auth_private` files. */
export const loadClientKeys = (dir: string): Effect.Effect<void, InputError, TorClient> =>
  Effect.gen(function* () {
    const client = yield* TorClient
    const isKeyFile = (name: string): boolean => hasEnding(name, ".auth_private")
    const credentials = yield* Effect.forEach(
      (yield* ClientKeyFiles.namesIn(dir)).filter(isKeyFile),
      (name) => Effect.map(ClientKeyFiles.read(dir, name, KeyText.parseCredential), ({ key }) => key),
    )
    // The public half of a pair often lies beside the private one.
    const strays = yield* ClientKeyFiles.strays(dir, (name) => isKeyFile(name) || isCompanion(name))
    const stray = strays.find((path) => credentials.length === 0 || !hasEnding(path, ".auth"))
    if (stray !== undefined)
      yield* Effect.logWarning(`${stray} seems to be a key, but only *.auth_private in ${dir} is read.`)
    if (new Set(credentials.map(({ address }) => address)).size < credentials.length)
      return yield* new InputError({
        message: `Two files in ${dir} have a key for the same onion service: remove one.`,
      })
    // Both parts have been checked.
    for (const { address, key } of credentials) yield* Effect.orDie(client.addOnionClientKey(address, key))
  })
