/** The v1 proof-of-work scheme. pow-v1.json has the answers of C tor's test_hs_pow_slow.c, which Arti's tests repeat. */
import { describe, expect, it } from "vitest"
import * as V1 from "../../src/protocol/onion/pow/V1.ts"
import * as WasmSolver from "../../src/runtime/node/crypto/equix/WasmSolver.ts"
import { bytesOf } from "../../src/spec/layout/Wire.ts"
import { IntroducePayload } from "../../src/spec/onion/Messages.ts"
import { flipped, namedRelay } from "../support/onion.ts"
import { powAnswers } from "../support/pow.ts"
import { problem } from "../support/relays.ts"
import { hex } from "../support/suites.ts"

const solve = WasmSolver.load()!

describe.each(powAnswers)("answer %#, of effort $solution.effort", ({ firstNonce, puzzle, solution }) => {
  it("verifies, and fails with any part changed", () => {
    expect(problem(V1.verify(puzzle, solution))).toBe("(no error)")
    const refusals = [
      V1.verify({ ...puzzle, blindedKey: flipped(puzzle.blindedKey, 0) }, solution),
      V1.verify({ ...puzzle, seed: flipped(puzzle.seed, -1) }, solution),
      V1.verify(puzzle, { ...solution, seedHead: flipped(solution.seedHead, 3) }),
      V1.verify(puzzle, { ...solution, nonce: flipped(solution.nonce, 5) }),
      V1.verify(puzzle, { ...solution, solution: flipped(solution.solution, 2) }),
      V1.verify(puzzle, { ...solution, effort: solution.effort + 1 }),
      V1.verify(puzzle, { ...solution, scheme: 2 }),
    ]
    expect(refusals.map(({ _tag }) => _tag)).toEqual(refusals.map(() => "Left"))
  })

  it("is what the search finds", () => {
    const { effort } = solution
    // This one's search takes 131 attempts, so only the last is made.
    const start = effort === 1337 ? solution.nonce : firstNonce
    let found
    for (let nonce = start, left = 5; !found && left > 0; nonce = V1.nextNonce(nonce), left--)
      found = V1.choose(puzzle, nonce, effort, solve(V1.challenge(puzzle, nonce, effort)))
    expect(found).toEqual(solution)
  })
})

it("a true Equi-X solution whose hash is too large is refused", () => {
  const { firstNonce, puzzle, solution } = powAnswers.find(({ solution }) => solution.effort === 1000)!
  const [tooLarge] = solve(V1.challenge(puzzle, firstNonce, 1000))
  expect(problem(V1.verify(puzzle, { ...solution, nonce: firstNonce, solution: tooLarge! }))).toMatch(
    /does not meet its effort/,
  )
})

describe("test_hs_pow.c", () => {
  it("zeros are no solution, though they meet an effort of 1", () => {
    const zeros = {
      scheme: 1,
      nonce: new Uint8Array(16),
      seedHead: new Uint8Array(4),
      solution: new Uint8Array(16),
    }
    const puzzle = { blindedKey: new Uint8Array(32).fill(0x11), seed: new Uint8Array(32) }
    expect(problem(V1.verify(puzzle, { ...zeros, effort: 1 }))).toMatch(/sum/)
    expect(problem(V1.verify(puzzle, { ...zeros, effort: 10 }))).toMatch(/does not meet its effort/)
  })

  it("the extension has its bytes", () => {
    const { solution } = powAnswers.find(({ solution }) => solution.effort === 1_000_000)!
    const extensions = [{ _tag: "ProofOfWork", ...solution }] as const
    const payload = bytesOf(IntroducePayload, { ...namedRelay(), cookie: new Uint8Array(20), extensions })
    expect(payload.slice(20, 64)).toEqual(
      hex("01 02 29 01 59217255555555555555555555555555 000f4240 aaaaaaaa 0f3db97b9cac20c1771680a1a34848d3"),
    )
  })
})
