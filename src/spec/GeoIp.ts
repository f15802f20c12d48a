/** Countries of IP addresses, from files in the format of tor's `geoip` and `geoip6`. */
import * as Either from "effect/Either"
import * as Address from "./Address.ts"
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

const UNKNOWN = 0
const rowSize = ({ width }: Ranges): number => 2 * width + 1

const compare = (a: Uint32Array, atA: number, b: Uint32Array, atB: number, width: number): number => {
  for (let i = 0; i < width; i++) if (a[atA + i] !== b[atB + i]) return a[atA + i]! - b[atB + i]!
  return 0
}

const digit = (code: number): number =>
  code >= 48 && code <= 57 ? code - 48 : (code | 32) >= 97 && (code | 32) <= 102 ? (code | 32) - 87 : NaN

const readDecimal = (text: string, from: number, to: number, words: Uint32Array, at: number): boolean => {
  let value = 0
  for (let i = from; i < to; i++) {
    const next = digit(text.charCodeAt(i))
    value = next < 10 ? value * 10 + next : NaN
  }
  words[at] = value
  return to > from && value < 2 ** 32
}

const readWords = (bytes: Uint8Array): Uint32Array => {
  const view = new DataView(bytes.buffer, bytes.byteOffset)
  return Uint32Array.from({ length: bytes.length / 4 }, (_, i) => view.getUint32(4 * i))
}

/** Reads the two forms that fill tor's file, `a:b::` and eight groups, and leaves the rest to `Address`. */
const readIpv6 = (text: string, from: number, to: number, words: Uint32Array, at: number): boolean => {
  let i = from
  for (let group = 0; group < 8; group++) {
    const start = i
    let value = 0
    while (i < to && text.charCodeAt(i) !== 58) value = value * 16 + digit(text.charCodeAt(i++))
    if (i === start || i - start > 4 || Number.isNaN(value)) break
    words[at + (group >> 1)]! += group & 1 ? value : value * 65536
    if (group === 7 ? i === to : i + 2 === to && text.charCodeAt(i + 1) === 58) return true
    i++
  }
  const bytes = Address.toBytes(text.slice(from, to))
  if (bytes?.length === 16) words.set(readWords(bytes), at)
  return bytes?.length === 16
}

const readCountry = (text: string, at: number): number | undefined => {
  if (text.startsWith("??", at)) return UNKNOWN
  const first = text.charCodeAt(at) & ~32
  const second = text.charCodeAt(at + 1) & ~32
  return first >= 65 && first <= 90 && second >= 65 && second <= 90 ? (first << 8) | second : undefined
}

const nameOf = (country: number): string => String.fromCharCode(country >> 8, country & 255)

/** Adds a line `FIRST,LAST,CC`, which may have more fields. False if it is not one. */
const addLine = (ipv4: Ranges, ipv6: Ranges, text: string, from: number, to: number): boolean => {
  const firstEnd = text.indexOf(",", from)
  const lastEnd = text.indexOf(",", firstEnd + 1)
  if (firstEnd < 0 || lastEnd < 0 || lastEnd + 3 > to || (lastEnd + 3 < to && text[lastEnd + 3] !== ","))
    return false
  let ranges = ipv4
  for (let i = from; i < firstEnd && ranges === ipv4; i++) if (text.charCodeAt(i) === 58) ranges = ipv6
  const at = ranges.length * rowSize(ranges)
  if (at === ranges.rows.length) {
    const larger = new Uint32Array(2 * at + rowSize(ranges))
    larger.set(ranges.rows)
    ranges.rows = larger
  }
  const { rows, width } = ranges
  const read = ranges === ipv4 ? readDecimal : readIpv6
  const country = readCountry(text, lastEnd + 1)
  rows[at + 2 * width] = country ?? UNKNOWN
  ranges.length++
  return (
    country !== undefined &&
    read(text, from, firstEnd, rows, at) &&
    read(text, firstEnd + 1, lastEnd, rows, at + width) &&
    compare(rows, at, rows, at + width, width) <= 0
  )
}

/** The number of the first line that is not a range, a comment or blank. */
const addFile = (ipv4: Ranges, ipv6: Ranges, file: Uint8Array): number | undefined => {
  // Some files quote their fields, or pad them.
  const text = decodeTextFile(file).replace(/[" \t]+/g, "")
  for (let from = 0, line = 1; from < text.length; line++) {
    const newline = text.indexOf("\n", from)
    const to = newline < 0 ? text.length : newline
    if (to > from && text[from] !== "#" && !addLine(ipv4, ipv6, text, from, to)) return line
    from = to + 1
  }
  return undefined
}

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
  let [low, high] = [0, ranges.length]
  while (low < high) {
    const middle = (low + high) >>> 1
    if (compare(address, 0, rows, middle * size, width) < 0) high = middle
    else if (compare(address, 0, rows, middle * size + width, width) > 0) low = middle + 1
    else return rows[middle * size + 2 * width]!
  }
  return UNKNOWN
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

/** Reads one table from some files, such as one for IPv4 and one for IPv6. */
export const parse = (...files: ReadonlyArray<Uint8Array>): Either.Either<GeoIp, FormatError> => {
  const fail = (problem: string) => Either.left(new FormatError({ message: `The GeoIP file ${problem}.` }))
  const ipv4: Ranges = { width: 1, rows: new Uint32Array(0), length: 0 }
  const ipv6: Ranges = { width: 4, rows: new Uint32Array(0), length: 0 }
  for (const file of files) {
    if (file.length > MAX_FILE_SIZE) return fail(`has over ${MAX_FILE_SIZE} bytes`)
    const line = addFile(ipv4, ipv6, file)
    if (line !== undefined) return fail(`has something other than FIRST,LAST,COUNTRY on line ${line}`)
  }
  if (ipv4.length + ipv6.length === 0) return fail("has no address ranges")
  return finish(ipv4) && finish(ipv6) ? Either.right(lookUp(ipv4, ipv6)) : fail("has ranges that overlap")
}
