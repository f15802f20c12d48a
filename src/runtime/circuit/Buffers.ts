/** A stream's two byte queues. */
import * as Bytes from "../../spec/Bytes.ts"

const SMALLEST_BLOCK = 2048
const LARGEST_BLOCK = 128 * 1024

/** What waits for the reader. Cells are copied in: a view would keep a whole read from the link alive. */
export class Inbox {
  private readonly full: Array<Uint8Array> = []
  private block: Uint8Array = Bytes.empty
  private start = 0
  private end = 0

  push(data: Uint8Array): void {
    if (this.end + data.length > this.block.length) {
      if (this.end > this.start) this.full.push(this.block.subarray(this.start, this.end))
      this.block = new Uint8Array(Math.min(LARGEST_BLOCK, Math.max(SMALLEST_BLOCK, 2 * this.block.length)))
      this.start = this.end = 0
    }
    this.block.set(data, this.end)
    this.end += data.length
  }

  /** The oldest run of bytes, if there is any. */
  shift(): Uint8Array | undefined {
    return (
      this.full.shift() ??
      (this.end > this.start ? this.block.subarray(this.start, (this.start = this.end)) : undefined)
    )
  }
}

/** What waits for a window to open. */
export class Outbox {
  private chunks: Array<Uint8Array> = []
  private first = 0
  private offset = 0
  length: number = 0

  push(bytes: Uint8Array): void {
    if (bytes.length === 0) return
    this.chunks.push(bytes)
    this.length += bytes.length
  }

  /** The next `limit` bytes, or all if there are fewer. */
  take(limit: number): Uint8Array {
    const parts: Array<Uint8Array> = []
    for (let wanted = Math.min(limit, this.length); wanted > 0;) {
      const chunk = this.chunks[this.first]!
      const part = chunk.subarray(this.offset, this.offset + wanted)
      parts.push(part)
      wanted -= part.length
      this.length -= part.length
      if ((this.offset += part.length) === chunk.length) [this.first, this.offset] = [this.first + 1, 0]
    }
    if (this.first > 0 && this.first * 2 >= this.chunks.length)
      [this.chunks, this.first] = [this.chunks.slice(this.first), 0]
    return parts.length === 1 ? parts[0]! : Bytes.concat(parts)
  }
}
