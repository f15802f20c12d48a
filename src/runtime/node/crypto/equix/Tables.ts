/** The solver's memory, which the module of each HashX program shares with that of Wagner's algorithm. */
import { type Found, GROUPS } from "../../../../protocol/equix/Wagner.ts"
import { LEVELS } from "../../../../protocol/equix/Tree.ts"

/** A node has two longs, and the address of the node before it in its group, or zero. */
export const NODE: Readonly<Record<"sum" | "value" | "before" | "size", number>> = {
  sum: 0,
  value: 8,
  before: 16,
  size: 24,
}

/** A root has its children's values, and the sum of one of them. */
export const ROOT: Readonly<Record<"left" | "right" | "childSum" | "size", number>> = {
  left: 0,
  right: 8,
  childSum: 16,
  size: 24,
}

/** A table begins with the address at which its entries end. */
export const HEADER: number = 8

/** The table of roots comes first, and is all that is read from outside. */
export const ROOTS_LENGTH: number = HEADER + ROOT.size * LEVELS[2].room
const NODES_LENGTH = HEADER + NODE.size * Math.max(...LEVELS.map(({ room }) => room))

export const ROOTS: number = 0
/** The address of the latest node in each group. */
export const LATEST: number = ROOTS + ROOTS_LENGTH
export const LEAVES: number = LATEST + 4 * GROUPS
export const PAIRS: number = LEAVES + NODES_LENGTH
/** By then the leaves are no longer needed. */
export const FOURS: number = LEAVES

/** Of 64 KiB each. */
export const PAGES: number = Math.ceil((PAIRS + NODES_LENGTH) / 65536)

export const readRoots = (table: ArrayBuffer): ReadonlyArray<Found> => {
  const view = new DataView(table)
  const roots: Array<Found> = []
  for (let at = HEADER; at < view.getUint32(0, true); at += ROOT.size) {
    const field = (offset: number): bigint => view.getBigUint64(at + offset, true)
    roots.push({ value: field(ROOT.left) | (field(ROOT.right) << 64n), childSum: field(ROOT.childSum) })
  }
  return roots
}
