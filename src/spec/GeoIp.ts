/** Countries of IP addresses, from files in the format of tor's `geoip` and `geoip6`. */
import * as Either from "effect/Either"
import * as Address from "./Address.ts"
import { firstIndex } from "./BinarySearch.ts"
import * as Bytes from "./Bytes.ts"
import { FormatError } from "./FormatError.ts"
import { decodeTextFile } from "./Text.ts"

/** A table of address ranges. */
export interface GeoIp {
  /** The upper-case, two-letter code of an address's country, or `undefined` if it is unknown. */
  readonly country: (address: string) => string | undefined
  /** Every code in the table. */
  readonly countries: ReadonlySet<string>
}

/** Tor's own files have 10 and 16 MB. */
const MAX_FILE_SIZE = 256 * 1024 * 1024

/**
 * The ranges of one address family, as rows of 32-bit words: the first address, the last, and the
 * country. There are over half a million, so they are neither objects nor parsed by a general library.
 */
interface Ranges {
  /** Words in an address. */
  readonly width: number
  rows: Uint32Array
  length: number
}

const MAX_ADDRESS_LENGTH = 45
const UNKNOWN = 0
const rowSize = ({ width }: Ranges): number => 2 * width + 1

const compare = (a: Uint32Array, atA: number, b: Uint32Array, atB: number, width: number): number => {
  for (let i = 0; i < width; i++) if (a[atA + i] !== b[atB + i]) return a[atA + i]! - b[atB + i]!
  return 0
}

const NEWLINE = 0x0a
const RETURN = 0x0d
const HASH = 0x23
const COMMA = 0x2c
const COLON = 0x3a
const QUESTION = 0x3f

/** The value of each byte as a hexadecimal digit, or 16. */
const DIGITS = Uint8Array.from({ length: 256 }, (_, byte) => {
  const value = parseInt(String.fromCharCode(byte), 16)
  return Number.isNaN(value) ? 16 : value
})

/** Reads the address at the start of a field into `words`. Gives where it ends, or -1. */
type ReadAddress = (file: Uint8Array, from: number, words: Uint32Array, at: number) => number

const readDecimal: ReadAddress = (file, from, words, at) => {
  let value = 0
  let end = from
  while (end < file.length && DIGITS[file[end]!]! < 10) value = value * 10 + DIGITS[file[end++]!]!
  words[at] = value
  return end > from && value < 2 ** 32 ? end : -1
}

const readWords = (bytes: Uint8Array): Uint32Array => {
  const view = new DataView(bytes.buffer, bytes.byteOffset)
  return Uint32Array.from({ length: bytes.length / 4 }, (_, i) => view.getUint32(4 * i))
}

/** Reads the two forms that fill tor's file, `a:b::` and eight groups, and leaves the rest to `Address`. */
const readIpv6: ReadAddress = (file, from, words, at) => {
  for (let group = 0, end = from; group < 8; group++, end++) {
    const start = end
    let value = 0
    while (end < file.length && DIGITS[file[end]!]! < 16) value = (value << 4) | DIGITS[file[end++]!]!
    if (end === start || end - start > 4) break
    words[at + (group >> 1)]! |= group & 1 ? value : value << 16
    if (group === 7) return end
    if (file[end] !== COLON) break
    if (file[end + 1] === COLON && file[end + 2] === COMMA) return end + 2
  }
  const field = file.subarray(from, from + MAX_ADDRESS_LENGTH + 1)
  const length = Math.max(0, field.indexOf(COMMA))
  const bytes = Address.toBytes(Bytes.toLatin1(field.subarray(0, length)))
  if (bytes?.length !== 16) return -1
  words.set(readWords(bytes), at)
  return from + length
}

const readCountry = (file: Uint8Array, at: number): number | undefined => {
  if (file[at] === QUESTION && file[at + 1] === QUESTION) return UNKNOWN
  const first = file[at]! & ~32
  const second = file[at + 1]! & ~32
  return first >= 65 && first <= 90 && second >= 65 && second <= 90 ? (first << 8) | second : undefined
}

const nameOf = (country: number): string => String.fromCharCode(country >> 8, country & 255)

/** Adds the `FIRST,LAST,CC` that a line begins with. Gives where that ends, or -1. */
const addRange = (ranges: Ranges, read: ReadAddress, file: Uint8Array, from: number): number => {
  const at = ranges.length * rowSize(ranges)
  if (at === ranges.rows.length) {
    const larger = new Uint32Array(2 * at + rowSize(ranges))
    larger.set(ranges.rows)
    ranges.rows = larger
  }
  const { rows, width } = ranges
  const firstEnd = read(file, from, rows, at)
  const lastEnd = file[firstEnd] === COMMA ? read(file, firstEnd + 1, rows, at + width) : -1
  const country = file[lastEnd] === COMMA ? readCountry(file, lastEnd + 1) : undefined
  if (country === undefined || compare(rows, at, rows, at + width, width) > 0) return -1
  rows[at + 2 * width] = country
  ranges.length++
  return lastEnd + 3
}

/** Gives the number of the first line that is not a range, a comment or blank. */
const addLines = (ipv4: Ranges, ipv6: Ranges, file: Uint8Array): number | undefined => {
  for (let at = 0, line = 1; at < file.length; at++, line++) {
    if (file[at] !== NEWLINE && file[at] !== HASH) {
      let digitsEnd = at
      while (digitsEnd < file.length && DIGITS[file[digitsEnd]!]! < 16) digitsEnd++
      at =
        file[digitsEnd] === COLON ? addRange(ipv6, readIpv6, file, at) : addRange(ipv4, readDecimal, file, at)
      // Further fields are ignored, as tor ignores them.
      if (at < file.length && file[at] !== NEWLINE && file[at] !== COMMA) return line
    }
    for (; at < file.length && file[at] !== NEWLINE; at++) if (file[at] === RETURN) return line
  }
  return undefined
}

const PADDING = /(?<=^|,)[" \t]{1,64}|[" \t]{1,64}(?=,|$)/gm

/** ASCII with bare line feeds, and without the quotes and padding that some files put around fields. */
const tidied = (file: Uint8Array): Uint8Array => Bytes.fromUtf8(decodeTextFile(file).replace(PADDING, ""))

const isInOrder = (ranges: Ranges): boolean => {
  const [{ rows, width, length }, size] = [ranges, rowSize(ranges)]
  for (let at = size; at < length * size; at += size) {
    if (compare(rows, at - size + width, rows, at, width) >= 0) return false
  }
  return true
}

/** Sorts the rows if need be, and frees the room to spare. False if two ranges overlap. */
const finish = (ranges: Ranges): boolean => {
  const [{ rows, width, length }, size] = [ranges, rowSize(ranges)]
  ranges.rows = rows.slice(0, length * size)
  if (isInOrder(ranges)) return true
  Array.from({ length }, (_, row) => row * size)
    .sort((a, b) => compare(rows, a, rows, b, width))
    .forEach((at, row) => ranges.rows.set(rows.subarray(at, at + size), row * size))
  return isInOrder(ranges)
}

const find = (ranges: Ranges, address: Uint32Array): number => {
  const [{ rows, width }, size] = [ranges, rowSize(ranges)]
  const row = firstIndex(ranges.length, (row) => compare(address, 0, rows, row * size + width, width) <= 0)
  const isInside = row < ranges.length && compare(address, 0, rows, row * size, width) >= 0
  return isInside ? rows[row * size + 2 * width]! : UNKNOWN
}

const lookUp = (ipv4: Ranges, ipv6: Ranges): GeoIp => {
  const codes = new Set<number>()
  for (const ranges of [ipv4, ipv6]) {
    const size = rowSize(ranges)
    for (let at = size - 1; at < ranges.rows.length; at += size) codes.add(ranges.rows[at]!)
  }
  codes.delete(UNKNOWN)
  return {
    countries: new Set([...codes].map(nameOf)),
    country: (address) => {
      const bytes = Address.toBytes(address)
      const country = bytes ? find(bytes.length === 4 ? ipv4 : ipv6, readWords(bytes)) : UNKNOWN
      return country === UNKNOWN ? undefined : nameOf(country)
    },
  }
}

const fail = (problem: string) => Either.left(new FormatError({ message: `the GeoIP file ${problem}` }))

const readTidy = (files: ReadonlyArray<Uint8Array>): Either.Either<GeoIp, FormatError> => {
  const ipv4: Ranges = { width: 1, rows: new Uint32Array(0), length: 0 }
  const ipv6: Ranges = { width: 4, rows: new Uint32Array(0), length: 0 }
  for (const file of files) {
    const line = addLines(ipv4, ipv6, file)
    if (line !== undefined) return fail(`has something other than FIRST,LAST,COUNTRY on line ${line}`)
  }
  if (ipv4.length + ipv6.length === 0) return fail("has no address ranges")
  return finish(ipv4) && finish(ipv6) ? Either.right(lookUp(ipv4, ipv6)) : fail("has ranges that overlap")
}

/** Reads one table from some files, such as one for IPv4 and one for IPv6. */
export const parse = (...files: ReadonlyArray<Uint8Array>): Either.Either<GeoIp, FormatError> =>
  files.some(({ length }) => length > MAX_FILE_SIZE)
    ? fail(`has over ${MAX_FILE_SIZE} bytes`)
    : // Tor's own files need no tidying, which would take as long as reading them.
      Either.orElse(readTidy(files), () => readTidy(files.map(tidied)))
