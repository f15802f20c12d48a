/** The streams of a tunnel. They take turns at its route: one leg, or a conflux set of several. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "../../protocol/stream/Stream.ts"
import * as StreamFlow from "../../protocol/stream/StreamFlow.ts"
import * as StreamTable from "../../protocol/tunnel/StreamTable.ts"
import type { EndReason } from "../../spec/Reason.ts"
import type { MessageOf, ResolvedAnswer, StreamMessage } from "../../spec/RelayMessage.ts"
import { CircuitError, type TorError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import type { World } from "../services/World.ts"
import type { Route, Terms } from "./Leg.ts"
import { type Owner, TorStream } from "./TorStream.ts"

/** A stream that the peer asks for. Answer it once, by one of the three ways. */
export interface Incoming {
  readonly request: Stream.Request
  readonly accept: (to?: MessageOf<"Connected">["to"]) => Effect.Effect<Connection, never, Scope.Scope>
  readonly refuse: (reason: EndReason, refused?: MessageOf<"End">["refused"]) => void
  /** For RESOLVE. */
  readonly answer: (answers: ReadonlyArray<ResolvedAnswer>) => void
  /** Waits until either side has ended the stream, or the circuit is gone. */
  readonly ended: Effect.Effect<void>
}

export interface Options extends Terms {
  /** Makes this the accepting end: an exit, a directory or an onion service. */
  readonly onRequest?: ((incoming: Incoming) => void) | undefined
}

/** A stream that we asked for. */
export interface Outgoing {
  /** It takes writes at once, as optimistic data. */
  readonly connection: Connection
  readonly connected: Effect.Effect<void, TorError>
}

type WithoutId<M> = M extends unknown ? Omit<M, "streamId"> : never

export interface Streams {
  /** Sends BEGIN or BEGIN_DIR. The caller sets the deadline. */
  readonly open: (
    request: WithoutId<MessageOf<"Begin" | "BeginDir">>,
  ) => Effect.Effect<Outgoing, TorError, Scope.Scope>
  readonly resolve: (name: string) => Effect.Effect<ReadonlyArray<ResolvedAnswer>, TorError>
  /** Streams that are not closed or half-closed. */
  readonly count: () => number
  /** Whether the other end may still say something of a stream or, without an id, of any. */
  readonly expects: (streamId?: number) => boolean
  /** A message from the other end, in its turn. */
  readonly receive: (message: StreamMessage) => void
  /** The route may have room again. */
  readonly resume: () => void
  /** The route has ended. */
  readonly close: (error: TorError) => void
}

// The reason is not MISC, which an opener may take for a clean end. An opener's own END says MISC regardless.
const closing = (stream: TorStream): Effect.Effect<void> =>
  Effect.sync(() => (stream.close({ reason: "CONNRESET" }), stream.discard()))

const incoming = (stream: TorStream, request: Stream.Request): Incoming => {
  let isAccepted = false
  const accept = (to: MessageOf<"Connected">["to"]): Connection => {
    isAccepted = true
    stream.step({ _tag: "Accept", to })
    return stream.connection
  }
  return {
    request,
    accept: (to) =>
      Effect.acquireRelease(
        Effect.sync(() => accept(to)),
        () => closing(stream),
      ),
    refuse: (reason, refused) => (stream.close({ reason, refused }), stream.discard()),
    answer: (answers) => stream.step({ _tag: "Answer", answers }),
    // Optimistic data that was never accepted has no reader to wait for.
    ended: Effect.map(stream.ended, () => (isAccepted ? undefined : stream.discard())),
  }
}

const full = (): CircuitError =>
  new CircuitError({
    reason: "limit",
    message: `A circuit carries at most ${StreamTable.MAX_STREAMS} streams.`,
  })

export const make = (world: World, route: Route, options: Options): Streams => {
  const { destination, onRequest, params, sendmeIncrement } = options
  const role = !onRequest ? "client" : destination === "exit" ? "exit" : "service"
  const streamFlow =
    sendmeIncrement === undefined
      ? StreamFlow.fixed()
      : StreamFlow.withBursts(
          StreamFlow.congestionControlled(params, role === "exit" ? "exit" : "client"),
          route.maxHeld,
        )
  /** The open streams. */
  const streams = new Map<number, TorStream>()
  /** Those with a cell to send, in the order of their turns. */
  const waiting = new Set<TorStream>()
  let table = StreamTable.start(role, world.rng)
  let failure: TorError | undefined

  const traceState = (streamId: number, state: Stream.State["_tag"]): void =>
    world.trace?.({ _tag: "State", machine: "stream", id: `${route.circuitId}/${streamId}`, state })

  const stepTable = (event: StreamTable.Event): StreamTable.Action | undefined => {
    const [next, actions] = StreamTable.step(table, event)
    table = next
    return actions[0]
  }

  /** Sends what the windows allow, one cell from each stream in turn. */
  const pump = (): void => {
    if (waiting.size === 0) return
    const now = world.monotonic()
    // A Set's iterator also visits what is added while it runs.
    for (const stream of waiting) {
      if (!route.hasRoom()) return
      do {
        if (!stream.wantsToSend) break
        const data = stream.outbox.take(route.capacity())
        if (!route.sendData({ _tag: "Data", streamId: stream.streamId, data }, now)) return
        stream.sent(data.length)
      } while (waiting.size === 1 && route.hasRoom())
      waiting.delete(stream)
      if (stream.wantsToSend) waiting.add(stream)
    }
  }

  const owner: Owner = {
    memory: world.memory,
    monotonic: world.monotonic,
    send: route.send,
    violation: route.violation,
    ready: (stream) => {
      if (stream.wantsToSend) waiting.add(stream)
      pump()
    },
    moved: ({ state, streamId }) => {
      traceState(streamId, state._tag)
      if (state._tag !== "HalfClosed" && state._tag !== "Closed") return
      streams.delete(streamId)
      stepTable({ _tag: "Ended", streamId, stream: state, now: world.monotonic() })
    },
  }

  const start = (as: "opener" | "acceptor", request: Stream.Request): TorStream => {
    const stream = new TorStream(request.streamId, owner)
    streams.set(request.streamId, stream)
    stream.apply(Stream.start(as, request, streamFlow))
    return stream
  }

  const request = (message: WithoutId<Stream.Request>): Effect.Effect<TorStream, TorError, Scope.Scope> => {
    const begin = Effect.suspend(() => {
      if (failure) return Effect.fail(failure)
      const action = stepTable({ _tag: "Open" })
      if (action?._tag !== "Assign") return full()
      return Effect.succeed(start("opener", { ...message, streamId: action.streamId }))
    })
    return Effect.acquireRelease(begin, closing)
  }

  const onStreamMessage = (message: StreamMessage): void => {
    const stream = streams.get(message.streamId)
    if (stream && !StreamTable.isRequest(message)) {
      stream.step({ _tag: "Message", message })
      if (message._tag !== "Data") owner.ready(stream)
      return
    }
    const action = stepTable({ _tag: "Message", message })
    switch (action?._tag) {
      case "Accept":
        return onRequest!(incoming(start("acceptor", action.request), action.request))
      case "Refuse":
        return start("acceptor", action.request).close({ reason: "RESOURCELIMIT" })
      case "Closed":
        return traceState(action.streamId, "Closed")
      case "Violation":
        return route.violation(action.problem)
    }
  }

  return {
    open: (message) =>
      Effect.map(request(message), ({ connected, connection }) => ({ connection, connected })),
    resolve: (name) =>
      Effect.scoped(Effect.flatMap(request({ _tag: "Resolve", name }), (stream) => stream.resolved)),
    count: () => streams.size,
    expects: (streamId) =>
      (streamId === undefined ? streams.size > 0 : streams.has(streamId)) ||
      StreamTable.expects(table, streamId),
    receive: (message) => void (failure || onStreamMessage(message)),
    resume: pump,
    close: (error) => {
      failure ??= error
      for (const stream of streams.values()) stream.fail(error)
      table = StreamTable.cleared(table)
      streams.clear()
      waiting.clear()
    },
  }
}
