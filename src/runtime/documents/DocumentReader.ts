/** Turns one file's bytes, in any chunks, into documents. It holds little more than one document at a time. */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import * as Any from "../../spec/document/AnyDocument.ts"
import { binaryString } from "../../spec/document/Cursor.ts"
import type { Piece } from "../../spec/document/Document.ts"
import type { Pool } from "../../spec/document/Pool.ts"
import { encodingOf } from "../../spec/Text.ts"

/** Several times the largest vote. */
export const MAX_DOCUMENT_BYTES: number = 64 * 1024 * 1024

/** Enough to tell the encoding, and whether a file is a document at all. */
const HEAD_BYTES = 4096

const [LF, SPACE] = [0x0a, 0x20]

/** Where something was read. */
export interface Place {
  /** A path, with `!member` after that of an archive. */
  readonly file: string
  readonly line: number
}

/** A document of any kind, or of the kinds `T`, and where it starts. Its signatures have not been checked. */
export type TorDocument<T extends Any.DocumentType = Any.DocumentType> = Any.AnyDocument<T> & Place

/** What a lenient read gives in place of a document, or the rest of a file, that it could not read. */
export interface Unreadable extends Place {
  readonly type: "unreadable"
  /** The cause alone. */
  readonly problem: string
  /** The file, the line and the cause. */
  readonly message: string
}

/** `line` is 0 where the trouble is not on any line. */
export const unreadable = (file: string, line: number, problem: string): Unreadable => ({
  type: "unreadable",
  file,
  line,
  problem,
  message: `${file}${line > 0 ? `:${line}` : ""}: ${problem}`,
})

/** How to decode a file. */
export interface Options {
  readonly type?: Any.DocumentType | undefined
  readonly lenient?: boolean | undefined
  readonly pool: Pool
}

/**
 * A document as tor wrote it, from one that an editor saved. The first line must show that line endings
 * were changed or padded, since a signed contact line may end in a carriage return or a space of its own.
 */
const restore = (saved: Uint8Array): Uint8Array => {
  const newline = saved.indexOf(
    LF,
    saved.findIndex((byte) => byte > SPACE),
  )
  const firstEnding = Bytes.toLatin1(saved.subarray(Math.max(0, newline - 2), newline + 1))
  const [, padding, carriageReturn] = /([ \t]?)(\r?)\n$/.exec(firstEnding) ?? []
  const ending = padding ? /(?<![ \t])[ \t]*\r?\n/g : /\r\n/g
  const text = padding || carriageReturn ? Bytes.fromLatin1(binaryString(saved).replace(ending, "\n")) : saved
  // One newline after the last line that is not blank. It is a copy, so that it does not keep its chunk alive.
  const last = text.findLastIndex((byte) => byte > SPACE)
  const end = text.indexOf(LF, last + 1)
  return Bytes.concat([text.subarray(0, end < 0 ? last + 1 : end), Uint8Array.of(LF)])
}

type Convert = (chunk: Uint8Array, isLast: boolean) => Uint8Array

/** The start of a file in UTF-8 with no byte-order mark, and what converts its later chunks. */
const begin = (bytes: Uint8Array, isLast: boolean): [Uint8Array, Convert] => {
  const encoding = encodingOf(bytes)
  const decoder = new TextDecoder(encoding)
  const convert: Convert =
    encoding === "utf-8"
      ? (chunk) => chunk
      : (chunk, ends) => Bytes.fromUtf8(decoder.decode(chunk, { stream: !ends }))
  const text = convert(bytes, isLast)
  return [text[0] === 0xef && text[1] === 0xbb && text[2] === 0xbf ? text.subarray(3) : text, convert]
}

/** A whole file of one document, as tor wrote it. */
export const restoreFile = (bytes: Uint8Array): Uint8Array => restore(begin(bytes, true)[0])

/** Reads one file. Give it every chunk and then `undefined`, and take all that each call yields. */
export class DocumentReader {
  /** Set once the rest of the file is of no use. */
  done: boolean = false
  readonly #file: string
  readonly #options: Options
  readonly #chunks: Array<Uint8Array> = []
  #size = 0
  /** How much to gather before looking again. It multiplies within a document, so that time stays linear. */
  #wanted = HEAD_BYTES
  #line = 1
  #toUtf8: Convert | undefined

  constructor(file: string, options: Options) {
    this.#file = file
    this.#options = options
  }

  *push(chunk: Uint8Array | undefined): Generator<TorDocument | Unreadable, void, void> {
    if (this.done) return
    const isLast = chunk === undefined
    this.#add(this.#toUtf8?.(chunk ?? Bytes.empty, isLast) ?? chunk ?? Bytes.empty)
    if (this.#size < this.#wanted && !isLast) return
    let bytes = this.#take()
    if (!this.#toUtf8) {
      ;[bytes, this.#toUtf8] = begin(bytes, isLast)
      const kind = this.#options.type ? undefined : Any.detect(restore(bytes.subarray(0, HEAD_BYTES)))
      // A foreign file is one error, however long it is.
      if (kind && Either.isLeft(kind) && bytes.some((byte) => byte > SPACE))
        return yield this.#stop(kind.left)
    }
    // A piece is whole only when the next has begun, and a line only when it has ended.
    const whole = isLast ? bytes : bytes.subarray(0, bytes.lastIndexOf(LF) + 1)
    let held: Piece | undefined
    for (const piece of Any.split(whole, this.#line)) {
      if (held) yield this.#decode(held)
      held = piece
    }
    if (isLast) return held && (yield this.#decode(held))
    this.#line = held?.line ?? this.#line
    this.#add(held ? bytes.subarray(whole.length - held.bytes.length) : bytes)
    this.#wanted = Math.min(4 * this.#size, MAX_DOCUMENT_BYTES + 1)
    if (this.#size > MAX_DOCUMENT_BYTES)
      yield this.#stop(`the document is over ${MAX_DOCUMENT_BYTES} bytes long`)
  }

  #add(bytes: Uint8Array): void {
    if (bytes.length > 0) this.#chunks.push(bytes)
    this.#size += bytes.length
  }

  #take(): Uint8Array {
    const chunks = this.#chunks.splice(0)
    this.#size = 0
    return chunks.length === 1 ? chunks[0]! : Bytes.concat(chunks)
  }

  #stop(problem: string): Unreadable {
    this.done = true
    return unreadable(this.#file, this.#line, problem)
  }

  #decode({ bytes, line }: Piece): TorDocument | Unreadable {
    const document = Any.decode(restore(bytes), { ...this.#options, line })
    return Either.isRight(document)
      ? { ...document.right, file: this.#file, line }
      : unreadable(this.#file, document.left.line, document.left.problem)
  }
}
