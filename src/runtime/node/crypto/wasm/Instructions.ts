/** As many of WebAssembly's instructions as our code needs, so that its source is here and not in a blob. */

/** Instructions, as a tree of bytes. An operation takes its operands' code and puts itself after them. */
export type Code = number | ReadonlyArray<Code>

type Binary = (first: Code, ...others: ReadonlyArray<Code>) => Code
type Shift = (value: Code, bits: number) => Code

/**
 * The byte of `table` at each index below 16, and zero for each from 128 on. No other may be given. Both are in
 * registers, so the time does not depend on them.
 */
export type Swizzle = (table: Code, indices: Code) => Code

/** LEB128. */
export const unsigned = (n: number): Code => (n < 128 ? n : [(n & 127) | 128, unsigned(n >>> 7)])
const signed = (n: number): Code => (n >= -64 && n < 64 ? n & 127 : [(n & 127) | 128, signed(n >> 7)])
const signedLong = (n: bigint): Code =>
  n >= -64n && n < 64n ? Number(n & 127n) : [Number(n & 127n) | 128, signedLong(n >> 7n)]

const constant = (value: number): Code => [0x41, signed(value | 0)]
const NO_BASE = constant(0)
const binary =
  (opcode: Code): Binary =>
  (...operands) =>
    operands.reduce((result, operand) => [result, operand, opcode])
const shift =
  (opcode: Code): Shift =>
  (value, bits) => [value, constant(bits), opcode]
const load =
  (opcode: Code) =>
  (offset: number, base: Code = NO_BASE): Code => [base, opcode, 0, unsigned(offset)]
const store =
  (opcode: Code) =>
  (offset: number, value: Code, base: Code = NO_BASE): Code => [base, value, opcode, 0, unsigned(offset)]
const simd = (opcode: number): Code => [0xfd, unsigned(opcode)]

/** An address is `offset`, plus `base` if there is one. Memory is little-endian. */
interface Operations {
  readonly and: Binary
  readonly or: Binary
  readonly xor: Binary
  readonly load: (offset: number, base?: Code) => Code
  readonly store: (offset: number, value: Code, base?: Code) => Code
}

/** On a 32-bit word. */
export const word: Operations & {
  readonly of: (value: number) => Code
  readonly add: Binary
  readonly subtract: Binary
  readonly rotateLeft: Shift
  readonly shiftLeft: Shift
  readonly isZero: (value: Code) => Code
  /** Unsigned. */
  readonly isBelow: Binary
  /** The lower half of a long. */
  readonly ofLong: (value: Code) => Code
} = {
  of: constant,
  add: binary(0x6a),
  subtract: binary(0x6b),
  and: binary(0x71),
  or: binary(0x72),
  xor: binary(0x73),
  rotateLeft: shift(0x77),
  shiftLeft: shift(0x74),
  isZero: (value) => [value, 0x45],
  isBelow: binary(0x49),
  ofLong: (value) => [value, 0xa7],
  load: load(0x28),
  store: store(0x36),
}

const longShift =
  (opcode: Code): Shift =>
  (value, bits) => [value, 0x42, signed(bits), opcode]

/** On a 64-bit word. A comparison gives a 32-bit word. */
export const long: Operations & {
  /** A number must be a signed 32-bit one. */
  readonly of: (value: bigint | number) => Code
  /** Unsigned. */
  readonly ofWord: (value: Code) => Code
  readonly add: Binary
  readonly subtract: Binary
  /** The lower 64 bits. No instruction gives the upper ones. */
  readonly multiply: Binary
  readonly shiftLeft: Shift
  readonly shiftRight: Shift
  readonly shiftRightSigned: Shift
  readonly rotateLeft: Shift
  readonly rotateRight: Shift
  readonly isZero: (value: Code) => Code
  /** Unsigned. */
  readonly isBelow: Binary
} = {
  of: (value) => [0x42, typeof value === "number" ? signed(value) : signedLong(BigInt.asIntN(64, value))],
  ofWord: (value) => [value, 0xad],
  add: binary(0x7c),
  subtract: binary(0x7d),
  multiply: binary(0x7e),
  and: binary(0x83),
  or: binary(0x84),
  xor: binary(0x85),
  shiftLeft: longShift(0x86),
  shiftRightSigned: longShift(0x87),
  shiftRight: longShift(0x88),
  rotateLeft: longShift(0x89),
  rotateRight: longShift(0x8a),
  isZero: (value) => [value, 0x50],
  isBelow: binary(0x54),
  load: load(0x29),
  store: store(0x37),
}

/** Of two words or two longs, the first if `condition` is not zero. */
export const choose = (condition: Code, first: Code, second: Code): Code => [first, second, condition, 0x1b]

/** Sets `length` bytes to zero. */
export const clear = (address: number, length: number): Code => [
  constant(address),
  constant(0),
  constant(length),
  0xfc,
  0x0b,
  0,
]

const POSITIONS = [...new Array<undefined>(16).keys()]
const SHUFFLE = simd(0x0d)

/** Sixteen bytes, each given by its position. */
export const sixteen = (byte: (position: number) => number): ReadonlyArray<number> => POSITIONS.map(byte)

const shuffle = (a: Code, b: Code, from: (position: number) => number): Code => [a, b, SHUFFLE, sixteen(from)]

/** On a vector of sixteen bytes. */
export const vector: Operations & {
  readonly ZERO: Code
  /** Sixteen of the 32 bytes of `a` and `b`. */
  readonly shuffle: (a: Code, b: Code, from: (position: number) => number) => Code
  /** Those that begin at `first`. */
  readonly window: (a: Code, b: Code, first: number) => Code
  readonly swizzle: Swizzle
  /** Not in every engine. On x86 it saves the instruction that defines the indices from 16 to 127. */
  readonly relaxedSwizzle: Swizzle
} = {
  ZERO: [simd(0x0c), sixteen(() => 0)],
  and: binary(simd(0x4e)),
  or: binary(simd(0x50)),
  xor: binary(simd(0x51)),
  shuffle,
  window: (a, b, first) => shuffle(a, b, (i) => first + i),
  swizzle: binary(simd(0x0e)),
  relaxedSwizzle: binary(simd(0x100)),
  load: load(simd(0x00)),
  store: store(simd(0x0b)),
}

/** On a vector as four 32-bit words. */
export const quad: {
  readonly of: (value: number) => Code
  readonly add: Binary
  readonly shiftLeft: Shift
  readonly shiftRight: Shift
  readonly shiftRightSigned: Shift
} = {
  of: (value) => [constant(value), simd(0x11)],
  add: binary(simd(0xae)),
  shiftLeft: shift(simd(0xab)),
  shiftRightSigned: shift(simd(0xac)),
  shiftRight: shift(simd(0xad)),
}

/** On a vector as two 64-bit words. */
export const pair: { readonly shiftLeft: Shift; readonly shiftRight: Shift } = {
  shiftLeft: shift(simd(0xcb)),
  shiftRight: shift(simd(0xcd)),
}
