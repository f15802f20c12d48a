import * as Either from "effect/Either"
import { createHash } from "node:crypto"
import { describe, expect, it } from "vitest"
import * as EquiX from "../../src/protocol/equix/EquiX.ts"
import * as HashX from "../../src/protocol/equix/HashX.ts"
import { type Instruction, run } from "../../src/protocol/equix/Program.ts"
import * as RandomStream from "../../src/protocol/equix/RandomStream.ts"
import * as WasmSolver from "../../src/runtime/node/crypto/equix/WasmSolver.ts"
import { seedOf, solutionOf } from "../support/equix.ts"
import * as answers from "./hashx-answers.ts"

const word = (text: string) => BigInt(`0x${text}`)

const outputOf = (seed: string | number, input: bigint) =>
  Buffer.from(BigUint64Array.from(HashX.hash(HashX.make(seedOf(seed))!, input)).buffer).toString("hex")

const lineOf = ({ operation, destination, source, constant }: Instruction) => {
  const [d, r, c] = [`r${destination}`, `r${source}`, constant >>> 0]
  const operands: Record<string, Array<string | number>> = {
    addshift: [d, r, c],
    rotate: [d, c],
    addconst: [d, c],
    xorconst: [d, c],
    mark: [],
    branch: [c],
  }
  return [operation, ...(operands[operation] ?? [d, r])].join(" ")
}

const linesOf = (seed: string | number) => HashX.make(seedOf(seed))!.program.map(lineOf)

const digestOf = (seed: string | number) =>
  createHash("sha256")
    .update(`${linesOf(seed).join("\n")}\n`)
    .digest("hex")
    .slice(0, 16)

describe("HashX", () => {
  it("gives C tor's and Arti's outputs", () => {
    for (const { seed, input, output } of [
      ...answers.torHashes,
      ...answers.artiHashes,
      ...answers.artiSecondTries,
    ])
      expect(outputOf(seed, input).slice(0, output.length), seed).toBe(output)
  })

  it("refuses the seeds that the reference refuses, and not their neighbours", () => {
    for (const seed of [...answers.artiRefused, ...answers.refused])
      expect(HashX.make(seedOf(seed)), String(seed)).toBeUndefined()
    for (const seed of answers.artiAccepted) expect(linesOf(seed)).toHaveLength(512)
  })

  it("takes each step of the worked seed", () => {
    const { seed, programKey, inputKey, stream, firstInstructions, digest, runs } = answers.worked
    const keys = HashX.keysOf(seedOf(seed))
    expect(keys).toEqual({ programKey: programKey.map(word), inputKey: inputKey.map(word) })
    const random = RandomStream.make(keys.programKey)
    const half = () => RandomStream.half(random) >>> 0
    expect(stream.map(() => (BigInt(half()) << 32n) | BigInt(half()))).toEqual(stream.map(word))
    expect(linesOf(seed).slice(0, firstInstructions.length)).toEqual(firstInstructions)
    expect(digestOf(seed)).toBe(digest)
    for (const { input, before, after, output } of runs) {
      const registers = BigUint64Array.from(before, word)
      run(HashX.make(seedOf(seed))!.program, registers)
      expect([...registers]).toEqual(after.map(word))
      expect(outputOf(seed, input)).toBe(output)
    }
  })

  it("makes the reference's programs, with their second tries", () => {
    for (const [seed, digest, output] of answers.programs)
      expect([seed, digestOf(seed), outputOf(seed, 0n).slice(0, 16)]).toEqual([seed, digest, output])
  })
})

const VERDICTS = {
  order: /out of order/,
  challenge: /refuses/,
  "partial sum": /partial sum/,
  "final sum": /final sum/,
}

const verdictOf = (challenge: string | number, indices: ReadonlyArray<number>) =>
  Either.match(EquiX.verify(seedOf(challenge), solutionOf(indices)), {
    onRight: () => "valid",
    onLeft: ({ message }) => Object.entries(VERDICTS).find(([, words]) => words.test(message))![0],
  })

const arrangements = (items: ReadonlyArray<number>): Array<Array<number>> =>
  items.length === 0
    ? [[]]
    : items.flatMap((item, i) => arrangements(items.toSpliced(i, 1)).map((rest) => [item, ...rest]))

describe("Equi-X", () => {
  const known = [...answers.torSolutions, ...answers.solutions]

  it("accepts each known solution", () => {
    for (const { challenge, solutions } of known)
      for (const solution of solutions) expect(verdictOf(challenge, solution)).toBe("valid")
  })

  it("rejects C tor's solutions when they are spoilt as C tor spoils them", () => {
    for (const { challenge, solutions } of answers.torSolutions) {
      for (const [first, second, ...rest] of solutions) {
        expect(verdictOf(challenge, [second, first, ...rest])).toBe("order")
        expect(verdictOf(challenge, [first + 1, second, ...rest])).toBe("partial sum")
      }
    }
  })

  it("gives the reference's verdicts of each kind", () => {
    for (const { challenge, solution, verdict } of answers.verdicts)
      expect(verdictOf(challenge, solution), solution.join()).toBe(verdict)
  })

  it("accepts one arrangement of a solution's indices", () => {
    const counts = { valid: 0, wrongSum: 0, wrongOrder: 0 }
    for (const indices of arrangements(answers.solutions[0].solutions[0])) {
      const verdict = verdictOf(0, indices)
      counts[verdict === "valid" ? verdict : verdict === "order" ? "wrongOrder" : "wrongSum"]++
    }
    expect(counts).toEqual(answers.artiCounts.arrangements)
  })

  it("rejects a solution that is short or long, even by a zero", () => {
    const valid = solutionOf(answers.solutions[0].solutions[0])
    for (const solution of [new Uint8Array(0), valid.subarray(1), Uint8Array.of(...valid, 0)])
      expect(Either.getOrThrow(Either.flip(EquiX.verify(seedOf(0), solution))).message).toMatch(
        /wrong length/,
      )
  })

  it("finds every solution, in the reference's order, with the plain solver", () => {
    const { challenge, solutions } = answers.torSolutions[4]
    expect(EquiX.solve(seedOf(challenge))).toEqual(solutions.map(solutionOf))
    expect(EquiX.solve(seedOf(answers.refused[0]))).toEqual([])
  })

  it("does so in WebAssembly", () => {
    const solve = WasmSolver.load()!
    for (const { challenge, solutions } of known)
      expect(solve(seedOf(challenge)), String(challenge)).toEqual(solutions.map(solutionOf))
    expect(solve(seedOf(answers.refused[0]))).toEqual([])
    const firstTwenty = Array.from({ length: 20 }, (_, challenge) => solve(seedOf(challenge)))
    expect(firstTwenty.flat()).toHaveLength(answers.artiCounts.solutionsOfFirstTwenty)
  })
})
