/** Layouts of single values. */
import type * as Arbitrary from "effect/Arbitrary"
import * as Schema from "effect/Schema"
import * as Bytes from "../Bytes.ts"
import { Malformed } from "./Cursor.ts"
import { type Integer, type Layout, reject } from "./Shape.ts"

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
