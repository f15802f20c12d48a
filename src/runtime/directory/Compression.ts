/** Compression of directory bodies (dir-spec §6.1), with a cap on what a body may inflate to. */
import * as Effect from "effect/Effect"
import { Gunzip, Unzlib, zlibSync } from "fflate"
import * as Bytes from "../../spec/Bytes.ts"
import { DirectoryError } from "../errors.ts"
import { breathe } from "../Pacing.ts"

/** Deflate expands at most about a thousandfold, so a piece overshoots the cap by at most 8 MB. */
const PIECE = 8192

/** Output between two turns of the event loop. */
const SLICE = 1024 * 1024

const problem = (message: string): DirectoryError => new DirectoryError({ message, retryable: true })

/** Undoes a Content-Encoding. What is cut short or corrupt fails. */
export const inflate = (
  body: Uint8Array,
  encoding: string,
  limit: number,
): Effect.Effect<Uint8Array, DirectoryError> =>
  Effect.gen(function* () {
    if (encoding === "identity" || body.length === 0) return body
    if (encoding !== "deflate" && encoding !== "gzip")
      return yield* problem("The directory used a compression that was not asked for.")
    const parts: Array<Uint8Array> = []
    let size = 0
    let breathedAt = 0
    const stream = new (encoding === "gzip" ? Gunzip : Unzlib)((part) => {
      parts.push(part)
      size += part.length
    })
    for (let at = 0; at < body.length; at += PIECE) {
      yield* Effect.try({
        try: () => stream.push(body.subarray(at, at + PIECE), at + PIECE >= body.length),
        catch: () => problem("The directory's answer is cut short or not validly compressed."),
      })
      if (size > limit) return yield* problem(`The directory's answer inflates to over ${limit} bytes.`)
      if (size - breathedAt < SLICE) continue
      breathedAt = size
      yield* breathe
    }
    return Bytes.concat(parts)
  })

// A cache sends the same few documents again and again.
const deflated = new WeakMap<Uint8Array, Uint8Array>()

/** The "deflate" encoding of a body. */
export const deflate = (body: Uint8Array): Uint8Array => {
  if (!deflated.has(body)) deflated.set(body, zlibSync(body, { level: 3 }))
  return deflated.get(body)!
}
