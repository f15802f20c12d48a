/** As much of WebAssembly's binary format as one function needs, so that its source is here and not in a blob. */

/** Instructions, as a tree of bytes. An operation takes its operands' code and puts itself after them. */
export type Code = number | ReadonlyArray<Code>

type Binary = (first: Code, ...others: ReadonlyArray<Code>) => Code

// LEB128.
const unsigned = (n: number): Code => (n < 128 ? n : [(n & 127) | 128, unsigned(n >>> 7)])
const signed = (n: number): Code => (n >= -64 && n < 64 ? n & 127 : [(n & 127) | 128, signed(n >> 7)])

const binary =
  (opcode: Code): Binary =>
  (first, ...others) => [first, others.map((other) => [other, opcode])]
const load =
  (opcode: Code) =>
  (address: Code, offset: number): Code => [address, opcode, 0, unsigned(offset)]
const store =
  (opcode: Code) =>
  (address: Code, offset: number, value: Code): Code => [address, value, opcode, 0, unsigned(offset)]
const simd = (opcode: number): Code => [0xfd, unsigned(opcode)]

export const get = (local: number): Code => [0x20, local]
export const set = (local: number, value: Code): Code => [value, 0x21, local]

/** Runs `body` for as long as `a` is below `b`. */
export const whileBelow = (a: Code, b: Code, body: Code): Code => [
  [0x03, 0x40, a, b, 0x49],
  [0x04, 0x40, body, 0x0c, 1],
  [0x0b, 0x0b],
]

interface Operations {
  readonly of: (value: number) => Code
  readonly add: Binary
  readonly or: Binary
  readonly xor: Binary
  readonly load: (address: Code, offset: number) => Code
  readonly store: (address: Code, offset: number, value: Code) => Code
}

/** On a 32-bit word. Memory is little-endian. */
export const word: Operations & { readonly and: Binary; readonly rotateLeft: Binary } = {
  of: (value) => [0x41, signed(value | 0)],
  add: binary(0x6a),
  and: binary(0x71),
  or: binary(0x72),
  xor: binary(0x73),
  rotateLeft: binary(0x77),
  load: load(0x28),
  store: store(0x36),
}

/** On four words at once. */
export const quad: Operations & {
  readonly shiftLeft: Binary
  readonly shiftRight: Binary
  /** Sixteen of the 32 bytes of `a` and `b`. */
  readonly shuffle: (a: Code, b: Code, bytes: ReadonlyArray<number>) => Code
} = {
  of: (value) => [word.of(value), simd(0x11)],
  add: binary(simd(0xae)),
  or: binary(simd(0x50)),
  xor: binary(simd(0x51)),
  shiftLeft: binary(simd(0xab)),
  shiftRight: binary(simd(0xad)),
  shuffle: (a, b, bytes) => [a, b, simd(0x0d), bytes],
  load: load(simd(0x00)),
  store: store(simd(0x0b)),
}

const flatten = (code: Code, bytes: Array<number> = []): Array<number> => {
  if (typeof code === "number") bytes.push(code)
  else for (let i = 0; i < code.length; i++) flatten(code[i]!, bytes)
  return bytes
}

/** Locals are numbered in this order. Parameters are words. */
export interface Locals {
  readonly parameters: number
  readonly words: number
  readonly quads: number
}

/** A function, and its 64 KiB of memory. */
export interface Instance {
  readonly run: (...parameters: ReadonlyArray<number>) => void
  readonly memory: { readonly buffer: ArrayBuffer }
}

// Its types come only with those of the DOM.
declare const WebAssembly: {
  readonly Module: new (bytes: Uint8Array) => object
  readonly Instance: new (module: object) => { readonly exports: Instance }
}

/** Throws where there is no WebAssembly, or it lacks SIMD. */
export const instantiate = ({ parameters, quads, words }: Locals, body: Code): Instance => {
  const [WORD, QUAD] = [0x7f, 0x7b]
  const name = (text: string): Array<number> => [text.length, ...Buffer.from(text)]
  const sized = (bytes: Array<number>): Array<number> => flatten(unsigned(bytes.length)).concat(bytes)
  const section = (id: number, count: number, content: Array<number>): Array<number> =>
    [id].concat(sized([count].concat(content)))
  const module = [0, ...Buffer.from("asm"), 1, 0, 0, 0].concat(
    // The function's type, the function, the memory, their names, and the function's code.
    section(1, 1, [0x60, parameters, ...new Array<number>(parameters).fill(WORD), 0]),
    section(3, 1, [0]),
    section(5, 1, [0, 1]),
    section(7, 2, [...name("run"), 0, 0, ...name("memory"), 2, 0]),
    section(10, 1, sized(flatten([2, words, WORD, quads, QUAD, body, 0x0b]))),
  )
  return new WebAssembly.Instance(new WebAssembly.Module(new Uint8Array(module))).exports
}
