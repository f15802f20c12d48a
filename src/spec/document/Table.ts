/**
 * The keyword-table combinator. One table gives a document's type, decoder, encoder and arbitrary;
 * `Document.make` turns it into a Schema. What a table does not name is kept (dir-spec §1.2).
 */
import type * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import type * as Types from "effect/Types"
import { bytesType } from "../layout/Layout.ts"
import { type DocumentError, Reader, reject, type Writer } from "./Cursor.ts"
import { append, type ExtraArguments, NONE, only, type Outer, type Rule, type Target } from "./Rule.ts"
import * as Value from "./Value.ts"

export { first, flag, keyed, last, many, once, optional, ordered } from "./Rule.ts"

/** A line that the format does not define. */
export interface UnknownLine {
  readonly keyword: string
  readonly text: string
  readonly object: { readonly label: string; readonly bytes: Uint8Array } | undefined
}

/** What every record keeps for readers newer than this one. */
export interface Extras {
  readonly unknown: ReadonlyArray<UnknownLine>
  readonly extraArguments: ReadonlyArray<ExtraArguments>
}

/** How a whole document, or a section of one, is written. */
export interface Syntax<A> {
  readonly type: () => Schema.Schema<A>
  /** The first line's keyword, with any fixed argument. */
  readonly opening: string
  /** Reads to the end of the document, or, within `outer`, of the section. */
  read(reader: Reader, outer?: Outer): A
  write(writer: Writer, value: A): void
}

/** A syntax made of keyword lines. */
export interface Table<A> extends Syntax<A> {
  /** Moves past a section without decoding it. */
  skip(reader: Reader, outer: Outer): void
}

/** The type that a table decodes to. */
export type Type<T> = T extends { read(reader: Reader): infer A } ? A : never

type Omissible<A> = {
  [K in keyof A]: undefined extends A[K] ? K : A[K] extends boolean | ReadonlyArray<unknown> ? K : never
}[keyof A]
type Nested<V> =
  V extends ReadonlyArray<Extras> ? ReadonlyArray<Draft<V[number]>> : V extends Extras ? Draft<V> : V

/** A record to encode. What is absent, empty or false may be left out. */
export type Draft<A> = { readonly [K in Exclude<keyof A, Omissible<A>>]: Nested<A[K]> } & {
  readonly [K in Omissible<A>]?: Nested<A[K]>
}

type SomeRule = Omit<Rule<unknown>, "write"> & { write(writer: Writer, record: never): void }
type Joined<R, Sum = Extras> = R extends readonly [Rule<infer Head>, ...infer Tail]
  ? Joined<Tail, Sum & Head>
  : Sum

const keywordWord = Value.matching(/^[A-Za-z0-9][A-Za-z0-9_-]*$/, "a keyword")

const unknownLine = Value.struct({
  keyword: {
    ...keywordWord,
    type: () => Value.sampled(Schema.String, (fc) => fc.stringMatching(/^x-[a-z]+$/)),
  },
  text: Value.text,
  object: Value.optional<NonNullable<UnknownLine["object"]>>({
    type: () =>
      Schema.Struct({
        label: Value.matching(/^[A-Z][A-Z0-9 ]*$/, "a label").type(),
        bytes: bytesType(0, Infinity),
      }),
    read: (reader) => reader.object(),
    write: (writer, { label, bytes }) => writer.object(label, bytes),
  }),
})

const extrasFields = (): Record<keyof Extras, Schema.Schema.Any> => ({
  unknown: Value.arrayType(unknownLine.type()),
  extraArguments: Value.sampled(
    Schema.Array(Schema.Struct({ keyword: Schema.String, index: Schema.Int, text: Schema.String })),
    (fc) => fc.constant([]),
  ),
})

/** The rows by keyword. */
class Index {
  readonly #plain = new Map<string, number>()
  readonly #qualified = new Map<string, Map<string, number>>()

  constructor(rules: ReadonlyArray<SomeRule>) {
    rules.forEach(({ keywords }, row) => {
      for (const [keyword, argument] of keywords.map((words) => words.split(" ") as [string, string?])) {
        if (argument === undefined) this.#plain.set(keyword, row)
        else
          this.#qualified.set(
            keyword,
            (this.#qualified.get(keyword) ?? new Map<string, number>()).set(argument, row),
          )
      }
    })
  }

  has(keyword: string): boolean {
    return this.#plain.has(keyword) || this.#qualified.has(keyword)
  }

  /** Whether this is only the start of a keyword. */
  hasLonger(start: string): boolean {
    return [...this.#plain.keys(), ...this.#qualified.keys()].some((keyword) => keyword.startsWith(start))
  }

  /** The row of the reader's item. An `opt` before the keyword is dropped, but nothing else is consumed. */
  find(reader: Reader): number | undefined {
    const row = this.#plain.get(reader.keyword) ?? this.#qualified.get(reader.keyword)?.get(reader.peek())
    if (row !== undefined || reader.keyword !== "opt" || reader.peek() === "opt" || !reader.more()) return row
    reader.keyword = reader.word()
    reader.odd('has the obsolete prefix "opt"')
    return this.find(reader)
  }
}

const readUnknown = (reader: Reader, index: Index): UnknownLine => {
  const isLast = reader.end === reader.text.length - 1
  if (reader.keyword === "") reject("the line starts with a space")
  if (isLast && !reader.more() && index.hasLonger(reader.keyword)) reject("the document is cut short")
  reader.at = reader.text.indexOf(reader.keyword, reader.start)
  const line = unknownLine.read(reader)
  reader.advance()
  return line
}

/** A table of rows, in the order in which they are written. A section's first row is `first`. */
export const make = <const R extends ReadonlyArray<SomeRule>>(
  ...rows: R
): Table<Types.Simplify<Joined<R>>> => {
  type A = Types.Simplify<Joined<R>>
  const rules = rows as ReadonlyArray<SomeRule> as ReadonlyArray<Rule<Target>>
  const index = new Index(rules)
  const opening = rules[0]!.keywords[0]!
  const blank: Target = Object.fromEntries([
    ...rules.flatMap((rule) => Object.entries(rule.blank)),
    ["unknown", NONE],
    ["extraArguments", NONE],
  ])
  // A line may not follow one of a higher stage, so that nothing can be added after a signature.
  let stages = 0
  const stageOf = rules.map(({ place }) => (place === "anywhere" ? stages : (stages += 2) - 1))
  // Only sections ask what is around them, and a relay's entry, of which there are thousands, has none.
  const hasSections = rules.some((rule) => "section" in rule)
  const isOwn: Outer = (keyword) => index.has(keyword)
  const noneSeen = rules.map(() => 0)
  const required = rules.flatMap(({ min }, row) => (min > 0 ? [row] : []))
  // Rows that are lines with a fixed argument, which `find` leaves unread.
  const isQualified = rules.map((rule) => rule.keywords[0]!.includes(" ") && !("section" in rule))
  // Unknown lines are written where they cannot be taken for a section's, or fall outside a signature.
  const unknownBefore = rules.findIndex(
    (rule, row) =>
      rule.place === "last" ||
      "section" in rule ||
      (rule.place === "ordered" && rules[row - 1]?.place === "anywhere"),
  )

  const read = (reader: Reader, outer?: Outer): A => {
    let row = reader.done ? undefined : index.find(reader)
    if (row !== 0 && required[0] === 0) reject(`does not start with "${opening}"`)
    const { line } = reader
    const around: Outer = hasSections ? (keyword) => index.has(keyword) || outer?.(keyword) === true : isOwn
    const record = { ...blank }
    const seen = noneSeen.slice()
    let previous = 0
    for (; !reader.done; row = reader.done ? undefined : index.find(reader)) {
      if (row === undefined) {
        if (outer?.(reader.keyword)) break
        append(record, "unknown", readUnknown(reader, index))
      } else {
        const rule = rules[row]!
        if (seen[row] === rule.max) {
          if (row === 0 && outer) break
          reject(`"${reader.keyword}" appears twice`)
        }
        if (stageOf[row]! < stageOf[previous]!)
          reject(`"${reader.keyword}" may not follow "${rules[previous]!.keywords[0]}"`)
        if (isQualified[row]) reader.word()
        rule.read(reader, record, seen[row]!++, around)
        previous = row
        if (rule.place === "last") {
          if (!outer && !reader.done) reject(`nothing may follow "${rule.keywords[0]}"`)
          break
        }
      }
    }
    for (const row of required) {
      if (seen[row]! >= rules[row]!.min) continue
      const missing = `"${rules[row]!.keywords[0]}" is missing${reader.done ? ": the document may be cut short" : ""}`
      if (!reader.done) reader.line = line
      if (rules[row]!.isExcused?.(record)) reader.odd(missing, [])
      else reject(missing)
    }
    return record as A
  }

  const writeUnknown = (writer: Writer, record: Target): void => {
    for (const line of (record["unknown"] ?? NONE) as Extras["unknown"]) {
      unknownLine.write(writer, line)
      writer.endItem()
    }
  }

  return {
    opening,
    type: () =>
      Schema.Struct(
        Object.assign({}, ...rules.map((rule) => rule.fields()), extrasFields()) as Schema.Struct.Fields,
      ) as Schema.Schema.Any as Schema.Schema<A>,
    read,
    skip: (reader, outer) => {
      for (reader.advance(); !reader.done; reader.advance()) {
        const row = index.find(reader)
        if (row === 0 || (row === undefined && outer(reader.keyword))) return
      }
    },
    write: (writer, value) => {
      rules.forEach((rule, row) => {
        if (row === unknownBefore) writeUnknown(writer, value as Target)
        rule.write(writer, value as Target)
      })
      if (unknownBefore < 0) writeUnknown(writer, value as Target)
    },
  }
}

type Tables = Record<string, Omit<Table<unknown>, "type" | "write"> & { readonly type: () => unknown }>

const sectionRule = <A>(
  field: Tables,
  make: (name: string, table: Table<unknown>) => Partial<Rule<Target>>,
): Rule<A> => {
  const [name, table] = only(field as Record<string, Table<unknown>>)
  const rule = {
    section: true,
    keywords: [table.opening],
    min: 0,
    max: Infinity,
    place: "ordered",
    blank: { [name]: NONE },
    fields: () => ({ [name]: Value.arrayType(table.type()) }),
    write: (writer: Writer, record: Target) => {
      for (const value of (record[name] ?? NONE) as ReadonlyArray<unknown>) table.write(writer, value)
    },
    ...make(name, table),
  }
  return rule as Rule<unknown> as Rule<A>
}

/** Exactly one section, as one field. */
export const section = <const F extends Tables>(field: F): Rule<{ readonly [K in keyof F]: Type<F[K]> }> =>
  sectionRule(field, (name, table) => ({
    min: 1,
    max: 1,
    fields: () => ({ [name]: table.type() }),
    read: (reader, into, _, outer) => (into[name] = table.read(reader, outer)),
    write: (writer, record) => table.write(writer, record[name] ?? reject(`${name} is missing`)),
  }))

/** Any number of sections in a row, as one field. A lenient read reports a bad one and goes on. */
export const sections = <const F extends Tables>(
  field: F,
): Rule<{ readonly [K in keyof F]: ReadonlyArray<Type<F[K]>> }> =>
  sectionRule(field, (name, table) => ({
    read: (reader, into, _, outer) => {
      const { start, line } = reader
      if (reader.tolerating(() => append(into, name, table.read(reader, outer)))) return
      reader.seek(start, line)
      table.skip(reader, outer)
    },
  }))

/** A section that has been found but not decoded. It keeps the whole document's text alive. */
export interface Lazy<A> {
  readonly line: number
  readonly decode: () => Either.Either<A, DocumentError>
}

/** Like `sections`, but each is decoded only when it is asked for. */
export const lazySections = <const F extends Tables>(
  field: F,
): Rule<{ readonly [K in keyof F]: ReadonlyArray<Lazy<Type<F[K]>>> }> =>
  sectionRule(field, (name, table) => ({
    fields: () => ({ [name]: Schema.Unknown }),
    read: (reader, into, _, outer) => {
      const { source, start, line } = reader
      const decode: Lazy<unknown>["decode"] = () =>
        new Reader(source).run(start, line, (own) => table.read(own, outer))
      append(into, name, { line, decode })
      table.skip(reader, outer)
    },
    write: () => reject(`${name} has not been decoded`),
  }))
