/** A stream of bytes that can be looked into before it is read. */
import * as Bytes from "../../../spec/Bytes.ts"

/** Bytes as they arrive. */
export type Chunks = AsyncIterable<Uint8Array>

/** Chunks, with a way to put some back. Whoever makes one closes it. */
export class Input {
  readonly #source: AsyncIterator<Uint8Array>
  readonly #returned: Array<Uint8Array> = []

  constructor(chunks: Chunks) {
    this.#source = chunks[Symbol.asyncIterator]()
  }

  /** The next chunk, or `undefined` at the end. */
  async read(): Promise<Uint8Array | undefined> {
    return this.#returned.pop() ?? ((await this.#source.next()).value as Uint8Array | undefined)
  }

  unread(bytes: Uint8Array): void {
    this.#returned.push(bytes)
  }

  /** At least `length` bytes, or all that are left. */
  async gather(length: number): Promise<Uint8Array> {
    const chunks: Array<Uint8Array> = []
    for (let size = 0, chunk; size < length && (chunk = await this.read()); size += chunk.length)
      chunks.push(chunk)
    return chunks.length === 1 ? chunks[0]! : Bytes.concat(chunks)
  }

  /** Like `gather`, but the bytes stay to be read. */
  async peek(length: number): Promise<Uint8Array> {
    const bytes = await this.gather(length)
    this.unread(bytes)
    return bytes
  }

  /** The rest, in chunks of at most `size` bytes. */
  async *chunks(size: number): AsyncGenerator<Uint8Array> {
    for (let chunk; (chunk = await this.read());) {
      for (let at = 0; at < chunk.length; at += size) yield chunk.subarray(at, at + size)
    }
  }

  async close(): Promise<void> {
    await this.#source.return?.()
  }
}

/** A web stream that takes a chunk only when it is read. `Readable.toWeb` can throw after a cancel. */
export const toWebStream = (chunks: AsyncIterator<Uint8Array>): ReadableStream<Uint8Array> =>
  new ReadableStream<Uint8Array>(
    {
      pull: async (controller) => {
        const next = await chunks.next()
        if (next.done) controller.close()
        else controller.enqueue(next.value)
      },
    },
    { highWaterMark: 0 },
  )
