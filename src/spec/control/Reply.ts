/** What a tor sends: answers and events have one shape (control-spec §2.3). */
import * as Arbitrary from "effect/Arbitrary"
import type * as Either from "effect/Either"
import * as List from "effect/List"
import * as Schema from "effect/Schema"
import * as Bytes from "../Bytes.ts"
import { quote } from "../document/Cursor.ts"
import { arrayType, reject, sampled } from "../document/Value.ts"
import type { FormatError } from "../FormatError.ts"
import * as Codec from "./Codec.ts"
import * as Lines from "./Lines.ts"

/** A line of a reply, with the block of data that may follow it. */
export interface ReplyLine {
  readonly status: number
  readonly text: string
  /** Each of its lines ends with LF. The last line of a reply has none. */
  readonly data: string | undefined
}

/** One line or more. Only MAPADDRESS mixes status codes. */
export type Reply = ReadonlyArray<ReplyLine>

/** A reply that has begun. Both lists are newest first. */
export interface Unfinished {
  readonly lines: List.List<ReplyLine>
  readonly block: { readonly head: ReplyLine; readonly lines: List.List<string> } | undefined
}

/** Before a reply's first line. */
export const nothing: Unfinished = { lines: List.nil(), block: undefined }

const inOrder = <A>(list: List.List<A>): Array<A> => List.toArray(list).reverse()

const add = ({ lines, block }: Unfinished, text: string): Unfinished | Reply => {
  if (block) {
    if (text !== ".")
      return { lines, block: { ...block, lines: List.cons(Lines.unescape(text), block.lines) } }
    return {
      lines: List.cons({ ...block.head, data: inOrder(block.lines).join("") }, lines),
      block: undefined,
    }
  }
  if (!/^[1-9]\d\d[ +-]/.test(text)) reject(`${quote(text)} does not start with a status code`)
  const line = { status: Number(text.slice(0, 3)), text: text.slice(4), data: undefined }
  if (List.isCons(lines) && isEvent([lines.head]) !== isEvent([line])) reject("mixes an event with an answer")
  if (text[3] === "+") return { lines, block: { head: line, lines: List.nil() } }
  return text[3] === "-" ? { lines: List.cons(line, lines), block } : inOrder(List.cons(line, lines))
}

/** Takes one more line, and gives the whole reply if that was its last. */
export const addLine: (sofar: Unfinished, text: string) => Either.Either<Unfinished | Reply, FormatError> =
  Codec.total("Reply", add)

/** Whether `addLine` is done. */
export const isWhole = (reply: Unfinished | Reply): reply is Reply => Array.isArray(reply)

/** Whether a reply answers no command. */
export const isEvent = (reply: Reply): boolean => Math.floor(reply[0]!.status / 100) === 6

/** Reads exactly one reply, or rejects. */
export const read = (bytes: Uint8Array): Reply => {
  const reply = Lines.split(bytes).reduce<Unfinished | Reply>(
    (sofar, text) => (isWhole(sofar) ? reject("has lines after its last") : add(sofar, text)),
    nothing,
  )
  return isWhole(reply) ? reply : reject("is cut short")
}

/** Writes a reply, or rejects. */
export const write = (reply: Reply): Uint8Array => {
  const lines = reply.map(({ status, text, data }, i) =>
    data === undefined
      ? Lines.finish(`${status}${i === reply.length - 1 ? " " : "-"}${text}`)
      : Lines.finish(`${status}+${text}`) + Lines.block(data),
  )
  const bytes = Bytes.fromUtf8(lines.join(""))
  read(bytes)
  return bytes
}

const type = (): Schema.Schema<Reply> => {
  const line = Schema.Struct({
    status: sampled(Schema.Int.pipe(Schema.between(100, 999)), (fc) =>
      fc.constantFrom(250, 251, 512, 552, 650),
    ),
    text: Lines.lineType(),
    data: Schema.UndefinedOr(Lines.blockType()),
  })
  const lines = arrayType(line, 1)
  return sampled(lines, (fc) =>
    Arbitrary.makeLazy(lines)(fc).map((some) =>
      some.map(({ text, data }, i) => ({
        status: some[0]!.status,
        text,
        data: i === some.length - 1 ? undefined : data,
      })),
    ),
  )
}

/** A tor's answer to a command, or an event. */
export const Reply: Codec.Codec<Reply> = Codec.make("Reply", type, read, write)
