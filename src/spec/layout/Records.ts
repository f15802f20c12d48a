/** Layouts of named fields. */
import * as Schema from "effect/Schema"
import type * as Types from "effect/Types"
import * as Bytes from "../Bytes.ts"
import type { Reader } from "./Cursor.ts"
import { type Group, type Layout, reject, type Some, type Target, type Type, widen, within } from "./Shape.ts"

type SomeGroup = Some & Pick<Group<unknown>, "fields">
type Nothing = Record<never, never>

const group = <A>(
  fields: Group<A>["fields"],
  read: (reader: Reader, into?: Target) => unknown,
  write: Group<A>["write"],
): Group<A> => ({
  fields,
  type: () => Schema.Struct(fields()) as Schema.Schema<unknown> as Schema.Schema<A>,
  read: read as Group<A>["read"],
  write,
})

/** Named fields, one after another. */
export const struct = <const F extends Record<string, Some>>(
  layouts: F,
): Group<{ readonly [K in keyof F]: Type<F[K]> }> => {
  const names = Object.keys(layouts)
  const parts = Object.values(layouts).map(widen)
  return group(
    () => Object.fromEntries(names.map((name, i) => [name, parts[i]!.type()])),
    (reader, into = {}) => {
      let i = 0
      try {
        for (; i < parts.length; i++) into[names[i]!] = parts[i]!.read(reader)
        return into
      } catch (error) {
        throw within(names[i]!, error)
      }
    },
    (writer, value) => {
      let i = 0
      try {
        for (; i < parts.length; i++) parts[i]!.write(writer, value[names[i]!])
      } catch (error) {
        throw within(names[i]!, error)
      }
    },
  )
}

type Joined<G> = G extends readonly [infer Head, ...infer Tail] ? Type<Head> & Joined<Tail> : unknown

/** A sequence within a sequence is spliced into it, which saves a call for each level. */
const flattened = new WeakMap<Some, ReadonlyArray<Layout<unknown>>>()

/** Groups, one after another, as one record. */
export const sequence = <const G extends ReadonlyArray<SomeGroup>>(
  ...groups: G
): Group<Types.Simplify<Joined<G>>> => {
  const parts = groups.flatMap((part) => flattened.get(part) ?? widen(part))
  const joined = group<Types.Simplify<Joined<G>>>(
    () => Object.fromEntries(groups.flatMap((part) => Object.entries(part.fields()))),
    (reader, into = {}) => {
      for (let i = 0; i < parts.length; i++) parts[i]!.read(reader, into)
      return into
    },
    (writer, value) => {
      for (let i = 0; i < parts.length; i++) parts[i]!.write(writer, value)
    },
  )
  flattened.set(joined, parts)
  return joined
}

const noFields = (): Record<string, never> => ({})

/** No bytes and no fields. */
export const nothing: Group<Nothing> = sequence()

/** A value that the format fixes: checked when read, and absent from the record. */
export const constant = <A extends number | Uint8Array>(layout: Layout<A>, value: A): Group<Nothing> =>
  group(
    noFields,
    (reader, into = {}) => {
      const found = layout.read(reader)
      if (found === value) return into
      if (typeof value === "number") return reject(`expected ${value}, found ${String(found)}`)
      return Bytes.equal(found as Uint8Array, value)
        ? into
        : reject(`expected the bytes ${Bytes.toHex(value)}`)
    },
    (writer) => layout.write(writer, value),
  )

/** Bytes that are written as zeros and not looked at. */
export const skip = (length: number): Group<Nothing> =>
  group(
    noFields,
    (reader, into = {}) => (reader.take(length), into),
    (writer) => writer.reserve(length),
  )

/** Puts `_tag` in the record. It takes no bytes. */
export const tag = <const Tag extends string>(name: Tag): Group<{ readonly _tag: Tag }> =>
  group(
    () => ({ _tag: Schema.Literal(name) as Schema.Schema<Tag> as Schema.Schema<unknown> }),
    (_, into = {}) => ((into["_tag"] = name), into),
    (_, value) => value._tag === name || reject(`expected ${name}`),
  )
