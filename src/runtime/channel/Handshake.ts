/** Runs the link machine on a TLS socket until the link is open. */
import * as Effect from "effect/Effect"
import * as Link from "../../protocol/link/Link.ts"
import type { Established, RelaySide, Setup } from "../../protocol/link/LinkHandshake.ts"
import { LinkError } from "../errors.ts"
import type { TlsSocket } from "../services/Network.ts"
import type { World } from "../services/World.ts"

/** Who we are on a link. */
export type Role = (
  | Pick<Extract<Setup, { readonly role: "initiator" }>, "role" | "expected" | "relay">
  | { readonly role: "responder"; readonly relay: RelaySide }
) & { readonly versions?: Setup["versions"] }

export interface Opened {
  readonly state: Link.State
  readonly link: Established
  /** The longest wait for an answer, in ms. */
  readonly roundTrip: number
  /** What the machine did with the bytes that came behind the handshake. */
  readonly later: ReadonlyArray<Link.Action>
}

/** The error of a link whose socket has ended. */
export const lost = (cause?: unknown): LinkError =>
  new LinkError({ reason: "lost", message: "The link to a relay was lost.", cause })

export const run = (world: World, socket: TlsSocket, role: Role): Effect.Effect<Opened, LinkError> =>
  Effect.gen(function* () {
    const peerAddress = socket.remote?.address
    let [state, actions] = Link.start({
      ...role,
      suite: world.suite,
      tls: socket,
      peerAddress,
      random: world.rng(32),
    })
    for (let roundTrip = 0; ;) {
      for (const [index, action] of actions.entries()) {
        if (action._tag === "Transmit") yield* socket.write(action.bytes)
        if (action._tag === "Opened")
          return { state, roundTrip, link: action.link, later: actions.slice(index + 1) }
        if (action._tag === "Close") {
          const { clockOffset, message } = action.problem
          return yield* new LinkError({
            reason: "handshake",
            message: `The link handshake failed: ${message}.`,
            clockOffset,
          })
        }
      }
      const asked = world.monotonic()
      const bytes = yield* socket.read
      roundTrip = Math.max(roundTrip, world.monotonic() - asked)
      if (!bytes) return yield* lost()
      ;[state, actions] = Link.step(state, { bytes, now: world.now() })
    }
  }).pipe(Effect.catchTag("SocketError", lost))
