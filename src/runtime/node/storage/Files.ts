/** Reading the files that users name. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { createReadStream } from "node:fs"
import * as Bytes from "../../../spec/Bytes.ts"
import type { NetworkDefinition } from "../../../spec/NetworkDefinition.ts"
import { decodeTextFile } from "../../../spec/Text.ts"
import * as Torrc from "../../../spec/Torrc.ts"
import * as TorrcPrivacy from "../../../spec/TorrcPrivacy.ts"
import { InputError } from "../../errors.ts"

/** A unit for limits on files. */
export const MIB: number = 1024 * 1024

/** Above tor's geoip files, and any consensus. */
const MAX_FILE_BYTES = 64 * MIB
/** Above any bundle of certificates. */
const MAX_TEXT_BYTES = 4 * MIB
const MAX_NETWORK_BYTES = MIB

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: "there is no such file or folder",
  EISDIR: "it is a folder",
  ENOTDIR: "a file stands where a folder is needed",
  EEXIST: "a file stands where a folder is needed",
  EACCES: "permission was denied",
  EPERM: "permission was denied",
  EROFS: "the file system is read-only",
  ENOSPC: "the disk is full",
  EDQUOT: "the disk quota is used up",
  EFBIG: "the file would be too large",
  EIO: "the disk reported an error",
  EBUSY: "another program is using it",
  ELOOP: "its links lead in a circle",
  ENAMETOOLONG: "its name is too long",
  EMFILE: "this process has too many open files",
  ENFILE: "the system has too many open files",
}

/** Why a call on a file failed, as the end of a sentence. */
export const reasonOf = (cause: unknown): string =>
  cause instanceof Error
    ? (REASONS[(cause as NodeJS.ErrnoException).code ?? ""] ?? cause.message)
    : String(cause)

/** Names a failure on a user's file. `doing` completes "Could not ...". */
export const fileError =
  (doing: string, path: string) =>
  (cause: unknown): InputError =>
    new InputError({ message: `Could not ${doing} ${path}: ${reasonOf(cause)}.`, cause })

/** Reads a file, or a pipe, up to a limit. `what` names it for the user, as in "the network file". */
export const readUserFile = (
  path: string,
  what: string,
  limit: number = MAX_FILE_BYTES,
): Effect.Effect<Uint8Array, InputError> =>
  Effect.tryPromise({
    try: async (signal) => {
      const chunks: Array<Uint8Array> = []
      let size = 0
      const file: AsyncIterable<Uint8Array> = createReadStream(path, {
        signal,
        highWaterMark: Math.min(limit + 1, MIB),
      })
      for await (const chunk of file) {
        if ((size += chunk.length) > limit)
          throw new Error(`it is larger than ${limit % MIB ? `${limit} bytes` : `${limit / MIB} MiB`}`)
        chunks.push(chunk)
      }
      return Bytes.concat(chunks)
    },
    catch: fileError(`read ${what}`, path),
  })

/** Reads text however an editor saved it. */
export const readUserText = (
  path: string,
  what: string,
  limit: number = MAX_TEXT_BYTES,
): Effect.Effect<string, InputError> => Effect.map(readUserFile(path, what, limit), decodeTextFile)

/** Reads a text file and parses it. An error of `parse` completes "Could not use FILE: ...". */
export const parseUserText = <A>(
  path: string,
  what: string,
  parse: (text: string) => Either.Either<A, { readonly message: string }>,
  limit?: number,
): Effect.Effect<A, InputError> =>
  Effect.flatMap(readUserText(path, what, limit), (text) =>
    Either.mapLeft(
      parse(text),
      (cause) => new InputError({ message: `Could not use ${what} ${path}: ${cause.message}.`, cause }),
    ),
  )

/** The private network that a torrc names. For one who joins it, the lines whose loss costs privacy are logged. */
export const readNetwork = (
  path: string,
  role?: TorrcPrivacy.Role,
): Effect.Effect<NetworkDefinition, InputError> =>
  Effect.gen(function* () {
    const parse = (text: string) => Either.all([Torrc.parseNetwork(text), Torrc.parse(text)])
    const [network, entries] = yield* parseUserText(path, "the network file", parse, MAX_NETWORK_BYTES)
    for (const lost of role ? TorrcPrivacy.lostLines(entries, role, network.testing) : [])
      yield* Effect.logWarning(`The network file ${path} only names the network. Ignored: ${lost}.`)
    return network
  })
