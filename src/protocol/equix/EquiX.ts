/** Equi-X, the puzzle: eight indices whose hashes sum to zero (docs/hashx.md, "Equi-X"). */
import { bytesToNumberLE } from "@noble/curves/utils.js"
import * as Either from "effect/Either"
import { reject, type Rejection } from "../Rejection.ts"
import * as HashX from "./HashX.ts"
import { h, LEVELS, SOLUTION_LENGTH } from "./Tree.ts"
import { solveInSlices } from "./Wagner.ts"

export { SOLUTION_LENGTH }

const ROOT = LEVELS.length - 1

const childrenOf = (value: bigint, level: number): readonly [left: bigint, right: bigint] => {
  const { width } = LEVELS[level]!
  return [BigInt.asUintN(Number(width), value), value >> width]
}

const isInOrder = (value: bigint, level: number): boolean => {
  if (level < 0) return true
  const [left, right] = childrenOf(value, level)
  return left <= right && isInOrder(left, level - 1) && isInOrder(right, level - 1)
}

/** It stops at the first node that is wrong, so a guess costs two hashes and not eight. */
const checkedSum = (hashX: HashX.HashX, value: bigint, level: number): Either.Either<bigint, Rejection> => {
  if (level < 0) return Either.right(h(hashX, value))
  const [left, right] = childrenOf(value, level)
  return Either.flatMap(checkedSum(hashX, left, level - 1), (leftSum) =>
    Either.flatMap(checkedSum(hashX, right, level - 1), (rightSum) =>
      ((leftSum + rightSum) & LEVELS[level]!.mask) === 0n
        ? Either.right(leftSum + rightSum)
        : reject(`${level === ROOT ? "the final" : "a partial"} sum of the Equi-X solution is wrong`),
    ),
  )
}

/** Checks what is cheapest first. */
export const verify = (challenge: Uint8Array, solution: Uint8Array): Either.Either<void, Rejection> => {
  if (solution.length !== SOLUTION_LENGTH) return reject("the Equi-X solution has the wrong length")
  const root = bytesToNumberLE(solution)
  if (!isInOrder(root, ROOT)) return reject("the Equi-X solution is out of order")
  const hashX = HashX.make(challenge)
  if (!hashX) return reject("HashX refuses the challenge")
  return Either.map(checkedSum(hashX, root, ROOT), () => undefined)
}

/** The plain solver, at one go. It takes a second or two. */
export const solve = (challenge: Uint8Array): ReadonlyArray<Uint8Array> => {
  const slices = solveInSlices(challenge)
  for (;;) {
    const slice = slices.next()
    if (slice.done) return slice.value
  }
}
