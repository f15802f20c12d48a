/** Assembles routines into a WebAssembly module. */
import { type Code, type Swizzle, unsigned, vector, word } from "./Instructions.ts"

/** As code, it gives its value. */
export type Variable = readonly [get: 0x20, index: Code]

/** A number, or the code of a word. */
type Bound = number | ReadonlyArray<Code>

/** A routine that is being written. Each call adds to its end. */
export interface Routine {
  readonly run: (...statements: ReadonlyArray<Code>) => void
  /** Makes a variable. */
  readonly word: (value: Code) => Variable
  readonly long: (value: Code) => Variable
  readonly vector: (value: Code) => Variable
  /** Loads sixteen bytes from memory. V8 would build a literal anew at each use, which is slower. */
  readonly constant: (bytes: ReadonlyArray<number>) => Code
  readonly swizzle: Swizzle
  readonly set: (variable: Variable, value: Code) => void
  /** A loop that counts from `from`, for as long as the count is below `to`. */
  readonly count: (from: Bound, to: Bound, step: number, body: (count: Code) => void) => void
  /** Runs `body` if a word is not zero. */
  readonly when: (condition: Code, body: () => void) => void
  /** The same for as long as it is not. */
  readonly while: (condition: Code, body: () => void) => void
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
  /** An instance with 64 KiB of memory. Throws where WebAssembly lacks SIMD, or its memory cannot be had. */
  readonly instantiate: <Name extends string>(exported: Readonly<Record<Name, Call>>) => Instance<Name>
  /** Or else a module that imports its memory as `shared.memory`. It can have no constant bytes. */
  readonly module: (exported: Readonly<Record<string, Call>>) => Uint8Array
}

// Its types come only with those of the DOM.
declare const WebAssembly: {
  readonly validate: (bytes: Uint8Array) => boolean
  readonly Module: new (bytes: Uint8Array) => object
  readonly Instance: new (module: object) => {
    readonly exports: { readonly memory: { readonly buffer: ArrayBuffer } }
  }
}

const [WORD, LONG, VECTOR] = [0x7f, 0x7e, 0x7b]
const [LOOP, IF, NO_RESULT, END, BRANCH, CALL, GET, SET] = [
  0x03, 0x04, 0x40, 0x0b, 0x0c, 0x10, 0x20, 0x21,
] as const
const MEMORY = 65536

/** The parts of a loop that does not nest in its source. `BACK_TO_MARK` must be inside exactly one `when`. */
export const MARK: Code = [LOOP, NO_RESULT]
export const BACK_TO_MARK: Code = [BRANCH, 1]
export const UNMARK: Code = END

const flatten = (code: ReadonlyArray<Code>, bytes: Array<number> = []): Array<number> => {
  for (let i = 0; i < code.length; i++) {
    const part = code[i]!
    if (typeof part === "number") bytes.push(part)
    else flatten(part, bytes)
  }
  return bytes
}

const list = (items: ReadonlyArray<Code>): Array<Code> => [unsigned(items.length), items]
const sized = (bytes: ReadonlyArray<number>): Array<number> => flatten([unsigned(bytes.length)]).concat(bytes)
const section = (id: number, items: ReadonlyArray<ReadonlyArray<number>>): Array<number> =>
  [id].concat(sized([items.length].concat(...items)))
const codeOf = (bound: Bound): Code => (typeof bound === "number" ? word.of(bound) : bound)
const name = (text: string): Array<number> => sized([...Buffer.from(text)])

/** A routine in the binary format: its type, and its variables and code. */
interface Assembled {
  readonly type: ReadonlyArray<number>
  readonly body: ReadonlyArray<number>
}

const assemble = (
  write: Parameters<Program["routine"]>[0],
  data: Program["data"],
  swizzle: Swizzle,
): Assembled => {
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
  const when: Routine["when"] = (condition, body) => {
    run(condition, IF, NO_RESULT)
    body()
    run(END)
  }
  const repeat: Routine["while"] = (condition, body) => {
    run(MARK)
    when(condition, () => {
      body()
      run(BACK_TO_MARK)
    })
    run(UNMARK)
  }
  const count: Routine["count"] = (from, to, step, body) => {
    const at = declare(WORD)(codeOf(from))
    repeat(word.isBelow(at, codeOf(to)), () => {
      body(at)
      set(at, word.add(at, word.of(step)))
    })
  }
  const constant: Routine["constant"] = (bytes) => declare(VECTOR)(vector.load(data(bytes)))
  const makers = { word: declare(WORD), long: declare(LONG), vector: declare(VECTOR), constant }
  write({ ...makers, run, set, count, when, while: repeat, swizzle }, ...parameters)
  return {
    type: flatten([0x60, list(parameters.map(() => WORD)), 0]),
    body: sized(flatten([list(variables), code, END])),
  }
}

/** After the format's version come the types, the routines, the memory, the exports and the code. */
const encode = (
  routines: ReadonlyArray<Assembled>,
  exported: ReadonlyArray<readonly [string, number]>,
  memory: "own" | "imported" = "own",
): Uint8Array => {
  const types = routines.map(({ type }) => type)
  const ownTypes = routines.map((_, index) => [index])
  const names = exported.map(([text, index]) => [...name(text), 0, index])
  const bodies = routines.map(({ body }) => body)
  return new Uint8Array(
    [0, ...Buffer.from("asm"), 1, 0, 0, 0].concat(
      section(1, types),
      section(2, memory === "imported" ? [[...name("shared"), ...name("memory"), 2, 0, 1]] : []),
      section(3, ownTypes),
      section(5, memory === "own" ? [[0, 1]] : []),
      section(7, [...names, [...name("memory"), 2, 0]]),
      section(10, bodies),
    ),
  )
}

/** The faster of the swizzles that this engine has. */
const bestSwizzle = (): Swizzle => {
  const { relaxedSwizzle, swizzle, ZERO } = vector
  const probe = assemble(
    (f) => void f.vector(relaxedSwizzle(ZERO, ZERO)),
    () => 0,
    swizzle,
  )
  return WebAssembly.validate(encode([probe], [])) ? relaxedSwizzle : swizzle
}

/** Throws where there is no WebAssembly. */
export const make = (): Program => {
  const routines: Array<Assembled & { readonly call: Call }> = []
  const constants: Array<readonly [address: number, bytes: ReadonlyArray<number>]> = []
  const swizzle = bestSwizzle()
  let [bottom, top] = [0, MEMORY]
  const data: Program["data"] = (bytes) => {
    top -= bytes.length
    constants.push([top, bytes])
    return top
  }
  const indicesOf = (exported: Readonly<Record<string, Call>>): ReadonlyArray<readonly [string, number]> =>
    Object.entries(exported).map(([text, call]) => [
      text,
      routines.findIndex((routine) => routine.call === call),
    ])
  return {
    module: (exported) => encode(routines, indicesOf(exported), "imported"),
    reserve: (length) => (bottom += length) - length,
    data,
    routine: (write) => {
      const index = routines.length
      const call: Call = (...parameters) => [parameters, CALL, index]
      routines.push({ ...assemble(write, data, swizzle), call })
      return call
    },
    instantiate: <Name extends string>(exported: Readonly<Record<Name, Call>>) => {
      const { exports } = new WebAssembly.Instance(
        new WebAssembly.Module(encode(routines, indicesOf(exported))),
      )
      const memory = new Uint8Array(exports.memory.buffer)
      for (const [address, bytes] of constants) memory.set(bytes, address)
      const wipe = (): void => void memory.fill(0, 0, bottom)
      return { memory, wipe, routines: exports as unknown as Instance<Name>["routines"] }
    },
  }
}
