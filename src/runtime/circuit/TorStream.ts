/** One stream: its machine, its buffers, and the `Connection` that a program reads and writes. */
import * as Effect from "effect/Effect"
import type { Transition } from "../../protocol/Machine.ts"
import * as Stream from "../../protocol/stream/Stream.ts"
import type { EndReason } from "../../spec/Reason.ts"
import type { ResolvedAnswer, StreamMessage } from "../../spec/RelayMessage.ts"
import { ClosedError, StreamError, type TorError } from "../errors.ts"
import { ByteQueue } from "../io/ByteQueue.ts"
import type { Connection } from "../io/Connection.ts"
import type { Holder, MemoryQuota } from "../io/MemoryQuota.ts"
import * as Signal from "../io/Signal.ts"
import { Outbox } from "./Outbox.ts"

/** Unsent bytes at which `write` waits. */
const WRITE_BUFFER = 64 * 1024

/** How long `end` waits while the peer takes nothing of what is left. */
const FLUSH_TIMEOUT = 300_000

const EXPLANATIONS: Partial<Record<EndReason, string>> = {
  RESOLVEFAILED: "the host name does not resolve",
  CONNECTREFUSED: "the destination refused the connection",
  EXITPOLICY: "the exit's policy does not allow the destination",
  DONE: "the destination closed the connection",
  TIMEOUT: "the connection to the destination timed out",
  NOROUTE: "the exit has no route to the destination",
  CONNRESET: "the destination reset the connection",
  RESOURCELIMIT: "one end ran out of room for it",
  MISC: "the far end gave no reason, as it may for a closed port",
  NOTDIRECTORY: "the relay is not a directory cache",
}

/** The error for an END with this reason. */
export const streamError = (reason: EndReason): StreamError =>
  new StreamError({
    reason,
    message: `The stream failed: ${EXPLANATIONS[reason] ?? "the far end gave up"} (${reason}).`,
  })

/** What a stream needs from its tunnel. */
export interface Owner {
  readonly memory: MemoryQuota
  readonly monotonic: () => number
  readonly send: (message: StreamMessage) => void
  readonly violation: (problem: string) => void
  /** The stream has data and may send it. */
  readonly ready: (stream: TorStream) => void
  /** The machine has moved to another state. */
  readonly moved: (stream: TorStream) => void
}

export class TorStream implements Holder {
  readonly streamId: number
  readonly outbox: Outbox = new Outbox()
  state: Stream.State = Stream.CLOSED
  unread: number = 0
  private readonly owner: Owner
  private inbox = new ByteQueue()
  private readonly readable = Signal.make()
  private readonly changed = Signal.make()
  private isConnected = false
  private answers: ReadonlyArray<ResolvedAnswer> | undefined
  /** How the stream ended, once it has: `clean` if a reader has had all that there was. */
  private ending: { readonly error: () => TorError; readonly clean: boolean } | undefined

  constructor(streamId: number, owner: Owner) {
    this.streamId = streamId
    this.owner = owner
  }

  /** Takes on a transition and performs its actions. */
  apply([state, actions]: Transition<Stream.State, Stream.Action>): void {
    const before = this.state
    this.state = state
    if (state._tag !== before._tag) this.owner.moved(this)
    for (const action of actions) {
      switch (action._tag) {
        case "Deliver":
          this.inbox.push(action.data)
          this.owner.memory.change(this, action.data.length)
          this.readable.notify()
          continue
        case "Send":
          this.owner.send(action.message)
          continue
        case "Violation":
          return this.owner.violation(action.problem)
        case "Connected":
          this.isConnected = true
          break
        case "Resolved":
          this.answers = action.answers
          break
        case "Ended":
          this.finish(() => streamError(action.reason), action.clean)
      }
      this.changed.notify()
    }
  }

  step(event: Stream.Event): void {
    this.apply(Stream.step(this.state, event))
  }

  /** Whether the tunnel should ask this stream for a cell. */
  get wantsToSend(): boolean {
    return this.outbox.length > 0 && Stream.canSend(this.state)
  }

  /** A cell's worth has left the outbox. */
  sent(length: number): void {
    this.step({ _tag: "DataSent", length })
    if (this.outbox.length < WRITE_BUFFER) this.changed.notify()
  }

  /** The circuit is gone. */
  fail(error: TorError): void {
    this.state = Stream.CLOSED
    this.finish(() => error, false)
  }

  /** Ends the stream from this side, dropping what is unsent. */
  close(event: Omit<Extract<Stream.Event, { readonly _tag: "End" }>, "_tag">, clean: boolean = false): void {
    this.finish(() => new ClosedError({ message: "The stream is closed." }), clean)
    this.step({ _tag: "End", ...event })
  }

  /**
   * Drops what has not been read. The stream then fails, so that its reader does not take a part for the
   * whole.
   */
  discard(): void {
    if (this.unread === 0) return
    this.inbox = new ByteQueue()
    this.owner.memory.change(this, -this.unread)
    if (this.ending?.clean) this.ending = undefined
    this.finish(() => streamError("RESOURCELIMIT"), false)
    this.close({ reason: "RESOURCELIMIT" })
  }

  // Errors are made on demand: most streams end cleanly, and a stack trace is costly.
  private finish(error: () => TorError, clean: boolean): void {
    this.ending ??= { error, clean }
    this.readable.notify()
    this.changed.notify()
  }

  private await<A>(result: () => A | undefined | false): Effect.Effect<A, TorError> {
    return this.changed.until(() => {
      const value = result()
      return value ? Effect.succeed(value) : this.ending && Effect.failSync(this.ending.error)
    })
  }

  /** Waits for CONNECTED. */
  get connected(): Effect.Effect<void, TorError> {
    return Effect.asVoid(this.await(() => this.isConnected))
  }

  /** Waits for RESOLVED. */
  get resolved(): Effect.Effect<ReadonlyArray<ResolvedAnswer>, TorError> {
    return this.await(() => this.answers)
  }

  /** Waits until either side has ended the stream. */
  get ended(): Effect.Effect<void> {
    return Effect.ignore(this.await(() => false))
  }

  /** Queues bytes in pieces, at the rate of the peer's last XON if it gave one. */
  private write(bytes: Uint8Array): Effect.Effect<void, TorError> {
    return Effect.suspend(() => {
      if (this.ending) return Effect.failSync(this.ending.error)
      const rate = this.state._tag === "Open" && this.state.flow._tag === "Signals" ? this.state.flow.rate : 0
      const piece = bytes.subarray(0, rate > 0 ? Math.min(rate, 4 * WRITE_BUFFER) : 16 * WRITE_BUFFER)
      this.outbox.push(piece)
      this.owner.ready(this)
      const room = this.await(() => this.outbox.length < WRITE_BUFFER)
      // Timers cannot pace finer than a millisecond; above such rates XOFF does the work.
      const pause = rate > 0 ? Math.floor((1000 * piece.length) / rate) : 0
      const paced = pause > 0 ? Effect.zipRight(Effect.sleep(pause), room) : room
      return Effect.flatMap(paced, () =>
        piece.length < bytes.length ? this.write(bytes.subarray(piece.length)) : Effect.void,
      )
    })
  }

  get connection(): Connection {
    const abort = Effect.sync(() => this.close({ reason: "CONNRESET" }))
    const flush: Effect.Effect<void, TorError> = Effect.suspend(() => {
      const left = this.outbox.length
      if (left === 0)
        return this.ending && !this.ending.clean ? Effect.failSync(this.ending.error) : Effect.void
      const progress = this.await(() => this.outbox.length < left)
      return Effect.zipRight(
        Effect.timeoutFail(progress, { duration: FLUSH_TIMEOUT, onTimeout: () => streamError("TIMEOUT") }),
        flush,
      )
    })
    return {
      read: this.readable.until((): Connection["read"] | undefined => {
        const bytes = this.inbox.shift()
        if (bytes) {
          this.owner.memory.change(this, -bytes.length)
          this.step({ _tag: "Consumed", length: bytes.length, now: this.owner.monotonic() })
        }
        return bytes || this.ending?.clean
          ? Effect.succeed(bytes)
          : this.ending && Effect.failSync(this.ending.error)
      }),
      write: (bytes) => this.write(bytes),
      end: Effect.map(
        Effect.onError(flush, () => abort),
        () => this.close({ reason: "DONE" }, true),
      ),
      abort,
      drained: Effect.ignore(flush),
    }
  }
}
