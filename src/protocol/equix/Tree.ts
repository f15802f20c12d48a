/** The tree that an Equi-X solution is, for verifiers and solvers alike (docs/hashx.md, "Equi-X"). */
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
export const LEVELS: readonly [Level, Level, Level] = [
  { width: 16n, mask: 2n ** 15n - 1n, shift: 0n, room: 80_000 },
  { width: 32n, mask: 2n ** 30n - 1n, shift: 15n, room: 80_000 },
  { width: 64n, mask: 2n ** 60n - 1n, shift: 30n, room: 8 },
]

/** H, the first word of the hash. */
export const h = (hashX: HashX.HashX, index: bigint): bigint => HashX.hash(hashX, index)[0]
