/** A Node socket as a `Socket`: one Effect for each batch of reads. */
import * as Effect from "effect/Effect"
import type * as net from "node:net"
import * as Address from "../../../spec/Address.ts"
import { SocketError, type SocketFailure } from "../../errors.ts"
import { ByteQueue } from "../../io/ByteQueue.ts"
import * as Signal from "../../io/Signal.ts"
import type { Socket } from "../../services/Network.ts"
import { drained, unacknowledged } from "./TcpQueues.ts"

/** Unread bytes at which the socket stops reading, and unsent bytes at which `write` waits. */
const BUFFER_LIMIT = 256 * 1024

const FAILURES: Readonly<Record<string, readonly [SocketFailure, string]>> = {
  ECONNREFUSED: ["refused", "nothing is listening there"],
  ENOENT: ["refused", "there is no such socket"],
  ECONNRESET: ["reset", "the connection was reset"],
  EPIPE: ["reset", "the connection was closed"],
  ETIMEDOUT: ["timeout", "the connection timed out"],
  ENETUNREACH: ["unreachable", "the network is unreachable"],
  EHOSTUNREACH: ["unreachable", "the host is unreachable"],
  EADDRINUSE: ["inUse", "the port is in use, so choose another"],
  EADDRNOTAVAIL: ["denied", "the address is not one of this machine's"],
  EACCES: ["denied", "permission was denied"],
}

/** Names a Node error. `doing` completes "Could not ...". */
export const socketError = (doing: string, cause: NodeJS.ErrnoException): SocketError => {
  const code = cause.code ?? ""
  const isTls = /^ERR_(SSL|TLS)|^EPROTO$/.test(code)
  const [reason, why] = FAILURES[code] ?? (isTls ? ["tls", `TLS failed (${code})`] : ["other", cause.message])
  return new SocketError({ reason, message: `Could not ${doing}: ${why}.`, cause })
}

// An array, because clearing a Set in each turn costs more than waking a reader twice.
let woken: Array<() => void> = []

const wakeAll = (): void => {
  const all = woken
  woken = []
  for (const wake of all) wake()
}

/**
 * Wakes a reader once this turn's reads are all in. Node hands over TLS record by record; this way
 * the fibers run once for all of them, and what they write leaves as soon as they are done.
 */
const afterReads = (wake: () => void): void => {
  if (woken.length === 0) setImmediate(wakeAll)
  if (woken.at(-1) !== wake) woken.push(wake)
}

/** Ends a TCP socket so that its peer sees a failure. */
export const reset = (socket: net.Socket): void => {
  // A reset while the FIN is being sent fails, leaves the handle open, and has Node spin for ever at exit.
  const isShuttingDown = socket.writableEnded && socket.writableLength === 0 && !socket.writableFinished
  if (socket.destroyed || isShuttingDown) socket.destroy()
  else socket.resetAndDestroy()
}

interface Wire {
  readStop(): void
  readStart(): void
}

/** Deno's TLS goes on reading while its socket is paused, and keeps all that comes. This is what it reads from. */
const wireOf = (socket: net.Socket): Wire | undefined =>
  (socket as { _handle?: { _nativeTcpHandle?: Wire } | null })._handle?._nativeTcpHandle

const pause = (socket: net.Socket): void => {
  socket.pause()
  wireOf(socket)?.readStop()
}

/** In this order, since what the socket has kept may pause it again at once. */
const resume = (socket: net.Socket): void => {
  wireOf(socket)?.readStart()
  socket.resume()
}

/** A wrapped socket that can be handed back, to put TLS over it. */
export interface Wrapped extends Socket {
  readonly detach: () => void
}

/** What a socket has received and no reader has taken. */
export interface Inbox {
  readonly queue: ByteQueue
  onArrival: () => void
}

const TLS_RECORD_BYTES = 16 * 1024

const emptyInbox = (): Inbox => ({ queue: new ByteQueue(), onArrival: () => {} })

/** An inbox with the `onread` option that fills it, which spares Node's stream machinery for each record. */
export const directInbox = (): Inbox & { readonly onread: net.OnReadOpts } => {
  const record = new Uint8Array(TLS_RECORD_BYTES)
  const callback = (length: number): boolean => {
    inbox.queue.push(record.subarray(0, length))
    inbox.onArrival()
    return true
  }
  const inbox = { ...emptyInbox(), onread: { buffer: record, callback } }
  return inbox
}

/** Wraps a connected socket. Whoever opened it destroys it. */
export const wrap = (socket: net.Socket, inbox: Inbox = emptyInbox()): Wrapped => {
  const { queue } = inbox
  let ended = false
  let failure: SocketError | undefined
  const readable = Signal.make()
  const writable = Signal.make()

  const wake = (): void => {
    readable.notify()
    writable.notify()
  }
  inbox.onArrival = () => {
    if (queue.length >= BUFFER_LIMIT) pause(socket)
    afterReads(readable.notify)
  }
  const onData = (chunk: Buffer): void => {
    queue.push(chunk)
    inbox.onArrival()
  }
  const fail = (error: SocketError): void => {
    failure ??= error
    wake()
  }
  socket.on("data", onData)
  socket.on("end", () => ((ended = true), wake()))
  socket.on("finish", wake)
  socket.on("error", (error) => fail(socketError("go on with a connection", error)))
  socket.on("close", () => fail(new SocketError({ reason: "reset", message: "The connection was closed." })))

  const read = readable.until((): Socket["read"] | undefined => {
    const wasFull = queue.length >= BUFFER_LIMIT
    const bytes = queue.shift()
    if (!bytes) return ended ? Effect.succeed(undefined) : failure && Effect.fail(failure)
    if (wasFull && queue.length < BUFFER_LIMIT) resume(socket)
    return Effect.succeed(bytes)
  })

  const until = (done: () => boolean): Effect.Effect<void, SocketError> =>
    writable.until(() => (done() ? Effect.void : failure && Effect.fail(failure)))
  const room = until(() => socket.writableLength < BUFFER_LIMIT)

  const { remoteAddress, remotePort } = socket
  const address = remoteAddress && Address.normalize(remoteAddress.replace(/^::ffff:(?=\d+\.)/, ""))
  return {
    remote: address && remotePort ? { address, port: remotePort } : undefined,
    read,
    recycle: (bytes) => queue.recycle(bytes),
    write: (bytes) =>
      Effect.suspend(() => {
        if (failure) return Effect.fail(failure)
        socket.write(bytes, writable.notify)
        return socket.writableLength < BUFFER_LIMIT ? Effect.void : room
      }),
    end: Effect.zipRight(
      Effect.sync(() => socket.end()),
      until(() => socket.writableFinished),
    ),
    // Only plain TCP can be reset.
    abort: Effect.sync(() =>
      remoteAddress && !("encrypted" in socket) ? reset(socket) : void socket.destroy(),
    ),
    unacknowledged: unacknowledged(socket),
    drained: drained(socket),
    detach: () => void socket.off("data", onData).pause(),
  }
}
