/** Base64 as documents use it. Decoding is by hand because `@scure/base` would dominate a parse. */
import { base64, base64nopad } from "@scure/base"
import * as Bytes from "../Bytes.ts"

const ALPHABET = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
const SEXTETS = new Int8Array(128).fill(-1)
for (let i = 0; i < ALPHABET.length; i++) SEXTETS[ALPHABET.charCodeAt(i)] = i

/** Reads base64 with or without its padding, or gives `undefined`. */
export const decode = (text: string): Uint8Array | undefined => {
  let end = text.length
  if (end % 4 === 0) while (end > text.length - 2 && text.charCodeAt(end - 1) === 0x3d) end--
  if (end % 4 === 1) return undefined
  const bytes = new Uint8Array((end * 3) >> 2)
  for (let i = 0, at = 0, bits = 0; i < end; i++) {
    const sextet = SEXTETS[text.charCodeAt(i)] ?? -1
    if (sextet < 0) return undefined
    bits = (bits << 6) | sextet
    if (i & 3) bytes[at++] = bits >> (6 - 2 * (i & 3))
  }
  return bytes
}

/** Base64 with `=` at the end. */
export const padded = (bytes: Uint8Array): string => base64.encode(bytes)

/** Base64 without `=` at the end. */
export const bare = (bytes: Uint8Array): string => base64nopad.encode(bytes)

const HEX_CODES = Bytes.fromLatin1("0123456789ABCDEF")

/** The upper-case hexadecimal of a digest in base64, or `undefined` if it is not `length` bytes. */
export const toHex = (text: string, length: number): string | undefined => {
  const bytes = decode(text)
  if (bytes?.length !== length) return undefined
  const codes = new Array<number>(2 * length)
  for (let i = 0; i < length; i++) {
    codes[2 * i] = HEX_CODES[bytes[i]! >> 4]!
    codes[2 * i + 1] = HEX_CODES[bytes[i]! & 15]!
  }
  return String.fromCharCode(...codes)
}
