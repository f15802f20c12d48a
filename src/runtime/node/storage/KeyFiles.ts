/** Keys in C tor's files, for relays and onion services. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as fs from "node:fs/promises"
import { join } from "node:path"
import * as Ed25519 from "../../../protocol/crypto/Ed25519.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import * as KeyFile from "../../../spec/KeyFile.ts"
import { bytesOf } from "../../../spec/layout/Wire.ts"
import { StorageError } from "../../errors.ts"
import { unless } from "./FileLock.ts"
import { reasonOf } from "./Files.ts"
import * as NodeStorage from "./NodeStorage.ts"

/** Many times the largest key file. */
const MAX_FILE_BYTES = 65_536

/** One kind of file. `decode` gives `undefined` for what is not of that kind. */
export interface Kind<A> {
  readonly what: string
  readonly isSecret: boolean
  readonly decode: (file: Uint8Array) => A | undefined
  readonly encode: (key: A) => Uint8Array
}

/** A tagged file that is no secret. */
export const tagged = (
  what: string,
  wire: typeof KeyFile.Ed25519PublicFile,
  tag: string,
): Kind<Uint8Array> => ({
  what,
  isSecret: false,
  decode: (file) => {
    const content = Either.getOrUndefined(wire.decode(file))
    return content?.tag === tag ? content.body : undefined
  },
  encode: (body) => bytesOf(wire, { tag, body }),
})

/** An expanded Ed25519 secret key. */
export const ed25519 = (tag: string): Kind<Ed25519.KeyPair> => {
  const { decode, encode, what } = tagged("an Ed25519 secret key", KeyFile.Ed25519SecretFile, tag)
  return {
    what,
    isSecret: true,
    decode: (file) => Ed25519.fromExpanded(decode(file) ?? Bytes.empty),
    encode: ({ secret }) => encode(Redacted.value(secret)),
  }
}

/** The public half of an identity. */
export const identityPublic: Kind<Uint8Array> = tagged(
  "an Ed25519 public key",
  KeyFile.Ed25519PublicFile,
  "type0",
)

/** A folder of keys. */
export interface Folder {
  /** `undefined` if there is no such file. A secret that other users have access to is refused. */
  readonly read: <A>(name: string, kind: Kind<A>) => Effect.Effect<A | undefined, StorageError>
  /** The key in a file, which is made unless another process has just made it. */
  readonly create: <A>(name: string, kind: Kind<A>, generate: () => A) => Effect.Effect<A, StorageError>
  readonly write: <A>(name: string, kind: Kind<A>, key: A) => Effect.Effect<void, StorageError>
  /** The error for a file that cannot be used. */
  readonly refuse: (name: string, problem: string, cause?: unknown) => StorageError
}

/** Opens a folder. A key that is there is never replaced, however bad: that would change who its owner is. */
export const open = (folder: string): Effect.Effect<Folder, StorageError> =>
  Effect.map(NodeStorage.make(folder), (storage) => {
    const refuse = (name: string, problem: string, cause?: unknown): StorageError =>
      new StorageError({ message: `Could not use ${join(folder, name)}: ${problem}.`, cause })

    const read = <A>(name: string, kind: Kind<A>): Effect.Effect<A | undefined, StorageError> =>
      Effect.gen(function* () {
        const stats = yield* Effect.tryPromise({
          try: () => fs.stat(join(folder, name)).catch(unless("ENOENT")),
          catch: (cause) => refuse(name, reasonOf(cause), cause),
        })
        if (!stats) return undefined
        const isPlausible = stats.isFile() && stats.size <= MAX_FILE_BYTES
        // Windows has no such bits.
        if (isPlausible && kind.isSecret && process.platform !== "win32" && stats.mode & 0o077)
          return yield* refuse(name, "other users have access to this secret key, so run chmod 600 on it")
        const file = isPlausible ? yield* storage.read(name) : undefined
        return (file && kind.decode(file)) ?? (yield* refuse(name, `it is not ${kind.what}`))
      })

    const create = <A>(name: string, kind: Kind<A>, generate: () => A): Effect.Effect<A, StorageError> =>
      storage
        .update(name, (file) => file ?? kind.encode(generate()))
        .pipe(
          Effect.flatMap((file) => Effect.fromNullable(kind.decode(file))),
          Effect.catchTag("NoSuchElementException", () => refuse(name, `it is not ${kind.what}`)),
        )

    const write = <A>(name: string, kind: Kind<A>, key: A) => storage.write(name, kind.encode(key))
    return { refuse, read, create, write }
  })
