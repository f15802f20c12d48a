/** A Node socket as a `Socket`: one Effect for each batch of reads, one write for each turn of the event loop. */
import * as Effect from "effect/Effect"
import type * as net from "node:net"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import { SocketError, type SocketFailure } from "../errors.ts"
import type { Socket } from "../Network.ts"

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

/** A wrapped socket that can be handed back, to put TLS over it. */
export interface Wrapped extends Socket {
  readonly detach: () => void
}

/** Wraps a connected socket. Whoever opened it destroys it. */
export const wrap = (socket: net.Socket): Wrapped => {
  let chunks: Array<Uint8Array> = []
  let unread = 0
  let ended = false
  let failure: SocketError | undefined
  let corked = false
  const readable = Effect.unsafeMakeLatch()
  const writable = Effect.unsafeMakeLatch()

  const wake = (): void => {
    readable.unsafeOpen()
    writable.unsafeOpen()
  }
  const onData = (chunk: Buffer): void => {
    chunks.push(new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length))
    if ((unread += chunk.length) >= BUFFER_LIMIT) socket.pause()
    readable.unsafeOpen()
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

  const read: Socket["read"] = Effect.suspend(() => {
    if (chunks.length > 0) {
      const bytes = chunks.length === 1 ? chunks[0]! : Bytes.concat(chunks)
      if (unread >= BUFFER_LIMIT) socket.resume()
      chunks = []
      unread = 0
      return Effect.succeed(bytes)
    }
    if (ended) return Effect.succeed(undefined)
    if (failure) return Effect.fail(failure)
    readable.unsafeClose()
    return Effect.zipRight(readable.await, read)
  })

  const until = (done: () => boolean): Effect.Effect<void, SocketError> =>
    Effect.suspend(() => {
      if (done()) return Effect.void
      if (failure) return Effect.fail(failure)
      writable.unsafeClose()
      return Effect.zipRight(writable.await, until(done))
    })
  const room = until(() => socket.writableLength < BUFFER_LIMIT)
  const onWritten = (): void => writable.unsafeOpen()
  const uncork = (): void => {
    corked = false
    socket.uncork()
  }

  const { remoteAddress, remotePort } = socket
  const address = remoteAddress && Address.normalize(remoteAddress.replace(/^::ffff:(?=\d+\.)/, ""))
  return {
    remote: address && remotePort ? { address, port: remotePort } : undefined,
    read,
    write: (bytes) =>
      Effect.suspend(() => {
        if (failure) return Effect.fail(failure)
        if (!corked) {
          corked = true
          socket.cork()
          setImmediate(uncork)
        }
        socket.write(bytes, onWritten)
        return room
      }),
    end: Effect.zipRight(
      Effect.sync(() => socket.end()),
      until(() => socket.writableFinished),
    ),
    abort: Effect.sync(() => {
      // Only plain TCP can be reset.
      if (remoteAddress && !("encrypted" in socket) && !socket.destroyed) socket.resetAndDestroy()
      else socket.destroy()
    }),
    detach: () => {
      socket.off("data", onData).pause()
      if (corked) uncork()
    },
  }
}
