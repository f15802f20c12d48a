/** A `Connection` as a Node stream, with enough of `net.Socket` for HTTP clients and servers. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Exit from "effect/Exit"
import type * as Fiber from "effect/Fiber"
import * as FiberId from "effect/FiberId"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import { Duplex, type DuplexOptions } from "node:stream"
import * as Bytes from "../../../spec/Bytes.ts"
import { ClosedError } from "../../errors.ts"
import { errorOf } from "../../io/Causes.ts"
import { circuitOf, withCircuit } from "../../io/CircuitOf.ts"
import type { Connection } from "../../io/Connection.ts"
import {
  holdEnd,
  READER_TIMEOUT_MS,
  refuseWrites,
  reportWrites,
  watchRoom,
  whenDrained,
  whenSocketDrained,
} from "./Draining.ts"
import { withCode } from "./ErrorCodes.ts"

const BUFFER_BYTES = 64 * 1024

/** How long a failed write waits for a program that has not begun to read. */
const NO_READER_MS = 10_000

/** The Scope that sockets end with, and the runtime that they run on. */
export interface Owner {
  readonly scope: Scope.Scope
  readonly runtime: Runtime.Runtime<never>
}

/** The caller's Scope and runtime. */
export const owner: Effect.Effect<Owner, never, Scope.Scope> = Effect.all({
  scope: Effect.scope,
  runtime: Effect.interruptible(Effect.runtime<never>()),
})

/** What a socket makes of each of our errors. By default it adds Node's `code`. */
export type ToError = (error: Error) => Error

type Callback = (error?: Error | null) => void
type Opening = Effect.Effect<Connection<Error>, Error, Scope.Scope>

const closedHere = (): ClosedError =>
  withCode(new ClosedError({ message: "The stream was closed on this side." }))

/**
 * Emits `connect` when its stream is open. Tor has no half-close, so `end()` ends reading too.
 * If the stream fails, in either direction, the error comes after all that there is to read.
 */
export class TorSocket extends Duplex {
  /** The limit that `setTimeout` set. */
  timeout: number | undefined

  readonly #runtime: Runtime.Runtime<never>
  readonly #parent: Scope.Scope
  readonly #toError: ToError
  readonly #connection = Deferred.unsafeMake<Connection<Error>>(FiberId.none)
  readonly #calls = new Set<Fiber.RuntimeFiber<unknown, Error>>()
  #opened: Connection<Error> | undefined
  #scope: Scope.CloseableScope | undefined
  #openOnWrite: ((first: Uint8Array) => Opening) | undefined
  #sending: Callback | undefined
  #timer: NodeJS.Timeout | undefined
  /** The socket that the program holds: this one, or TLS over it. */
  #outer: Duplex = this
  #whenOuterHasRoom = (then: () => void): void => then()
  #endedCleanly = false
  #writeError: Error | undefined
  /** Set once a write has failed. It ends the socket if the reader takes nothing. */
  #readerTimer: NodeJS.Timeout | undefined

  /** If `open` is a function, the stream is opened at the first write, which the function gets to see. */
  constructor(
    { scope, runtime }: Owner,
    open: Opening | ((first: Uint8Array) => Opening),
    { toError = withCode, ...options }: DuplexOptions & { readonly toError?: ToError | undefined } = {},
  ) {
    super({ allowHalfOpen: false, highWaterMark: BUFFER_BYTES, ...options })
    this.#runtime = runtime
    this.#parent = scope
    this.#toError = toError
    withCircuit(this, () => circuitOf(this.#opened))
    holdEnd(this)
    // TLS would destroy itself, and what it has yet to give its reader, if it heard of the failure.
    reportWrites(this, () => (this.#outer === this ? this.#writeError : undefined))
    if (Effect.isEffect(open)) this.#open(open)
    else this.#openOnWrite = open
  }

  /** Names the TLS socket that runs over this one. It gets the errors, and its reader is the one to wait for. */
  carry(secured: Duplex): void {
    this.#outer = withCircuit(secured, () => circuitOf(this))
    this.#whenOuterHasRoom = watchRoom(secured)
    reportWrites(secured, () => this.#writeError)
    holdEnd(secured, () => (this.#endedCleanly = true))
    // In place of Node's own listener, which emits the error but lets the TLS socket end without one.
    this.removeAllListeners("error").on("error", (error) => secured.on("error", () => {}).destroy(error))
    secured.once("close", () => this.destroy())
  }

  /** The callbacks run outside the fiber, so that what a listener throws stays the listener's. */
  #call<A>(effect: Effect.Effect<A, Error>, done: (value: A) => void, failed: (error: Error) => void): void {
    if (this.destroyed) return
    const fiber = Runtime.runFork(this.#runtime, effect)
    this.#calls.add(fiber)
    fiber.addObserver((exit) => {
      this.#calls.delete(fiber)
      process.nextTick(() => {
        if (this.destroyed) return
        this.#timer?.refresh()
        if (Exit.isSuccess(exit)) done(exit.value)
        else failed(this.#toError(errorOf(exit.cause)))
      })
    })
  }

  #open(opening: Opening): void {
    this.#openOnWrite = undefined
    this.#scope = Effect.runSync(Scope.fork(this.#parent, ExecutionStrategy.sequential))
    const orphaned = Effect.sync(() => {
      if (this.destroyed) return
      // With an error, so that no reader takes it for the end; but it is no reason to end the process.
      this.on("error", () => {}).destroy(closedHere())
    })
    Effect.runSync(Scope.addFinalizer(this.#scope, orphaned))
    const opened = Effect.tap(Scope.extend(opening, this.#scope), (it) =>
      Deferred.succeed(this.#connection, (this.#opened = it)),
    )
    this.#call(
      opened,
      () => this.emit("connect"),
      (error) => this.destroy(error),
    )
  }

  #readFailed(error: Error): void {
    const outer = this.#outer
    const fail = (): unknown => this.destroy(error)
    if (outer === this) return whenSocketDrained(this, fail)
    // After TLS has said that it has sent all, it does not matter how the stream ends.
    whenDrained(this, () => this.#endedCleanly || whenSocketDrained(outer, fail))
  }

  #writeFailed(error: Error): void {
    if (this.#writeError) return
    this.#writeError = error
    const outer = this.#outer
    const fail = (): unknown => this.destroy(error)
    const wait = (): void => {
      const hadReader = outer.readableFlowing !== null
      const expire = (): unknown => (!hadReader && outer.readableFlowing !== null ? wait() : fail())
      this.#readerTimer = setTimeout(expire, hadReader ? READER_TIMEOUT_MS : NO_READER_MS)
    }
    wait()
    refuseWrites(outer, error)
    if (outer.readableEnded) fail()
    else outer.once("end", () => process.nextTick(fail)).read(0)
  }

  #send(
    use: (connection: Connection<Error>) => Effect.Effect<void, Error>,
    done: Callback,
    isLast = false,
  ): void {
    if (this.destroyed) return done(closedHere())
    const sent = (): void => {
      this.#sending = undefined
      done()
    }
    this.#sending = done
    this.#call(Effect.flatMap(this.#connection, use), sent, (error) => {
      // Our end, and TLS's own last words, are no loss if they only answer the peer's.
      const isAnswer = this.#outer.readableEnded && (isLast || this.#outer !== this)
      if (!isAnswer) this.#writeFailed(error)
      // Node would destroy the socket for a write that fails. `finish` must not be emitted, though.
      if (isAnswer || !isLast) sent()
    })
  }

  override _read(): void {
    this.#whenOuterHasRoom(() => {
      this.#readerTimer?.refresh()
      this.#call(
        Effect.flatMap(this.#connection, (connection) => connection.read),
        (bytes) => (bytes?.length === 0 ? this._read() : this.push(bytes ?? null)),
        (error) => this.#readFailed(error),
      )
    })
  }

  override _writev(chunks: ReadonlyArray<{ chunk: Uint8Array }>, done: Callback): void {
    // A copy: the connection keeps the bytes, and the writer may use its buffer again.
    const bytes = Bytes.concat(chunks.map(({ chunk }) => chunk))
    if (bytes.length === 0) return done()
    if (this.#openOnWrite) this.#open(this.#openOnWrite(bytes))
    this.#send((connection) => connection.write(bytes), done)
  }

  override _final(done: Callback): void {
    if (this.#openOnWrite) return (this.push(null), done())
    if (this.#readerTimer) this.#sending = done
    else this.#send((connection) => connection.end, done, true)
  }

  override _destroy(error: Error | null, done: Callback): void {
    clearTimeout(this.#timer)
    clearTimeout(this.#readerTimer)
    for (const fiber of this.#calls) fiber.unsafeInterruptAsFork(FiberId.none)
    const abort = (error && this.#opened?.abort) ?? Effect.void
    if (this.#scope)
      Runtime.runFork(this.#runtime, Effect.zipRight(abort, Scope.close(this.#scope, Exit.void)))
    this.#sending?.(error ?? closedHere())
    done(error)
  }

  /** Emits `timeout` after this long without traffic; 0 turns that off. */
  setTimeout(milliseconds: number, listener?: () => void): this {
    clearTimeout(this.#timer)
    this.timeout = milliseconds
    this.#timer = undefined
    if (milliseconds === 0) return listener ? this.off("timeout", listener) : this
    if (!this.destroyed) this.#timer = setTimeout(() => this.emit("timeout"), milliseconds).unref()
    return listener ? this.once("timeout", listener) : this
  }

  // There is no TCP socket here to tune, but HTTP libraries expect one.
  setNoDelay(): this {
    return this
  }
  setKeepAlive(): this {
    return this
  }
  ref(): this {
    return this
  }
  unref(): this {
    return this
  }
}

/** An open connection as a Node stream, which ends with the Scope. An `http.Server` can serve it. */
export const toDuplex = <E extends Error>(
  connection: Connection<E>,
): Effect.Effect<Duplex, never, Scope.Scope> =>
  Effect.map(owner, (it) => new TorSocket(it, Effect.succeed(connection)))
