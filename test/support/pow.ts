/** Solutions to onion services' puzzles. */
import { readFileSync } from "node:fs"
import * as V1 from "../../src/protocol/onion/pow/V1.ts"
import type { PowSolution } from "../../src/spec/onion/Messages.ts"
import { hex } from "./suites.ts"

/** The published answers, each with the nonce at which its search starts. */
export const powAnswers: Array<{ puzzle: V1.Puzzle; firstNonce: Uint8Array; solution: PowSolution }> =
  JSON.parse(readFileSync(new URL("../vectors/pow-v1.json", import.meta.url), "utf8")).map(
    ({ blindedKey, effort, firstNonce, nonce, seed, solution }) => ({
      puzzle: { blindedKey: hex(blindedKey), seed: hex(seed) },
      firstNonce: hex(firstNonce),
      solution: {
        scheme: 1,
        nonce: hex(nonce),
        effort,
        seedHead: V1.headOf(hex(seed)),
        solution: hex(solution),
      },
    }),
  )
