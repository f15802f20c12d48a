/** A small JSON file that must not be lost, and that several processes may share. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Bytes from "../../spec/Bytes.ts"
import { StorageError } from "../errors.ts"
import { Entropy } from "../services/Entropy.ts"
import { Storage } from "../services/Storage.ts"

/** One process's handle on the file. Its calls must not overlap. */
export interface StateFile<A> {
  /** The content, if it is not what this handle last read or wrote. */
  readonly changed: Effect.Effect<A | undefined, StorageError>
  /** Writes what is new, unless another process has written since `changed`: then it gives false. */
  readonly save: (value: A) => Effect.Effect<boolean, StorageError>
}

const MAX_SIZE = 4 * 1024 * 1024

const Versioned = Schema.Struct({ version: Schema.Number })

const jsonOf = (content: Uint8Array | undefined): unknown =>
  content && content.length <= MAX_SIZE
    ? Either.getOrUndefined(Either.try((): unknown => JSON.parse(Bytes.toUtf8(content))))
    : undefined

const same = (a: Uint8Array | undefined, b: Uint8Array | undefined): boolean =>
  a && b ? Bytes.equal(a, b) : a === b

/**
 * Keeps `NAME.json`, and a copy in `NAME.backup.json`. A damaged file is moved aside and the copy
 * takes its place. A file of a version after `version` is an error, and is never written to.
 */
export const make = <A>(
  name: string,
  schema: Schema.Schema<A>,
  version: number,
): Effect.Effect<StateFile<A>, never, Storage | Entropy> =>
  Effect.gen(function* () {
    const [storage, entropy] = [yield* Storage, yield* Entropy]
    const [main, backup] = [`${name}.json`, `${name}.backup.json`]
    let seen: Uint8Array | undefined

    const isLater = (json: unknown): json is typeof Versioned.Type =>
      Schema.is(Versioned)(json) && json.version > version

    const decode = (file: string, content: Uint8Array | undefined) => {
      const json = jsonOf(content)
      if (!isLater(json))
        return Effect.succeed(Either.getOrUndefined(Schema.decodeUnknownEither(schema)(json)))
      const message = `${file} is from a later effect-tor (format ${json.version}): upgrade, or use another data directory.`
      return Effect.fail(new StorageError({ message }))
    }

    /** Gives what the file holds afterwards. */
    const replace = (expected: Uint8Array | undefined, content: Uint8Array) =>
      storage.update(main, (found) => (found === undefined || same(found, expected) ? content : found))

    const recover = Effect.fnUntraced(function* (damaged: Uint8Array) {
      const aside = `${name}.damaged-${Bytes.toHex(entropy.bytes(4))}.json`
      const copy = yield* storage.read(backup)
      const value = yield* decode(backup, copy)
      yield* storage.write(aside, damaged)
      const outcome = value === undefined ? "there is no good copy" : "its copy is used"
      yield* Effect.logWarning(`${main} is damaged and was kept as ${aside}; ${outcome}.`)
      seen = damaged
      if (copy && value !== undefined && same(yield* replace(damaged, copy), copy)) seen = copy
      return value
    })

    return {
      changed: Effect.gen(function* () {
        const content = yield* storage.read(main)
        if (content === undefined || same(content, seen)) return undefined
        const value = yield* decode(main, content)
        if (value === undefined) return yield* recover(content)
        seen = content
        return value
      }),
      save: Effect.fnUntraced(function* (value: A) {
        const content = Bytes.fromUtf8(`${JSON.stringify(Schema.encodeSync(schema)(value))}\n`)
        if (same(content, seen)) return true
        if (!same(yield* replace(seen, content), content)) return false
        seen = content
        yield* storage.update(backup, (found) => (found && isLater(jsonOf(found)) ? found : content))
        return true
      }),
    }
  })
