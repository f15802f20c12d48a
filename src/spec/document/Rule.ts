/** The rows of a keyword table: which lines a document has, how often, and the fields that they fill. */
import * as Schema from "effect/Schema"
import { Malformed } from "../layout/Cursor.ts"
import { own, type Reader, reject, type Writer } from "./Cursor.ts"
import * as Value from "./Value.ts"

/** Arguments beyond those that the format defines, on the `index`th line of their kind. */
export interface ExtraArguments {
  readonly keyword: string
  readonly index: number
  readonly text: string
}

/** A record while it is read or written. */
export type Target = Record<string, unknown>

/** The keywords of the tables around a section. One of them ends the section. */
export type Outer = (keyword: string) => boolean

/** A row that adds the fields `A` to a record. */
export interface Rule<A> {
  /** Each is a keyword, or a keyword and a fixed first argument. */
  readonly keywords: ReadonlyArray<string>
  readonly min: number
  readonly max: number
  /** `ordered`: after all earlier rows and before all later ones. `last`: nothing follows at all. */
  readonly place: "anywhere" | "ordered" | "last"
  /** Whether a lenient read may do without the line, given the others. */
  readonly isExcused?: (record: Target) => boolean
  /** The fields' values when the line is absent. */
  readonly blank: { readonly [K in keyof A]: unknown }
  readonly fields: () => Record<string, Schema.Schema<unknown>>
  /** Reads the `index`th occurrence, and moves past it. */
  read(reader: Reader, into: Target, index: number, outer: Outer): void
  write(writer: Writer, record: A): void
}

/** The one empty list that all records share. */
export const NONE: ReadonlyArray<never> = Object.freeze([])

/** Adds to a list field. */
export const append = (into: Target, name: string, value: unknown): void => {
  if (into[name] === NONE) into[name] = [value]
  else (into[name] as Array<unknown>).push(value)
}

/** The only name and value of a record. */
export const only = <V>(field: Readonly<Record<string, V>>): [string, V] => Object.entries(field)[0]!

const naming = (keyword: string, error: unknown): unknown => {
  if (error instanceof Malformed) error.path.unshift(own(keyword))
  return error
}

interface Lines extends Pick<Rule<Target>, "keywords" | "min" | "max" | "blank" | "fields"> {
  readonly read: (reader: Reader, into: Target) => void
  /** One value for each line to write. */
  readonly lines: (record: Target) => ReadonlyArray<unknown>
  readonly write: (writer: Writer, value: unknown) => void
}

const lineRule = <A>({ read, lines, write, ...rule }: Lines): Rule<A> => {
  const keyword = rule.keywords[0]!
  // With several keywords, the one that is used is the value's first word.
  const isValue = rule.keywords.length > 1
  const row: Rule<Target> = {
    ...rule,
    place: "anywhere",
    read: (reader, into, index) => {
      try {
        if (isValue) reader.at = reader.text.indexOf(reader.keyword, reader.start)
        read(reader, into)
        if (reader.more()) append(into, "extraArguments", { keyword, index, text: Value.text.read(reader) })
        if (reader.hasObject) reject("has an object that it should not")
      } catch (error) {
        throw naming(reader.keyword, error)
      }
      reader.advance()
    },
    write: (writer, record) => {
      const extras = (record["extraArguments"] ?? NONE) as ReadonlyArray<ExtraArguments>
      try {
        lines(record).forEach((value, index) => {
          if (!isValue) writer.rest(keyword)
          write(writer, value)
          for (const extra of extras)
            if (extra.keyword === keyword && extra.index === index) writer.rest(extra.text)
          writer.endItem()
        })
      } catch (error) {
        throw naming(keyword, error)
      }
    },
  }
  return row as Rule<unknown> as Rule<A>
}

type Values = Record<string, Value.Some>

const blanks = (fields: object): Target =>
  Object.fromEntries(Object.keys(fields).map((name) => [name, undefined]))

/** Exactly once. The line's values become fields of the record. */
export const once = <const F extends Values>(keyword: string, values: F): Rule<Value.Fields<F>> => {
  const { fields, read, write } = Value.struct(values)
  return lineRule({
    keywords: [keyword],
    min: 1,
    max: 1,
    blank: blanks(values),
    fields,
    read,
    lines: (record) => [record],
    write: write as Lines["write"],
  })
}

/** Holds a row to its place in the table. */
export const ordered = <A>(rule: Rule<A>): Rule<A> => ({ ...rule, place: "ordered" })

/** At the start, exactly once.  */
export const first = <const F extends Values>(keyword: string, values: F): Rule<Value.Fields<F>> =>
  ordered(once(keyword, values))

/** At the end, exactly once. */
export const last = <const F extends Values>(keyword: string, values: F): Rule<Value.Fields<F>> => ({
  ...once(keyword, values),
  place: "last",
})

/** At most once, for one field. */
export const optional = <const F extends Values>(
  keyword: string,
  field: F,
): Rule<{ readonly [K in keyof F]: Value.Type<F[K]> | undefined }> => {
  const [name, value] = only(field as Values as Record<string, Value.Value<unknown>>)
  return lineRule({
    keywords: [keyword],
    min: 0,
    max: 1,
    blank: blanks(field),
    fields: () => ({ [name]: Schema.UndefinedOr(value.type()) }),
    read: (reader, into) => (into[name] = value.read(reader)),
    lines: (record) => (record[name] === undefined ? NONE : [record[name]]),
    write: value.write,
  })
}

/** At most once, with no arguments. The field says whether the line is there. */
export const flag = <const Name extends string>(
  keyword: string,
  name: Name,
): Rule<Readonly<Record<Name, boolean>>> =>
  lineRule({
    keywords: [keyword],
    min: 0,
    max: 1,
    blank: { [name]: false },
    fields: () => ({ [name]: Schema.Boolean as Schema.Schema<unknown> }),
    read: (_, into) => (into[name] = true),
    lines: (record) => (record[name] ? [true] : NONE),
    write: () => {},
  })

/** Any number of times from `min` up, for one field. Given several keywords, the value reads the keyword too. */
export const many = <const F extends Values>(
  keywords: string | ReadonlyArray<string>,
  field: F,
  min: number = 0,
): Rule<{ readonly [K in keyof F]: ReadonlyArray<Value.Type<F[K]>> }> => {
  const [name, value] = only(field as Values as Record<string, Value.Value<unknown>>)
  return lineRule({
    keywords: typeof keywords === "string" ? [keywords] : keywords,
    min,
    max: Infinity,
    blank: { [name]: NONE },
    fields: () => ({ [name]: Value.arrayType(value.type(), min) as Schema.Schema<unknown> }),
    read: (reader, into) => append(into, name, value.read(reader)),
    lines: (record) => (record[name] ?? NONE) as ReadonlyArray<unknown>,
    write: value.write,
  })
}

/** At most once, as `Key=value` in any order, each optional. Other keys are extra arguments. */
export const keyed = <const F extends Record<string, readonly [key: string, word: Value.Some]>>(
  keyword: string,
  values: F,
): Rule<{ readonly [K in keyof F]: Value.Type<F[K][1]> | undefined }> => {
  const parts = Object.entries(values).map(([name, [key, word]]) => ({
    name,
    prefix: `${key}=`,
    word: word as Value.Word<unknown>,
  }))
  const present = (record: Target): typeof parts => parts.filter(({ name }) => record[name] !== undefined)
  return lineRule({
    keywords: [keyword],
    min: 0,
    max: 1,
    blank: blanks(values),
    fields: () => Object.fromEntries(parts.map(({ name, word }) => [name, Schema.UndefinedOr(word.type())])),
    read: (reader, into) => {
      while (reader.more()) {
        const pair = reader.word()
        const part = parts.find(({ prefix }) => pair.startsWith(prefix))
        if (part) into[part.name] = part.word.parse(pair.slice(part.prefix.length))
        else append(into, "extraArguments", { keyword, index: 0, text: reader.unicode(pair) })
      }
    },
    lines: (record) => (present(record).length > 0 ? [record] : NONE),
    write: (writer, record) => {
      for (const { name, prefix, word } of present(record as Target))
        writer.word(prefix + word.print((record as Target)[name]))
    },
  })
}
