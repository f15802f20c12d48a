/** `Storage` in a folder: each name is a file that only this user can read. */
import * as Effect from "effect/Effect"
import * as fs from "node:fs/promises"
import { dirname, join, resolve } from "node:path"
import { StorageError } from "../../errors.ts"
import type { StorageService } from "../../services/Storage.ts"
import { sweep, temporaryName, unless, withLock } from "./FileLock.ts"
import { reasonOf } from "./Files.ts"
import { hasCode, makeFolder, rename, succeeds } from "./FileSystem.ts"

/**
 * Makes a folder if need be, and clears what dead processes left in it. Whoever can write to it can choose
 * our guards, so it must be ours. One that holds other files keeps its mode.
 */
export const claim = async (root: string): Promise<void> => {
  await makeFolder(root).catch(async (error: unknown) => {
    const isBroken = hasCode(error, "EEXIST") && !(await succeeds(fs.stat(root)))
    throw isBroken ? new Error("it is a link that leads nowhere") : error
  })
  const user = process.getuid?.()
  if (user !== undefined) {
    const { uid, mode } = await fs.stat(root)
    if (uid !== user && uid !== 0) throw new Error("it belongs to another user")
    if (uid === user && (await fs.readdir(root)).length === 0) await fs.chmod(root, 0o700)
    else if (mode & 0o002) throw new Error("every user can write to it, so name a folder inside it")
  }
  await succeeds(sweep(root))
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

/** Makes a rename or a removal outlast a loss of power. Windows and some network file systems cannot do it. */
const flush = (folder: string): Promise<void> =>
  withFile(folder, "r", (file) => file.sync()).catch(unless("EPERM", "EISDIR", "EINVAL"))

const replaceFile = async (root: string, path: string, content: Uint8Array): Promise<void> => {
  const temporary = join(root, temporaryName())
  await makeFolder(dirname(path))
  try {
    await withFile(temporary, "wx", (file) => file.writeFile(content).then(() => file.sync()))
    await rename(temporary, path)
  } catch (error) {
    await succeeds(fs.rm(temporary, { force: true }))
    throw error
  }
  await flush(dirname(path))
}

const removeFile = async (path: string): Promise<void> => {
  await fs.rm(path, { force: true })
  await flush(dirname(path)).catch(unless("ENOENT"))
}

const attempt = <A>(doing: string, run: () => Promise<A>): Effect.Effect<A, StorageError> =>
  Effect.tryPromise({
    try: run,
    catch: (cause) => new StorageError({ message: `Could not ${doing}: ${reasonOf(cause)}.`, cause }),
  })

/** Storage in a folder that has been claimed. Several processes may share it. `where` follows a path in errors. */
export const at = (root: string, where: string = ""): StorageService => {
  const turn = Effect.unsafeMakeSemaphore(1)

  const on = <A>(
    verb: string,
    name: string,
    run: (path: string) => Promise<A>,
  ): Effect.Effect<A, StorageError> =>
    attempt(`${verb} ${join(root, name)}${where}`, async () => {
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
    remove: (name) => change("remove", name, removeFile),
  }
}

/** Storage in a folder that can be written, which is made if need be. */
export const make = (dir: string): Effect.Effect<StorageService, StorageError> => {
  const root = resolve(dir)
  return attempt(`use the folder ${root}`, async () => {
    await claim(root)
    await fs.access(root, fs.constants.W_OK)
    return at(root)
  })
}
