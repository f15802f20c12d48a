/** The single values of a document's lines: numbers, names, digests, addresses and times. */
import type * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Address from "../Address.ts"
import * as Bytes from "../Bytes.ts"
import { FormatError, forSchema } from "../FormatError.ts"
import { bytesType } from "../layout/Layout.ts"
import * as Base64 from "./Base64.ts"
import { explain, own, quote, type Reader, reject, type Writer } from "./Cursor.ts"
import * as Time from "./Time.ts"

export { reject }

/** How values of type `A` are written on a line. */
export interface Value<A> {
  /** The decoded side. Built on first use, because most programs only read and write. */
  readonly type: () => Schema.Schema<A>
  /** Whether `write` takes `undefined`, for no arguments. */
  readonly omissible?: boolean
  read(reader: Reader): A
  write(writer: Writer, value: A): void
}

/** A value that is one argument, and so can also be part of one. */
export interface Word<A> extends Value<A> {
  parse(text: string): A
  print(value: A): string
}

/** Any value, whatever its type. */
export interface Some {
  readonly type: () => unknown
  readonly omissible?: boolean
  read(reader: Reader): unknown
  write(writer: Writer, value: never): void
}

/** The type that a value decodes to. */
export type Type<V> = V extends { read(reader: Reader): infer A } ? A : never

/** The record that named values decode to. */
export type Fields<F> = { readonly [K in keyof F]: Type<F[K]> }

/** One argument. `parse` calls `reject` on what it cannot read, and `own` on substrings that it keeps. */
export const word = <A>(
  type: Value<A>["type"],
  parse: Word<A>["parse"],
  print: Word<A>["print"],
): Word<A> => ({
  type,
  parse,
  print,
  read: (reader) => parse(reader.word()),
  write: (writer, value) => writer.word(print(value)),
})

/** A word that is all the rest of the line, which may be empty or have spaces. */
export const rest = <A>(inner: Word<A>): Value<A> => ({
  type: inner.type,
  read: (reader) => inner.parse(reader.rest().trimEnd()),
  write: (writer, value) => writer.rest(inner.print(value)),
})

/** Runs what may call `reject`, outside any document. */
export const attempt = <A>(run: () => A): Either.Either<A, FormatError> =>
  Either.try({ try: run, catch: (error) => new FormatError({ message: explain(error) }) })

/** Reads a word outside any document. */
export const parse = <A>(inner: Word<A>, text: string): Either.Either<A, FormatError> =>
  attempt(() => inner.parse(text))

/** The Schema between a word's text and its value. */
export const schemaOf = <A>(identifier: string, inner: Word<A>): Schema.Schema<A, string> =>
  Schema.suspend(() =>
    Schema.transformOrFail(Schema.String, inner.type(), {
      strict: true,
      decode: forSchema((input: string) => parse(inner, input)),
      encode: forSchema((value: A) => attempt(() => inner.print(value))),
    }),
  ).annotations({ identifier })

/** Refuses a word for not being what it should. */
export const isNot = (text: string, what: string): never => reject(`${quote(text)} is not ${what}`)

/** A type whose test values come from `arbitrary`. It is built once: a suspended Schema asks again for each value. */
export const sampled = <A>(
  type: Schema.Schema<A>,
  arbitrary: Arbitrary.LazyArbitrary<A>,
): Schema.Schema<A> => {
  let built: ReturnType<typeof arbitrary> | undefined
  return type.annotations({ arbitrary: () => (fc) => (built ??= arbitrary(fc)) })
}

/** A word that is kept as it is written. */
export const matching = (pattern: RegExp, what: string): Word<string> =>
  word(
    () =>
      Schema.String.pipe(
        Schema.filter((text) => pattern.test(text), { description: what }),
        (type) => sampled(type, (fc) => fc.stringMatching(pattern)),
      ),
    (text) => (pattern.test(text) ? own(text) : isNot(text, what)),
    (text) => text,
  )

/** Any word of printable ASCII. */
export const token: Word<string> = matching(/^[!-~]+$/, "printable ASCII")

/** dir-spec §2.1.3. */
export const nickname: Word<string> = matching(/^[A-Za-z0-9]{1,19}$/, "a nickname")

/** One of a few fixed words. */
export const oneOf = <const Name extends string>(...names: ReadonlyArray<Name>): Word<Name> =>
  word<Name>(
    () => Schema.Literal(...names),
    (text) => names.find((name) => name === text) ?? isNot(text, names.join(" or ")),
    (name) => name,
  )

/** A decimal integer in a range. */
export const integer = (min: number, max: number): Word<number> =>
  word<number>(
    () => Schema.Int.pipe(Schema.between(min, max)),
    (text) => {
      const value = min < 0 && text[0] === "-" ? 0 - Time.digits(text, 1) : Time.digits(text)
      return value >= min && value <= max ? value : isNot(text, `an integer from ${min} to ${max}`)
    },
    String,
  )

/** An integer that is not negative. */
export const uint = (max: number = Number.MAX_SAFE_INTEGER, min: number = 0): Word<number> =>
  integer(min, max)

export const int32: Word<number> = integer(-(2 ** 31), 2 ** 31 - 1)

/** A TCP port, or 0 for none. */
export const port: Word<number> = uint(65535)

/** An integer of up to 64 bits. */
export const bigUint: Word<bigint> = word(
  () => Schema.BigIntFromSelf.pipe(Schema.betweenBigInt(0n, 2n ** 64n - 1n)),
  (text) =>
    /^\d{1,20}$/.test(text) && BigInt(text) < 2n ** 64n ? BigInt(text) : isNot(text, "a 64-bit integer"),
  String,
)

/** A number that may have a fraction. One with `%` after it is divided by 100. */
export const decimal: Word<number> = word(
  () => sampled(Schema.Finite, (fc) => fc.nat().map((thousandths) => thousandths / 1000)),
  (text) => {
    const [, number, percent] = /^(-?\d{1,30}(?:\.\d+)?)(%?)$/.exec(text) ?? isNot(text, "a number")
    return Number(percent ? `${number}e-2` : number)
  },
  (value) => (/e/.test(`${value}`) ? value.toFixed(20) : `${value}`),
)

/** `0` or `1`. */
export const bit: Word<boolean> = {
  ...word(
    () => Schema.Boolean,
    (text) => text === "1" || (text !== "0" && isNot(text, "0 or 1")),
    (value) => (value ? "1" : "0"),
  ),
  omissible: true,
}

/** Bytes in base64. Padding is optional when reading. */
export const base64 = (length?: number, style: "padded" | "bare" = "padded"): Word<Uint8Array> =>
  word(
    () => bytesType(length ?? 1, length ?? Infinity),
    (text) => {
      const bytes = Base64.decode(text) ?? isNot(text, "base64")
      return bytes.length === (length ?? bytes.length) ? bytes : isNot(text, `${length} bytes in base64`)
    },
    Base64[style],
  )

/** A digest of `length` bytes, written in hexadecimal. It decodes to upper case. */
export const hex = (length: number): Word<string> => {
  const upper = matching(new RegExp(`^[0-9A-F]{${2 * length}}$`), `${2 * length} hexadecimal digits`)
  return word(upper.type, (text) => upper.parse(text.toUpperCase()), upper.print)
}

/** A fingerprint or SHA-1 digest, written in hexadecimal. */
export const hexDigest: Word<string> = hex(20)

/** A fingerprint or SHA-1 digest, written in base64. It decodes to upper-case hexadecimal. */
export const base64Digest: Word<string> = word(
  hexDigest.type,
  (text) => Base64.toHex(text, 20) ?? isNot(text, "20 bytes in base64"),
  (digest) => Base64.bare(Bytes.fromHex(hexDigest.parse(digest))),
)

const bareDigest256 = matching(/^[A-Za-z0-9+/]{43}$/, "32 bytes in base64")

/** A SHA-256 digest. It stays in base64 without padding, as directory requests name it. */
export const digest256: Word<string> = word(
  bareDigest256.type,
  (text) => bareDigest256.parse(text.endsWith("=") ? text.slice(0, -1) : text),
  bareDigest256.print,
)

export const ipv4: Word<string> = word(
  () => Address.Ipv4,
  (text) => (Address.isIpv4(text) ? own(text) : isNot(text, "an IPv4 address")),
  (text) => text,
)

const GROUP = "(?:0|[1-9a-f][0-9a-f]{0,3})"
const GROUPS = `(?:${GROUP}(?::${GROUP})*)?`

// Eight groups, or up to six around `::`, with no zero group next to another or to the `::`.
const CANONICAL_IPV6 = new RegExp(
  `^\\[(?!.*\\b0:[0:])(?!.*::0)((?:${GROUP}:){7}${GROUP}|(?!(?::*\\w+\\b){7})${GROUPS}::${GROUPS})\\]:(\\d{1,5})$`,
)

// tor writes IPv6 addresses in canonical form. To parse them all would take longer than the rest of a consensus.
const parseEndpoint = (text: string): Address.Endpoint => {
  const match = text.length < 64 ? CANONICAL_IPV6.exec(text) : null
  if (match) return { address: own(match[1]!), port: port.parse(match[2]!) }
  return Address.parse(own(text)) ?? isNot(text, "an address and port")
}

/** `1.2.3.4:80` or `[::1]:80`. */
export const endpoint: Word<Address.Endpoint> = word<Address.Endpoint>(
  () => Schema.Struct({ address: Schema.Union(Address.Ipv4, Address.Ipv6), port: port.type() }),
  parseEndpoint,
  Address.format,
)

const timeType = (): Schema.Schema<number> =>
  sampled(Schema.Int.pipe(Schema.between(0, Time.LAST)), (fc) =>
    fc.integer({ min: 0, max: Time.LAST / 1000 }).map((seconds) => seconds * 1000),
  )

const parseTime = (date: string, clock: string): number => {
  const ms = Time.parse(date, clock)
  return ms <= Time.LAST ? ms : isNot(`${date} ${clock}`, "a date and time")
}

/** `YYYY-MM-DDTHH:MM:SS` in UTC, as ms since the epoch. Writing drops a fraction of a second. */
export const isoTime: Word<number> = word(
  timeType,
  (text) =>
    text[10] === "T" ? parseTime(text.slice(0, 10), text.slice(11)) : isNot(text, "a date and time"),
  (ms) => (ms >= 0 && ms <= Time.LAST ? new Date(ms).toISOString().slice(0, 19) : isNot(`${ms}`, "a time")),
)

/** `YYYY-MM-DD HH:MM:SS` in UTC, as ms since the epoch. Writing drops a fraction of a second. */
export const time: Value<number> = {
  type: timeType,
  read: (reader) => parseTime(reader.word(), reader.word()),
  write: (writer, ms) => writer.rest(isoTime.print(ms).replace("T", " ")),
}
