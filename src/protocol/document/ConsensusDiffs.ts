/**
 * Applies and makes consensus diffs (dir-spec §4.5). Little changes from one consensus to the next, so a
 * client that has one downloads only the changed lines. A diff is not signed: its result must go through
 * `ConsensusTrust` like any other consensus.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import { SIGNED_THROUGH } from "../../spec/document/Consensus.ts"
import { ConsensusDiff, type Edit } from "../../spec/document/ConsensusDiff.ts"
import * as Document from "../../spec/document/Document.ts"
import type { Suite } from "../crypto/Suite.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"

/** Whether a directory answered with a diff rather than a whole consensus. */
export const isDiff = (bytes: Uint8Array): boolean =>
  Bytes.toLatin1(bytes.subarray(0, ConsensusDiff.opening.length)) === ConsensusDiff.opening

/** The name of a consensus in a request for a diff: the SHA3-256 digest of its signed part, in hexadecimal. */
export const digestOf = (suite: Suite, consensus: Uint8Array): string =>
  Bytes.toHex(suite.sha3_256(Document.through(consensus, SIGNED_THROUGH) ?? consensus))

/** Where each line starts, and then where the last one ends. */
const lineStarts = (bytes: Uint8Array): Array<number> => {
  const starts = [0]
  for (let at = bytes.indexOf(0x0a); at >= 0; at = bytes.indexOf(0x0a, at + 1)) starts.push(at + 1)
  return starts
}

/** Applies a diff, if it is for this consensus and gives the consensus that it promises. */
export const apply = (
  suite: Suite,
  base: Uint8Array,
  diff: Uint8Array,
): Either.Either<Uint8Array, Rejection> =>
  Either.gen(function* () {
    const { baseDigest, resultDigest, edits } = yield* decoded(ConsensusDiff.decode(diff))
    yield* ensure(baseDigest === digestOf(suite, base), "the diff is for another consensus")
    const starts = lineStarts(base)
    const backwards: Array<Uint8Array> = []
    // The lines before this one, counted from 0, are still as they were.
    let untouched = starts.length - 1
    for (const edit of edits) {
      const from = edit._tag === "Append" ? edit.after : edit.from - 1
      const to = edit._tag === "Append" ? edit.after : edit.to === "end" ? starts.length - 1 : edit.to
      if (from > to || to > untouched)
        return yield* reject("the diff's commands are out of range or out of order")
      backwards.push(base.subarray(starts[to], starts[untouched]))
      if (edit._tag !== "Delete") backwards.push(Bytes.fromUtf8(`${edit.lines.join("\n")}\n`))
      untouched = from
    }
    const result = Bytes.concat([base.subarray(0, starts[untouched]), ...backwards.reverse()])
    yield* ensure(
      Bytes.toHex(suite.sha3_256(result)) === resultDigest,
      "the diff does not give the consensus that it names",
    )
    return result
  })

/**
 * A key for each line that is the same in both documents: its relay, its text, and how often that text came
 * before.
 */
const keysOf = (lines: ReadonlyArray<string>): Array<string> => {
  let relay = ""
  const seen = new Map<string, number>()
  return lines.map((line) => {
    if (line.startsWith("r ")) {
      relay = line.split(" ", 3)[2] ?? ""
      seen.clear()
    }
    const rank = seen.get(line) ?? 0
    seen.set(line, rank + 1)
    return `${relay} ${rank} ${line}`
  })
}

const linesOf = (bytes: Uint8Array): Array<string> => Bytes.toUtf8(bytes).split("\n").slice(0, -1)

/** The diff from one valid consensus to another. It takes linear time, because both list relays in order. */
export const make = (suite: Suite, base: Uint8Array, target: Uint8Array): Uint8Array => {
  const before = linesOf(Document.through(base, SIGNED_THROUGH) ?? base)
  const after = linesOf(target)
  const positions = new Map(keysOf(before).map((key, position) => [key, position]))
  const edits: Array<Edit> = []
  let [nextOld, nextNew] = [0, 0]
  const keep = (old: number, fresh: number): void => {
    const lines = after.slice(nextNew, fresh)
    if (old > nextOld) {
      const range = { from: nextOld + 1, to: old }
      edits.push(lines.length > 0 ? { _tag: "Change", ...range, lines } : { _tag: "Delete", ...range })
    } else if (lines.length > 0) edits.push({ _tag: "Append", after: old, lines })
    ;[nextOld, nextNew] = [old + 1, fresh + 1]
  }
  keysOf(after).forEach((key, fresh) => {
    const old = positions.get(key)
    if (old !== undefined && old >= nextOld) keep(old, fresh)
  })
  keep(before.length, after.length)
  // The signatures always go, since the digest that names the base does not cover them.
  edits.push({ _tag: "Delete", from: before.length + 1, to: "end" })
  return Document.bytesOf(ConsensusDiff, {
    baseDigest: digestOf(suite, base),
    resultDigest: Bytes.toHex(suite.sha3_256(target)),
    edits: edits.reverse(),
  })
}
