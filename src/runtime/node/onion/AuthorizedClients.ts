/**
 * Who may use the service of a HiddenServiceDir. To C tor a service is private only while it has a `.auth`
 * file. Here one that was private stays so, by a mark in its folder, until its owner makes it public.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import { existsSync } from "node:fs"
import * as fs from "node:fs/promises"
import { join } from "node:path"
import * as X25519 from "../../../protocol/crypto/X25519.ts"
import * as KeyFileNames from "../../../protocol/onion/KeyFileNames.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import { InputError, StorageError } from "../../errors.ts"
import { Crypto } from "../../services/Crypto.ts"
import { Entropy } from "../../services/Entropy.ts"
import { fileError } from "../storage/Files.ts"
import { makeFolder } from "../storage/FileSystem.ts"
import * as NodeStorage from "../storage/NodeStorage.ts"
import * as ClientKeyFiles from "./ClientKeyFiles.ts"

/** The folder of `.auth` files. */
export const CLIENTS: string = "authorized_clients"
const MARK = "effect-tor-private.json"
const MARK_VERSION = 1

/** A key whose private half nobody has. It keeps C tor, which knows no mark, from admitting anyone. */
const NOBODY = "effect-tor-nobody.auth"

/** The files of keys that a program gave. All others are the owner's, and are never changed. */
const GIVEN = /^effect-tor-[a-z2-7]{52}\.auth$/
const givenName = (key: string): string => `effect-tor-${key.toLowerCase()}.auth`

const Mark = Schema.parseJson(Schema.Struct({ version: Schema.Number }))

type Client = ClientKeyFiles.KeyFile<string>
type Failure = InputError | StorageError

/** What a folder says. */
export interface Listing {
  /** Whether it is marked as private, or has a `.auth` file. */
  readonly isPrivate: boolean
  readonly clients: ReadonlyArray<Client>
  /** The errors of `.auth` files that cannot be used. */
  readonly unusable: ReadonlyArray<InputError>
  /** The paths of keys that are not read, because of their name or place. */
  readonly strays: ReadonlyArray<string>
}

const isClientFile = (name: string): boolean => KeyFileNames.hasEnding(name, ".auth")

/** Whether a file of `authorized_clients` stands for a client. */
export const isSomebodys = (name: string): boolean => isClientFile(name) && name !== NOBODY

/** A mark that is damaged is a mark still. */
const isMarked = (dir: string): Effect.Effect<boolean, StorageError> =>
  Effect.gen(function* () {
    const path = join(dir, MARK)
    const content = yield* Effect.promise(() => ClientKeyFiles.startOf(path))
    const version = Either.getOrUndefined(
      Schema.decodeEither(Mark)(Bytes.toUtf8(content ?? Bytes.empty)),
    )?.version
    if (version !== undefined && version > MARK_VERSION)
      return yield* new StorageError({
        message: `${path} is from a later effect-tor (format ${version}): upgrade.`,
      })
    return existsSync(path)
  })

/** Keys beside `authorized_clients`, as in a misspelt folder. Those for visiting other services may lie there. */
const straysBeside = (dir: string): Effect.Effect<ReadonlyArray<string>> =>
  Effect.map(
    ClientKeyFiles.strays(dir, (name) => name === CLIENTS || name.startsWith("hs_ed25519_")),
    (paths) => paths.filter((path) => !KeyFileNames.hasEnding(path, ".auth_private")),
  )

/** Reads a service's folder, and changes nothing. */
export const read = (dir: string): Effect.Effect<Listing, Failure, Crypto> =>
  Effect.gen(function* () {
    const [suite, folder] = [yield* Crypto, join(dir, CLIENTS)]
    const names = existsSync(folder) ? (yield* ClientKeyFiles.namesIn(folder)).filter(isClientFile) : []
    const parse = (line: string) => Either.map(KeyText.parsePublicKey(suite, line), KeyText.formatClientKey)
    const [unusable, clients] = yield* Effect.partition(names.filter(isSomebodys), (name) =>
      ClientKeyFiles.read(folder, name, parse),
    )
    const isPrivate = (yield* isMarked(dir)) || names.length > 0
    const inside = yield* ClientKeyFiles.strays(
      folder,
      (name) => isClientFile(name) || (clients.length > 0 && KeyFileNames.isCompanion(name)),
    )
    return {
      isPrivate,
      clients,
      unusable,
      strays: isPrivate ? inside : [...inside, ...(yield* straysBeside(dir))],
    }
  })

/** The same, once `authorized_clients` has been made. */
export const list = (dir: string): Effect.Effect<Listing, Failure, Crypto> => {
  const folder = join(dir, CLIENTS)
  const make = Effect.tryPromise({
    try: () => makeFolder(folder),
    catch: fileError("make the folder", folder),
  })
  return Effect.zipRight(make, read(dir))
}

const misnamed = (path: string): string =>
  `${path} seems to be a client's key, but only ${CLIENTS}/*.auth is read: rename it, or move it out of the service's folder.`

/** Why the clients of a listing may not be those that the owner means. */
export const problemOf = ({ clients, strays: [stray], unusable: [bad] }: Listing): InputError | undefined =>
  bad ??
  (stray !== undefined && clients.length === 0 ? new InputError({ message: misnamed(stray) }) : undefined)

/** The keys of a listing; `undefined` for anyone. */
export const keysOf = ({ clients, isPrivate }: Listing): ReadonlyArray<string> | undefined =>
  isPrivate ? clients.map(({ key }) => key) : undefined

const line = (key: string): Uint8Array => Bytes.fromUtf8(`${KeyText.formatPublicKey(key)}\n`)

/** Makes `keys` the given ones. Failing to add a file is only a warning: the mark alone keeps the service private. */
const keepPrivate = (dir: string, { clients }: Listing, keys: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    const [service, folder] = [NodeStorage.at(dir), NodeStorage.at(join(dir, CLIENTS))]
    if (!existsSync(join(dir, MARK)))
      yield* service.write(MARK, Bytes.fromUtf8(`{"version":${MARK_VERSION}}\n`))

    // Deleting the owner's file must be enough to revoke its key, so that gets no second one.
    const owners = new Set(clients.flatMap(({ key, name }) => (GIVEN.test(name) ? [] : [key])))
    const wanted = new Map(keys.flatMap((key) => (owners.has(key) ? [] : [[givenName(key), key] as const])))
    for (const { key, name } of clients) {
      if (wanted.get(name) === key) wanted.delete(name)
      else if (GIVEN.test(name)) yield* folder.remove(name)
    }
    if (!existsSync(join(dir, CLIENTS, NOBODY))) {
      const { publicKey } = X25519.fromSecret(yield* Crypto, (yield* Entropy).bytes(32))
      wanted.set(NOBODY, KeyText.formatClientKey(publicKey))
    }
    yield* Effect.forEach(wanted, ([name, key]) => folder.write(name, line(key))).pipe(
      Effect.catchAll(({ message }) =>
        Effect.logWarning(
          `${message} The service stays private, but not under C tor once it has no .auth file.`,
        ),
      ),
    )
  })

/** Marks a folder that has been found private, and tells of keys that are not read. */
export const settle = (dir: string, listing: Listing): Effect.Effect<void, StorageError, Crypto | Entropy> =>
  Effect.gen(function* () {
    const [stray] = listing.strays
    if (stray !== undefined && !problemOf(listing)) yield* Effect.logWarning(misnamed(stray))
    const keys = keysOf(listing)
    if (keys) yield* keepPrivate(dir, listing, keys)
  })

/** The keys that a folder names now; `undefined` for anyone. */
export const load = (
  dir: string,
): Effect.Effect<ReadonlyArray<string> | undefined, Failure, Crypto | Entropy> =>
  Effect.gen(function* () {
    const listing = yield* list(dir)
    const [problem, keys] = [problemOf(listing), keysOf(listing)]
    if (problem) return yield* problem
    if (keys) yield* keepPrivate(dir, listing, keys)
    return keys
  })

const makePublic = (dir: string, { clients, strays, unusable: [bad] }: Listing) =>
  Effect.gen(function* () {
    if (bad) return yield* bad
    const owners = clients.flatMap(({ name }) => (GIVEN.test(name) ? [] : [join(dir, CLIENTS, name)]))
    const [kept] = [...owners, ...strays, ...(yield* straysBeside(dir))]
    if (kept !== undefined)
      return yield* new InputError({
        message: `The onion service cannot be marked public while its folder has a client's key: move ${kept} away.`,
      })
    const service = NodeStorage.at(dir)
    for (const name of [...clients.map(({ name }) => name), NOBODY])
      yield* service.remove(join(CLIENTS, name))
    yield* service.remove(MARK)
  })

/** Stores the keys that a program gave, in place of those that it gave before; `undefined` makes the folder public. */
export const save = (
  dir: string,
  keys: ReadonlyArray<string> | undefined,
): Effect.Effect<void, Failure, Crypto | Entropy> =>
  Effect.gen(function* () {
    const listing = yield* list(dir)
    if (keys === undefined) return yield* makePublic(dir, listing)
    yield* keepPrivate(dir, listing, keys)
    const left = listing.clients.find(({ key, name }) => !GIVEN.test(name) && !keys.includes(key))
    if (left)
      yield* Effect.logWarning(
        `The client of ${join(dir, CLIENTS, left.name)} is left out now, but a start from the folder alone admits it: delete the file to revoke it.`,
      )
  })

/**
 * Fails if C tor would admit anyone to a service that is meant to be private. A folder that only tor's user
 * can read, or that is on another machine, cannot be checked.
 */
export const checkForTor = (dir: string): Effect.Effect<void, InputError> =>
  Effect.gen(function* () {
    const folder = join(dir, CLIENTS)
    for (const name of yield* Effect.promise(() => fs.readdir(folder).catch(() => []))) {
      const path = join(folder, name)
      const start = yield* Effect.promise(() => ClientKeyFiles.startOf(path))
      const isOnlyTors =
        !start && name.endsWith(".auth") && (yield* Effect.promise(() => ClientKeyFiles.isRegular(path)))
      if (isOnlyTors || (start && KeyFileNames.isReadByTor({ name, text: Bytes.toLatin1(start) }))) return
    }
    const [stray] = [...(yield* ClientKeyFiles.strays(folder, () => false)), ...(yield* straysBeside(dir))]
    const mark = join(dir, MARK)
    if (stray !== undefined)
      return yield* new InputError({
        message: `Tor would pass over ${stray} and admit anyone. It reads only ${CLIENTS}/NAME.auth, in ASCII, with the one line descriptor:x25519:KEY.`,
      })
    if (existsSync(mark))
      return yield* new InputError({
        message: `Tor would admit anyone to a service that was private: add a client's .auth file, or delete ${mark}.`,
      })
  })
