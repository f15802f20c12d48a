/** Compiles one HashX function to WebAssembly. It follows `HashX.hash` and `Program.run`, step for step. */
import { INDICES } from "../../../../protocol/equix/Tree.ts"
import type { HashX } from "../../../../protocol/equix/HashX.ts"
import type { Instruction, Program as Instructions } from "../../../../protocol/equix/Program.ts"
import { type Code, long, word } from "../wasm/Instructions.ts"
import * as Program from "../wasm/Program.ts"
import type { Routine, Variable } from "../wasm/Program.ts"
import { HEADER, LEAVES, NODE } from "./Tables.ts"

type Four<A> = readonly [A, A, A, A]

/** Sⁿ. */
const rounds = (f: Routine, n: number, ...words: Four<Code>): Four<Variable> => {
  const [a, b, c, d] = [f.long(words[0]), f.long(words[1]), f.long(words[2]), f.long(words[3])]
  const addAndMix = (x: Variable, y: Variable, bits: number): void => {
    f.set(x, long.add(x, y))
    f.set(y, long.xor(long.rotateLeft(y, bits), x))
  }
  for (let round = 0; round < n; round++) {
    addAndMix(a, b, 13)
    f.set(a, long.rotateLeft(a, 32))
    addAndMix(c, d, 16)
    addAndMix(a, d, 21)
    addAndMix(c, b, 17)
    f.set(c, long.rotateLeft(c, 32))
  }
  return [a, b, c, d]
}

const LOWER_HALF = long.of(0xffffffffn)
const lower = (value: Code): Code => long.and(value, LOWER_HALF)

/** The upper word of a product, by long multiplication of halves. For signed operands, `shift` keeps the sign. */
const multiplyHigh = (f: Routine, carry: Variable, x: Code, y: Code, shift: typeof long.shiftRight): Code => {
  const upper = (value: Code): Code => shift(value, 32)
  const lowest = long.multiply(lower(x), lower(y))
  f.set(carry, long.add(long.multiply(upper(x), lower(y)), long.shiftRight(lowest, 32)))
  const middle = long.add(long.multiply(lower(x), upper(y)), lower(carry))
  return long.add(long.multiply(upper(x), upper(y)), upper(carry), upper(middle))
}

const run = (f: Routine, program: Instructions, r: ReadonlyArray<Variable>): void => {
  const carry = f.long(long.of(0))
  const latestHigh = f.word(word.of(0))
  /** All ones once a branch has been taken, so that no other is. */
  const hasBranched = f.word(word.of(0))

  const execute = ({ operation, destination, source, constant }: Instruction): void => {
    const [d, s] = [r[destination]!, r[source]!]
    switch (operation) {
      case "mul":
        return f.set(d, long.multiply(d, s))
      case "mulhu":
      case "mulhs":
        f.set(
          d,
          multiplyHigh(f, carry, d, s, operation === "mulhu" ? long.shiftRight : long.shiftRightSigned),
        )
        return f.set(latestHigh, word.ofLong(d))
      case "sub":
        return f.set(d, long.subtract(d, s))
      case "xor":
        return f.set(d, long.xor(d, s))
      case "addshift":
        return f.set(d, long.add(d, long.shiftLeft(s, constant)))
      case "rotate":
        return f.set(d, long.rotateRight(d, constant))
      case "addconst":
        return f.set(d, long.add(d, long.of(constant)))
      case "xorconst":
        return f.set(d, long.xor(d, long.of(constant)))
      case "mark":
        return f.run(Program.MARK)
      case "branch":
        f.when(word.isZero(word.and(word.or(latestHigh, hasBranched), word.of(constant))), () => {
          f.set(hasBranched, word.of(-1))
          f.run(Program.BACK_TO_MARK)
        })
        return f.run(Program.UNMARK)
    }
  }
  program.forEach(execute)
}

const h = (f: Routine, { program, inputKey }: HashX, x: Code): Code => {
  const [k0, k1, k2, k3] = [
    long.of(inputKey[0]),
    long.of(inputKey[1]),
    long.of(inputKey[2]),
    long.of(inputKey[3]),
  ]
  const a = rounds(f, 2, k0, long.xor(k1, long.of(0xee)), k2, long.xor(k3, x))
  const [r0, r1, r2, r3] = rounds(f, 4, long.xor(a[0], x), a[1], long.xor(a[2], long.of(0xee)), a[3])
  const [r4, r5, r6, r7] = rounds(f, 4, r0, long.xor(r1, long.of(0xdd)), r2, r3)
  run(f, program, [r0, r1, r2, r3, r4, r5, r6, r7])
  const [low] = rounds(f, 1, long.add(r0, k0), long.add(r1, k1), r2, r3)
  const [high] = rounds(f, 1, r4, r5, long.add(r6, k2), long.add(r7, k3))
  return long.xor(low, high)
}

/** A module whose `run` fills the table of leaves. */
export const compile = (hashX: HashX): Uint8Array => {
  const program = Program.make()
  // In a routine of its own, since an engine changes to its optimized code only at a call.
  const leaf = program.routine((f, index, node) => {
    const x = long.ofWord(index)
    f.run(long.store(NODE.sum, h(f, hashX, x), node), long.store(NODE.value, x, node))
  })
  const leaves = program.routine((f) => {
    const end = f.word(word.of(LEAVES + HEADER))
    f.count(0, INDICES, 1, (index) => {
      f.run(leaf(index, end))
      f.set(end, word.add(end, word.of(NODE.size)))
    })
    f.run(word.store(LEAVES, end))
  })
  return program.module({ run: leaves })
}
