/** A two-way byte stream: a socket, or a stream on a Tor circuit. */
import * as Effect from "effect/Effect"
import type { TorError } from "./errors.ts"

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

/**
 * Joins two connections until one ends. A clean end is passed on after all of its data; a failure
 * aborts both, so that neither side takes a cut for an end.
 */
export const splice = <E1, E2>(a: Connection<E1>, b: Connection<E2>): Effect.Effect<void, E1 | E2> => {
  // A side that refuses writes may still have data to be read, so its own pump decides the outcome.
  const forward = (from: Connection<E1 | E2>, to: Connection<E1 | E2>): Effect.Effect<void, E1 | E2> =>
    pump(from, { ...to, write: (bytes) => Effect.catchAll(to.write(bytes), () => Effect.never) }).pipe(
      Effect.andThen(Effect.catchAll(to.end, () => Effect.void)),
    )
  return Effect.raceFirst(forward(a, b), forward(b, a)).pipe(
    Effect.onError(() => Effect.zipRight(a.abort, b.abort)),
  )
}
