/** A service's side of each rendezvous, and the streams that come over it (rend-spec §4.2). */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Admitted } from "../../../protocol/onion/Introduce2.ts"
import type { Room } from "../../../protocol/onion/pow/IntroQueue.ts"
import * as Rendezvous from "../../../protocol/onion/Rendezvous.ts"
import * as TokenBucket from "../../../protocol/onion/TokenBucket.ts"
import * as Params from "../../../spec/document/Params.ts"
import type { ClientCircuit } from "../../circuit/ClientCircuit.ts"
import type { Incoming } from "../../circuit/Tunnel.ts"
import { type Built, inTurn } from "../../client/Builder.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import { TimeoutError, type TorError } from "../../errors.ts"
import { type Connection, splice } from "../../io/Connection.ts"
import type { OnionHandler, OnionVisit } from "../../io/Visit.ts"
import type { SocketAddress } from "../../services/Network.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Host } from "./Host.ts"

/**
 * Rendezvous circuits built at once, up to the hop before the point: half of what the client builds,
 * so that a flood leaves room for uploads.
 */
const MAX_BUILDING = 16
const MAX_WAITING = 512

/** Circuits that lack only the rendezvous point. It may never answer, so beyond this the oldest is given up. */
const MAX_EXTENDING = 512

/** At this many circuits to clients, one is closed for each that comes. */
const MAX_CIRCUITS = 4096

/** How long a circuit may be without a stream before it is the first to go. A new one has none yet. */
const GRACE = 30_000

const DIAL_TIMEOUT = 20_000

export interface RendezvousCircuits {
  /** Starts a rendezvous for an introduction, with the SENDME increment that the descriptor offers. */
  readonly launch: (admitted: Admitted, offeredIncrement: number | undefined) => void
  /** How many more could be started without having to wait for a turn. */
  readonly room: () => Room
  /** Clients that have a circuit. */
  readonly count: () => number
}

export const make = ({ core, direct, network, run, settings }: Host): RendezvousCircuits => {
  const { monotonic, now, rng } = core.world
  const building = Effect.unsafeMakeSemaphore(MAX_BUILDING)
  /**
   * The circuits to clients, with when each last had a new stream or data. The one that has been quiet
   * longest comes first.
   */
  const circuits = new Map<Built, number>()
  /** Targets that could not be dialled last time. Clients must not be able to fill the log. */
  const down = new Set<SocketAddress>()
  /** The oldest first. */
  const extending = new Set<ClientCircuit>()
  /** Introductions whose circuit is not built yet, including those that are `extending` or `dialling`. */
  let pending = 0
  let dialling = 0
  /** Those of them that hold a turn or wait for one. */
  const inLine = (): number => pending - extending.size - dialling

  const touch = (circuit: Built): void => {
    if (circuits.delete(circuit)) circuits.set(circuit, monotonic())
  }

  const watched = (circuit: Built, incoming: Incoming): Incoming => {
    const touched = Effect.sync(() => touch(circuit))
    const watch = (connection: Connection): Connection => ({
      ...connection,
      read: Effect.zipLeft(connection.read, touched),
      write: (bytes) => Effect.zipLeft(connection.write(bytes), touched),
    })
    return { ...incoming, accept: (to) => Effect.map(incoming.accept(to), watch) }
  }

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

  const handle = (incoming: Incoming, handler: OnionHandler, visit: OnionVisit) =>
    Effect.flatMap(incoming.accept(), (connection) =>
      Effect.suspend(() => handler(connection, visit)).pipe(
        Effect.zipRight(connection.end),
        Effect.tapDefect((cause) => Effect.logError("An onion service's handler failed.", cause)),
        Effect.catchAllCause(() => connection.abort),
      ),
    )

  const streamsOn = (circuit: Built): ((incoming: Incoming) => void) => {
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
      touch(circuit)
      const stream = watched(circuit, incoming)
      const served =
        typeof target === "function"
          ? handle(stream, target, { port, circuit: circuit.id })
          : forward(stream, target)
      run(Effect.scoped(served)).addObserver(() => serving--)
    }
  }

  /**
   * One circuit is always closed, or a client with an idle stream on every circuit could shut out all others.
   */
  const makeRoom = (): void => {
    if (circuits.size < MAX_CIRCUITS) return
    const [held, before] = [[...circuits], monotonic() - GRACE]
    const [leaving] = held.find(([circuit, at]) => at <= before && circuit.tunnel().count() === 0) ?? held[0]!
    circuits.delete(leaving)
    leaving.close()
  }

  const reach = ({ target }: Admitted, isWanted: () => boolean) =>
    inTurn(building, (leave): Effect.Effect<Built, TorError, Scope.Scope> => {
      if (!isWanted()) return new TimeoutError({ message: "The introduction waited too long for its turn." })
      // A single onion service dials the point itself. That has limits of its own, so it needs no turn.
      const dialled = direct?.build(target)
      if (dialled) {
        dialling++
        return Effect.ensuring(
          Effect.zipRight(leave, dialled),
          Effect.sync(() => dialling--),
        )
      }
      let own: ClientCircuit | undefined
      const onLastHop = (circuit: ClientCircuit): Effect.Effect<void> => {
        const [oldest] = extending.add((own = circuit))
        if (extending.size > MAX_EXTENDING && extending.delete(oldest!)) oldest!.close()
        return leave
      }
      return Effect.ensuring(
        keptOnSuccess(core.builder.onion("serviceRendezvous", target, onLastHop)),
        Effect.sync(() => own && extending.delete(own)),
      )
    })

  const rendezvous = (admitted: Admitted, sendmeIncrement: number | undefined) =>
    Effect.gen(function* () {
      const params = core.directory.current()?.netDir.params ?? Params.defaults
      const introducedAt = monotonic()
      let failures = 0
      const isWanted = (): boolean => Rendezvous.mayBuild(params, failures, monotonic() - introducedAt)
      const circuit = yield* reach(admitted, isWanted).pipe(
        Effect.tapError(() => Effect.sync(() => failures++)),
        Effect.retry({ while: ({ retryable }) => retryable && isWanted() }),
        Requests.within("The rendezvous point", Rendezvous.LIFETIME),
        Effect.ensuring(Effect.sync(() => pending--)),
      )
      const { body, keyMaterial } = yield* admitted.answer(rng)
      yield* circuit.send({ _tag: "Rendezvous1", body })
      circuit.join({
        keyMaterial,
        sendmeIncrement,
        isSingleOnion: direct !== undefined,
        onRequest: streamsOn(circuit),
      })
      makeRoom()
      circuits.set(circuit, monotonic())
      yield* Effect.ensuring(
        circuit.closed,
        Effect.sync(() => circuits.delete(circuit)),
      )
    }).pipe(
      Effect.scoped,
      Effect.catchAll(({ message }) => Effect.logDebug(`A rendezvous failed. ${message}`)),
    )

  return {
    launch: (admitted, offeredIncrement) => {
      if (inLine() >= MAX_WAITING) return
      pending++
      run(rendezvous(admitted, admitted.congestionControl ? offeredIncrement : undefined))
    },
    room: () => ({ free: MAX_BUILDING - inLine(), total: MAX_BUILDING }),
    count: () => circuits.size,
  }
}
