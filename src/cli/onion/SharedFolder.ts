/** The files that `onion serve --static` may read: regular ones, inside one folder, that are not hidden or private. */
import * as Effect from "effect/Effect"
import { type BigIntStats, constants, existsSync } from "node:fs"
import * as fs from "node:fs/promises"
import { dirname, isAbsolute, join, relative, sep } from "node:path"
import * as SharedPaths from "../../protocol/onion/site/SharedPaths.ts"
import type { InputError } from "../../runtime/errors.ts"
import { fileError } from "../../runtime/node/storage/Files.ts"
import { hasCode } from "../../runtime/node/storage/FileSystem.ts"

/** A regular file, as it was when it was found. */
export interface SharedFile {
  readonly size: number
  /** Changes with the file. It tells of the machine, so it is not for visitors. */
  readonly version: string
  /** Reads that many bytes, and rejects if the file has changed. No descriptor stays open for a slow visitor. */
  readonly read: (start: number, length: number) => Promise<Uint8Array>
}

export interface SharedFolder {
  /** `undefined` alike for what is not there and what is not to be shown. */
  readonly find: (names: ReadonlyArray<string>) => Promise<SharedFile | "folder" | undefined>
}

/** Files that are open at once. Visitors must not use up the descriptors that links need. */
const MAX_OPEN = 16

/** What has become a pipe or a terminal since it was looked at must not hold us. Windows lacks these flags. */
const FLAGS = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK | constants.O_NOCTTY

/** Here Linux tells where each open file really is. */
const DESCRIPTORS = "/proc/self/fd"

const ABSENT = ["ENOENT", "ENOTDIR", "ELOOP", "ENAMETOOLONG", "EACCES", "EPERM", "EINVAL", "ENXIO", "EILSEQ"]

/** The same under every name: a link, a mount, or other capitals. */
const identityOf = ({ dev, ino }: BigIntStats): string => `${dev}:${ino}`

const versionOf = (stats: BigIntStats): string => `${identityOf(stats)}:${stats.size}:${stats.mtimeNs}`

/** Of those that exist. */
const identitiesOf = async (paths: ReadonlyArray<string>): Promise<ReadonlyArray<string>> => {
  const look = (path: string) =>
    fs.stat(path, { bigint: true }).then(identityOf, (error: unknown) => {
      if (hasCode(error, ...ABSENT)) return []
      throw error
    })
  return (await Promise.all(paths.map(look))).flat()
}

/** A path and the folders above it, up to but without `top`. */
const lineage = (path: string, top?: string): ReadonlyArray<string> =>
  path === top ? [] : dirname(path) === path ? [path] : [path, ...lineage(dirname(path), top)]

/** Whether an open file is at `path`, which had no links. A folder on the way may have been swapped for one since. */
const isAt = async (file: fs.FileHandle, stats: BigIntStats, path: string): Promise<boolean> =>
  process.platform === "linux" && existsSync(DESCRIPTORS)
    ? (await fs.readlink(join(DESCRIPTORS, String(file.fd)))) === path
    : (await fs.realpath(path)) === path && (await identitiesOf([path])).includes(identityOf(stats))

const make = (root: string, privateNow: () => Promise<ReadonlySet<string>>): SharedFolder => {
  const descriptors = Effect.unsafeMakeSemaphore(MAX_OPEN)

  const withFile = async <A>(
    path: string,
    use: (file: fs.FileHandle, stats: BigIntStats) => Promise<A>,
  ): Promise<A> => {
    await Effect.runPromise(descriptors.take(1))
    try {
      const file = await fs.open(path, FLAGS)
      return await file
        .stat({ bigint: true })
        .then((stats) => use(file, stats))
        .finally(() => file.close())
    } finally {
      Effect.runSync(descriptors.release(1))
    }
  }

  const fileAt = (path: string, found: BigIntStats): SharedFile => ({
    size: Number(found.size),
    version: versionOf(found),
    read: (start, length) =>
      withFile(path, async (file, stats) => {
        if (versionOf(stats) !== versionOf(found)) throw new Error("The file has changed.")
        const { buffer, bytesRead } = await file.read(new Uint8Array(length), 0, length, start)
        if (bytesRead < length) throw new Error("The file has shrunk.")
        return buffer
      }),
  })

  const find: SharedFolder["find"] = async (names) => {
    const path = await fs.realpath(join(root, ...names))
    const inside = relative(root, path)
    if (isAbsolute(inside) || (inside !== "" && !inside.split(sep).every(SharedPaths.isShown)))
      return undefined
    const hidden = await privateNow()
    if ((await identitiesOf(lineage(path, root))).some((identity) => hidden.has(identity))) return undefined
    // Merely to open a device may set it going.
    const seen = await fs.lstat(path)
    if (!seen.isFile()) return seen.isDirectory() ? "folder" : undefined
    return withFile(path, async (file, stats) =>
      stats.isFile() && !hidden.has(identityOf(stats)) && (await isAt(file, stats, path))
        ? fileAt(path, stats)
        : undefined,
    )
  }

  return {
    find: (names) =>
      find(names).catch((error: unknown) => {
        if (hasCode(error, ...ABSENT)) return undefined
        throw error
      }),
  }
}

/** Opens a folder. Nothing at or below `privatePaths` is shown, whether it exists already or is made later. */
export const open = (
  dir: string,
  privatePaths: ReadonlyArray<string>,
): Effect.Effect<SharedFolder, InputError> =>
  Effect.tryPromise({
    try: async () => {
      const root = await fs.realpath(dir)
      if (!(await fs.stat(root)).isDirectory()) throw new Error("it is not a folder")
      await fs.access(root, constants.X_OK)
      const above = await identitiesOf(lineage(root))
      for (const path of privatePaths)
        if ((await identitiesOf([path])).some((identity) => above.includes(identity)))
          throw new Error(`all of ${path} is private, so keep what you share apart from it`)
      // These stay private if they are renamed.
      const first = await identitiesOf(privatePaths)
      return make(root, async () => new Set([...first, ...(await identitiesOf(privatePaths))]))
    },
    catch: fileError("share", dir),
  })
