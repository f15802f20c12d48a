/** Equi-X, the puzzle: eight indices whose hashes sum to zero (docs/hashx.md, "Equi-X"). */
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js"
import * as Either from "effect/Either"
import { ensure, reject, type Rejection } from "../Rejection.ts"
import * as HashX from "./HashX.ts"

export const SOLUTION_LENGTH: number = 16

/** The leaves of a tree are among so many indices. */
export const INDICES: number = 65536

/** A level of the tree, above the leaves. */
export interface Level {
  /** The bits in the value of each child. */
  readonly width: bigint
  /** The bits that must be zero in a node's sum. */
  readonly mask: bigint
  /** The first of the 15 bits of the children's sums by which a solver groups them. */
  readonly shift: bigint
  /** How many nodes a solver keeps. It finds about 65,536 pairs and fours, and two solutions. */
  readonly room: number
}

/** Pairs, fours and the root. */
export const LEVELS: ReadonlyArray<Level> = [
  { width: 16n, mask: 2n ** 15n - 1n, shift: 0n, room: 80_000 },
  { width: 32n, mask: 2n ** 30n - 1n, shift: 15n, room: 80_000 },
  { width: 64n, mask: 2n ** 60n - 1n, shift: 30n, room: 8 },
]
const ROOT = LEVELS.length - 1

export const GROUPS: number = 2 ** 15

const h = (hashX: HashX.HashX, index: bigint): bigint => HashX.hash(hashX, index)[0]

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
const checkedSum = (hashX: HashX.HashX, value: bigint, level: number): Either.Either<bigint, Rejection> =>
  Either.gen(function* () {
    if (level < 0) return h(hashX, value)
    const [left, right] = childrenOf(value, level)
    const sum = (yield* checkedSum(hashX, left, level - 1)) + (yield* checkedSum(hashX, right, level - 1))
    const which = level === ROOT ? "the final sum" : "a partial sum"
    yield* ensure((sum & LEVELS[level]!.mask) === 0n, `${which} of the Equi-X solution is wrong`)
    return sum
  })

/** Checks what is cheapest first. */
export const verify = (challenge: Uint8Array, solution: Uint8Array): Either.Either<void, Rejection> => {
  if (solution.length !== SOLUTION_LENGTH) return reject("the Equi-X solution has the wrong length")
  const root = bytesToNumberLE(solution)
  if (!isInOrder(root, ROOT)) return reject("the Equi-X solution is out of order")
  const hashX = HashX.make(challenge)
  if (!hashX) return reject("HashX refuses the challenge")
  return Either.map(checkedSum(hashX, root, ROOT), () => undefined)
}

interface Node {
  readonly sum: bigint
  readonly value: bigint
}

/** Work that stops now and then, so that its caller can let other work have a turn. */
export type Sliced<A> = Generator<void, A, void>

/** The nodes in one slice. */
const SLICE = 1024

function* leavesOf(hashX: HashX.HashX): Sliced<ReadonlyArray<Node>> {
  const leaves: Array<Node> = []
  for (let index = 0n; index < INDICES; index++) {
    if (leaves.push({ sum: h(hashX, index), value: index }) % SLICE === 0) yield
  }
  return leaves
}

/** Each node meets itself and those before it, the latest first, so each pair is met once. */
function* pairUp(
  nodes: ReadonlyArray<Node>,
  { width, mask, shift, room }: Level,
): Sliced<ReadonlyArray<Node>> {
  const groups = Array.from({ length: GROUPS }, (): Array<Node> => [])
  const groupOf = (sum: bigint): Array<Node> => groups[Number(BigInt.asUintN(15, sum >> shift))]!
  const parents: Array<Node> = []
  for (const [index, node] of nodes.entries()) {
    if (index % SLICE === 0) yield
    groupOf(node.sum).unshift(node)
    for (const partner of groupOf(-node.sum)) {
      const sum = node.sum + partner.sum
      if ((sum & mask) !== 0n || parents.length === room) continue
      const [left, right] = node.value <= partner.value ? [node, partner] : [partner, node]
      parents.push({ sum, value: left.value | (right.value << width) })
    }
  }
  return parents
}

/** Wagner's algorithm. A challenge that HashX refuses has no solution. */
export function* solveInSlices(challenge: Uint8Array): Sliced<ReadonlyArray<Uint8Array>> {
  const hashX = HashX.make(challenge)
  if (!hashX) return []
  let nodes = yield* leavesOf(hashX)
  for (const level of LEVELS) nodes = yield* pairUp(nodes, level)
  return nodes.map(({ value }) => numberToBytesLE(value, SOLUTION_LENGTH))
}

/** The same at one go. */
export const solve = (challenge: Uint8Array): ReadonlyArray<Uint8Array> => {
  const slices = solveInSlices(challenge)
  for (;;) {
    const slice = slices.next()
    if (slice.done) return slice.value
  }
}
