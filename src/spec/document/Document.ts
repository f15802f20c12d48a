/** Turns a keyword table into a Schema, and finds documents and their signed parts in bytes. */
import * as Either from "effect/Either"

import * as Schema from "effect/Schema"
import * as Bytes from "../Bytes.ts"
import { FormatError, forSchema } from "../FormatError.ts"
import { binaryString, DocumentError, explain, type Problem, Reader, reject, Writer } from "./Cursor.ts"
import { Pool } from "./Pool.ts"
import type { Draft, Syntax } from "./Table.ts"
import * as Value from "./Value.ts"

/** A line such as `@type` or `@last-listed`, which an archive or a cache puts before a document. */
export interface Annotation {
  /** Without the `@`. */
  readonly keyword: string
  readonly text: string
}

/** A document with what surrounded it. Its signatures have not been checked. */
export interface Parsed<A> {
  readonly value: A
  /** The document as it was received, without annotations: a view of the input. */
  readonly bytes: Uint8Array
  readonly annotations: ReadonlyArray<Annotation>
  readonly problems: ReadonlyArray<Problem>
}

/** How to read a document. */
export interface ReadOptions {
  /** Reads what authorities once accepted, and leaves out bad entries. Both are listed in `problems`. */
  readonly lenient?: boolean | undefined
  /** @internal Shares repeated values with other reads. */
  readonly pool?: Pool | undefined
  /** @internal The number of the first line, for messages. */
  readonly line?: number | undefined
}

/**
 * The Schema of a text format. `decode` and `encode` run the same declaration as `Schema.decode` and
 * `Schema.encode`, without checking the TypeScript type a second time.
 */
export interface Format<A> extends Schema.Schema<A, Uint8Array> {
  /** @internal The keyword of a document's first line. */
  readonly opening: string
  /** Decodes one document strictly. The value shares no memory with `bytes`. */
  readonly decode: (bytes: Uint8Array) => Either.Either<A, DocumentError>
  readonly encode: (value: A | Draft<A>) => Either.Either<Uint8Array, FormatError>
  /** Decodes one document and the annotations before it. */
  readonly read: (bytes: Uint8Array, options?: ReadOptions) => Either.Either<Parsed<A>, DocumentError>
}

/** Reads the annotations that the reader is at. */
export const readAnnotations = (reader: Reader): Array<Annotation> => {
  const annotations: Array<Annotation> = []
  for (; !reader.done && reader.keyword[0] === "@"; reader.advance())
    annotations.push({ keyword: reader.unicode(reader.keyword.slice(1)), text: Value.text.read(reader) })
  return annotations
}

/** The format of documents with this syntax. */
export const make = <A>(name: string, syntax: Syntax<A>): Format<A> => {
  const run = <B>(
    bytes: Uint8Array,
    options: ReadOptions,
    body: (reader: Reader) => B,
  ): Either.Either<B, DocumentError> => {
    const { lenient = false, pool = new Pool(), line = 1 } = options
    const text = binaryString(bytes)
    const nul = text.indexOf("\0")
    if (nul >= 0)
      return Either.left(
        new DocumentError(name, line + text.slice(0, nul).split("\n").length - 1, "has a NUL byte"),
      )
    return new Reader({ name, text, bytes, lenient, pool }).run(0, line, body)
  }
  const decode: Format<A>["decode"] = (bytes) => run(bytes, {}, (reader) => syntax.read(reader))
  const read: Format<A>["read"] = (bytes, options = {}) =>
    run(bytes, options, (reader) => {
      const annotations = readAnnotations(reader)
      if (reader.done) reject("the document is empty")
      const { start, problems } = reader
      return { value: syntax.read(reader), bytes: bytes.subarray(start), annotations, problems }
    })
  const encode: Format<A>["encode"] = (value) => {
    const writer = new Writer()
    try {
      syntax.write(writer, value as A)
    } catch (error) {
      return Either.left(new FormatError({ message: `${name}: ${explain(error)}` }))
    }
    // Reading the text back holds the encoder to every rule of the decoder.
    const bytes = Bytes.fromUtf8(writer.text)
    return Either.mapBoth(decode(bytes), {
      onLeft: ({ problem }) => new FormatError({ message: `${name}: ${problem}` }),
      onRight: () => bytes,
    })
  }
  const schema = Schema.suspend(() =>
    Schema.transformOrFail(Schema.Uint8ArrayFromSelf, syntax.type(), {
      strict: true,
      decode: forSchema(decode),
      encode: forSchema<A, Uint8Array>(encode),
    }),
  ).annotations({ identifier: name })
  return Object.assign(schema, { opening: syntax.opening.split(" ")[0]!, decode, encode, read })
}

/** Encodes a value that our own code made to fit. A failure is a defect, so it throws. */
export const bytesOf = <A>(format: Format<A>, value: A | Draft<A>): Uint8Array =>
  Either.getOrThrowWith(format.encode(value), (error) => error)

const NEWLINE = 0x0a

const isPrinting = (byte: number): boolean => byte > 0x20

const hasPrinting = (bytes: Uint8Array, from: number, to: number): boolean => {
  for (let at = from; at < to; at++) if (isPrinting(bytes[at]!)) return true
  return false
}

const startsWith = (bytes: Uint8Array, at: number, text: string): boolean => {
  for (let i = 0; i < text.length; i++) if (bytes[at + i] !== text.charCodeAt(i)) return false
  return true
}

/** The bytes up to and including the first `marker`: the part that a signature covers (dir-spec §1.3). */
export const through = (bytes: Uint8Array, marker: string): Uint8Array | undefined => {
  // Horspool's search: the byte under the marker's end says how far it may move.
  const last = marker.length - 1
  const steps = new Array<number>(256).fill(marker.length)
  for (let i = 0; i < last; i++) steps[marker.charCodeAt(i)] = last - i
  for (let end = last; end < bytes.length; end += steps[bytes[end]!]!)
    if (startsWith(bytes, end - last, marker)) return bytes.subarray(0, end + 1)
  return undefined
}

const hasKeyword = (bytes: Uint8Array, at: number, keywords: ReadonlyArray<string>): boolean => {
  const head = bytes[at]
  for (let i = 0; i < keywords.length; i++) {
    const word = keywords[i]!
    if (
      word.charCodeAt(0) === head &&
      startsWith(bytes, at, word) &&
      !isPrinting(bytes[at + word.length] ?? 0xff)
    )
      return true
  }
  return false
}

/** One document among several, with its annotations. */
export interface Piece {
  readonly bytes: Uint8Array
  readonly line: number
}

/**
 * Cuts concatenated documents apart. A document ends before an annotation, or before a line with one
 * of the keywords that `enders` gives for its own first line.
 */
export function* split(
  bytes: Uint8Array,
  enders: (firstLine: Uint8Array) => ReadonlyArray<string>,
  firstLine: number = 1,
): Generator<Piece> {
  let piece = { start: 0, line: firstLine }
  let keywords: ReadonlyArray<string> | undefined
  for (let at = 0, line = firstLine, next = 0; at < bytes.length; at = next, line++) {
    next = bytes.indexOf(NEWLINE, at) + 1 || bytes.length
    const isAnnotation = bytes[at] === 0x40
    if (keywords && (isAnnotation || hasKeyword(bytes, at, keywords))) {
      yield { bytes: bytes.subarray(piece.start, at), line: piece.line }
      piece = { start: at, line }
      keywords = undefined
    }
    if (!keywords && !isAnnotation && hasPrinting(bytes, at, next))
      keywords = enders(bytes.subarray(at, next))
  }
  if (hasPrinting(bytes, piece.start, bytes.length))
    yield { bytes: bytes.subarray(piece.start), line: piece.line }
}

/** Reads concatenated documents of one format, each when it is asked for. A bad one does not end the rest. */
export function* readAll<A>(
  format: Format<A>,
  bytes: Uint8Array,
  options: ReadOptions = {},
): Generator<Either.Either<Parsed<A>, DocumentError>> {
  const pool = options.pool ?? new Pool()
  for (const piece of split(bytes, () => [format.opening], options.line))
    yield format.read(piece.bytes, { lenient: options.lenient, pool, line: piece.line })
}
