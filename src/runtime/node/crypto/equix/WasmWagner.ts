/** Wagner's algorithm in WebAssembly. It meets the same nodes in the same order as the plain `pairUp`. */
import { type Level, LEVELS } from "../../../../protocol/equix/Tree.ts"
import { GROUPS } from "../../../../protocol/equix/Wagner.ts"
import { choose, clear, type Code, long, word } from "../wasm/Instructions.ts"
import * as Program from "../wasm/Program.ts"
import { FOURS, HEADER, LATEST, LEAVES, NODE, PAIRS, ROOT, ROOTS } from "./Tables.ts"

const sumOf = (node: Code): Code => long.load(NODE.sum, node)
const valueOf = (node: Code): Code => long.load(NODE.value, node)

/** Reads the table at `from`, and fills the one at `to`. */
const pairUp =
  ({ width, mask, shift, room }: Level, from: number, to: number) =>
  (f: Program.Routine): void => {
    const { size } = to === ROOTS ? ROOT : NODE
    const end = f.word(word.of(to + HEADER))
    const groupOf = (sum: Code): Code =>
      word.shiftLeft(word.and(word.ofLong(long.shiftRight(sum, Number(shift))), word.of(GROUPS - 1)), 2)

    const keep = (node: Code, partner: Code, sum: Code): void => {
      const [a, b] = [f.long(valueOf(node)), f.long(valueOf(partner))]
      const [left, right] = [choose(long.isBelow(a, b), a, b), choose(long.isBelow(a, b), b, a)]
      if (to === ROOTS) {
        f.run(long.store(ROOT.left, left, end), long.store(ROOT.right, right, end))
        f.run(long.store(ROOT.childSum, sumOf(node), end))
      } else {
        f.run(long.store(NODE.value, long.or(left, long.shiftLeft(right, Number(width))), end))
        f.run(long.store(NODE.sum, sum, end))
      }
      f.set(end, word.add(end, word.of(size)))
    }

    f.run(clear(LATEST, 4 * GROUPS))
    f.count(from + HEADER, f.word(word.load(from)), NODE.size, (node) => {
      const group = f.word(groupOf(sumOf(node)))
      f.run(word.store(NODE.before, word.load(LATEST, group), node), word.store(LATEST, node, group))
      const partner = f.word(word.load(LATEST, groupOf(long.subtract(long.of(0), sumOf(node)))))
      f.while(partner, () => {
        const sum = f.long(long.add(sumOf(node), sumOf(partner)))
        const hasRoom = word.isBelow(end, word.of(to + HEADER + room * size))
        f.when(word.and(long.isZero(long.and(sum, long.of(mask))), hasRoom), () => keep(node, partner, sum))
        f.set(partner, word.load(NODE.before, partner))
      })
    })
    f.run(word.store(to, end))
  }

/** A module whose `run` goes from the table of leaves to that of roots. */
export const compile = (): Uint8Array => {
  const program = Program.make()
  const levels = [
    program.routine(pairUp(LEVELS[0], LEAVES, PAIRS)),
    program.routine(pairUp(LEVELS[1], PAIRS, FOURS)),
    program.routine(pairUp(LEVELS[2], FOURS, ROOTS)),
  ]
  return program.module({ run: program.routine((f) => f.run(levels.map((level) => level()))) })
}
