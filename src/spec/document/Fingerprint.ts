/** A relay's RSA identity digest, which this library always writes in upper-case hexadecimal. */
import * as Base64 from "./Base64.ts"

/**
 * Reads a fingerprint in any usual spelling: hexadecimal of either case, in groups or not, after `$`
 * or `0x`, before `=nickname` or `~nickname`, or in base64. Gives `undefined` for anything else.
 */
export const parse = (text: string): string | undefined => {
  const trimmed = text.trim()
  const digits = /^(?:\$|0x)?([0-9a-f :]{40,60})(?:[=~][a-z0-9]{1,19})?$/i
    .exec(trimmed)?.[1]
    ?.replace(/[ :]/g, "")
  return digits?.length === 40 ? digits.toUpperCase() : Base64.toHex(trimmed, 20)
}

/** In groups of four, as a server descriptor writes it. */
export const grouped = (fingerprint: string): string => fingerprint.replace(/.{4}(?=.)/g, "$& ")
