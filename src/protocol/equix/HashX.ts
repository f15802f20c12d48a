/** HashX, a family of hash functions with one member for each seed. docs/hashx.md is its specification. */
import { blake2b } from "@noble/hashes/blake2.js"
import * as Bytes from "../../spec/Bytes.ts"
import { generate } from "./Generator.ts"
import { type Program, run } from "./Program.ts"
import * as RandomStream from "./RandomStream.ts"
import { type Four, rounds } from "./SipHash.ts"

/** One member of the family. */
export interface HashX {
  readonly program: Program
  readonly inputKey: Four
}

const SALT = Bytes.fromLatin1("HashX v1".padEnd(16, "\0"))

export const keysOf = (seed: Uint8Array): { readonly programKey: Four; readonly inputKey: Four } => {
  const digest = new DataView(blake2b(seed, { salt: SALT }).buffer)
  const word = (index: number): bigint => digest.getBigUint64(8 * index, true)
  return { programKey: [word(0), word(1), word(2), word(3)], inputKey: [word(4), word(5), word(6), word(7)] }
}

/** Gives nothing for the few seeds that are refused. */
export const make = (seed: Uint8Array): HashX | undefined => {
  const { programKey, inputKey } = keysOf(seed)
  const program = generate(RandomStream.make(programKey))
  return program && { program, inputKey }
}

const fill = (k: Four, x: bigint): BigUint64Array => {
  const a = rounds(2, k[0], k[1] ^ 0xeen, k[2], k[3] ^ x)
  const low = rounds(4, a[0] ^ x, a[1], a[2] ^ 0xeen, a[3])
  const high = rounds(4, low[0], low[1] ^ 0xddn, low[2], low[3])
  return BigUint64Array.of(...low, ...high)
}

const fold = (k: Four, r: BigUint64Array): Four => {
  const low = rounds(1, r[0]! + k[0], r[1]! + k[1], r[2]!, r[3]!)
  const high = rounds(1, r[4]!, r[5]!, r[6]! + k[2], r[7]! + k[3])
  return [low[0] ^ high[0], low[1] ^ high[1], low[2] ^ high[2], low[3] ^ high[3]]
}

/** The hash of a 64-bit input, as four words. */
export const hash = ({ program, inputKey }: HashX, input: bigint): Four => {
  const registers = fill(inputKey, input)
  run(program, registers)
  return fold(inputKey, registers)
}
