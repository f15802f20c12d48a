/** Runs a link's `Liveness` machine on what its reader and its socket show. */
import * as Effect from "effect/Effect"
import * as Liveness from "../../protocol/link/Liveness.ts"
import { LinkError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { Socket } from "../services/Network.ts"
import type { World } from "../services/World.ts"

/** A link's counters. Times are from the World's `now`. */
export interface Activity {
  circuits: number
  /** When the last circuit was released. */
  idleSince: number
  lastReceived: number
  lastSent: number
  bytesReceived: number
  bytesSent: number
}

export interface Watchdog {
  /** Whether the link has stopped answering. Its circuits live on, but should get no new streams. */
  readonly isSilent: () => boolean
  /** Whether nothing has come for so many ms, although the peer has yet to acknowledge something. */
  readonly isPausedFor: (duration: number) => Effect.Effect<boolean>
  readonly takesCircuits: () => boolean
  /** Whether a CREATE has ever been answered. */
  readonly hasAnswered: () => boolean
  readonly answered: () => void
  /** A CREATE got no answer, and `isSilent` if nothing else came either. */
  readonly unanswered: (isSilent: boolean) => void
  /** For the reader: bytes have come. */
  readonly heard: () => void
  /** Watches until the link should close, and gives why. `onResumed` runs at the end of each pause. */
  readonly run: (onResumed: Effect.Effect<void>) => Effect.Effect<LinkError>
}

export const make = (world: World, socket: Socket, activity: Readonly<Activity>): Watchdog => {
  const unacknowledged = Effect.suspend(() => socket.unacknowledged?.(0) ?? Effect.succeed(0))
  const heard = Signal.make()
  let state = Liveness.start
  const isSilent = (): boolean => Liveness.isSilent(state, activity.bytesReceived)
  const seen = () => ({ now: world.monotonic(), received: activity.bytesReceived })
  const resumed = heard.until(() =>
    state.silentSince !== undefined && !isSilent() ? Effect.void : undefined,
  )

  const check = Effect.gen(function* () {
    yield* Effect.timeoutOption(resumed, Liveness.CHECK_INTERVAL)
    // Asking the system for unacknowledged bytes is costly. It is of no use if bytes have come, or if none
    // are outstanding.
    const isInDoubt = activity.bytesReceived === state.received && activity.bytesSent > state.acknowledged
    const sent = isInDoubt ? activity.bytesSent : state.acknowledged
    const waiting = isInDoubt ? yield* unacknowledged : 0
    const { circuits } = activity
    const [next, actions] = Liveness.step(state, {
      _tag: "Check",
      ...seen(),
      sent,
      unacknowledged: waiting,
      circuits,
    })
    state = next
    return actions
  })

  return {
    isSilent,
    isPausedFor: (duration) =>
      Effect.suspend(() =>
        world.now() - activity.lastReceived < duration
          ? Effect.succeed(false)
          : Effect.map(unacknowledged, (bytes) => bytes > 0 || isSilent()),
      ),
    takesCircuits: () => !state.isBadForNewCircuits && !isSilent(),
    hasAnswered: () => state.hasAnswered,
    answered: () => void ([state] = Liveness.step(state, { _tag: "Answered", ...seen() })),
    unanswered: (silent) =>
      void ([state] = Liveness.step(state, { _tag: "Unanswered", ...seen(), isSilent: silent })),
    heard: () => state.silentSince !== undefined && heard.notify(),
    run: (onResumed) =>
      Effect.gen(function* () {
        for (;;) {
          for (const action of yield* check) {
            if (action === "Resumed") yield* onResumed
            else if (action === "Unused")
              return new LinkError({ reason: "lost", message: "An idle link was closed." })
            else return new LinkError({ reason: "timeout", message: "The link to a relay went silent." })
          }
        }
      }),
  }
}
