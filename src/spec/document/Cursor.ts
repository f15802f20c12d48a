/** The document meta-format (dir-spec §1.2): the cursors that declarations read and write through. */
import * as Either from "effect/Either"
import * as Bytes from "../Bytes.ts"
import { FormatError } from "../FormatError.ts"
import { Malformed } from "../layout/Cursor.ts"
import * as Base64 from "./Base64.ts"
import type { Pool } from "./Pool.ts"

/** What a lenient read got past. */
export interface Problem {
  /** An `oddity` was read all the same. An `error` cost the entry that held it. */
  readonly severity: "oddity" | "error"
  readonly line: number
  readonly message: string
}

/** A document that breaks its format, with where and how. */
export class DocumentError extends FormatError {
  readonly line: number
  readonly problem: string
  constructor(format: string, line: number, problem: string) {
    super({ message: `${format}, line ${line}: ${problem}` })
    this.line = line
    this.problem = problem
  }
}

/** Refuses what is being read or written. Only for use inside a declaration. */
export const reject = (problem: string): never => {
  throw new Malformed(problem)
}

/** The sentence for a refusal. Anything else that was thrown is a defect, and is thrown again. */
export const explain = (error: unknown): string => {
  if (!(error instanceof Malformed)) throw error
  return [...error.path, error.problem].join(": ")
}

/** Part of the input, safe to show in a message. */
export const quote = (text: string): string =>
  `"${text.slice(0, 48).replace(/[^ -~]/g, "?")}${text.length > 48 ? "..." : ""}"`

/** A copy of a substring. V8 makes long ones as views, which would keep the whole input alive. */
export const own = (text: string): string => (text.length < 13 ? text : (" " + text).slice(1))

const utf8 = new TextDecoder("utf-8", { ignoreBOM: true })
const BLOCK = 65536

const isAscii = (decoded: string, bytes: Uint8Array): boolean =>
  decoded.length === bytes.length && !decoded.includes("\uFFFD")

/** One character for each byte, so that offsets agree. Blocks of ASCII take the native decoder. */
export const binaryString = (bytes: Uint8Array): string => {
  const whole = utf8.decode(bytes)
  if (isAscii(whole, bytes)) return whole
  const blocks: Array<string> = []
  for (let at = 0; at < bytes.length; at += BLOCK) {
    const block = bytes.subarray(at, at + BLOCK)
    const ascii = utf8.decode(block)
    blocks.push(isAscii(ascii, block) ? ascii : Bytes.toLatin1(block))
  }
  return blocks.join("")
}

const isBlank = (code: number): boolean => code === 0x20 || code === 0x09

const BEGIN = "-----BEGIN "
const END = "-----END "
const DASHES = "-----\n"
const LABEL = /^[A-Za-z0-9][A-Za-z0-9 -]*$/

/** What every cursor over one document shares. */
export interface Source {
  /** The format's name, for messages. */
  readonly name: string
  readonly text: string
  /** The same, because bytes are quicker to scan. */
  readonly bytes: Uint8Array
  readonly lenient: boolean
  readonly pool: Pool
}

/** Walks a document item by item, and each item's arguments word by word. */
export class Reader {
  readonly source: Source
  readonly text: string
  readonly problems: Array<Problem> = []
  /** Whether every item has been read. */
  done: boolean = false
  keyword: string = ""
  /** The item's line number, and where its line starts. */
  line: number = 0
  start: number = 0
  /** The arguments that are still unread lie from `at` up to `end`. */
  at: number = 0
  end: number = 0
  /** Whether the item has an object that is still unread. */
  hasObject: boolean = false
  #next = 0
  #nextLine = 0

  constructor(source: Source) {
    this.source = source
    this.text = source.text
  }

  /** Reads from an offset, which is the start of line number `line`. */
  run<A>(start: number, line: number, read: (reader: Reader) => A): Either.Either<A, DocumentError> {
    try {
      this.seek(start, line)
      return Either.right(read(this))
    } catch (error) {
      return Either.left(new DocumentError(this.source.name, this.line, explain(error)))
    }
  }

  seek(start: number, line: number): void {
    this.#next = start
    this.#nextLine = line
    this.advance()
  }

  /** Moves to the next item, past any blank lines. */
  advance(): void {
    const { text } = this
    let start = this.#next
    let line = this.#nextLine
    for (
      let at = start, code;
      at < text.length && ((code = text.charCodeAt(at)) === 0x0a || isBlank(code));
      at++
    ) {
      if (code === 0x0a) [start, line] = [at + 1, line + 1]
    }
    this.done = start >= text.length
    if (this.done) return
    this.line = line
    this.start = this.at = start
    this.end = text.indexOf("\n", start)
    if (this.end < 0) reject("the document is cut short")
    this.#next = this.end + 1
    this.#nextLine = line + 1
    this.keyword = this.#scan()
    this.hasObject = text[this.#next] === "-" && text.startsWith(BEGIN, this.#next)
    if (this.hasObject) this.#stepOverObject()
  }

  #stepOverObject(): void {
    for (let isLast = false; !isLast; this.#nextLine++) {
      isLast = this.text.startsWith(END, this.#next)
      this.#next = this.text.indexOf("\n", this.#next) + 1
      if (this.#next === 0) reject(`the object of ${quote(this.keyword)} is cut short`)
    }
  }

  #scan(): string {
    const { text, end, at: start } = this
    const { bytes } = this.source
    let at = start
    while (at < end && !isBlank(bytes[at]!)) at++
    const word = text.slice(start, at)
    while (at < end && isBlank(bytes[at]!)) at++
    this.at = at
    return word
  }

  /** Whether an argument is left. */
  more(): boolean {
    return this.at < this.end
  }

  /** The next argument. It is a view: `own` it before keeping it. */
  word(): string {
    return this.more() ? this.#scan() : reject("has too few arguments")
  }

  /** The next argument, or "", without consuming it. */
  peek(): string {
    const { at } = this
    const word = this.#scan()
    this.at = at
    return word
  }

  /** All that is left of the line, as a view. */
  rest(): string {
    return this.text.slice(this.at, (this.at = this.end))
  }

  /** The item's object. */
  object(): { readonly label: string; readonly bytes: Uint8Array } {
    if (!this.hasObject) reject("lacks its object")
    this.hasObject = false
    const { text } = this
    const bodyStart = text.indexOf("\n", this.end + 1) + 1
    const bodyEnd = text.lastIndexOf("\n", this.#next - 2) + 1
    const label = text.slice(this.end + 1 + BEGIN.length, bodyStart - DASHES.length)
    const isFramed =
      text.endsWith(DASHES, bodyStart) && text.slice(bodyEnd, this.#next) === END + label + DASHES
    if (!isFramed || !LABEL.test(label)) reject("has an object whose BEGIN and END lines do not match")
    const bytes = Base64.decode(text.slice(bodyStart, bodyEnd).replaceAll("\n", ""))
    return { label: own(label), bytes: bytes ?? reject("has an object that is not base64") }
  }

  /** Something that authorities once accepted: noted in a lenient read, refused in a strict one. */
  odd(problem: string, path: ReadonlyArray<string> = [this.keyword]): void {
    if (!this.source.lenient) reject(problem)
    this.problems.push({ severity: "oddity", line: this.line, message: [...path, problem].join(": ") })
  }

  /** Reads one entry. If a lenient read cannot, it notes the error and gives false. */
  tolerating(read: () => void): boolean {
    try {
      read()
      return true
    } catch (error) {
      if (!this.source.lenient) throw error
      this.problems.push({ severity: "error", line: this.line, message: explain(error) })
      return false
    }
  }

  /** The text that raw characters from the input stand for. */
  unicode(raw: string): string {
    if (raw.includes("\r")) this.odd("has a carriage return")
    if (!/[\x80-\xff]/.test(raw)) return own(raw)
    const bytes = Bytes.fromLatin1(raw)
    const text = utf8.decode(bytes)
    if (!Bytes.equal(Bytes.fromUtf8(text), bytes)) this.odd("is not UTF-8")
    return text
  }
}

/** Writes items. It refuses text that would end an argument or a line early. */
export class Writer {
  text: string = ""
  #line = ""
  #object = ""

  word(word: string): void {
    this.rest(/^[^ \t]+$/.test(word) ? word : reject(`${quote(word)} is not one word`))
  }

  rest(text: string): void {
    if (/\n|^[ \t]/.test(text)) reject(`${quote(text)} has a line break or starts with a space`)
    if (text !== "") this.#line += this.#line === "" ? text : ` ${text}`
  }

  object(label: string, bytes: Uint8Array): void {
    if (label.includes("\n")) reject(`${quote(label)} has a line break`)
    const body = Base64.padded(bytes).replace(/.{1,64}/g, "$&\n")
    this.#object = BEGIN + label + DASHES + body + END + label + DASHES
  }

  /** A whole line, for formats that are not made of items. */
  line(text: string): void {
    this.text += `${text.includes("\n") ? reject(`${quote(text)} has a line break`) : text}\n`
  }

  endItem(): void {
    this.text += `${this.#line}\n${this.#object}`
    this.#line = this.#object = ""
  }
}
