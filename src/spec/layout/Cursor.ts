/** The two cursors that layouts read and write through. */

/** Thrown inside a layout and caught at its edge. Not an Error: a stack would make bad input costly. */
export class Malformed {
  readonly problem: string
  readonly path: Array<string> = []
  constructor(problem: string) {
    this.problem = problem
  }
}

/** Reads `bytes` from `at` up to `end`. */
export class Reader {
  readonly bytes: Uint8Array
  at: number = 0
  end: number
  constructor(bytes: Uint8Array) {
    this.bytes = bytes
    this.end = bytes.length
  }

  /** Steps over `length` bytes and returns where they start. */
  take(length: number): number {
    const start = this.at
    if (length > this.end - start) throw new Malformed(`needs ${length} bytes, has ${this.end - start}`)
    this.at = start + length
    return start
  }

  /** The next `length` bytes, as a plain view: nothing is copied. */
  view(length: number): Uint8Array {
    return new Uint8Array(this.bytes.buffer, this.bytes.byteOffset + this.take(length), length)
  }
}

/** Appends to `bytes`, which is zero beyond `at`. */
export class Writer {
  bytes: Uint8Array
  at: number = 0
  constructor(bytes: Uint8Array) {
    this.bytes = bytes
  }

  /** Steps over `length` zero bytes and returns where they start. May replace `bytes`. */
  reserve(length: number): number {
    const start = this.at
    this.at = start + length
    if (this.at > this.bytes.length) {
      const larger = new Uint8Array(Math.max(this.at, 2 * this.bytes.length))
      larger.set(this.bytes)
      this.bytes = larger
    }
    return start
  }

  append(bytes: Uint8Array): void {
    const start = this.reserve(bytes.length)
    this.bytes.set(bytes, start)
  }
}
