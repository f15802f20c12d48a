/** Streams through Tor as Web Streams. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { type Duplex, finished } from "node:stream"
import type { TorError } from "../../errors.ts"
import { circuitOf, withCircuit } from "../../io/CircuitOf.ts"
import type { Connector } from "../../io/Connector.ts"
import { connectDuplex, type DuplexOptions } from "./Dial.ts"
import { WRITE_FAILED } from "./Draining.ts"

/** The two directions of a stream. Tor has no half-close: closing `writable` ends `readable` too. */
export interface WebStreams {
  readonly readable: ReadableStream<Uint8Array>
  readonly writable: WritableStream<Uint8Array>
}

/** Node's `Duplex.toWeb` counts its buffer in chunks where it means bytes, so it holds back no sender. */
export const fromDuplex = (socket: Duplex): WebStreams => {
  const chunks: AsyncIterator<Uint8Array> = socket.iterator({ destroyOnReturn: false })
  const destroy = (reason: unknown): void => void socket.destroy(reason instanceof Error ? reason : undefined)
  // `writable` fails at once and by itself, however late `readable` is read.
  let failure: Error | undefined
  let failPending: ((error: Error) => void) | undefined
  socket
    .on("readable", () => {})
    .once(WRITE_FAILED, (error: Error) => ((failure = error), failPending?.(error)))
  const send = (start: (done: (error?: Error | null) => void) => unknown): Promise<void> =>
    new Promise((resolve, reject) => {
      failPending = reject
      if (failure) reject(failure)
      else start((error) => (error ? reject(socket.errored ?? error) : resolve()))
    })
  const streams: WebStreams = {
    readable: new ReadableStream(
      {
        pull: async (controller) => {
          const next = await chunks.next()
          return next.done ? controller.close() : controller.enqueue(next.value)
        },
        cancel: destroy,
      },
      { highWaterMark: 0 },
    ),
    writable: new WritableStream({
      write: (bytes) => send((done) => socket.write(bytes, done)),
      close: () => send((done) => finished(socket.end(), { readable: false }, done)),
      abort: (reason) => destroy(reason instanceof Error ? reason : new Error("The stream was aborted.")),
    }),
  }
  return withCircuit(streams, () => circuitOf(socket))
}

/** Connects to a host, and gives Web Streams that end with the Scope. */
export const connectWebStreams = (
  connector: Connector,
  host: string,
  port: number,
  options?: DuplexOptions,
): Effect.Effect<WebStreams, TorError, Scope.Scope> =>
  Effect.map(connectDuplex(connector, host, port, options), fromDuplex)
