/** Small helpers on `Uint8Array`. Base encodings come from `@scure/base`. */

/** No bytes. */
export const empty: Uint8Array = new Uint8Array(0)

/** Joins byte strings into a new one. */
export const concat = (parts: ReadonlyArray<Uint8Array>): Uint8Array => {
  let length = 0
  for (const part of parts) length += part.length
  const joined = new Uint8Array(length)
  let at = 0
  for (const part of parts) {
    joined.set(part, at)
    at += part.length
  }
  return joined
}

/** A copy that shares no memory. `slice` will not do: on a Node Buffer it returns a view. */
export const copy = (bytes: Uint8Array): Uint8Array => new Uint8Array(bytes)

/** Compares without stopping at the first difference, so that time does not tell where it is. */
export const equal = (a: Uint8Array, b: Uint8Array): boolean => {
  if (a.length !== b.length) return false
  let difference = 0
  for (let i = 0; i < a.length; i++) difference |= a[i]! ^ b[i]!
  return difference === 0
}

/** Whether every byte is zero, without stopping early. */
export const isZero = (bytes: Uint8Array): boolean => {
  let bits = 0
  for (let i = 0; i < bytes.length; i++) bits |= bytes[i]!
  return bits === 0
}

/** Lexicographic order. Not for secrets. */
export const compare = (a: Uint8Array, b: Uint8Array): number => {
  const shared = Math.min(a.length, b.length)
  for (let i = 0; i < shared; i++) if (a[i] !== b[i]) return a[i]! - b[i]!
  return a.length - b.length
}

const encoder = new TextEncoder()
const decoder = new TextDecoder()

/** The UTF-8 bytes of a text. */
export const fromUtf8 = (text: string): Uint8Array => encoder.encode(text)

/** Reads UTF-8, with U+FFFD for what is not. */
export const toUtf8 = (bytes: Uint8Array): string => decoder.decode(bytes)

/** One byte for each character, which must be below U+0100. */
export const fromLatin1 = (text: string): Uint8Array => {
  const bytes = new Uint8Array(text.length)
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i)
  return bytes
}

/** One character for each byte. `TextDecoder("latin1")` is windows-1252, which does not round-trip. */
export const toLatin1 = (bytes: Uint8Array): string => {
  let text = ""
  for (let at = 0; at < bytes.length; at += 8192) {
    text += Reflect.apply(String.fromCharCode, null, bytes.subarray(at, at + 8192)) as string
  }
  return text
}

/** Eight bytes, big-endian: the specification's INT_8 and htonll. */
export const fromUint64 = (value: number | bigint): Uint8Array => {
  const bytes = new Uint8Array(8)
  new DataView(bytes.buffer).setBigUint64(0, BigInt(value))
  return bytes
}

const HEX = Array.from({ length: 256 }, (_, byte) => byte.toString(16).padStart(2, "0").toUpperCase())

/** Upper-case hexadecimal, as Tor writes fingerprints. */
export const toHex = (bytes: Uint8Array): string => Array.from(bytes, (byte) => HEX[byte]!).join("")

export { hexToBytes as fromHex } from "@noble/hashes/utils.js"
