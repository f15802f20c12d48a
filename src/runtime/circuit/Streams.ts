/** The streams between the two ends of one hop, under its flow control. A client, an exit and an onion service each run one. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Rng from "../../protocol/Rng.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import * as Stream from "../../protocol/stream/Stream.ts"
import * as StreamFlow from "../../protocol/stream/StreamFlow.ts"
import type { Destination } from "../../protocol/stream/Vegas.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { EndReason } from "../../spec/Reason.ts"
import type { MessageOf, RelayMessage, ResolvedAnswer, StreamMessage } from "../../spec/RelayMessage.ts"
import type { Connection } from "../Connection.ts"
import { CircuitError, type TorError } from "../errors.ts"
import type { World } from "../World.ts"
import { type Owner, TorStream } from "./TorStream.ts"

/** Open streams on one hop. Half-closed ones hold an id too, and there are 65,535. */
export const MAX_STREAMS: number = 8192
const MAX_HALF_CLOSED = 32_768

/** Closed streams that are remembered because a SENDME may still come for them. */
const MAX_OWED = 8192

/** How long after our END the peer's cells may still be on their way. */
const HALF_CLOSED_LIFETIME = 600_000

/** What the streams need from their circuit. */
export interface Carrier {
  readonly circuitId: number
  readonly maxData: number
  /** Gives the tag that a SENDME for this cell must carry, or `undefined` if the circuit has ended. */
  readonly send: (message: RelayMessage) => Uint8Array | undefined
  /** Ends the circuit, which must then call `close`. */
  readonly violation: (problem: string) => void
  /** The circuit's cells that wait for the link. */
  readonly backlog: () => number
  /** Whether the link has all the cells of this circuit that it needs for now. It then calls `resume`. */
  readonly isBlocked?: (() => boolean) | undefined
}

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

export interface Options {
  readonly params: Params
  readonly destination: Destination
  /** Set if the hop negotiated congestion control. */
  readonly sendmeIncrement: number | undefined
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
  /** For the circuit: a message from the other end, with its cell's tag. */
  readonly receive: (message: StreamMessage | MessageOf<"CircuitSendme">, tag: Uint8Array) => void
  /** For the circuit: the link takes cells again. */
  readonly resume: () => void
  /** For the circuit: it has ended. */
  readonly close: (error: TorError) => void
}

/** Whether `Streams.receive` is where a message belongs. */
export const isForStreams = (message: RelayMessage): message is Parameters<Streams["receive"]>[0] =>
  "streamId" in message || message._tag === "CircuitSendme"

export const make = (world: World, carrier: Carrier, options: Options): Streams => {
  const { destination, onRequest, params, sendmeIncrement } = options
  const { rng, trace } = world
  const isExit = onRequest !== undefined && destination === "exit"
  const streamFlow =
    sendmeIncrement === undefined
      ? StreamFlow.fixed()
      : StreamFlow.congestionControlled(params, isExit ? "exit" : "client")
  const streams = new Map<number, TorStream>()
  /** Stream ids, oldest first, with when to forget each. */
  const halfClosed = new Map<number, number>()
  /** Closed streams for which a SENDME may still come, oldest first. */
  const owed = new Map<number, Stream.State>()
  /** Streams with a cell to send, in the order of their turns. */
  const waiting = new Set<TorStream>()
  let flow =
    sendmeIncrement === undefined
      ? Flow.fixed(params)
      : Flow.congestionControlled(params, destination, sendmeIncrement)
  let lastId = onRequest ? 0 : Rng.below(rng, 65535)
  let failure: TorError | undefined

  const stepFlow = (event: Flow.Event): void => {
    const [next, actions] = Flow.step(flow, event)
    flow = next
    for (const action of actions) {
      if (action._tag === "Send") carrier.send(action.message)
      else carrier.violation(action.problem)
    }
  }

  const hasRoom = (): boolean => Flow.canSend(flow) && !carrier.isBlocked?.()

  /** Sends what the windows allow, one cell from each stream in turn. */
  const pump = (): void => {
    if (waiting.size === 0) return
    const now = world.monotonic()
    // A Set's iterator also visits what is added while it runs.
    for (const stream of waiting) {
      if (!hasRoom()) return
      do {
        if (!stream.wantsToSend) break
        const data = stream.outbox.take(Flow.capacity(flow, carrier.maxData))
        const tag = carrier.send({ _tag: "Data", streamId: stream.streamId, data })
        if (!tag) return
        stepFlow({ _tag: "DataSent", tag, room: carrier.maxData - data.length, now, rng })
        stream.sent(data.length)
      } while (waiting.size === 1 && hasRoom())
      waiting.delete(stream)
      if (stream.wantsToSend) waiting.add(stream)
    }
  }

  const forget = (streamId: number): void => {
    for (const collection of [streams, halfClosed, owed]) collection.delete(streamId)
  }

  const retire = (streamId: number, last: Stream.State): void => {
    forget(streamId)
    const state = Stream.closed(last)
    if (state.sendmesOwed > 0) owed.set(streamId, state)
    if (owed.size > MAX_OWED) forget(owed.keys().next().value!)
  }

  const owner: Owner = {
    unread: world.unread,
    send: carrier.send,
    violation: carrier.violation,
    ready: (stream) => {
      if (stream.wantsToSend) waiting.add(stream)
      pump()
    },
    moved: ({ state, streamId }) => {
      trace?.({ _tag: "State", machine: "stream", id: `${carrier.circuitId}/${streamId}`, state: state._tag })
      if (state._tag === "Closed") retire(streamId, state)
      if (state._tag !== "HalfClosed") return
      const now = world.monotonic()
      // Only the machine is needed from here on, not the buffers.
      const remnant = new TorStream(streamId, owner)
      remnant.state = state
      streams.set(streamId, remnant)
      halfClosed.set(streamId, now + HALF_CLOSED_LIFETIME)
      for (const [oldest, until] of halfClosed) {
        if (until > now && halfClosed.size <= MAX_HALF_CLOSED) break
        retire(oldest, streams.get(oldest)!.state)
      }
    },
  }

  const count = (): number => streams.size - halfClosed.size

  const start = (role: "opener" | "acceptor", request: Stream.Request): TorStream => {
    const stream = new TorStream(request.streamId, owner)
    forget(request.streamId)
    streams.set(request.streamId, stream)
    stream.apply(Stream.start(role, request, streamFlow))
    return stream
  }

  // Not MISC, which an opener may take for a clean end. An opener's own END gives no reason.
  const closing = (stream: TorStream): Effect.Effect<void> =>
    Effect.sync(() => (stream.close({ reason: "CONNRESET" }), stream.discard()))

  const request = (message: WithoutId<Stream.Request>): Effect.Effect<TorStream, TorError, Scope.Scope> => {
    const begin = Effect.suspend(() => {
      if (failure) return Effect.fail(failure)
      if (count() >= MAX_STREAMS)
        return new CircuitError({
          reason: "limit",
          message: `A circuit carries at most ${MAX_STREAMS} streams.`,
        })
      do lastId = (lastId % 65535) + 1
      while (streams.has(lastId))
      return Effect.succeed(start("opener", { ...message, streamId: lastId }))
    })
    return Effect.acquireRelease(begin, closing)
  }

  const incoming = (stream: TorStream, asked: Stream.Request): Incoming => {
    let accepted = false
    const accept = (to: MessageOf<"Connected">["to"]): Connection => {
      accepted = true
      stream.step({ _tag: "Accept", to })
      return stream.connection
    }
    return {
      request: asked,
      accept: (to) =>
        Effect.acquireRelease(
          Effect.sync(() => accept(to)),
          () => closing(stream),
        ),
      refuse: (reason, refused) => (stream.close({ reason, refused }), stream.discard()),
      answer: (answers) => stream.step({ _tag: "Answer", answers }),
      // Optimistic data that was never accepted has no reader to wait for.
      ended: Effect.map(stream.ended, () => (accepted ? undefined : stream.discard())),
    }
  }

  const onClosedStream = (message: StreamMessage): void => {
    // An exit drops what it cannot place (tor-spec §6.2). Where anonymity is at stake, nothing is dropped unexplained.
    if (isExit) return
    const [state, [action]] = Stream.step(owed.get(message.streamId) ?? Stream.CLOSED, {
      _tag: "Message",
      message,
    })
    retire(message.streamId, state)
    if (action) carrier.violation(`${message._tag} came for an unknown stream`)
  }

  const onStreamMessage = (message: StreamMessage): void => {
    const stream = streams.get(message.streamId)
    if (
      onRequest &&
      (message._tag === "Begin" || message._tag === "BeginDir" || message._tag === "Resolve")
    ) {
      if (stream && !halfClosed.has(message.streamId)) return carrier.violation("a stream id is in use")
      const started = start("acceptor", message)
      return count() > MAX_STREAMS
        ? started.close({ reason: "RESOURCELIMIT" })
        : onRequest(incoming(started, message))
    }
    if (!stream) return onClosedStream(message)
    stream.step({ _tag: "Message", message })
    if (message._tag !== "Data") owner.ready(stream)
  }

  return {
    open: (message) =>
      Effect.map(request(message), ({ connected, connection }) => ({ connection, connected })),
    resolve: (name) =>
      Effect.scoped(Effect.flatMap(request({ _tag: "Resolve", name }), (stream) => stream.resolved)),
    count,
    receive: (message, tag) => {
      if (message._tag === "CircuitSendme") {
        stepFlow({
          _tag: "Sendme",
          proof: message.proof,
          now: world.monotonic(),
          blocked: carrier.backlog() > params.cellq_high,
        })
        return pump()
      }
      if (message._tag === "Data") stepFlow({ _tag: "DataReceived", tag })
      if (!failure) onStreamMessage(message)
    },
    resume: pump,
    close: (error) => {
      failure ??= error
      for (const stream of streams.values()) stream.fail(error)
      for (const collection of [streams, halfClosed, owed, waiting]) collection.clear()
    },
  }
}
