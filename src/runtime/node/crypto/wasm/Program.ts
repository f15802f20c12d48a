/** Assembles routines into a WebAssembly module with 64 KiB of memory. */
import { type Code, unsigned, vector, word } from "./Instructions.ts"

/** As code, it gives its value. */
export type Variable = readonly [get: 0x20, index: Code]

/** A number, or the code of a word. */
type Bound = number | ReadonlyArray<Code>

/** A routine that is being written. Each call adds to its end. */
export interface Routine {
  readonly run: (...statements: ReadonlyArray<Code>) => void
  /** Makes a variable. */
  readonly word: (value: Code) => Variable
  readonly vector: (value: Code) => Variable
  /** Loads sixteen bytes from memory. V8 would build a literal anew at each use, which is slower. */
  readonly constant: (bytes: ReadonlyArray<number>) => Code
  readonly set: (variable: Variable, value: Code) => void
  /** A loop that counts from `from`, for as long as the count is below `to`. */
  readonly count: (from: Bound, to: Bound, step: number, body: (count: Code) => void) => void
}

/** Gives the code that calls a routine. */
export type Call = (...parameters: ReadonlyArray<Code>) => Code

export interface Instance<Name extends string> {
  readonly memory: Uint8Array
  /** Sets all that was reserved to zero. */
  readonly wipe: () => void
  readonly routines: Readonly<Record<Name, (...parameters: ReadonlyArray<number>) => void>>
}

export interface Program {
  /** Sets memory aside, just after what was last set aside, and gives its address. */
  readonly reserve: (length: number) => number
  /** The address of constant bytes. They lie apart from what is reserved. */
  readonly data: (bytes: ReadonlyArray<number>) => number
  /** The parameters are words, as many as `write` names. */
  readonly routine: (write: (routine: Routine, ...parameters: ReadonlyArray<Code>) => void) => Call
  /** Throws where there is no WebAssembly, or it lacks SIMD. */
  readonly instantiate: <Name extends string>(exported: Readonly<Record<Name, Call>>) => Instance<Name>
}

// Its types come only with those of the DOM.
declare const WebAssembly: {
  readonly Module: new (bytes: Uint8Array) => object
  readonly Instance: new (module: object) => {
    readonly exports: { readonly memory: { readonly buffer: ArrayBuffer } }
  }
}

const [WORD, VECTOR] = [0x7f, 0x7b]
const [LOOP, IF, NO_RESULT, END, BRANCH, CALL, GET, SET, BELOW] = [
  0x03, 0x04, 0x40, 0x0b, 0x0c, 0x10, 0x20, 0x21, 0x49,
] as const
const MEMORY = 65536

const flatten = (code: Code, bytes: Array<number> = []): Array<number> => {
  if (typeof code === "number") bytes.push(code)
  else for (let i = 0; i < code.length; i++) flatten(code[i]!, bytes)
  return bytes
}

const list = (items: ReadonlyArray<Code>): Code => [unsigned(items.length), items]
const sized = (code: Code): Code => list(flatten(code))
const codeOf = (bound: Bound): Code => (typeof bound === "number" ? word.of(bound) : bound)
const name = (text: string): Code => list([...Buffer.from(text)])

/** Gives a routine's type, and its variables and code. */
const assemble = (
  write: Parameters<Program["routine"]>[0],
  data: Program["data"],
): { readonly type: Code; readonly body: Code } => {
  const parameters = Array.from({ length: write.length - 1 }, (_, i): Code => [GET, i])
  const variables: Array<Code> = []
  const code: Array<Code> = []
  const set = ([, index]: Variable, value: Code): void => void code.push([value, SET, index])
  const declare =
    (type: number) =>
    (value: Code): Variable => {
      const variable: Variable = [GET, unsigned(parameters.length + variables.length)]
      variables.push([1, type])
      set(variable, value)
      return variable
    }
  const run = (...statements: ReadonlyArray<Code>): void => void code.push(statements)
  const count: Routine["count"] = (from, to, step, body) => {
    const at = declare(WORD)(codeOf(from))
    run(LOOP, NO_RESULT, at, codeOf(to), BELOW, IF, NO_RESULT)
    body(at)
    set(at, word.add(at, word.of(step)))
    run(BRANCH, 1, END, END)
  }
  const constant: Routine["constant"] = (bytes) => declare(VECTOR)(vector.load(data(bytes)))
  write({ run, word: declare(WORD), vector: declare(VECTOR), constant, set, count }, ...parameters)
  return { type: [0x60, list(parameters.map(() => WORD)), 0], body: sized([list(variables), code, END]) }
}

export const make = (): Program => {
  const routines: Array<{ readonly type: Code; readonly body: Code; readonly call: Call }> = []
  const constants: Array<readonly [address: number, bytes: ReadonlyArray<number>]> = []
  let [bottom, top] = [0, MEMORY]
  const data: Program["data"] = (bytes) => {
    top -= bytes.length
    constants.push([top, bytes])
    return top
  }
  return {
    reserve: (length) => (bottom += length) - length,
    data,
    routine: (write) => {
      const index = routines.length
      const call: Call = (...parameters) => [parameters, CALL, index]
      routines.push({ ...assemble(write, data), call })
      return call
    },
    instantiate: <Name extends string>(exported: Readonly<Record<Name, Call>>) => {
      const section = (id: number, items: ReadonlyArray<Code>): Code => [id, sized(list(items))]
      const names = Object.entries<Call>(exported).map(([text, call]) => [
        name(text),
        0,
        routines.findIndex((routine) => routine.call === call),
      ])
      const [types, indices, bodies] = [
        routines.map(({ type }) => type),
        [...routines.keys()],
        routines.map(({ body }) => body),
      ]
      const module = flatten([
        [0, ...Buffer.from("asm"), 1, 0, 0, 0],
        section(1, types),
        section(3, indices),
        // One page of memory.
        section(5, [[0, 1]]),
        section(7, [...names, [name("memory"), 2, 0]]),
        section(10, bodies),
      ])
      const { exports } = new WebAssembly.Instance(new WebAssembly.Module(new Uint8Array(module)))
      const memory = new Uint8Array(exports.memory.buffer)
      for (const [address, bytes] of constants) memory.set(bytes, address)
      const wipe = (): void => void memory.fill(0, 0, bottom)
      return { memory, wipe, routines: exports as unknown as Instance<Name>["routines"] }
    },
  }
}
