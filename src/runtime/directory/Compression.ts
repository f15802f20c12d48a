/** Compression of directory bodies (dir-spec §6.1), with a cap on what a body may inflate to. */
import * as Effect from "effect/Effect"
import * as pako from "pako"
import * as Bytes from "../../spec/Bytes.ts"
import { DirectoryError } from "../errors.ts"
import { breathe } from "../Pacing.ts"

/** The most that one call to zlib reads, and writes. */
const PIECE = 64 * 1024

/** Bytes read and written between two turns of the event loop. Input that gives no output is work too. */
const SLICE = 256 * 1024

/** zlib's `windowBits` for each encoding. */
const FORMATS: ReadonlyMap<string, number> = new Map([
  ["deflate", 15],
  ["gzip", 31],
])

const problem = (message: string): DirectoryError => new DirectoryError({ message, retryable: true })

/** Undoes a Content-Encoding, of one stream or of several in a row (§6.1). What is cut short or corrupt fails. */
export const inflate = (
  body: Uint8Array,
  encoding: string,
  limit: number,
): Effect.Effect<Uint8Array, DirectoryError> =>
  Effect.gen(function* () {
    if (encoding === "identity" || body.length === 0) return body
    const format = FORMATS.get(encoding)
    if (!format) return yield* problem("The directory used a compression that was not asked for.")
    const stream = Object.assign(new pako.ZStream(), { input: body })
    pako.zlibInflateInit2(stream, format)
    const parts: Array<Uint8Array> = []
    for (let breathedAt = 0; ;) {
      if (stream.avail_out === 0) {
        parts.push((stream.output = new Uint8Array(PIECE)))
        stream.next_out = 0
        stream.avail_out = PIECE
      }
      stream.avail_in = Math.min(PIECE, body.length - stream.next_in)
      const status = pako.zlibInflate(stream, pako.Z_NO_FLUSH)
      const size = parts.length * PIECE - stream.avail_out
      if (size > limit) return yield* problem(`The directory's answer inflates to over ${limit} bytes.`)
      if (status === pako.Z_STREAM_END) {
        if (stream.next_in === body.length) return Bytes.concat(parts).subarray(0, size)
        pako.zlibInflateReset(stream)
      } else if (status !== pako.Z_OK) {
        return yield* problem("The directory's answer is cut short or not validly compressed.")
      }
      if (stream.next_in + size - breathedAt < SLICE) continue
      breathedAt = stream.next_in + size
      yield* breathe
    }
  })

// A cache sends the same few documents again and again.
const deflated = new WeakMap<Uint8Array, Uint8Array>()

/** The "deflate" encoding of a body. */
export const deflate = (body: Uint8Array): Uint8Array => {
  if (!deflated.has(body)) deflated.set(body, pako.deflate(body, { level: 3 }))
  return deflated.get(body)!
}
