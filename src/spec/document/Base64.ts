/** Base64 as documents use it. It is done by hand because `@scure/base` would dominate a parse. */
import * as Bytes from "../Bytes.ts"

const ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
const SEXTETS = new Int8Array(128).fill(-1)
for (let i = 0; i < ALPHABET.length; i++) SEXTETS[ALPHABET.charCodeAt(i)] = i

/** The six bits that a character stands for, or -1. */
export const sextetAt = (text: string, at: number): number => {
  const code = text.charCodeAt(at)
  return code < 128 ? SEXTETS[code]! : -1
}

/** How many bytes a text holds, or -1 if no base64 has its length. */
const lengthOf = (text: string): number => {
  let end = text.length
  if (end % 4 === 0) while (end > 0 && end > text.length - 2 && text.charCodeAt(end - 1) === 0x3d) end--
  return end % 4 === 1 ? -1 : (end * 3) >> 2
}

/** Fills `bytes` from the text, and says whether it was base64. */
const fill = (bytes: Uint8Array, text: string): boolean => {
  let invalid = 0
  for (let i = 0, at = 0, bits = 0; at < bytes.length; i++) {
    const sextet = sextetAt(text, i)
    invalid |= sextet
    bits = (bits << 6) | sextet
    if (i & 3) bytes[at++] = bits >> (6 - 2 * (i & 3))
  }
  return invalid >= 0
}

/** Reads base64 with or without its padding, or gives `undefined`. */
export const decode = (text: string): Uint8Array | undefined => {
  const length = lengthOf(text)
  const bytes = new Uint8Array(Math.max(0, length))
  return length >= 0 && fill(bytes, text) ? bytes : undefined
}

const ascii = new TextDecoder()

/** Base64 without `=` at the end. */
export const bare = (bytes: Uint8Array): string => {
  const codes = new Array<number>(Math.ceil((bytes.length * 4) / 3))
  for (let i = 0; i < codes.length; i++) {
    const at = (i * 3) >> 2
    const pair = (bytes[at]! << 8) | (bytes[at + 1] ?? 0)
    codes[i] = ALPHABET.charCodeAt((pair >> (10 - ((i * 6) & 7))) & 63)
  }
  // The decoder's own cost is far more than a digest's, but a call takes only so many arguments.
  return codes.length <= 1024 ? String.fromCharCode.apply(null, codes) : ascii.decode(Uint8Array.from(codes))
}

/** Base64 with `=` at the end. */
export const padded = (bytes: Uint8Array): string => bare(bytes).padEnd(4 * Math.ceil(bytes.length / 3), "=")

const HEX_CODES = Bytes.fromLatin1("0123456789ABCDEF")

// Used again for every digest, since a consensus has two for each relay.
const CODES = { 20: Array.from({ length: 40 }, () => 0), 32: Array.from({ length: 64 }, () => 0) }

/** The upper-case hexadecimal of a digest in base64, or `undefined` if it is not `length` bytes. */
export const toHex = (text: string, length: 20 | 32): string | undefined => {
  if (lengthOf(text) !== length) return undefined
  const codes = CODES[length]
  // Two characters make three digits. Both lengths end with one character that makes one.
  const last = codes.length - 1
  let at = 0
  for (let i = 0; i < last; i += 3, at += 2) {
    const bits = (sextetAt(text, at) << 6) | sextetAt(text, at + 1)
    if (bits < 0) return undefined
    codes[i] = HEX_CODES[bits >> 8]!
    codes[i + 1] = HEX_CODES[(bits >> 4) & 15]!
    codes[i + 2] = HEX_CODES[bits & 15]!
  }
  const sextet = sextetAt(text, at)
  if (sextet < 0) return undefined
  codes[last] = HEX_CODES[sextet >> 2]!
  return String.fromCharCode.apply(null, codes)
}
