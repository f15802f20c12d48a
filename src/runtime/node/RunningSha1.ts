/**
 * SHA-1 (FIPS 180-4 §6.1) that is cheap to read after every cell. OpenSSL can only do that through a
 * copy of its state, and making and collecting one costs twice what hashing the cell does.
 */
import type { RunningHash } from "../../protocol/crypto/Suite.ts"

const BLOCK = 64
const PIECE = 1024

/** A hash's unfinished block, and what follows it, are laid out here. */
const scratch = new Uint8Array(BLOCK + PIECE)
const view = new DataView(scratch.buffer)
const finished = new Int32Array(5)

/** The 80 rounds on the block at `at`, one a line: as loops over an array they take over twice as long. */
// prettier-ignore
const compress = (h: Int32Array, v: DataView, at: number): void => {
  let a = h[0]!, b = h[1]!, c = h[2]!, d = h[3]!, e = h[4]!
  let x, w0, w1, w2, w3, w4, w5, w6, w7, w8, w9, wa, wb, wc, wd, we, wf

  w0 = v.getInt32(at + 0); e = (a << 5 | a >>> 27) + (d ^ b & (c ^ d)) + 0x5a827999 + e + w0 | 0; b = b << 30 | b >>> 2
  w1 = v.getInt32(at + 4); d = (e << 5 | e >>> 27) + (c ^ a & (b ^ c)) + 0x5a827999 + d + w1 | 0; a = a << 30 | a >>> 2
  w2 = v.getInt32(at + 8); c = (d << 5 | d >>> 27) + (b ^ e & (a ^ b)) + 0x5a827999 + c + w2 | 0; e = e << 30 | e >>> 2
  w3 = v.getInt32(at + 12); b = (c << 5 | c >>> 27) + (a ^ d & (e ^ a)) + 0x5a827999 + b + w3 | 0; d = d << 30 | d >>> 2
  w4 = v.getInt32(at + 16); a = (b << 5 | b >>> 27) + (e ^ c & (d ^ e)) + 0x5a827999 + a + w4 | 0; c = c << 30 | c >>> 2
  w5 = v.getInt32(at + 20); e = (a << 5 | a >>> 27) + (d ^ b & (c ^ d)) + 0x5a827999 + e + w5 | 0; b = b << 30 | b >>> 2
  w6 = v.getInt32(at + 24); d = (e << 5 | e >>> 27) + (c ^ a & (b ^ c)) + 0x5a827999 + d + w6 | 0; a = a << 30 | a >>> 2
  w7 = v.getInt32(at + 28); c = (d << 5 | d >>> 27) + (b ^ e & (a ^ b)) + 0x5a827999 + c + w7 | 0; e = e << 30 | e >>> 2
  w8 = v.getInt32(at + 32); b = (c << 5 | c >>> 27) + (a ^ d & (e ^ a)) + 0x5a827999 + b + w8 | 0; d = d << 30 | d >>> 2
  w9 = v.getInt32(at + 36); a = (b << 5 | b >>> 27) + (e ^ c & (d ^ e)) + 0x5a827999 + a + w9 | 0; c = c << 30 | c >>> 2
  wa = v.getInt32(at + 40); e = (a << 5 | a >>> 27) + (d ^ b & (c ^ d)) + 0x5a827999 + e + wa | 0; b = b << 30 | b >>> 2
  wb = v.getInt32(at + 44); d = (e << 5 | e >>> 27) + (c ^ a & (b ^ c)) + 0x5a827999 + d + wb | 0; a = a << 30 | a >>> 2
  wc = v.getInt32(at + 48); c = (d << 5 | d >>> 27) + (b ^ e & (a ^ b)) + 0x5a827999 + c + wc | 0; e = e << 30 | e >>> 2
  wd = v.getInt32(at + 52); b = (c << 5 | c >>> 27) + (a ^ d & (e ^ a)) + 0x5a827999 + b + wd | 0; d = d << 30 | d >>> 2
  we = v.getInt32(at + 56); a = (b << 5 | b >>> 27) + (e ^ c & (d ^ e)) + 0x5a827999 + a + we | 0; c = c << 30 | c >>> 2
  wf = v.getInt32(at + 60); e = (a << 5 | a >>> 27) + (d ^ b & (c ^ d)) + 0x5a827999 + e + wf | 0; b = b << 30 | b >>> 2
  x = wd ^ w8 ^ w2 ^ w0; w0 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (c ^ a & (b ^ c)) + 0x5a827999 + d + w0 | 0; a = a << 30 | a >>> 2
  x = we ^ w9 ^ w3 ^ w1; w1 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (b ^ e & (a ^ b)) + 0x5a827999 + c + w1 | 0; e = e << 30 | e >>> 2
  x = wf ^ wa ^ w4 ^ w2; w2 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (a ^ d & (e ^ a)) + 0x5a827999 + b + w2 | 0; d = d << 30 | d >>> 2
  x = w0 ^ wb ^ w5 ^ w3; w3 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (e ^ c & (d ^ e)) + 0x5a827999 + a + w3 | 0; c = c << 30 | c >>> 2

  x = w1 ^ wc ^ w6 ^ w4; w4 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) + 0x6ed9eba1 + e + w4 | 0; b = b << 30 | b >>> 2
  x = w2 ^ wd ^ w7 ^ w5; w5 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) + 0x6ed9eba1 + d + w5 | 0; a = a << 30 | a >>> 2
  x = w3 ^ we ^ w8 ^ w6; w6 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) + 0x6ed9eba1 + c + w6 | 0; e = e << 30 | e >>> 2
  x = w4 ^ wf ^ w9 ^ w7; w7 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) + 0x6ed9eba1 + b + w7 | 0; d = d << 30 | d >>> 2
  x = w5 ^ w0 ^ wa ^ w8; w8 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) + 0x6ed9eba1 + a + w8 | 0; c = c << 30 | c >>> 2
  x = w6 ^ w1 ^ wb ^ w9; w9 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) + 0x6ed9eba1 + e + w9 | 0; b = b << 30 | b >>> 2
  x = w7 ^ w2 ^ wc ^ wa; wa = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) + 0x6ed9eba1 + d + wa | 0; a = a << 30 | a >>> 2
  x = w8 ^ w3 ^ wd ^ wb; wb = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) + 0x6ed9eba1 + c + wb | 0; e = e << 30 | e >>> 2
  x = w9 ^ w4 ^ we ^ wc; wc = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) + 0x6ed9eba1 + b + wc | 0; d = d << 30 | d >>> 2
  x = wa ^ w5 ^ wf ^ wd; wd = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) + 0x6ed9eba1 + a + wd | 0; c = c << 30 | c >>> 2
  x = wb ^ w6 ^ w0 ^ we; we = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) + 0x6ed9eba1 + e + we | 0; b = b << 30 | b >>> 2
  x = wc ^ w7 ^ w1 ^ wf; wf = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) + 0x6ed9eba1 + d + wf | 0; a = a << 30 | a >>> 2
  x = wd ^ w8 ^ w2 ^ w0; w0 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) + 0x6ed9eba1 + c + w0 | 0; e = e << 30 | e >>> 2
  x = we ^ w9 ^ w3 ^ w1; w1 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) + 0x6ed9eba1 + b + w1 | 0; d = d << 30 | d >>> 2
  x = wf ^ wa ^ w4 ^ w2; w2 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) + 0x6ed9eba1 + a + w2 | 0; c = c << 30 | c >>> 2
  x = w0 ^ wb ^ w5 ^ w3; w3 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) + 0x6ed9eba1 + e + w3 | 0; b = b << 30 | b >>> 2
  x = w1 ^ wc ^ w6 ^ w4; w4 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) + 0x6ed9eba1 + d + w4 | 0; a = a << 30 | a >>> 2
  x = w2 ^ wd ^ w7 ^ w5; w5 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) + 0x6ed9eba1 + c + w5 | 0; e = e << 30 | e >>> 2
  x = w3 ^ we ^ w8 ^ w6; w6 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) + 0x6ed9eba1 + b + w6 | 0; d = d << 30 | d >>> 2
  x = w4 ^ wf ^ w9 ^ w7; w7 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) + 0x6ed9eba1 + a + w7 | 0; c = c << 30 | c >>> 2

  x = w5 ^ w0 ^ wa ^ w8; w8 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b & c | d & (b | c)) - 0x70e44324 + e + w8 | 0; b = b << 30 | b >>> 2
  x = w6 ^ w1 ^ wb ^ w9; w9 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a & b | c & (a | b)) - 0x70e44324 + d + w9 | 0; a = a << 30 | a >>> 2
  x = w7 ^ w2 ^ wc ^ wa; wa = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e & a | b & (e | a)) - 0x70e44324 + c + wa | 0; e = e << 30 | e >>> 2
  x = w8 ^ w3 ^ wd ^ wb; wb = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d & e | a & (d | e)) - 0x70e44324 + b + wb | 0; d = d << 30 | d >>> 2
  x = w9 ^ w4 ^ we ^ wc; wc = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c & d | e & (c | d)) - 0x70e44324 + a + wc | 0; c = c << 30 | c >>> 2
  x = wa ^ w5 ^ wf ^ wd; wd = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b & c | d & (b | c)) - 0x70e44324 + e + wd | 0; b = b << 30 | b >>> 2
  x = wb ^ w6 ^ w0 ^ we; we = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a & b | c & (a | b)) - 0x70e44324 + d + we | 0; a = a << 30 | a >>> 2
  x = wc ^ w7 ^ w1 ^ wf; wf = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e & a | b & (e | a)) - 0x70e44324 + c + wf | 0; e = e << 30 | e >>> 2
  x = wd ^ w8 ^ w2 ^ w0; w0 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d & e | a & (d | e)) - 0x70e44324 + b + w0 | 0; d = d << 30 | d >>> 2
  x = we ^ w9 ^ w3 ^ w1; w1 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c & d | e & (c | d)) - 0x70e44324 + a + w1 | 0; c = c << 30 | c >>> 2
  x = wf ^ wa ^ w4 ^ w2; w2 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b & c | d & (b | c)) - 0x70e44324 + e + w2 | 0; b = b << 30 | b >>> 2
  x = w0 ^ wb ^ w5 ^ w3; w3 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a & b | c & (a | b)) - 0x70e44324 + d + w3 | 0; a = a << 30 | a >>> 2
  x = w1 ^ wc ^ w6 ^ w4; w4 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e & a | b & (e | a)) - 0x70e44324 + c + w4 | 0; e = e << 30 | e >>> 2
  x = w2 ^ wd ^ w7 ^ w5; w5 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d & e | a & (d | e)) - 0x70e44324 + b + w5 | 0; d = d << 30 | d >>> 2
  x = w3 ^ we ^ w8 ^ w6; w6 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c & d | e & (c | d)) - 0x70e44324 + a + w6 | 0; c = c << 30 | c >>> 2
  x = w4 ^ wf ^ w9 ^ w7; w7 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b & c | d & (b | c)) - 0x70e44324 + e + w7 | 0; b = b << 30 | b >>> 2
  x = w5 ^ w0 ^ wa ^ w8; w8 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a & b | c & (a | b)) - 0x70e44324 + d + w8 | 0; a = a << 30 | a >>> 2
  x = w6 ^ w1 ^ wb ^ w9; w9 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e & a | b & (e | a)) - 0x70e44324 + c + w9 | 0; e = e << 30 | e >>> 2
  x = w7 ^ w2 ^ wc ^ wa; wa = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d & e | a & (d | e)) - 0x70e44324 + b + wa | 0; d = d << 30 | d >>> 2
  x = w8 ^ w3 ^ wd ^ wb; wb = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c & d | e & (c | d)) - 0x70e44324 + a + wb | 0; c = c << 30 | c >>> 2

  x = w9 ^ w4 ^ we ^ wc; wc = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) - 0x359d3e2a + e + wc | 0; b = b << 30 | b >>> 2
  x = wa ^ w5 ^ wf ^ wd; wd = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) - 0x359d3e2a + d + wd | 0; a = a << 30 | a >>> 2
  x = wb ^ w6 ^ w0 ^ we; we = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) - 0x359d3e2a + c + we | 0; e = e << 30 | e >>> 2
  x = wc ^ w7 ^ w1 ^ wf; wf = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) - 0x359d3e2a + b + wf | 0; d = d << 30 | d >>> 2
  x = wd ^ w8 ^ w2 ^ w0; w0 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) - 0x359d3e2a + a + w0 | 0; c = c << 30 | c >>> 2
  x = we ^ w9 ^ w3 ^ w1; w1 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) - 0x359d3e2a + e + w1 | 0; b = b << 30 | b >>> 2
  x = wf ^ wa ^ w4 ^ w2; w2 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) - 0x359d3e2a + d + w2 | 0; a = a << 30 | a >>> 2
  x = w0 ^ wb ^ w5 ^ w3; w3 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) - 0x359d3e2a + c + w3 | 0; e = e << 30 | e >>> 2
  x = w1 ^ wc ^ w6 ^ w4; w4 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) - 0x359d3e2a + b + w4 | 0; d = d << 30 | d >>> 2
  x = w2 ^ wd ^ w7 ^ w5; w5 = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) - 0x359d3e2a + a + w5 | 0; c = c << 30 | c >>> 2
  x = w3 ^ we ^ w8 ^ w6; w6 = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) - 0x359d3e2a + e + w6 | 0; b = b << 30 | b >>> 2
  x = w4 ^ wf ^ w9 ^ w7; w7 = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) - 0x359d3e2a + d + w7 | 0; a = a << 30 | a >>> 2
  x = w5 ^ w0 ^ wa ^ w8; w8 = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) - 0x359d3e2a + c + w8 | 0; e = e << 30 | e >>> 2
  x = w6 ^ w1 ^ wb ^ w9; w9 = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) - 0x359d3e2a + b + w9 | 0; d = d << 30 | d >>> 2
  x = w7 ^ w2 ^ wc ^ wa; wa = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) - 0x359d3e2a + a + wa | 0; c = c << 30 | c >>> 2
  x = w8 ^ w3 ^ wd ^ wb; wb = x << 1 | x >>> 31; e = (a << 5 | a >>> 27) + (b ^ c ^ d) - 0x359d3e2a + e + wb | 0; b = b << 30 | b >>> 2
  x = w9 ^ w4 ^ we ^ wc; wc = x << 1 | x >>> 31; d = (e << 5 | e >>> 27) + (a ^ b ^ c) - 0x359d3e2a + d + wc | 0; a = a << 30 | a >>> 2
  x = wa ^ w5 ^ wf ^ wd; wd = x << 1 | x >>> 31; c = (d << 5 | d >>> 27) + (e ^ a ^ b) - 0x359d3e2a + c + wd | 0; e = e << 30 | e >>> 2
  x = wb ^ w6 ^ w0 ^ we; we = x << 1 | x >>> 31; b = (c << 5 | c >>> 27) + (d ^ e ^ a) - 0x359d3e2a + b + we | 0; d = d << 30 | d >>> 2
  x = wc ^ w7 ^ w1 ^ wf; wf = x << 1 | x >>> 31; a = (b << 5 | b >>> 27) + (c ^ d ^ e) - 0x359d3e2a + a + wf | 0; c = c << 30 | c >>> 2

  h[0]! += a; h[1]! += b; h[2]! += c; h[3]! += d; h[4]! += e
}

class RunningSha1 implements RunningHash {
  private readonly state = Int32Array.of(0x67452301, 0xefcdab89, 0x98badcfe, 0x10325476, 0xc3d2e1f0)
  private readonly pending = new Uint8Array(BLOCK)
  private length = 0

  update(bytes: Uint8Array): void {
    if (bytes.length > PIECE) {
      for (let at = 0; at < bytes.length; at += PIECE) this.update(bytes.subarray(at, at + PIECE))
      return
    }
    const held = this.length % BLOCK
    scratch.set(this.pending)
    scratch.set(bytes, held)
    let at = 0
    for (; at + BLOCK <= held + bytes.length; at += BLOCK) compress(this.state, view, at)
    this.pending.set(scratch.subarray(at, at + BLOCK))
    this.length += bytes.length
  }

  peek(): Uint8Array {
    const held = this.length % BLOCK
    const end = held < BLOCK - 8 ? BLOCK : 2 * BLOCK
    scratch.set(this.pending)
    scratch.fill(0, held, end)[held] = 0x80
    view.setUint32(end - 8, Math.floor(this.length / 2 ** 29))
    view.setUint32(end - 4, (this.length % 2 ** 29) * 8)
    for (let i = 0; i < 5; i++) finished[i] = this.state[i]!
    for (let at = 0; at < end; at += BLOCK) compress(finished, view, at)
    const digest = new Uint8Array(20)
    for (let i = 0; i < 20; i++) digest[i] = finished[i >> 2]! >> (24 - 8 * (i & 3))
    return digest
  }

  clone(): RunningHash {
    const copy = new RunningSha1()
    copy.state.set(this.state)
    copy.pending.set(this.pending)
    copy.length = this.length
    return copy
  }
}

export const make = (): RunningHash => new RunningSha1()
