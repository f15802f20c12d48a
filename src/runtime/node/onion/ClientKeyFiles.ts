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
import { fileError, parseUserText } from "../Files.ts"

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

/** The key in a file. C tor passes over a bad one, which can open a service to all; here it is an error. */
export const read = <A>(
  folder: string,
  name: string,
  parse: (line: string) => Either.Either<A, FormatError>,
): Effect.Effect<KeyFile<A>, InputError> => {
  const [path, what] = [join(folder, name), "the client key"]
  return Effect.tryPromise({ try: () => ensureRegular(path), catch: fileError(`read ${what}`, path) }).pipe(
    Effect.zipRight(
      parseUserText(path, what, (text) => Either.flatMap(KeyText.lineOf(text), parse), MAX_FILE_BYTES),
    ),
    Effect.map((key) => ({ name, key })),
  )
}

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

/** What cannot be read may hold a key, if it lies among keys. */
const AMONG_KEYS = /authori[sz]ed/i

/**
 * The paths of the files that seem to be keys, in a folder and in the folders directly in it, but for those
 * that `isKnown` accepts. It looks at 10,000 files at most.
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
    let left = MAX_FILES
    const look = async (path: string, depth: number): Promise<void> => {
      if (left-- <= 0) return
      const inside = await list(path)
      if (inside) {
        if (depth > 0) for (const name of inside) await look(join(path, name), depth - 1)
        return
      }
      const [name, start] = [basename(path), await startOf(path)]
      const isSuspect = !start && AMONG_KEYS.test(relative(dirname(folder), path))
      if (isSuspect || KeyFileNames.seemsKey({ name, text: start ? decodeTextFile(start) : "" }))
        found.push(path)
    }
    for (const name of (await list(folder)) ?? []) if (!isKnown(name)) await look(join(folder, name), 1)
    return found
  })
