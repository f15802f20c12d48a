/** Layouts that say how far another one reaches, or how often it comes. */
import * as Schema from "effect/Schema"
import type { Reader } from "./Cursor.ts"
import { type Integer, type Layout, reject, type Some, type Target, widen } from "./Shape.ts"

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
