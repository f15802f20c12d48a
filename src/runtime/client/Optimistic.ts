/** Optimistic data (tor-spec §6.2): bytes that follow BEGIN at once, and are sent again if another exit must be tried. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import { ClosedError, type TorError } from "../errors.ts"
import { circuitOf, withCircuit } from "../io/CircuitOf.ts"
import type { Connection } from "../io/Connection.ts"

/** What is kept for sending again. It fits a stream's buffer, so writing it never waits; later writes wait for CONNECTED. */
const MAX_EARLY = 32 * 1024

/** Opens a stream, and calls `begun` with each one that it tries, before that has an answer. */
export type Open = (
  begun: (attempt: Connection) => Effect.Effect<void>,
) => Effect.Effect<Connection, TorError, Scope.Scope>

/** A connection that can be written to while it is being opened. */
export const connection = (open: Open): Effect.Effect<Connection, never, Scope.Scope> =>
  Effect.gen(function* () {
    const result = yield* Deferred.make<Connection, TorError>()
    const lock = yield* Effect.makeSemaphore(1)
    let early: Array<Uint8Array> | undefined = []
    let size = 0
    let attempt: Connection | undefined
    let opened: Connection | undefined

    // A write fails only if that attempt has, which `open` then learns by itself.
    const send = (bytes: Uint8Array): Effect.Effect<void> =>
      attempt ? Effect.ignore(attempt.write(bytes)) : Effect.void
    const begun = (next: Connection): Effect.Effect<void> =>
      lock.withPermits(1)(
        Effect.suspend(() => ((attempt = next), Effect.forEach(early ?? [], send, { discard: true }))),
      )

    const fiber = yield* open(begun).pipe(
      Effect.onInterrupt(() =>
        Deferred.failSync(result, () => new ClosedError({ message: "The stream is closed." })),
      ),
      Effect.onExit((exit) => {
        early = undefined
        if (exit._tag === "Success") opened = exit.value
        return Deferred.done(result, exit)
      }),
      Effect.ignore,
      Effect.interruptible,
      Effect.forkScoped,
    )
    const once = <A>(use: (open: Connection) => Effect.Effect<A, TorError>): Effect.Effect<A, TorError> =>
      Effect.suspend(() => (opened ? use(opened) : Effect.flatMap(Deferred.await(result), use)))

    const writeEarly = (bytes: Uint8Array): Effect.Effect<boolean> =>
      lock.withPermits(1)(
        Effect.suspend(() => {
          if (!early || (size += bytes.length) > MAX_EARLY) return Effect.succeed(false)
          early.push(bytes)
          return Effect.as(send(bytes), true)
        }),
      )

    const optimistic: Connection = {
      read: once((stream) => stream.read),
      write: (bytes) =>
        Effect.suspend(() =>
          opened
            ? opened.write(bytes)
            : Effect.flatMap(writeEarly(bytes), (sent) =>
                sent ? Effect.void : once((stream) => stream.write(bytes)),
              ),
        ),
      end: once((stream) => stream.end),
      abort: Effect.zipRight(
        Fiber.interrupt(fiber),
        Effect.suspend(() => attempt?.abort ?? Effect.void),
      ),
    }
    return withCircuit(optimistic, () => circuitOf(opened))
  })
