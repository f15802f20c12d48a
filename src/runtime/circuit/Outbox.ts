import * as Bytes from "../../spec/Bytes.ts"

/** What a stream has been given to send, while it waits for a window to open. */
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
