/** Moves the bytes of one plain HTTP request and its response between a proxy's client and a stream. */
import * as Deferred from "effect/Deferred"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import type { Transition } from "../../protocol/Machine.ts"
import * as HttpExchange from "../../protocol/proxy/HttpExchange.ts"
import type { Forwarded } from "../../protocol/proxy/HttpRequest.ts"
import { ClosedError, type SocketError, TimeoutError, type TorError } from "../errors.ts"
import { type Connection, splice } from "../io/Connection.ts"
import type { Socket } from "../services/Network.ts"
import { statusOf } from "./Statuses.ts"

/** A close looks like a half-close, after which a client may still want its response. That may stall this long. */
const CLOSED_TIMEOUT = Duration.seconds(60)

/** Ends a socket as `read` does, once its client has what was written. What the client still sends is dropped. */
const finish = (socket: Socket, read: Connection["read"]): Effect.Effect<void, TorError> =>
  splice({ read, write: () => Effect.void, end: Effect.void, abort: Effect.void }, socket)

/** Closes a client's connection, without the reset that unread bytes would cause. */
export const close = (socket: Socket): Effect.Effect<void, TorError> =>
  finish(socket, Effect.succeed(undefined))

const cutShort = Effect.failSync(() => new ClosedError({ message: "The response was cut short." }))

/** Waits for a client's next bytes, or for its end, and gives what has come behind its request. */
type Behind = Effect.Effect<Uint8Array, SocketError>

/** The socket, with `behind` before its own bytes. */
const resumed = (socket: Socket, behind: Behind): Socket => {
  let isFirst = true
  const first = Effect.flatMap(behind, (bytes) => (bytes.length > 0 ? Effect.succeed(bytes) : socket.read))
  return { ...socket, read: Effect.suspend(() => (isFirst ? ((isFirst = false), first) : socket.read)) }
}

/** The two directions of an exchange, each for a fiber of its own, since either may be held up. */
interface Directions {
  /** It tells whether the client has closed. */
  readonly upload: Effect.Effect<boolean, SocketError>
  readonly download: Effect.Effect<void, SocketError>
  readonly state: () => HttpExchange.State
}

const directions = (
  socket: Socket,
  stream: Effect.Effect<Connection, TorError>,
  [initial, first]: Transition<HttpExchange.State, HttpExchange.Action>,
  onEnd: (ending: HttpExchange.Ending) => Effect.Effect<unknown>,
): Directions => {
  let state = initial
  const perform = (action: HttpExchange.Action): Effect.Effect<unknown, SocketError> => {
    switch (action._tag) {
      case "ToOrigin":
        // An origin that takes no more may have answered already. If not, reading fails too.
        return Effect.ignore(Effect.flatMap(stream, (origin) => origin.write(action.bytes)))
      case "ToClient":
        return socket.write(action.bytes)
      case "End":
        return onEnd(action.ending)
    }
  }
  const feed = (event: HttpExchange.Event): Effect.Effect<unknown, SocketError> => {
    const [next, actions] = HttpExchange.step(state, event)
    state = next
    return Effect.forEach(actions, perform)
  }
  const upload = Effect.gen(function* () {
    yield* Effect.forEach(first, perform)
    while (HttpExchange.wantsClient(state)) {
      const bytes = yield* socket.read
      yield* feed(bytes ? { _tag: "FromClient", bytes } : { _tag: "ClientEnded" })
      if (!bytes) return true
    }
    return false
  })
  const download = Effect.gen(function* () {
    while (state.response._tag !== "Done")
      yield* Effect.matchEffect(
        Effect.flatMap(stream, (origin) => origin.read),
        {
          onSuccess: (bytes) => feed(bytes ? { _tag: "FromOrigin", bytes } : { _tag: "OriginEnded" }),
          onFailure: (error) => feed({ _tag: "OriginFailed", status: statusOf(error, false) }),
        },
      )
  })
  return { upload, download, state: () => state }
}

/** Fails once the state has stood still for a whole `CLOSED_TIMEOUT`. */
const stalled = (state: Directions["state"]): Effect.Effect<never, TimeoutError> =>
  Effect.gen(function* () {
    for (let before; before !== state(); yield* Effect.sleep(CLOSED_TIMEOUT)) before = state()
    return yield* new TimeoutError({ message: "The client has closed its socket." })
  })

/** Forwards a request on the stream that `open` gives. The result is `undefined` if the client's connection is over. */
export const exchange = (
  socket: Socket,
  request: Forwarded,
  early: Uint8Array,
  open: Effect.Effect<Connection, TorError, Scope.Scope>,
): Effect.Effect<Behind | undefined, TorError, Scope.Scope> =>
  Effect.gen(function* () {
    const opened = yield* Deferred.make<Connection, TorError>()
    const ended = yield* Deferred.make<HttpExchange.Ending>()
    const stream = Deferred.await(opened)
    const { upload, download, state } = directions(
      socket,
      stream,
      HttpExchange.start(request, early),
      (ending) => Deferred.succeed(ended, ending),
    )
    // It outlives the stream, and finishes its last read: to interrupt that could drop bytes of the next request.
    const uploading = yield* Effect.forkScoped(Effect.interruptible(Effect.either(upload)))
    const uploaded = Effect.flatten(Fiber.join(uploading))
    const behind = Effect.map(uploaded, () => state().held)

    const ending = yield* Deferred.await(ended).pipe(
      Effect.raceFirst(Effect.flatMap(uploaded, (hasClosed) => (hasClosed ? stalled(state) : Effect.never))),
      Effect.raceFirst(
        Effect.zipRight(Effect.zipRight(Effect.intoDeferred(open, opened), download), Effect.never),
      ),
      Effect.tap((ending) =>
        ending === "tunnel"
          ? Effect.flatMap(stream, (origin) => splice(origin, resumed(socket, behind)))
          : Effect.void,
      ),
      Effect.scoped,
    )
    if (ending === "nextRequest") return behind
    yield* Fiber.interrupt(uploading)
    if (ending !== "tunnel") yield* ending === "close" ? close(socket) : finish(socket, cutShort)
    return undefined
  })
