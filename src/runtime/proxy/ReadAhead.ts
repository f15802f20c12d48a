/** Reads from a proxy's client while its request is pending, since only a read shows that it has gone. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import * as Bytes from "../../spec/Bytes.ts"
import type { Connection } from "../io/Connection.ts"

/** No further read is made once this much is held. */
const MAX_EARLY = 64 * 1024

export interface ReadAhead<E> {
  /** The connection, with nothing lost. Its first read stops the reading ahead. */
  readonly connection: Connection<E>
  /** Fails when the connection breaks, and succeeds when it ends without having brought any data. */
  readonly left: Effect.Effect<void, E>
}

/** `early` is what has been read already. */
export const start = <E>(
  connection: Connection<E>,
  early: Uint8Array,
): Effect.Effect<ReadAhead<E>, never, Scope.Scope> =>
  Effect.gen(function* () {
    const held = early.length > 0 ? [early] : []
    let size = early.length
    let isWanted = true
    // It is left to finish its last read: to interrupt that could drop bytes that it has taken.
    const reader = yield* Effect.gen(function* () {
      while (isWanted && size < MAX_EARLY) {
        const bytes = yield* connection.read
        if (bytes === undefined) return size === 0
        held.push(bytes)
        size += bytes.length
      }
      return false
    }).pipe(Effect.either, Effect.interruptible, Effect.forkScoped)

    const read: Connection<E>["read"] = Effect.suspend(() => {
      isWanted = false
      if (held.length > 0) return Effect.succeed(Bytes.concat(held.splice(0)))
      return reader.unsafePoll() ? connection.read : Effect.zipRight(Fiber.await(reader), read)
    })
    return {
      connection: { ...connection, read },
      left: Effect.flatMap(Effect.flatten(Fiber.join(reader)), (isEmpty) =>
        isEmpty ? Effect.void : Effect.never,
      ),
    }
  })
