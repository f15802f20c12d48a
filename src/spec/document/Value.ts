/** How the arguments and objects of a document's lines spell values. `Table` puts them on lines. */
import * as Arbitrary from "effect/Arbitrary"
import * as Schema from "effect/Schema"
import { bytesType } from "../layout/Layout.ts"
import { own, type Reader, reject } from "./Cursor.ts"
import {
  type Fields,
  isNot,
  matching,
  rest,
  sampled,
  type Some,
  token,
  type Value,
  type Word,
  word,
} from "./Word.ts"

export * from "./Word.ts"

/** The rest of the line, as UTF-8. */
export const text: Value<string> = {
  type: () => sampled(Schema.String, (fc) => fc.stringMatching(/^([!-~é€][ -~é€]*)?$/)),
  read: (reader) => reader.unicode(reader.rest()),
  write: (writer, value) => writer.rest(value),
}

/** A PEM object's bytes. It is written with the first label, and read with any. */
export const object = (label: string, ...otherLabels: ReadonlyArray<string>): Value<Uint8Array> => ({
  type: () => bytesType(0, Infinity),
  read: (reader) => {
    const found = reader.object()
    return found.label === label || otherLabels.includes(found.label)
      ? found.bytes
      : isNot(found.label, label)
  },
  write: (writer, bytes) => writer.object(label, bytes),
})

/** `inner` if the item has anything left, else `undefined`. */
export const optional = <A>(inner: Value<A>): Value<A | undefined> => ({
  type: () => Schema.UndefinedOr(inner.type()),
  omissible: true,
  read: (reader) => (reader.more() || reader.hasObject ? inner.read(reader) : undefined),
  write: (writer, value) => (value === undefined ? undefined : inner.write(writer, value)),
})

/** The Schema of a list. Test values are short, so that lists of lists stay small. */
export const arrayType = <A>(item: Schema.Schema<A>, min: number = 0): Schema.Schema<ReadonlyArray<A>> =>
  sampled(Schema.Array(item), (fc) =>
    fc.array(Arbitrary.makeLazy(item)(fc), { minLength: min, maxLength: min + 3 }),
  )

/** Values to the end of the line. */
export const list = <A>(item: Value<A>): Value<ReadonlyArray<A>> => ({
  type: () => arrayType(item.type()),
  omissible: true,
  read: (reader) => {
    const items: Array<A> = []
    while (reader.more()) items.push(item.read(reader))
    return items
  },
  write: (writer, items = []) => items.forEach((value) => item.write(writer, value)),
})

/** A list within one word. Use `rest` on it where the list may be empty. */
export const separated = <A>(separator: string, item: Word<A>, min: number = 0): Word<ReadonlyArray<A>> =>
  word<ReadonlyArray<A>>(
    () => arrayType(item.type(), min),
    (joined) => (joined === "" ? [] : joined.split(separator).map((part) => item.parse(part.trim()))),
    (items) => items.map((value) => item.print(value)).join(separator),
  )

const pairKey = matching(/^[!-+\--<>-~]+$/, "a key")

/** The rest of the line as `key=value` pairs, written in the order of their keys. */
export const pairs = <A>(item: Word<A>, separator: " " | "," = " "): Value<Readonly<Record<string, A>>> =>
  rest(
    word<Readonly<Record<string, A>>>(
      () => Schema.Record({ key: matching(/^[A-Za-z][A-Za-z0-9_-]*$/, "a key").type(), value: item.type() }),
      (line) => {
        const entries = (line === "" ? [] : line.split(separator === " " ? /[ \t]+/ : ",")).map((pair) => {
          const equals = pair.indexOf("=")
          if (equals < 0) isNot(pair, "key=value")
          return [pairKey.parse(pair.slice(0, equals)), item.parse(pair.slice(equals + 1))] as const
        })
        const record = Object.fromEntries(entries)
        return Object.keys(record).length === entries.length ? record : reject("has a key twice")
      },
      (record) =>
        Object.keys(record)
          .sort()
          .map((key) => `${pairKey.parse(key)}=${token.parse(`=${item.print(record[key]!)}`).slice(1)}`)
          .join(separator),
    ),
  )

/** Named values, one after another. `read` fills `into` if it is given. */
export interface Struct<A> extends Value<A> {
  readonly fields: () => Record<string, Schema.Schema<unknown>>
  read(reader: Reader, into?: Record<string, unknown>): A
}

/** Named values, one after another. */
export const struct = <const F extends Record<string, Some>>(values: F): Struct<Fields<F>> => {
  const names = Object.keys(values)
  const parts = Object.values(values) as Array<Value<unknown>>
  const fields: Struct<F>["fields"] = () =>
    Object.fromEntries(names.map((name, i) => [name, parts[i]!.type()]))
  return {
    fields,
    type: () => Schema.Struct(fields()) as Schema.Schema<unknown> as Schema.Schema<Fields<F>>,
    read: (reader, into = {}) => {
      for (let i = 0; i < parts.length; i++) into[names[i]!] = parts[i]!.read(reader)
      return into as Fields<F>
    },
    write: (writer, record) =>
      parts.forEach((part, i) => {
        const value = record[names[i]!]
        part.write(writer, value === undefined && !part.omissible ? reject(`${names[i]} is missing`) : value)
      }),
  }
}

/** Another view of the same text. `decode` and `encode` call `reject` on what they cannot convert. */
export const map = <A, B>(
  inner: Value<A>,
  type: Value<B>["type"],
  decode: (value: A) => B,
  encode: (value: B) => A,
): Value<B> => ({
  type,
  read: (reader) => decode(inner.read(reader)),
  write: (writer, value) => inner.write(writer, encode(value)),
})

/** The rest of a line that many relays have alike: equal lines decode to one object, from the `Pool`. */
export const shared = <A>(inner: Value<A>): Value<A> => ({
  ...inner,
  read: (reader) => {
    const { at, problems, source } = reader
    const line = reader.rest()
    const known = source.pool.get(inner, line)
    if (known !== undefined) return known as A
    reader.at = at
    const problemsBefore = problems.length
    const value = inner.read(reader)
    if (!reader.more() && problems.length === problemsBefore) source.pool.set(inner, own(line), value)
    return value
  },
})
