/** A Node stream that is destroyed drops what its reader has not taken. These let the reader have it first. */
import { IncomingMessage } from "node:http"
import type { Duplex, Readable } from "node:stream"

/** How long a reader that takes nothing may keep others from hearing that the stream has ended. */
export const READER_TIMEOUT_MS: number = 300_000

/** Calls `then` when the reader has taken all that is buffered and asks for more. Nothing more may be pushed. */
export const whenDrained = (stream: Readable, then: () => void): void => {
  const isUnused = stream.readableFlowing === null && stream.readableLength === 0
  if (isUnused || stream.destroyed || stream.readableEnded) return process.nextTick(then)
  const read = stream.read.bind(stream)
  let waiting = true
  const finish = (): void => {
    if (!waiting) return
    waiting = false
    stream.off("end", finish).off("close", finish).read = read
    process.nextTick(then)
  }
  const prompt = (): void => {
    if (waiting && !stream.readableFlowing) stream.emit("readable")
    while (waiting && stream.readableFlowing) stream.read()
  }
  stream.once("end", finish).once("close", finish).read = (size?: number): unknown => {
    if (size === 0) return read(0)
    // As at a clean end, one who asks for more than is left gets the rest.
    const chunk: unknown = read(size && size < stream.readableLength ? size : undefined)
    if (chunk === null) finish()
    else if (stream.readableLength === 0) process.nextTick(prompt)
    return chunk
  }
  process.nextTick(prompt)
}

/** The same for a socket, and then for the message that `node:http` reads from it, which is destroyed with it. */
export const whenSocketDrained = (socket: Duplex, then: () => void): void =>
  whenDrained(socket, () => {
    const message = (socket as { parser?: { incoming?: unknown } | null }).parser?.incoming
    if (!(message instanceof IncomingMessage) || message.readableLength === 0) return then()
    // A server's handler may never read the request, and must still hear that its client has gone.
    let isLate = false
    const timer = setTimeout(() => ((isLate = true), then()), READER_TIMEOUT_MS).unref()
    whenDrained(message, () => (clearTimeout(timer), isLate || then()))
  })

/**
 * Holds back a socket's clean end in the same way. undici takes an end that comes while its parser is
 * paused for a cut, even after the last byte of a body, and `node:http` destroys an unread request.
 */
export const holdEnd = (socket: Duplex, onEnd?: () => void): void => {
  const push = socket.push.bind(socket)
  socket.push = (chunk: unknown, encoding) => {
    if (chunk !== null) return push(chunk, encoding)
    socket.push = () => false
    onEnd?.()
    whenSocketDrained(socket, () => (push(null), void socket.read(0)))
    return false
  }
}

/**
 * Gives a function that puts off one call while the socket's buffer is full. Deno's TLS goes on reading
 * the stream under it however far behind its own reader is.
 */
export const watchRoom = (socket: Duplex): ((then: () => void) => void) => {
  const [push, read] = [socket.push.bind(socket), socket._read.bind(socket)]
  let hasRoom = true
  let waiting: (() => void) | undefined
  socket.push = (chunk: unknown, encoding) => (hasRoom = push(chunk, encoding))
  socket._read = (size) => {
    const then = waiting
    ;[hasRoom, waiting] = [true, undefined]
    read(size)
    then?.()
  }
  return (then) => (hasRoom ? then() : void (waiting = then))
}

/** What a socket emits, with the error, when it can no longer be written to but may still be read. */
export const WRITE_FAILED: unique symbol = Symbol("writeFailed")

/** Gives `failure` to the callback of each write that is done after it, although Node takes that write for a success. */
export const reportWrites = (socket: Duplex, failure: () => Error | undefined): void => {
  const write = socket.write.bind(socket) as (...given: ReadonlyArray<unknown>) => boolean
  socket.write = (...given: ReadonlyArray<unknown>) => {
    const done = given.at(-1) as ((error?: Error | null) => void) | undefined
    if (typeof done !== "function") return write(...given)
    return write(...given.slice(0, -1), (error?: Error | null) => done(error ?? failure() ?? error))
  }
}

/** Fails each later write through its callback alone, which leaves the socket readable. */
export const refuseWrites = (socket: Duplex, error: Error): void => {
  socket.write = (...given: ReadonlyArray<unknown>) => {
    const done = given.at(-1)
    if (typeof done === "function") setImmediate(done as (error: Error) => void, error)
    return false
  }
  socket.emit(WRITE_FAILED, error)
}
