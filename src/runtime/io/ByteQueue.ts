import * as Bytes from "../../spec/Bytes.ts"

const SMALLEST_BLOCK = 2048
const LARGEST_BLOCK = 128 * 1024

/** Many small pieces in, few large ones out. Pieces are copied, so that none keeps a larger buffer alive. */
export class ByteQueue {
  private readonly full: Array<Uint8Array> = []
  private block: Uint8Array = Bytes.empty
  private start = 0
  private end = 0
  length: number = 0

  push(data: Uint8Array): void {
    this.length += data.length
    if (this.end + data.length > this.block.length) this.renew(data.length)
    this.block.set(data, this.end)
    this.end += data.length
  }

  /** A short run moves to the new block, since copying it costs less than handling it apart. */
  private renew(room: number): void {
    const run = this.block.subarray(this.start, this.end)
    const size = Math.max(room, SMALLEST_BLOCK, Math.min(LARGEST_BLOCK, 2 * this.block.length))
    this.block = new Uint8Array(size)
    this.start = this.end = 0
    if (this.full.length === 0 && run.length <= Math.min(size / 2, size - room)) {
      this.block.set(run)
      this.end = run.length
    } else if (run.length > 0) this.full.push(run)
  }

  /** The oldest run of bytes, if there is any. */
  shift(): Uint8Array | undefined {
    if (this.length === 0) return undefined
    const run = this.full.shift() ?? this.block.subarray(this.start, (this.start = this.end))
    this.length -= run.length
    return run
  }

  /** Takes back the memory of a run that nothing refers to any more, if it lies just before the free space. */
  recycle(run: Uint8Array): void {
    if (this.length === 0 && run.buffer === this.block.buffer && run.byteOffset + run.length === this.start)
      this.start = this.end = run.byteOffset
  }

  /** All that there is. */
  shiftAll(): Uint8Array {
    const runs: Array<Uint8Array> = []
    for (let run; (run = this.shift());) runs.push(run)
    return runs.length === 1 ? runs[0]! : Bytes.concat(runs)
  }
}
