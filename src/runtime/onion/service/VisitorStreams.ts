/** Serves the streams that visitors open to a service's ports (rend-spec §5). */
import * as Effect from "effect/Effect"
import * as TokenBucket from "../../../protocol/onion/TokenBucket.ts"
import type { Incoming } from "../../circuit/Tunnel.ts"
import type { Built } from "../../client/Built.ts"
import { type Connection, splice } from "../../io/Connection.ts"
import type { OnionHandler, OnionVisit } from "../../io/Visit.ts"
import type { SocketAddress } from "../../services/Network.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Host } from "./Host.ts"

const DIAL_TIMEOUT = 20_000

export interface VisitorStreams {
  /** Takes the requests of one circuit. `onUse` is called for each new stream, and whenever one moves data. */
  readonly on: (circuit: Built, onUse: () => void) => (incoming: Incoming) => void
}

const watched = (incoming: Incoming, onUse: () => void): Incoming => {
  const used = Effect.sync(onUse)
  const watch = (connection: Connection): Connection => ({
    ...connection,
    read: Effect.zipLeft(connection.read, used),
    write: (bytes) => Effect.zipLeft(connection.write(bytes), used),
  })
  return { ...incoming, accept: (to) => Effect.map(incoming.accept(to), watch) }
}

const handle = (incoming: Incoming, handler: OnionHandler, visit: OnionVisit) =>
  Effect.flatMap(incoming.accept(), (connection) =>
    Effect.suspend(() => handler(connection, visit)).pipe(
      Effect.zipRight(connection.end),
      Effect.tapDefect((cause) => Effect.logError("An onion service's handler failed.", cause)),
      Effect.catchAllCause(() => connection.abort),
    ),
  )

export const make = ({ core, network, run, settings }: Host): VisitorStreams => {
  const { now } = core.world
  /** Targets that could not be dialled last time. Clients must not be able to fill the log. */
  const down = new Set<SocketAddress>()

  const forward = (incoming: Incoming, target: SocketAddress) =>
    network.dial(target).pipe(
      Requests.within("The forwarded port", DIAL_TIMEOUT),
      Effect.matchEffect({
        onFailure: ({ message }) => {
          incoming.refuse("CONNECTREFUSED")
          if (down.has(target)) return Effect.void
          down.add(target)
          return Effect.logWarning(`An onion service could not forward a stream. ${message}`)
        },
        onSuccess: (socket) => {
          down.delete(target)
          return Effect.flatMap(incoming.accept(), (connection) => Effect.ignore(splice(connection, socket)))
        },
      }),
    )

  return {
    on: (circuit, onUse) => {
      let bucket = TokenBucket.full(settings.streamRate, now())
      // A stream counts until its handler is done, or a client could pile up handlers by ending its streams.
      let serving = 0
      return (incoming) => {
        const { request } = incoming
        if (request._tag !== "Begin")
          return circuit.close(`a client asked an onion service for ${request._tag}`)
        const [left, allowed] = TokenBucket.take(bucket, now())
        bucket = left
        if (!allowed || serving >= settings.maxStreams) return incoming.refuse("RESOURCELIMIT")
        const { port } = request.target
        const target = settings.ports.get(port)
        // C tor's answer, so that the port scan of a service does not tell what it runs on.
        if (!target) return incoming.refuse("DONE")
        serving++
        onUse()
        const stream = watched(incoming, onUse)
        const served =
          typeof target === "function"
            ? handle(stream, target, { port, circuit: circuit.id })
            : forward(stream, target)
        run(Effect.scoped(served)).addObserver(() => serving--)
      }
    },
  }
}
