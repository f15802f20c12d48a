/** Where a client keeps its directory cache and guards. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Bytes from "../../spec/Bytes.ts"
import type { StorageError } from "../errors.ts"

/** Named byte strings, readable by this user alone. Names are ours, and may contain `/`. */
export interface StorageService {
  /** `undefined` if nothing has that name. */
  readonly read: (name: string) => Effect.Effect<Uint8Array | undefined, StorageError>
  /** Atomic: after a crash, a reader finds the old content or the new. */
  readonly write: (name: string, content: Uint8Array) => Effect.Effect<void, StorageError>
  /** Reads, changes and writes as one step, also against other processes. Gives what was written. */
  readonly update: (
    name: string,
    change: (content: Uint8Array | undefined) => Uint8Array,
  ) => Effect.Effect<Uint8Array, StorageError>
  readonly remove: (name: string) => Effect.Effect<void, StorageError>
  /**
   * Adds to the end, in turn with `update`, and gives the new length. A crash may leave a part of the
   * addition. Without it, `update` is used.
   */
  readonly append?: ((name: string, content: Uint8Array) => Effect.Effect<number, StorageError>) | undefined
}

/** Appends to any storage, and gives the new length. */
export const append = (
  storage: StorageService,
  name: string,
  content: Uint8Array,
): Effect.Effect<number, StorageError> =>
  storage.append?.(name, content) ??
  Effect.map(
    storage.update(name, (before = Bytes.empty) => Bytes.concat([before, content])),
    ({ length }) => length,
  )

/** Stored state. */
export class Storage extends Context.Tag("effect-tor/Storage")<Storage, StorageService>() {}

/** Storage that reads from `base` what it has not changed, and keeps its changes in memory. */
export const memoryOver = (base: Pick<StorageService, "read">): StorageService => {
  /** `undefined` for what was removed. */
  const changed = new Map<string, Uint8Array | undefined>()
  /** `use` runs in one step with the look at what has changed. */
  const withContent = <A>(name: string, use: (content: Uint8Array | undefined) => A) =>
    Effect.suspend(() =>
      Effect.map(changed.has(name) ? Effect.succeed(undefined) : base.read(name), (stored) => {
        const own = changed.get(name)
        return use(changed.has(name) ? own && Bytes.copy(own) : stored)
      }),
    )
  const write = (name: string, content: Uint8Array): Uint8Array => (
    changed.set(name, Bytes.copy(content)),
    content
  )
  return {
    read: (name) => withContent(name, (content) => content),
    write: (name, content) => Effect.sync(() => void write(name, content)),
    update: (name, change) => withContent(name, (content) => write(name, change(content))),
    remove: (name) => Effect.sync(() => void changed.set(name, undefined)),
  }
}

/** Storage that lasts as long as the value does. */
export const memoryStorage = (): StorageService => memoryOver({ read: () => Effect.succeed(undefined) })
