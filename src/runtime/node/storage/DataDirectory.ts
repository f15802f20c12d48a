/** Where a client on Node keeps its state: in the data directory, or in memory. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import { existsSync } from "node:fs"
import * as fs from "node:fs/promises"
import { homedir, tmpdir } from "node:os"
import { isAbsolute, join, resolve } from "node:path"
import { StorageError } from "../../errors.ts"
import { memoryOver, memoryStorage, Storage, type StorageService } from "../../services/Storage.ts"
import { temporaryName } from "./FileLock.ts"
import { reasonOf } from "./Files.ts"
import { hasCode, succeeds } from "./FileSystem.ts"
import * as NodeStorage from "./NodeStorage.ts"

/** What a client leaves in a data directory. */
const NETWORK_FOLDER = /^(public|private-[\da-f]{16})$/

/** Linux keeps this folder in memory. */
const SHARED_MEMORY = "/dev/shm"

/** A client's state. */
export interface State {
  readonly storage: StorageService
  /** The data directory, if it takes what is written. */
  readonly writable: string | undefined
}

/** Where this platform keeps a program's data. */
export const defaultDataDir = (): string => {
  if (process.platform === "darwin") return join(homedir(), "Library", "Application Support", "effect-tor")
  const [given = "", usual] =
    process.platform === "win32"
      ? [process.env["LOCALAPPDATA"], "AppData/Local"]
      : [process.env["XDG_DATA_HOME"], ".local/share"]
  return join(isAbsolute(given) ? given : join(homedir(), usual), "effect-tor")
}

/** Why nothing can be written to a folder, if so. Only a try shows that everywhere. A full disk may pass. */
const refusalOf = (root: string): Promise<unknown> => {
  const probe = join(root, temporaryName())
  return fs.mkdir(probe).then(
    async () => void (await succeeds(fs.rmdir(probe))),
    (error: unknown) => (hasCode(error, "ENOSPC", "EDQUOT") ? undefined : error),
  )
}

const inspect = async (root: string): Promise<unknown> => {
  await NodeStorage.claim(root)
  const refusal = await refusalOf(root)
  if (refusal && !(await fs.readdir(root)).some((name) => NETWORK_FOLDER.test(name))) throw refusal as Error
  return refusal
}

/** Opens a data directory. One that cannot be written will do if a client has filled it. */
export const open = (dir: string = defaultDataDir()): Effect.Effect<State, StorageError> =>
  Effect.gen(function* () {
    const root = resolve(dir)
    const refusal = yield* Effect.tryPromise({
      try: () => inspect(root),
      catch: (cause) =>
        new StorageError({
          message: `Could not use the data directory ${root}: ${reasonOf(cause)}. Name another with dataDir (--data-dir), or set storage to "memory" (--storage memory).`,
          cause,
        }),
    })
    const storage = NodeStorage.at(root, " in the data directory (dataDir, --data-dir)")
    if (!refusal) return { storage, writable: root }
    yield* Effect.logWarning(
      `The data directory ${root} cannot be written: ${reasonOf(refusal)}. Its cache and guards are used, but changes last only for this run, so guards that replace them are drawn anew at each start. Name another with dataDir (--data-dir).`,
    )
    return { storage: memoryOver(storage), writable: undefined }
  })

/** State that ends with the client. Bridges take the place of guards, so with them none is drawn. */
export const inMemory = (hasBridges: boolean): Effect.Effect<State> =>
  Effect.map(
    hasBridges
      ? Effect.void
      : Effect.logWarning(
          "With storage in memory each start draws new guards, and so is another chance to draw a hostile one. Keep a data directory if this client starts often.",
        ),
    () => ({ storage: memoryStorage(), writable: undefined }),
  )

/** Transports must be given a folder (pt-spec §3.2.1). With no data directory to write to, it ends with the Scope. */
export const transportsFolder = ({ writable }: State): Effect.Effect<string, StorageError, Scope.Scope> => {
  if (writable !== undefined) return Effect.succeed(join(writable, "transports"))
  const makeIn = (parent: string): Promise<string> => fs.mkdtemp(join(parent, "effect-tor-"))
  return Effect.acquireRelease(
    Effect.tryPromise({
      try: () =>
        existsSync(SHARED_MEMORY) ? makeIn(SHARED_MEMORY).catch(() => makeIn(tmpdir())) : makeIn(tmpdir()),
      catch: (cause) =>
        new StorageError({
          message: `Could not make a folder for the transports in ${tmpdir()}: ${reasonOf(cause)}.`,
          cause,
        }),
    }),
    (folder) => Effect.promise(() => succeeds(fs.rm(folder, { recursive: true, force: true }))),
  )
}

/** `Storage` in a folder; by default the platform's usual one. */
export const layer = (dir?: string): Layer.Layer<Storage, StorageError> =>
  Layer.effect(
    Storage,
    Effect.suspend(() => Effect.map(open(dir), ({ storage }) => storage)),
  )
