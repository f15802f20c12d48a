/** Adds, lists and removes the `.auth` files of a service's folder, by name. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import * as fs from "node:fs/promises"
import { dirname, join } from "node:path"
import * as ClientNames from "../../../protocol/onion/ClientNames.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import { hasEnding } from "../../../protocol/onion/KeyFileNames.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import { suggestion } from "../../../spec/Spelling.ts"
import { InputError, type StorageError } from "../../errors.ts"
import type { Crypto } from "../../services/Crypto.ts"
import type { Entropy } from "../../services/Entropy.ts"
import { fileError } from "../storage/Files.ts"
import { hasCode, makeFolder, succeeds } from "../storage/FileSystem.ts"
import * as NodeStorage from "../storage/NodeStorage.ts"
import * as AuthorizedClients from "./AuthorizedClients.ts"
import * as ClientKeyFiles from "./ClientKeyFiles.ts"
import * as ServiceKeys from "./ServiceKeys.ts"

type Change<A> = Effect.Effect<A, InputError | StorageError, Crypto | Entropy>

/** With the three introduction points that `onion serve` has. */
const MAX_CLIENTS = Descriptors.maxClients(3)

const refuse = (message: string): InputError => new InputError({ message })

/** Writes a line to a file that only this user can read, unless the name is taken. */
const createFile = (path: string, line: string): Effect.Effect<void, InputError> =>
  Effect.tryPromise({
    try: async () => {
      await makeFolder(dirname(path))
      const file = await fs.open(path, "wx", 0o600).catch((error: unknown) => {
        throw hasCode(error, "EEXIST") ? new Error("it exists, and a key is never replaced") : error
      })
      try {
        await file.writeFile(`${line}\n`)
        await file.sync()
      } catch (error) {
        await succeeds(fs.rm(path))
        throw error
      } finally {
        await file.close()
      }
    },
    catch: fileError("write", path),
  })

/**
 * A mistyped folder must not pass for a service that has been made private. Nor may another user's be changed:
 * C tor would pass over a file that it cannot read, and admit anyone.
 */
const openToChange = (dir: string) =>
  Effect.gen(function* () {
    const address = yield* ServiceKeys.addressIn(dir)
    const storage = yield* NodeStorage.make(dir)
    const listing = yield* AuthorizedClients.list(dir)
    const files = yield* ClientKeyFiles.namesIn(join(dir, AuthorizedClients.CLIENTS))
    return { address, storage, listing, files: files.filter(AuthorizedClients.isSomebodys) }
  })

/**
 * Admits the client with this key. `deliver` hands over its private key first, so that no client is added
 * whose key is lost. Its Scope closes with the outcome of storing the public one.
 */
export const add = <E>(
  dir: string,
  name: string,
  publicKey: string,
  deliver: (address: string) => Effect.Effect<void, E, Scope.Scope>,
): Effect.Effect<AuthorizedClients.Listing, E | InputError | StorageError, Crypto | Entropy> =>
  Effect.gen(function* () {
    const file = yield* Either.mapLeft(ClientNames.fileFor(name), ({ message }) =>
      refuse(`Could not use the name ${JSON.stringify(name)}: ${message}.`),
    )
    const { address, files, listing } = yield* openToChange(dir)
    const taken = files.find((other) => ClientNames.areAlike(other, file))
    if (taken !== undefined)
      return yield* refuse(
        `There is a client ${ClientNames.ofFile(taken)}, and a key is never replaced: remove it first.`,
      )
    const twin = listing.clients.find(({ key }) => key === publicKey)
    if (twin) return yield* refuse(`The client ${ClientNames.ofFile(twin.name)} has that key already.`)
    if (listing.clients.length >= MAX_CLIENTS)
      return yield* refuse(`A descriptor has room for ${MAX_CLIENTS} authorized clients, and no more.`)
    const store = createFile(join(dir, AuthorizedClients.CLIENTS, file), KeyText.formatPublicKey(publicKey))
    yield* Effect.scoped(Effect.zipRight(deliver(address), store))
    return yield* Effect.tap(AuthorizedClients.list(dir), (now) => AuthorizedClients.settle(dir, now))
  })

/**
 * Writes a client's `.auth_private` file, and gives its path. `to` is such a file, or else the folder for it.
 * If the Scope fails, the file goes: its key opens nothing, and would stand in the way of the next try.
 */
export const saveCredential = (
  to: string,
  name: string,
  credential: KeyText.Credential,
): Effect.Effect<string, InputError, Scope.Scope> => {
  const path = hasEnding(to, ".auth_private") ? to : join(to, `${ClientNames.ofFile(name)}.auth_private`)
  const withdraw = Effect.promise(() => succeeds(fs.rm(path)))
  return Effect.acquireRelease(
    Effect.as(createFile(path, KeyText.formatCredential(credential)), path),
    (_, exit) => (Exit.isSuccess(exit) || Exit.isInterrupted(exit) ? Effect.void : withdraw),
  )
}

/** The clients of a service. It changes nothing. */
export const list = (dir: string): Change<AuthorizedClients.Listing> =>
  Effect.zipRight(ServiceKeys.addressIn(dir), AuthorizedClients.read(dir))

/** Deletes a client's file, even one that cannot be used. The service stays private, also under C tor. */
export const remove = (dir: string, name: string): Change<AuthorizedClients.Listing> =>
  Effect.gen(function* () {
    const { files, listing, storage } = yield* openToChange(dir)
    const file = files.find((it) => it === name) ?? files.find((it) => ClientNames.ofFile(it) === name)
    if (file === undefined)
      return yield* refuse(
        `There is no client ${JSON.stringify(name)} in ${dir}${suggestion(name, files.map(ClientNames.ofFile))}.`,
      )
    yield* AuthorizedClients.settle(dir, listing)
    yield* storage.remove(join(AuthorizedClients.CLIENTS, file))
    const now = yield* AuthorizedClients.list(dir)
    const removed = listing.clients.find((client) => client.name === file)
    const twin = now.clients.find(({ key }) => key === removed?.key)
    return twin
      ? yield* refuse(
          `${file} is deleted, but its key is still admitted: remove ${ClientNames.ofFile(twin.name)} too.`,
        )
      : now
  })
