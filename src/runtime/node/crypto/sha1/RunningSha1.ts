/**
 * SHA-1 that is cheap to read after every cell. OpenSSL can only do that through a copy of its state,
 * and making and collecting one costs twice what hashing the cell does.
 */
import type { RunningHash } from "../../../../protocol/crypto/Suite.ts"
import * as Compression from "./Compression.ts"

const { BLOCKS, STATE } = Compression
const BLOCK = 64
const PIECE = 32768

/** FIPS 180-4 §5.1.1 and §5.3.1. */
const PADDING = new Uint8Array(BLOCK).fill(0x80, 0, 1)
const INITIAL = [0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0]

/** Gives a maker of hashes, which all work in one memory. Throws where WebAssembly cannot run. */
export const load = (): (() => RunningHash) => {
  const { memory: bytes, routines } = Compression.make()
  const { run } = routines
  const view = new DataView(bytes.buffer)
  /** The state and the unfinished block. Each hash keeps its own, and brings them here for a call. */
  const context = bytes.subarray(0, BLOCKS + BLOCK)
  INITIAL.forEach((value, i) => view.setUint32(STATE + 4 * i, value, true))
  const initial = context.slice()

  class RunningSha1 implements RunningHash {
    private readonly own: Uint8Array
    private length: number

    constructor(from: Uint8Array, length: number) {
      this.own = from.slice()
      this.length = length
    }

    update(input: Uint8Array): void {
      if (input.length > PIECE) {
        for (let at = 0; at < input.length; at += PIECE) this.update(input.subarray(at, at + PIECE))
        return
      }
      const held = this.length % BLOCK
      bytes.set(this.own)
      bytes.set(input, BLOCKS + held)
      run(BLOCKS + ((held + input.length) & -BLOCK))
      this.own.set(context)
      this.length += input.length
    }

    peek(): Uint8Array {
      const held = this.length % BLOCK
      const end = BLOCKS + (held < BLOCK - 8 ? BLOCK : 2 * BLOCK)
      bytes.set(this.own)
      bytes.set(PADDING, BLOCKS + held)
      view.setUint32(end - 8, Math.floor(this.length / 2 ** 29))
      view.setUint32(end - 4, (this.length % 2 ** 29) * 8)
      run(end)
      const digest = new Uint8Array(20)
      for (let i = 0; i < 20; i++) digest[i] = bytes[STATE + (i ^ 3)]!
      return digest
    }

    clone(): RunningHash {
      return new RunningSha1(this.own, this.length)
    }
  }
  return () => new RunningSha1(initial, 0)
}
