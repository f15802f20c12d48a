/**
 * Byte-layout combinators. One declaration gives a format's type, decoder, encoder and arbitrary;
 * `Wire.make` turns it into a Schema. Reading and writing enforce the same rules.
 */
import type * as Arbitrary from "effect/Arbitrary"
import * as Schema from "effect/Schema"
import type * as Types from "effect/Types"
import * as Bytes from "../Bytes.ts"
import { Malformed, type Reader, type Writer } from "./Cursor.ts"

type Target = Record<string, unknown>

/** How values of type `A` lie in bytes. */
export interface Layout<A> {
  /** The decoded side. Built on first use, because most programs only read and write. */
  readonly type: () => Schema.Schema<A>
  read(reader: Reader, into?: Target): A
  write(writer: Writer, value: A): void
}

/** A layout of named fields. Groups join into one flat record with `sequence`. */
export interface Group<A> extends Layout<A> {
  readonly fields: () => Record<string, Schema.Schema<unknown>>
}

/** A big-endian unsigned integer. */
export interface Integer extends Layout<number> {
  readonly width: number
}

/** The type that a layout decodes to. */
export type Type<L> = L extends { read(reader: Reader): infer A } ? A : never

interface Some {
  readonly type: () => unknown
  read(reader: Reader, into?: Target): unknown
  write(writer: Writer, value: never): void
}
type SomeGroup = Some & Pick<Group<unknown>, "fields">
type Nothing = Record<never, never>

const widen = (layout: Some): Layout<unknown> => layout as Layout<unknown>

const put = (bytes: Uint8Array, at: number, width: number, value: number): void => {
  for (let i = width - 1, rest = value; i >= 0; i--, rest >>>= 8) bytes[at + i] = rest
}

/** An integer of one to four bytes, optionally held to a narrower range. */
export const uint = (width: number, min: number = 0, max: number = 256 ** width - 1): Integer => {
  const check = (value: number): number => {
    if (Number.isInteger(value) && value >= min && value <= max) return value
    throw new Malformed(`${value} is not an integer from ${min} to ${max}`)
  }
  return {
    width,
    type: () => Schema.Int.pipe(Schema.between(min, max)),
    read: (reader) => {
      const at = reader.take(width)
      let value = 0
      for (let i = 0; i < width; i++) value = value * 256 + reader.bytes[at + i]!
      return check(value)
    },
    write: (writer, value) => {
      const at = writer.reserve(width)
      put(writer.bytes, at, width, check(value))
    },
  }
}

export const u8: Integer = uint(1)
export const u16: Integer = uint(2)
export const u32: Integer = uint(4)

/** A length that leaves out the first `uncounted` bytes of what it prefixes. */
export const offset = (length: Integer, uncounted: number): Integer => ({
  ...length,
  read: (reader) => length.read(reader) + uncounted,
  write: (writer, value) => length.write(writer, value - uncounted),
})

/** The Schema of a byte string whose length is in a range. */
export const bytesType = (min: number, max: number = min): Schema.Schema<Uint8Array> =>
  Schema.declare((u): u is Uint8Array => u instanceof Uint8Array && u.length >= min && u.length <= max, {
    identifier: min === max ? `Bytes(${min})` : `Bytes(${min}..${max})`,
    arbitrary: () => (fc) => fc.uint8Array({ minLength: min, maxLength: Math.min(max, min + 498) }),
    equivalence: () => Bytes.equal,
    pretty: () => Bytes.toHex,
  })

/** Exactly `length` bytes. Decoded byte strings are views of the input. */
export const bytes = (length: number): Layout<Uint8Array> => ({
  type: () => bytesType(length),
  read: (reader) => reader.view(length),
  write: (writer, value) => {
    if (value.length !== length) throw new Malformed(`needs ${length} bytes, has ${value.length}`)
    writer.append(value)
  },
})

/** All the bytes that are left. */
export const rest: Layout<Uint8Array> = {
  type: () => bytesType(0, Infinity),
  read: (reader) => reader.view(reader.end - reader.at),
  write: (writer, value) => writer.append(value),
}

/** Another view of the same bytes. `decode` and `encode` call `reject` on what they cannot convert. */
export const map = <A, B>(
  layout: Layout<A>,
  type: () => Schema.Schema<B>,
  decode: (value: A) => B,
  encode: (value: B) => A,
): Layout<B> => ({
  type,
  read: (reader) => decode(layout.read(reader)),
  write: (writer, value) => layout.write(writer, encode(value)),
})

/** Refuses the value being read or written. Only for use inside a layout. */
export const reject = (problem: string): never => {
  throw new Malformed(problem)
}

/** An eight-byte integer. */
export const u64: Layout<bigint> = map(
  bytes(8),
  () => Schema.BigIntFromSelf.pipe(Schema.betweenBigInt(0n, 2n ** 64n - 1n)),
  (raw) => new DataView(raw.buffer, raw.byteOffset).getBigUint64(0),
  (value) => (BigInt.asUintN(64, value) === value ? Bytes.fromUint64(value) : reject("is out of range")),
)

/** Adds a rule. Give `arbitrary` when few values of the plain layout would pass it. */
export const refine = <A>(
  layout: Layout<A>,
  holds: (value: A) => boolean,
  problem: string,
  arbitrary?: Arbitrary.LazyArbitrary<A>,
): Layout<A> => {
  const check = (value: A): A => (holds(value) ? value : reject(problem))
  const annotations = { message: () => problem, ...(arbitrary && { arbitrary: () => arbitrary }) }
  return map(layout, () => layout.type().pipe(Schema.filter(holds, annotations)), check, check)
}

/** An integer whose known values have names. Others stay numbers, so that newer peers can be read. */
export const named = <const Name extends string>(
  integer: Integer,
  codes: Readonly<Record<Name, number>>,
): Layout<Name | number> => {
  const entries = Object.entries(codes) as Array<[Name, number]>
  const names = new Map(entries.map(([name, code]) => [code, name]))
  return map<number, Name | number>(
    integer,
    () =>
      Schema.Union(
        Schema.Literal(...names.values()),
        integer.type().pipe(Schema.filter((code) => !names.has(code))),
      ),
    (code) => names.get(code) ?? code,
    (value) => {
      if (typeof value === "string") return Object.hasOwn(codes, value) ? codes[value] : reject("is unknown")
      return names.has(value) ? reject(`${value} is written ${names.get(value)}`) : value
    },
  )
}

const group = <A>(
  fields: Group<A>["fields"],
  read: (reader: Reader, into: Target) => void,
  write: Group<A>["write"],
): Group<A> => ({
  fields,
  type: () => Schema.Struct(fields()) as Schema.Schema<unknown> as Schema.Schema<A>,
  read: (reader, into = {}) => (read(reader, into), into as A),
  write,
})

const within = (name: string, error: unknown): unknown => {
  if (error instanceof Malformed) error.path.unshift(name)
  return error
}

/** Named fields, one after another. */
export const struct = <const F extends Record<string, Some>>(
  layouts: F,
): Group<{ readonly [K in keyof F]: Type<F[K]> }> => {
  const names = Object.keys(layouts)
  const parts = Object.values(layouts).map(widen)
  return group(
    () => Object.fromEntries(names.map((name, i) => [name, parts[i]!.type()])),
    (reader, into) => {
      let i = 0
      try {
        for (; i < parts.length; i++) into[names[i]!] = parts[i]!.read(reader)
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

/** Groups, one after another, as one record. */
export const sequence = <const G extends ReadonlyArray<SomeGroup>>(
  ...groups: G
): Group<Types.Simplify<Joined<G>>> => {
  const parts = groups.map(widen)
  return group(
    () => Object.fromEntries(groups.flatMap((part) => Object.entries(part.fields()))),
    (reader, into) => {
      for (let i = 0; i < parts.length; i++) parts[i]!.read(reader, into)
    },
    (writer, value) => {
      for (let i = 0; i < parts.length; i++) parts[i]!.write(writer, value)
    },
  )
}

const noFields = (read: (reader: Reader) => void, write: (writer: Writer) => void): Group<Nothing> =>
  group(() => ({}), read, write)

/** No bytes and no fields. */
export const nothing: Group<Nothing> = sequence()

/** A value that the format fixes: checked when read, and absent from the record. */
export const constant = <A extends number | Uint8Array>(layout: Layout<A>, value: A): Group<Nothing> =>
  noFields(
    (reader) => {
      const found = layout.read(reader)
      if (found instanceof Uint8Array && value instanceof Uint8Array) {
        if (!Bytes.equal(found, value)) reject(`expected the bytes ${Bytes.toHex(value)}`)
      } else if (found !== value) reject(`expected ${String(value)}, found ${String(found)}`)
    },
    (writer) => layout.write(writer, value),
  )

/** Bytes that are written as zeros and not looked at. */
export const skip = (length: number): Group<Nothing> =>
  noFields(
    (reader) => reader.take(length),
    (writer) => writer.reserve(length),
  )

/** Puts `_tag` in the record. It takes no bytes. */
export const tag = <const Tag extends string>(name: Tag): Group<{ readonly _tag: Tag }> =>
  group(
    () => ({ _tag: Schema.Literal(name) as Schema.Schema<Tag> as Schema.Schema<unknown> }),
    (_, into) => (into["_tag"] = name),
    (_, value) => value._tag === name || reject(`expected ${name}`),
  )

const around = <L extends Some>(
  inner: L,
  make: (inner: Layout<unknown>) => Omit<Layout<unknown>, "type">,
): L => ({ ...inner, ...make(widen(inner)) }) as L

const readExactly = (reader: Reader, length: number, inner: Layout<unknown>, into?: Target): unknown => {
  const outerEnd = reader.end
  reader.at = reader.take(length)
  reader.end = reader.at + length
  const value = inner.read(reader, into)
  if (reader.at !== reader.end) reject(`has ${reader.end - reader.at} bytes too many`)
  reader.end = outerEnd
  return value
}

/** A length in bytes, then exactly that much of `inner`. */
export const prefixed = <L extends Some>(length: Integer, inner: L): L =>
  around(inner, (body) => ({
    read: (reader, into) => readExactly(reader, length.read(reader), body, into),
    write: (writer, value) => {
      const start = writer.reserve(length.width)
      body.write(writer, value)
      const end = writer.at
      writer.at = start
      length.write(writer, end - start - length.width)
      writer.at = end
    },
  }))

/** `inner`, then anything: bytes after it are ignored, as most of Tor's formats ask. */
export const extensible = <L extends Some>(inner: L): L =>
  around(inner, (body) => ({
    read: (reader, into) => {
      const value = body.read(reader, into)
      reader.at = reader.end
      return value
    },
    write: (writer, value) => body.write(writer, value),
  }))

/** `inner` in exactly `length` bytes: filled up with zeros, which the reader ignores. */
export const padded = <L extends Some>(length: number, inner: L): L =>
  around(extensible(inner), (body) => ({
    read: (reader, into) => readExactly(reader, length, body, into),
    write: (writer, value) => {
      const start = writer.at
      body.write(writer, value)
      if (writer.at - start > length) reject(`takes ${writer.at - start} bytes, over the ${length} that fit`)
      writer.reserve(start + length - writer.at)
    },
  }))

/** `inner` in all but the last `length` bytes, which belong to the fields that follow. */
export const leaving = <L extends Some>(length: number, inner: L): L =>
  around(inner, (body) => ({
    read: (reader, into) => readExactly(reader, Math.max(0, reader.end - reader.at - length), body, into),
    write: (writer, value) => body.write(writer, value),
  }))

/** `inner` up to a NUL byte, which it cannot contain. */
export const terminated = <L extends Some>(inner: L): L =>
  around(inner, (body) => ({
    read: (reader, into) => {
      const nul = reader.bytes.indexOf(0, reader.at)
      if (nul < 0 || nul >= reader.end) reject("has no closing NUL")
      const value = readExactly(reader, nul - reader.at, body, into)
      reader.take(1)
      return value
    },
    write: (writer, value) => {
      const start = writer.at
      body.write(writer, value)
      if (writer.bytes.subarray(start, writer.at).includes(0)) reject("contains a NUL")
      writer.reserve(1)
    },
  }))

/** A count, then that many items. */
export const counted = <A>(count: Integer, item: Layout<A>): Layout<ReadonlyArray<A>> => ({
  type: () => Schema.Array(item.type()),
  read: (reader) => {
    const items: Array<A> = []
    for (let left = count.read(reader); left > 0; left--) items.push(item.read(reader))
    return items
  },
  write: (writer, items) => {
    count.write(writer, items.length)
    for (const value of items) item.write(writer, value)
  },
})

/** Items until no byte is left. An item takes at least one byte. */
export const repeated = <A>(item: Layout<A>): Layout<ReadonlyArray<A>> => ({
  type: () => Schema.Array(item.type()),
  read: (reader) => {
    const items: Array<A> = []
    while (reader.at < reader.end) items.push(item.read(reader))
    return items
  },
  write: (writer, items) => {
    for (const value of items) item.write(writer, value)
  },
})

/** `inner` if any byte is left, else `undefined`. */
export const optional = <A>(inner: Layout<A>): Layout<A | undefined> => ({
  type: () => Schema.UndefinedOr(inner.type()),
  read: (reader) => (reader.at < reader.end ? inner.read(reader) : undefined),
  write: (writer, value) => (value === undefined ? undefined : inner.write(writer, value)),
})

/** One member of a `union`. Its layout covers all of its bytes, the code included. */
export interface Case<A> {
  readonly tag: string
  readonly code: number | undefined
  readonly layout: Layout<A>
}

/** The case that `code` selects, or, with `undefined`, the one for every other code. */
export const when = <const Tag extends string, A>(
  name: Tag,
  code: number | undefined,
  body: Group<A>,
): Case<Types.Simplify<{ readonly _tag: Tag } & A>> => ({
  tag: name,
  code,
  layout: sequence(tag(name), body) as Layout<Types.Simplify<{ readonly _tag: Tag } & A>>,
})

/** Finds a union's code in the bytes from `at` to `end`, without consuming them. */
export type Selector = (bytes: Uint8Array, at: number, end: number) => number | undefined

/** The code is the byte at this offset. */
export const byteAt =
  (position: number): Selector =>
  (input, at, end) =>
    at + position < end ? input[at + position] : undefined

/** A tagged union: `select` picks the case to read, and `_tag` the case to write. */
export const union = <const C extends ReadonlyArray<{ tag: string; code: number | undefined; layout: Some }>>(
  select: Selector,
  cases: C,
): Layout<Type<C[number]["layout"]>> => {
  type A = Type<C[number]["layout"]>
  const byCode = new Map(cases.map((member) => [member.code, member]))
  const byTag = new Map(cases.map((member) => [member.tag, member]))
  const other = byCode.get(undefined)
  return {
    type: () => Schema.Union(...cases.map((member) => widen(member.layout).type())) as Schema.Schema<A>,
    read: (reader) => {
      const code = select(reader.bytes, reader.at, reader.end)
      const member =
        byCode.get(code) ?? other ?? reject(code === undefined ? "is cut short" : `has unknown type ${code}`)
      try {
        return member.layout.read(reader) as A
      } catch (error) {
        throw within(member.tag, error)
      }
    },
    write: (writer, value) => {
      const name = (value as { readonly _tag: string })._tag
      const member = byTag.get(name) ?? reject(`has unknown tag ${name}`)
      const start = writer.at
      try {
        widen(member.layout).write(writer, value)
        // An "unknown" with a known code would be read back as something else.
        if ((byCode.get(select(writer.bytes, start, writer.at)) ?? other) !== member) {
          reject("would be read as another type")
        }
      } catch (error) {
        throw within(member.tag, error)
      }
    },
  }
}
