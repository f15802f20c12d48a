/** A two-way byte stream: a socket, or a stream on a Tor circuit. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { TorError } from "../errors.ts"

/**
 * A two-way byte stream, for one reader and one writer. It belongs to the Scope that opened it:
 * closing that Scope ends it, and drops what `end` has not flushed.
 */
export interface Connection<E = TorError> {
  /** The next bytes, which the caller then owns; `undefined` after a clean end. A broken stream fails. */
  readonly read: Effect.Effect<Uint8Array | undefined, E>
  /** Takes over the bytes, and waits while the buffer is full. */
  readonly write: (bytes: Uint8Array) => Effect.Effect<void, E>
  /** Sends what is buffered, then ends. Tor has no half-close: on a Tor stream this ends reading too. */
  readonly end: Effect.Effect<void, E>
  /** Ends at once, so that the peer sees a failure and not a clean end. */
  readonly abort: Effect.Effect<void>
  /** @internal Waits, within a limit, until `abort` would destroy nothing that was written. */
  readonly drained?: Effect.Effect<void> | undefined
}

/** Copies from one connection to another until `from` ends cleanly. It does not end `to`. */
export const pump = <E1, E2>(from: Connection<E1>, to: Connection<E2>): Effect.Effect<void, E1 | E2> => {
  const loop: Effect.Effect<void, E1 | E2> = Effect.flatMap(from.read, (bytes) =>
    bytes === undefined ? Effect.void : Effect.flatMap(to.write(bytes), () => loop),
  )
  return loop
}

/** What is read from a socket and dropped once its stream has ended, for a peer that reads only when it has written. */
const MAX_DISCARDED = 16 * 1024 * 1024

/** How long that is put off. A peer that has nothing to read is cut off before, and so learns that its bytes are lost. */
const DISCARD_DELAY = 2000

/** Passes on a failure, after all that came before it. */
const breakOff = (to: Connection<unknown>): Effect.Effect<void> =>
  Effect.zipRight(to.drained ?? Effect.void, to.abort)

/** From the socket to the stream. It tells whether the socket has ended, so that nothing more can come from it. */
const inward = <E1, E2>(stream: Connection<E1>, socket: Connection<E2>): Effect.Effect<boolean, E2> =>
  Effect.gen(function* () {
    for (let discarded = 0; discarded < MAX_DISCARDED;) {
      const bytes = yield* Effect.tapError(socket.read, () => breakOff(stream))
      if (bytes === undefined) return yield* Effect.as(Effect.ignore(stream.end), true)
      const { length } = bytes
      if (discarded === 0) {
        if (yield* Effect.isSuccess(stream.write(bytes))) continue
        yield* Effect.sleep(DISCARD_DELAY)
      }
      discarded += length
    }
    return false
  })

/**
 * Joins a Tor stream to a socket until the stream has ended. Each side gets all that the other sent,
 * and then its clean end or else an abort, so that neither takes a cut for an end.
 */
export const splice = <E1, E2>(
  stream: Connection<E1>,
  socket: Connection<E2>,
): Effect.Effect<void, E1 | E2> =>
  Effect.gen(function* () {
    const sending = yield* Effect.forkScoped(inward(stream, socket))
    // A socket that refuses writes may still have data to be read.
    const write = (bytes: Uint8Array) => Effect.tapError(socket.write(bytes), () => Fiber.await(sending))
    const read = Effect.tapError(stream.read, () => breakOff(socket))
    yield* pump({ ...stream, read }, { ...socket, write })
    yield* Effect.ignore(socket.end)
    if (!socket.drained) return
    // To close a socket while its peer is sending resets it too.
    const silent = Effect.flatMap(Fiber.join(sending), (hasEnded) => (hasEnded ? Effect.void : Effect.never))
    yield* Effect.raceFirst(socket.drained, silent)
  }).pipe(
    Effect.scoped,
    Effect.onError(() => Effect.zipRight(stream.abort, socket.abort)),
  )
