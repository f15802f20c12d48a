/** The plain solver of Equi-X (docs/hashx.md, "Solving"). It is the reference for the one in WebAssembly. */
import { numberToBytesLE } from "@noble/curves/utils.js"
import { h, INDICES, type Level, LEVELS, SOLUTION_LENGTH } from "./Tree.ts"
import * as HashX from "./HashX.ts"

/** Nodes are grouped by 15 bits of their sums. */
export const GROUPS: number = 2 ** 15

interface Node {
  readonly sum: bigint
  readonly value: bigint
}

/** A solution as a solver finds it. */
export interface Found {
  readonly value: bigint
  /** The sum of either child. */
  readonly childSum: bigint
}

/**
 * In the reference's order. A client sends the first that is good enough, so with another order a service could
 * solve the same challenge and tell us from C tor.
 */
export const solutionsOf = (roots: ReadonlyArray<Found>): ReadonlyArray<Uint8Array> => {
  const rank = ({ childSum }: Found): number => Math.abs(Number(BigInt.asIntN(8, childSum >> 30n)))
  return roots
    .toSorted((a, b) => rank(a) - rank(b))
    .map(({ value }) => numberToBytesLE(value, SOLUTION_LENGTH))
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
): Sliced<ReadonlyArray<Node & Found>> {
  const groups = Array.from({ length: GROUPS }, (): Array<Node> => [])
  const groupOf = (sum: bigint): Array<Node> => groups[Number(BigInt.asUintN(15, sum >> shift))]!
  const parents: Array<Node & Found> = []
  for (const [index, node] of nodes.entries()) {
    if (index % SLICE === 0) yield
    groupOf(node.sum).unshift(node)
    for (const partner of groupOf(-node.sum)) {
      const sum = node.sum + partner.sum
      if ((sum & mask) !== 0n || parents.length === room) continue
      const [left, right] = node.value <= partner.value ? [node, partner] : [partner, node]
      parents.push({ sum, value: left.value | (right.value << width), childSum: left.sum })
    }
  }
  return parents
}

/** Wagner's algorithm. A challenge that HashX refuses has no solution. */
export function* solveInSlices(challenge: Uint8Array): Sliced<ReadonlyArray<Uint8Array>> {
  const hashX = HashX.make(challenge)
  if (!hashX) return []
  const pairs = yield* pairUp(yield* leavesOf(hashX), LEVELS[0])
  const fours = yield* pairUp(pairs, LEVELS[1])
  return solutionsOf(yield* pairUp(fours, LEVELS[2]))
}
