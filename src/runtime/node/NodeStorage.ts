/** `Storage` in a folder: each name is a file that only this user can read. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as fs from "node:fs/promises"
import { homedir } from "node:os"
import { dirname, isAbsolute, join, resolve } from "node:path"
import { StorageError } from "../errors.ts"
import { Storage, type StorageService } from "../Storage.ts"
import { sweep, temporaryName, unless, withLock } from "./FileLock.ts"
import { reasonOf } from "./Files.ts"

/** Where this platform keeps a program's data. */
export const defaultDataDir = (): string => {
  if (process.platform === "darwin") return join(homedir(), "Library", "Application Support", "effect-tor")
  const [given = "", usual] =
    process.platform === "win32"
      ? [process.env["LOCALAPPDATA"], "AppData/Local"]
      : [process.env["XDG_DATA_HOME"], ".local/share"]
  return join(isAbsolute(given) ? given : join(homedir(), usual), "effect-tor")
}

const makeFolder = (path: string): Promise<unknown> => fs.mkdir(path, { recursive: true, mode: 0o700 })

/** Whoever can write to the folder can choose our guards. One that holds other files keeps its mode. */
const claim = async (root: string): Promise<void> => {
  await makeFolder(root)
  const user = process.getuid?.()
  if (user === undefined) return
  const { uid, mode } = await fs.stat(root)
  if (uid !== user && uid !== 0) throw new Error("it belongs to another user")
  if (uid === user && (await fs.readdir(root)).length === 0) await fs.chmod(root, 0o700)
  else if (mode & 0o002) throw new Error("every user can write to it, so name a folder inside it")
  await fs.access(root, fs.constants.W_OK)
}

const withFile = async (
  path: string,
  flags: string,
  use: (file: fs.FileHandle) => Promise<void>,
): Promise<void> => {
  const file = await fs.open(path, flags, 0o600)
  await use(file).finally(() => file.close())
}

const readFile = async (path: string): Promise<Uint8Array | undefined> => {
  const content = await fs.readFile(path).catch(unless("ENOENT"))
  return content && new Uint8Array(content.buffer, content.byteOffset, content.length)
}

const replaceFile = async (root: string, path: string, content: Uint8Array): Promise<void> => {
  const temporary = join(root, temporaryName())
  await makeFolder(dirname(path))
  try {
    await withFile(temporary, "wx", (file) => file.writeFile(content).then(() => file.sync()))
    await fs.rename(temporary, path)
  } catch (error) {
    await fs.rm(temporary, { force: true })
    throw error
  }
  // This makes the rename last. Windows and some network file systems cannot do it.
  await withFile(dirname(path), "r", (folder) => folder.sync()).catch(unless("EPERM", "EISDIR", "EINVAL"))
}

const attempt = <A>(doing: string, run: () => Promise<A>): Effect.Effect<A, StorageError> =>
  Effect.tryPromise({
    try: run,
    catch: (cause) => new StorageError({ message: `Could not ${doing}: ${reasonOf(cause)}.`, cause }),
  })

/** Storage in a folder, which is made if need be. Several processes may share it. */
export const make = (dir: string): Effect.Effect<StorageService, StorageError> =>
  Effect.gen(function* () {
    const root = resolve(dir)
    yield* attempt(`use the folder ${root}`, () => claim(root).then(() => sweep(root)))
    const turn = yield* Effect.makeSemaphore(1)

    const on = <A>(
      verb: string,
      name: string,
      run: (path: string) => Promise<A>,
    ): Effect.Effect<A, StorageError> =>
      attempt(`${verb} ${join(root, name)}`, async () => {
        if (name.split(/[\\/]/).includes("..")) throw new Error("the name leads out of the folder")
        return run(join(root, name))
      })
    // Changes land in the order in which they were asked for, and one that has begun is finished.
    const change: typeof on = (verb, name, run) =>
      turn.withPermits(1)(Effect.uninterruptible(on(verb, name, run)))

    const locked: typeof on = (verb, name, run) =>
      change(verb, name, async (path) => {
        await makeFolder(dirname(path))
        return withLock(`${path}.lock`, root, () => run(path))
      })

    return {
      read: (name) => on("read", name, readFile),
      write: (name, content) => change("write", name, (path) => replaceFile(root, path, content)),
      update: (name, edit) =>
        locked("update", name, async (path) => {
          const content = edit(await readFile(path))
          await replaceFile(root, path, content)
          return content
        }),
      append: (name, content) =>
        locked("append to", name, async (path) => {
          await withFile(path, "a", (file) => file.appendFile(content))
          return (await fs.stat(path)).size
        }),
      remove: (name) => change("remove", name, (path) => fs.rm(path, { force: true })),
    }
  })

/** `Storage` in a folder; by default the platform's usual one. */
export const layer = (dir?: string): Layer.Layer<Storage, StorageError> =>
  Layer.effect(
    Storage,
    Effect.suspend(() => make(dir ?? defaultDataDir())),
  )
