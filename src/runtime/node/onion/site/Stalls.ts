/** A visitor who stops reading must not hold for ever what its response comes from, such as an open file. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import type { OnionHandler } from "../../../io/Visit.ts"

/** A visitor has this long, in ms, to take each piece. */
const MAX_STALL = 300_000
const PIECE_BYTES = 64 * 1024

const piecesOf = (bytes: Uint8Array): ReadonlyArray<Uint8Array> =>
  Array.from({ length: Math.ceil(bytes.length / PIECE_BYTES) }, (_, index) =>
    bytes.subarray(index * PIECE_BYTES, (index + 1) * PIECE_BYTES),
  )

/** Fails, and so resets the stream, once a write stalls. The time is real, as that of the server's other waits is. */
export const limited =
  (handler: OnionHandler, maxStall: number = MAX_STALL): OnionHandler =>
  (connection, visit) =>
    Effect.gen(function* () {
      const stalled = yield* Deferred.make<never, string>()
      const giveUp = (): void => Deferred.unsafeDone(stalled, Effect.fail("The visitor has stopped reading."))
      const inTime = <E>(step: Effect.Effect<void, E>): Effect.Effect<void, E> =>
        Effect.acquireUseRelease(
          Effect.sync(() => setTimeout(giveUp, maxStall).unref()),
          () => step,
          (timer) => Effect.sync(() => clearTimeout(timer)),
        )
      const write = (bytes: Uint8Array) =>
        Effect.forEach(piecesOf(bytes), (piece) => inTime(connection.write(piece)), { discard: true })
      const served = handler({ ...connection, write, end: inTime(connection.end) }, visit)
      return yield* Effect.raceFirst(served, stalled)
    })
