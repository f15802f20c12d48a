/** The sockets that are this package's own, which `blockDirectConnections` lets through. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Endpoint } from "../../../spec/Address.ts"
import type { SocketAddress } from "../../services/Network.ts"

let dial: SocketAddress | undefined
const listeners = new Set<Endpoint>()

/** Runs `connect`, which may reach `to` until it returns. No callback or promise inherits that. */
export const dialling = <A>(to: SocketAddress, connect: () => A): A => {
  dial = to
  try {
    return connect()
  } finally {
    dial = undefined
  }
}

/** The program may connect to this listener of ours, such as a proxy, until the Scope closes. */
export const listening = (at: Endpoint): Effect.Effect<void, never, Scope.Scope> =>
  Effect.asVoid(
    Effect.acquireRelease(
      Effect.sync(() => listeners.add(at)),
      () => Effect.sync(() => listeners.delete(at)),
    ),
  )

/** Where this package is connecting at this instant, and where it listens. */
export const current = (): { dial: SocketAddress | undefined; listeners: ReadonlySet<Endpoint> } => ({
  dial,
  listeners,
})
