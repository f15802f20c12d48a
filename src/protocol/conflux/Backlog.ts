/** The messages that one leg has brought before their turn, oldest first. It changes in place. */
import * as Bytes from "../../spec/Bytes.ts"
import type { StreamMessage } from "../../spec/RelayMessage.ts"
import { copyOf } from "../Copy.ts"

/** DATA is copied into blocks that are used again, since a buffer for each cell would keep the collector busy. */
export const BLOCK: number = 32 * 1024

/** All backlogs share the spare blocks, so that an empty one has no memory of its own. */
const spare: Array<Uint8Array> = []
const MAX_SPARE_BLOCKS = 64

/** About what the objects of one DATA take, in bytes. */
export const OVERHEAD: number = 256

/** Other messages are kept decoded, and one RESOLVED can have some eighty answers. */
const overheadOf = (message: StreamMessage): number =>
  message._tag === "Data"
    ? OVERHEAD
    : OVERHEAD * (4 + (message._tag === "Resolved" ? 2 * message.answers.length : 0))

interface Entry {
  readonly seqno: number
  readonly message: StreamMessage
  /** The block that is free once this message has been used. */
  frees: Uint8Array | undefined
  next: Entry | undefined
}

export class Backlog {
  /** The memory that it holds, in bytes. */
  size: number = 0
  private first: Entry | undefined
  private last: Entry | undefined
  private block: Uint8Array = Bytes.empty
  private used = 0

  /** The number of the oldest message, or infinity if there is none. */
  get seqno(): number {
    return this.first ? this.first.seqno : Infinity
  }

  /** Keeps a copy, since a message's bytes lie in a cell that is soon overwritten. */
  push(seqno: number, message: StreamMessage): void {
    const copy: StreamMessage =
      message._tag === "Data"
        ? { _tag: "Data", streamId: message.streamId, data: this.keep(message.data) }
        : copyOf(message)
    const entry = { seqno, message: copy, frees: undefined, next: undefined }
    if (this.last) this.last.next = entry
    else this.first = entry
    this.last = entry
    this.size += overheadOf(copy)
  }

  /** Takes out the oldest message, which must exist. Its bytes are good until any backlog's next `push`. */
  shift(): StreamMessage {
    const { frees, message, next } = this.first!
    this.first = next
    this.size -= overheadOf(message)
    if (frees) this.free(frees)
    if (!next) {
      if (this.block.length > 0) this.free(this.block)
      this.last = undefined
      this.block = Bytes.empty
      this.used = 0
    }
    return message
  }

  private keep(data: Uint8Array): Uint8Array {
    if (this.used + data.length > this.block.length) {
      if (this.last && this.used > 0) this.last.frees = this.block
      this.block = spare.pop() ?? new Uint8Array(BLOCK)
      this.size += BLOCK
      this.used = 0
    }
    this.block.set(data, this.used)
    return this.block.subarray(this.used, (this.used += data.length))
  }

  private free(block: Uint8Array): void {
    this.size -= BLOCK
    if (spare.length < MAX_SPARE_BLOCKS) spare.push(block)
  }
}
