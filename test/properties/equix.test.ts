import * as Either from "effect/Either"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as EquiX from "../../src/protocol/equix/EquiX.ts"
import * as HashX from "../../src/protocol/equix/HashX.ts"
import { h, INDICES } from "../../src/protocol/equix/Tree.ts"
import {
  HEADER,
  LEAVES,
  NODE,
  PAGES,
  readRoots,
  ROOTS_LENGTH,
} from "../../src/runtime/node/crypto/equix/Tables.ts"
import * as WasmHashX from "../../src/runtime/node/crypto/equix/WasmHashX.ts"
import * as WasmSolver from "../../src/runtime/node/crypto/equix/WasmSolver.ts"
import * as WasmWagner from "../../src/runtime/node/crypto/equix/WasmWagner.ts"
import { bytes, check } from "../support/property.ts"

const { Instance, Memory, Module } = (globalThis as any).WebAssembly
const memory = new Memory({ initial: PAGES })
const tables = new DataView(memory.buffer)
const run = (module: Uint8Array) => new Instance(new Module(module), { shared: { memory } }).exports.run()
const sumAt = (index: number) => LEAVES + HEADER + index * NODE.size + NODE.sum

/** As long as those of onion services. */
const challenges = fc.noShrink(bytes(100))
const solve = WasmSolver.load()!

describe("the solver in WebAssembly", () => {
  it("hashes as the interpreter does", () =>
    check(
      fc.property(
        challenges,
        fc.array(fc.nat(INDICES - 1), { minLength: 50, maxLength: 50 }),
        (seed, indices) => {
          const hashX = HashX.make(seed)
          fc.pre(hashX !== undefined)
          run(WasmHashX.compile(hashX))
          for (const index of indices)
            expect(tables.getBigUint64(sumAt(index), true)).toBe(h(hashX, BigInt(index)))
        },
      ),
      30,
    ))

  it("finds what the plain one does, in the same order", () =>
    check(
      fc.property(challenges, (challenge) => void expect(solve(challenge)).toEqual(EquiX.solve(challenge))),
      2,
    ))

  it("finds only what verifies, and not once a bit is changed", () =>
    check(
      fc.property(challenges, fc.nat(127), (challenge, bit) => {
        for (const solution of solve(challenge)) {
          expect(Either.isRight(EquiX.verify(challenge, solution))).toBe(true)
          expect(Either.isRight(EquiX.verify(challenge.subarray(1), solution))).toBe(false)
          solution[bit >> 3]! ^= 1 << (bit & 7)
          expect(Either.isRight(EquiX.verify(challenge, solution))).toBe(false)
        }
      }),
      20,
    ))

  it("stays within its tables when far too many pairs fit", () => {
    run(WasmHashX.compile(HashX.make(new Uint8Array(0))!))
    // These make 125,250 pairs, whose own sums are scattered. The next make hundreds of solutions.
    for (let index = 0; index < 500; index++)
      tables.setBigUint64(sumAt(INDICES - 1 - index), tables.getBigUint64(sumAt(index), true) << 15n, true)
    for (let index = 0; index < 3; index++) tables.setBigUint64(sumAt(index), 0n, true)
    run(WasmWagner.compile())
    expect(readRoots(memory.buffer.slice(0, ROOTS_LENGTH))).toHaveLength(8)
  })
})
