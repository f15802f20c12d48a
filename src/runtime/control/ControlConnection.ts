/** Runs the control machine on a socket. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Machine from "../../protocol/control/ControlMachine.ts"
import * as Arguments from "../../spec/control/Arguments.ts"
import * as Codec from "../../spec/control/Codec.ts"
import { Command } from "../../spec/control/Command.ts"
import * as Event from "../../spec/control/Event.ts"
import type { Reply } from "../../spec/control/Reply.ts"
import { InputError, type SocketError, TimeoutError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import { ControlError, type ControllerError, refusalIn } from "./errors.ts"

/** Tor answers every command at once, but a busy relay can stall for seconds. */
const COMMAND_TIMEOUT_MS = 60_000

/** What a command gives. */
export type Call<A, R = never> = Effect.Effect<A, ControllerError, R>

/** Takes events as they are read, before any later answer is delivered. */
export interface Listener {
  readonly names: ReadonlyArray<string>
  readonly onEvent: (event: Event.Event) => void
  /** The connection ended, or an event with one of these names could not be read. */
  readonly onError: (error: ControlError) => void
}

export interface ControlConnection {
  /** Sends a command, and fails unless the reply's status is 2xx. */
  readonly send: (command: Command) => Call<Reply>
  /** Tor sends the events from the moment that this returns, until the Scope closes. */
  readonly listen: (listener: Listener) => Call<void, Scope.Scope>
  /** Waits for the connection to end, and says why it did. */
  readonly closed: Effect.Effect<ControlError>
}

/** Gives up after a time. It also works in a finalizer. `what` completes "Waited for ...". */
export const within =
  (ms: number, what: string | (() => string)) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | TimeoutError, R> =>
    Effect.timeoutFail(Effect.interruptible(effect), {
      duration: ms,
      onTimeout: () =>
        new TimeoutError({
          message: `Waited ${ms / 1000} s for ${typeof what === "string" ? what : what()}.`,
        }),
    })

const badInput = (cause: { readonly message: string }): InputError =>
  new InputError({ message: `${cause.message}.`, cause })

/** Runs code that calls `reject` on a caller's bad input. */
export const checked = <A>(what: string, run: () => A): Either.Either<A, InputError> =>
  Either.mapLeft(Codec.total(what, run)(), badInput)

const unreadable = ({ message }: { readonly message: string }): ControlError =>
  new ControlError({ reason: "protocol", message: `Could not read what tor sent (${message}).` })

/** Runs code that calls `reject` on a bad answer. */
export const understood = <A>(what: string, run: () => A): Either.Either<A, ControlError> =>
  Either.mapLeft(Codec.total(what, run)(), unreadable)

/** Bare words. Those that are `undefined` or `false` are left out. */
type Words = () => ReadonlyArray<string | undefined | false>

const commandOf = (keyword: string, words: Words): Either.Either<Command, InputError> =>
  checked(keyword, () => {
    const given = words().filter((word) => word !== undefined && word !== false)
    return { keyword, arguments: given.map(Arguments.bare).join(" "), data: undefined }
  })

/** Sends a command whose arguments are bare words. */
export const call = (connection: ControlConnection, keyword: string, words: Words = () => []): Call<Reply> =>
  Effect.suspend(() => Effect.flatMap(commandOf(keyword, words), connection.send))

type Ticket = Deferred.Deferred<Reply, ControlError>

/** Takes over a socket. Closing the Scope fails whatever still waits. */
export const make = (
  socket: Connection<SocketError>,
  commandTimeout: number = COMMAND_TIMEOUT_MS,
): Effect.Effect<ControlConnection, never, Scope.Scope> =>
  Effect.gen(function* () {
    let state = Machine.open<Ticket>()
    const listeners = new Set<Listener>()
    const ended = yield* Deferred.make<ControlError>()
    // The machine bounds it, by the number of commands that may wait.
    const outbox = yield* Queue.unbounded<Uint8Array>()

    const publish = (reply: Reply): void => {
      const name = Event.nameOf(reply)
      let event: Either.Either<Event.Event, ControlError> | undefined
      for (const { names, onEvent, onError } of listeners) {
        if (!names.includes(name)) continue
        event ??= Either.mapLeft(Event.fromReply(reply), unreadable)
        Either.match(event, { onLeft: onError, onRight: onEvent })
      }
    }
    const perform = (action: Machine.Action<Ticket>): void => {
      switch (action._tag) {
        case "Write":
          return void outbox.unsafeOffer(action.bytes)
        case "Answer":
          return Deferred.unsafeDone(action.ticket, Exit.succeed(action.reply))
        case "Fail":
          return Deferred.unsafeDone(action.ticket, Exit.fail(new ControlError(action.failure)))
        case "Event":
          return publish(action.reply)
        case "Close": {
          const error = new ControlError(action.failure)
          for (const listener of listeners) listener.onError(error)
          return Deferred.unsafeDone(ended, Exit.succeed(error))
        }
      }
    }
    const feed = (input: Machine.Input<Ticket>): Effect.Effect<void> =>
      Effect.sync(() => {
        const [next, actions] = Machine.step(state, input)
        state = next
        actions.forEach(perform)
      })
    const lose = (message: string): Effect.Effect<void> => feed({ _tag: "Lost", message })

    const reading = Effect.gen(function* () {
      for (let bytes; state._tag === "Open" && (bytes = yield* socket.read);)
        yield* feed({ _tag: "Received", bytes })
    }).pipe(
      Effect.ignore,
      Effect.zipRight(lose("Tor closed the control connection.")),
      Effect.zipRight(socket.abort),
    )
    // A write that fails says nothing new: tor's last answers may still be unread, and then reading ends.
    const writing = Effect.ignore(Effect.forever(Effect.flatMap(outbox, socket.write)))
    for (const loop of [reading, writing]) yield* Effect.forkScoped(Effect.interruptible(loop))
    yield* Effect.addFinalizer(() => lose("The controller has been closed."))

    const submit = (command: Command): Effect.Effect<Ticket, InputError> =>
      Effect.flatMap(Either.mapLeft(Command.encode(command), badInput), (bytes) =>
        Effect.tap(Deferred.make<Reply, ControlError>(), (ticket) => feed({ _tag: "Send", ticket, bytes })),
      )
    const send: ControlConnection["send"] = (command) =>
      Effect.gen(function* () {
        // The ticket keeps its place after a timeout, so that a late answer goes to no other command.
        const answer = Deferred.await(yield* submit(command))
        const reply = yield* within(commandTimeout, `tor to answer ${command.keyword}`)(answer)
        const refusal = refusalIn(command.keyword, reply)
        return refusal ? yield* refusal : reply
      })

    const setEvents = Effect.suspend(() =>
      commandOf("SETEVENTS", () => [...new Set([...listeners].flatMap(({ names }) => names))]),
    )
    // One at a time, so that a name which tor refuses fails only the listener that asked for it.
    const inTurn = Effect.unsafeMakeSemaphore(1).withPermits(1)
    const listen: ControlConnection["listen"] = (listener) => {
      const add = Effect.sync(() => listeners.add(listener))
      const remove = Effect.sync(() => listeners.delete(listener))
      // Nothing depends on the answer to this one, so closing never waits for a tor that is stuck.
      const release = Effect.ignore(Effect.whenEffect(Effect.flatMap(setEvents, submit), remove))
      const acquire = Effect.zipRight(add, Effect.flatMap(setEvents, send)).pipe(Effect.onError(() => remove))
      return Effect.zipLeft(
        Effect.addFinalizer(() => release),
        inTurn(acquire),
      )
    }

    return { send, listen, closed: Deferred.await(ended) }
  })
