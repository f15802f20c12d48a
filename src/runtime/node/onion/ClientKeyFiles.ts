/** Reads folders of `.auth` or `.auth_private` files, and finds the keys in them that would be passed over. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as fs from "node:fs/promises"
import { basename, dirname, join, relative } from "node:path"
import * as KeyFileNames from "../../../protocol/onion/KeyFileNames.ts"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import type { FormatError } from "../../../spec/FormatError.ts"
import { decodeTextFile } from "../../../spec/Text.ts"
import type { InputError } from "../../errors.ts"
import { fileError, parseUserText } from "../storage/Files.ts"
import { succeeds } from "../storage/FileSystem.ts"

/** A key is one line, but comments may stand around it. */
const MAX_FILE_BYTES = 65_536
const MAX_FILES = 10_000

/** A file and its key. */
export interface KeyFile<A> {
  readonly name: string
  readonly key: A
}

/** The names in a folder of keys, in order. */
export const namesIn = (folder: string): Effect.Effect<ReadonlyArray<string>, InputError> =>
  Effect.tryPromise({
    try: async () => {
      const names = await fs.readdir(folder)
      if (names.length > MAX_FILES) throw new Error(`it has over ${MAX_FILES} files`)
      return names.sort()
    },
    catch: fileError("read the folder of client keys", folder),
  })

/** Opening a pipe would wait for its writer. */
const ensureRegular = async (path: string): Promise<void> => {
  if (!(await fs.stat(path)).isFile()) throw new Error("it is not a regular file")
}

/** Whether a path leads to a regular file. */
export const isRegular = (path: string): Promise<boolean> => succeeds(ensureRegular(path))

/** Parses a regular file of at most 64 KiB. `what` names it for the user. */
export const parseSmall = <A>(
  path: string,
  what: string,
  parse: (text: string) => Either.Either<A, { readonly message: string }>,
): Effect.Effect<A, InputError> =>
  Effect.zipRight(
    Effect.tryPromise({ try: () => ensureRegular(path), catch: fileError(`read ${what}`, path) }),
    parseUserText(path, what, parse, MAX_FILE_BYTES),
  )

/** The key in a file. C tor passes over a bad one, which can open a service to all; here it is an error. */
export const read = <A>(
  folder: string,
  name: string,
  parse: (line: string) => Either.Either<A, FormatError>,
): Effect.Effect<KeyFile<A>, InputError> =>
  Effect.map(
    parseSmall(join(folder, name), "the client key", (text) => Either.flatMap(KeyText.lineOf(text), parse)),
    (key) => ({ name, key }),
  )

/** The start of a file; `undefined` if it cannot be read. */
export const startOf = async (path: string): Promise<Uint8Array | undefined> => {
  try {
    await ensureRegular(path)
    const file = await fs.open(path)
    const { buffer, bytesRead } = await file.read(new Uint8Array(MAX_FILE_BYTES)).finally(() => file.close())
    return buffer.subarray(0, bytesRead)
  } catch {
    return undefined
  }
}

/** The name of a folder that is meant for clients' keys. */
const FOR_KEYS = /authori[sz]ed/i
/** How many levels of folders are searched in such a one. */
const MAX_DEPTH = 8

/**
 * The paths of the files that seem to be keys, in a folder and in the folders directly in it, but for those
 * that `isKnown` accepts. A folder for keys is searched deeper, and there a file that cannot be read counts.
 * It looks at 10,000 files at most, the least deep first.
 */
export const strays = (
  folder: string,
  isKnown: (name: string) => boolean,
): Effect.Effect<ReadonlyArray<string>> =>
  Effect.promise(async () => {
    const list = (path: string) =>
      fs.readdir(path).then(
        (names) => names.sort(),
        () => undefined,
      )
    const found: Array<string> = []
    const isAmongKeys = (path: string): boolean => FOR_KEYS.test(relative(dirname(folder), path))
    const queue = ((await list(folder)) ?? [])
      .filter((name) => !isKnown(name))
      .slice(0, MAX_FILES)
      .map((name) => join(folder, name))
      .map((path) => ({ path, depth: isAmongKeys(path) ? MAX_DEPTH : 1 }))
    for (const { path, depth } of queue) {
      const [name, inside, among] = [basename(path), await list(path), isAmongKeys(path)]
      // Docker makes an empty folder in the place of a file that it cannot find.
      const standsForKey = among && inside?.length === 0 && KeyFileNames.hasEnding(name, ".auth")
      if (inside && !standsForKey) {
        const entries = depth > 0 ? inside.slice(0, MAX_FILES - queue.length) : []
        queue.push(...entries.map((entry) => ({ path: join(path, entry), depth: depth - 1 })))
        continue
      }
      const start = await startOf(path)
      const text = start ? decodeTextFile(start) : ""
      if ((among && !start) || KeyFileNames.seemsKey({ name, text }, among)) found.push(path)
    }
    return found
  })
