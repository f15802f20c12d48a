/** Following a tor as it runs: a view of its state, and a hook that places its streams. */
import * as Effect from "effect/Effect"
import * as FiberSet from "effect/FiberSet"
import * as Mailbox from "effect/Mailbox"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import * as View from "../../protocol/control/View.ts"
import type { StreamStatus } from "../../spec/control/Statuses.ts"
import * as Circuits from "./Circuits.ts"
import * as Config from "./Config.ts"
import type { Call, ControlConnection } from "./ControlConnection.ts"
import * as Documents from "./Documents.ts"
import type { ControlError } from "./errors.ts"
import * as Events from "./Events.ts"

/** A tor's state, kept current. Both fail once the connection is lost, so a stale view is never given. */
export interface LiveView {
  readonly current: Effect.Effect<View.TorView, ControlError>
  /** The current view, then later ones. A slow reader skips to the latest. */
  readonly changes: Stream.Stream<View.TorView, ControlError>
}

export const watch = (connection: ControlConnection): Call<LiveView, Scope.Scope> =>
  Effect.gen(function* () {
    // Events from before the lists are replayed over them, which ends in the same state.
    const inbox = yield* Events.open(connection, View.NAMES)
    const { circuits, streams } = Circuits.make(connection)
    const relays = Effect.catchTag(Documents.make(connection).statusEntries(), "ReplyError", () =>
      Effect.succeed([]),
    )
    let view = View.make(yield* circuits(), yield* streams(), yield* relays)
    let failure: ControlError | undefined
    let ended = false
    let changed = Effect.unsafeMakeLatch()
    const announce = (): void => {
      changed.unsafeOpen()
      changed = Effect.unsafeMakeLatch()
    }
    yield* Mailbox.toStream(inbox).pipe(
      Stream.runForEachChunk((events) =>
        Effect.sync(() => {
          for (const event of events) view = View.step(view, event)
          announce()
        }),
      ),
      Effect.catchAll((error) => Effect.sync(() => (failure = error))),
      Effect.ensuring(Effect.sync(() => ((ended = true), announce()))),
      Effect.interruptible,
      Effect.forkScoped,
    )
    const current = Effect.suspend(() => (failure ? Effect.fail(failure) : Effect.succeed(view)))
    const after = (seen: View.TorView): Effect.Effect<View.TorView | undefined, ControlError> =>
      Effect.suspend(() => {
        if (failure || view !== seen) return current
        return ended ? Effect.succeed(undefined) : Effect.zipRight(changed.await, after(seen))
      })
    const changes = Stream.unfoldEffect(undefined as View.TorView | undefined, (seen) =>
      Effect.map(seen ? after(seen) : current, (next) =>
        Option.map(Option.fromNullable(next), (it) => [it, it] as const),
      ),
    )
    return { current, changes }
  })

/** A circuit's id, perhaps with the hop to leave at; `"tor"` to let tor choose; or `"close"`. */
export type Placement = { readonly circuitId: string; readonly hop?: number | undefined } | "tor" | "close"

/** Tor hands a stream back when an exit refuses it. After this many tries it is closed. */
const MAX_PLACEMENTS = 5
const LEAVE_UNATTACHED = "__LeaveStreamsUnattached"

/** Has `choose` place each new stream, until the Scope closes. A stream that it fails to place is closed. */
export const placeStreams = <R>(
  connection: ControlConnection,
  choose: (stream: StreamStatus) => Effect.Effect<Placement, unknown, R>,
): Call<void, R | Scope.Scope> =>
  Effect.gen(function* () {
    const { attachStream, closeStream } = Circuits.make(connection)
    const place = (stream: StreamStatus, tries: number): Effect.Effect<void, never, R> => {
      const close = Effect.ignore(closeStream(stream.id))
      return Effect.suspend(() =>
        tries > MAX_PLACEMENTS ? Effect.succeed("close" as const) : choose(stream),
      ).pipe(
        Effect.flatMap((to) =>
          to === "close"
            ? close
            : to === "tor"
              ? attachStream(stream.id)
              : attachStream(stream.id, to.circuitId, to),
        ),
        // Never a circuit that the hook did not choose.
        Effect.onError(() => close),
        Effect.catchAllCause((cause) =>
          Effect.logWarning(`Stream ${stream.id} could not be placed, and was closed.`, cause),
        ),
      )
    }

    const inbox = yield* Events.open(connection, ["STREAM"])
    const placing = yield* FiberSet.make()
    const known = new Map<string, { readonly stream: StreamStatus; readonly tries: number }>()
    yield* Mailbox.toStream(inbox).pipe(
      Stream.runForEach((event) => {
        const before = known.get(event.id)
        const stream = View.streamAfter(before?.stream, event)
        const waits = stream.status === "CONTROLLER_WAIT"
        const tries = (before?.tries ?? 0) + Number(waits)
        if (View.hasEnded(stream)) known.delete(stream.id)
        else known.set(stream.id, { stream, tries })
        return waits ? FiberSet.run(placing, place(stream, tries)) : Effect.void
      }),
      Effect.catchAll(({ message }) =>
        Effect.logWarning(`New streams are no longer placed, and will wait. ${message}`),
      ),
      Effect.interruptible,
      Effect.forkScoped,
    )
    yield* Effect.acquireRelease(
      Effect.tap(Config.get(connection, [LEAVE_UNATTACHED]), () =>
        Config.set(connection, [{ name: LEAVE_UNATTACHED, value: "1" }]),
      ),
      (before) => Effect.ignore(Config.set(connection, before)),
    )
  })
