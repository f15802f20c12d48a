/** The messages that one leg has brought before their turn, oldest first. It changes in place. */
import * as Bytes from "../../spec/Bytes.ts"
import type { StreamMessage } from "../../spec/RelayMessage.ts"
import { copyOf } from "../Copy.ts"

/** DATA is copied into blocks that are used again, since a buffer for each cell would keep the collector busy. */
const BLOCK = 32 * 1024
const MAX_SPARE_BLOCKS = 8

interface Entry {
  readonly seqno: number
  readonly message: StreamMessage
  /** The block that is free once this message has been used. */
  frees: Uint8Array | undefined
  next: Entry | undefined
}

export class Backlog {
  private first: Entry | undefined
  private last: Entry | undefined
  private block: Uint8Array = Bytes.empty
  private used = 0
  private readonly spare: Array<Uint8Array> = []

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
  }

  /** Takes out the oldest message, which must exist. Its bytes are good until the next `push`. */
  shift(): StreamMessage {
    const { frees, message, next } = this.first!
    if (frees && this.spare.length < MAX_SPARE_BLOCKS) this.spare.push(frees)
    this.first = next
    if (!next) [this.last, this.used] = [undefined, 0]
    return message
  }

  private keep(data: Uint8Array): Uint8Array {
    if (this.used + data.length > this.block.length) {
      if (this.last && this.used > 0) this.last.frees = this.block
      this.block = this.spare.pop() ?? new Uint8Array(BLOCK)
      this.used = 0
    }
    this.block.set(data, this.used)
    return this.block.subarray(this.used, (this.used += data.length))
  }
}
