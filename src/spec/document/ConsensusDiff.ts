/** The ed commands that turn one consensus into another (dir-spec §4.5.1 and appendix E). */
import * as Schema from "effect/Schema"
import { type Reader, reject, type Writer } from "./Cursor.ts"
import * as Document from "./Document.ts"
import * as Value from "./Value.ts"

/** One command. Lines count from 1, in the document that the diff is applied to. */
export type Edit =
  | { readonly _tag: "Append"; readonly after: number; readonly lines: ReadonlyArray<string> }
  | {
      readonly _tag: "Change"
      readonly from: number
      readonly to: number
      readonly lines: ReadonlyArray<string>
    }
  | { readonly _tag: "Delete"; readonly from: number; readonly to: number | "end" }

/** A consensus diff. `protocol/document/ConsensusDiffs` applies and makes them. */
export interface ConsensusDiff {
  /** The SHA3-256 digest of the signed part of the consensus that it applies to. */
  readonly baseDigest: string
  /** The SHA3-256 digest of the whole result. */
  readonly resultDigest: string
  /** From the end of the document to its start. */
  readonly edits: ReadonlyArray<Edit>
}

const OPENING = "network-status-diff-version 1"
const digest = Value.hex(32)

/** A diff is read before anything vouches for it. One that replaced every public relay would have a fifth of this. */
const MAX_LINES = 500_000

const type = (): Schema.Schema<ConsensusDiff> => {
  const line = Value.uint(999_999_999, 1).type()
  const lines = Value.arrayType(Value.text.type().pipe(Schema.filter((text) => text !== ".")), 1)
  const edit = Schema.Union(
    Schema.TaggedStruct("Append", { after: Value.uint(999_999_999).type(), lines }),
    Schema.TaggedStruct("Change", { from: line, to: line, lines }),
    Schema.TaggedStruct("Delete", { from: line, to: Schema.Union(line, Schema.Literal("end")) }),
  ).pipe(Schema.filter((one) => one._tag === "Append" || one.to === "end" || one.from <= one.to))
  return Schema.Struct({
    baseDigest: digest.type(),
    resultDigest: digest.type(),
    edits: Value.arrayType(edit),
  })
}

// A block is any lines, even half of an object, so the commands are read as lines and not as items.
const read = (reader: Reader): ConsensusDiff => {
  const lines = reader.text.slice(reader.start).split("\n", MAX_LINES + 2)
  if (lines.length > MAX_LINES + 1) reject(`has over ${MAX_LINES} lines`)
  const firstLine = reader.line
  let at = 0
  const next = (): string => {
    reader.line = firstLine + at
    return at < lines.length - 1 ? lines[at++]! : reject("the document is cut short")
  }
  const block = (): Array<string> => {
    const added: Array<string> = []
    for (let line = next(); line !== "."; line = next()) added.push(reader.unicode(line))
    return added.length > 0 ? added : reject("the command adds no line")
  }
  const edit = (command: string): Edit => {
    const [, first, last = first, verb] = /^(\d{1,9})(?:,(\d{1,9}|\$))?([acd])$/.exec(command) ?? []
    const [from, to] = [Number(first), Number(last)]
    if (verb === "a" && !command.includes(",")) return { _tag: "Append", after: from, lines: block() }
    if (verb === "d" && from >= 1 && last === "$") return { _tag: "Delete", from, to: "end" }
    if (verb === "a" || !(from >= 1 && from <= to))
      return Value.isNot(command, "a command that a diff may have")
    return verb === "d" ? { _tag: "Delete", from, to } : { _tag: "Change", from, to, lines: block() }
  }
  if (reader.done || next() !== OPENING) reject(`does not start with "${OPENING}"`)
  const [, base, result] = /^hash (\S+) (\S+)$/.exec(next()) ?? reject('"hash" is missing')
  const digests = { baseDigest: digest.parse(base!), resultDigest: digest.parse(result!) }
  const edits: Array<Edit> = []
  while (at < lines.length - 1 || lines[at] !== "") edits.push(edit(next()))
  return { ...digests, edits }
}

const commandOf = (edit: Edit): string => {
  if (edit._tag === "Append") return `${edit.after}a`
  const range = edit.to === edit.from ? edit.from : `${edit.from},${edit.to === "end" ? "$" : edit.to}`
  return `${range}${edit._tag === "Delete" ? "d" : "c"}`
}

const write = (writer: Writer, { baseDigest, resultDigest, edits = [] }: ConsensusDiff): void => {
  writer.line(OPENING)
  writer.line(`hash ${baseDigest} ${resultDigest}`)
  for (const edit of edits) {
    writer.line(commandOf(edit))
    if (edit._tag === "Delete") continue
    for (const line of edit.lines) writer.line(line === "." ? reject("a diff cannot add a lone dot") : line)
    writer.line(".")
  }
}

/** A consensus diff. */
export const ConsensusDiff: Document.Format<ConsensusDiff> = Document.make("ConsensusDiff", {
  opening: OPENING,
  type,
  read,
  write,
})
