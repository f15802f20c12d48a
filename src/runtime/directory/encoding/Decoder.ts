/** What the decoders of all content encodings share. */
import type * as Effect from "effect/Effect"
import { DirectoryError } from "../../errors.ts"

/** Gives at most `limit` bytes. Of a body that `isCut` it gives the start, if its format allows. */
export type Decoder = (
  body: Uint8Array,
  limit: number,
  isCut: boolean,
) => Effect.Effect<Uint8Array, DirectoryError>

/** The largest window or dictionary. It is C tor's limit for LZMA, and twice the most that C tor uses. */
export const MAX_WINDOW: number = 16 * 1024 * 1024

const problem = (what: string): DirectoryError =>
  new DirectoryError({ message: `The directory's answer ${what}.`, retryable: true })

export const invalid = (): DirectoryError => problem("is cut short or not validly compressed")
export const tooLarge = (limit: number): DirectoryError => problem(`inflates to over ${limit} bytes`)
export const tooWide = (): DirectoryError => problem(`needs a window of over ${MAX_WINDOW} bytes`)

/** Bytes past the end count as zero. */
export const littleEndian = (bytes: Uint8Array, at: number, length: number): number => {
  let value = 0
  for (let i = length - 1; i >= 0; i--) value = value * 256 + (bytes[at + i] ?? 0)
  return value
}
