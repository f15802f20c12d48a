/** Undoes a body's `Content-Encoding` (RFC 9110 §8.4). Compressed data that stops short is an error. */
import type { Transform } from "node:stream"
import * as zlib from "node:zlib"
import { HttpError } from "../../errors.ts"

const MAX_CODINGS = 5

type Chunks = AsyncIterable<Uint8Array>
type Decoder = (first: Uint8Array) => Transform

const { createZstdDecompress } = zlib as { createZstdDecompress?: () => Transform }

const DECODERS: ReadonlyMap<string, Decoder | undefined> = new Map<string, Decoder | undefined>([
  ["gzip", () => zlib.createGunzip()],
  ["x-gzip", () => zlib.createGunzip()],
  // Some servers leave out zlib's header, which begins with the method, 8.
  ["deflate", (first) => ((first[0]! & 0x0f) === 8 ? zlib.createInflate() : zlib.createInflateRaw())],
  ["br", () => zlib.createBrotliDecompress()],
  ["zstd", createZstdDecompress && (() => createZstdDecompress())],
])

/** Deno's decoder takes Brotli that stops short for whole, so there it is not asked for. */
const BROTLI = "Deno" in globalThis ? [] : ["br"]

/** The `Accept-Encoding` of a request. Like browsers, it asks for Brotli only under TLS. */
export const accepted = (isSecure: boolean): string =>
  [...(isSecure ? BROTLI : []), "gzip", "deflate"].join(", ")

/** Each chunk's output is taken before the next goes in, so a failure loses nothing that came before it. */
async function* decoded(source: Chunks, make: Decoder): Chunks {
  let decoder: Transform | undefined
  let wake = (): void => {}

  async function* output(from: Transform, isDone: () => boolean): Chunks {
    for (;;) {
      const chunk = from.read() as Buffer | null
      if (chunk) yield new Uint8Array(chunk)
      else if (from.errored) throw damaged(from.errored)
      else if (from.readableEnded || isDone()) return
      else await new Promise<void>((woken) => (wake = woken))
    }
  }

  try {
    for await (const chunk of source) {
      if (!decoder) {
        decoder = make(chunk)
        for (const event of ["readable", "end", "error"]) decoder.on(event, () => wake())
      }
      // The decoder has found its end. What follows is ignored, as in browsers.
      if (decoder.readableEnded) continue
      let isTaken = false
      decoder.write(chunk, () => ((isTaken = true), wake()))
      yield* output(decoder, () => isTaken)
    }
    if (decoder) yield* output(decoder.end(), () => false)
  } finally {
    decoder?.destroy()
  }
}

const damaged = (cause: NodeJS.ErrnoException): HttpError =>
  cause.code === "Z_BUF_ERROR"
    ? new HttpError({
        reason: "closed",
        message: "The destination's compressed answer was cut short.",
        cause,
      })
    : new HttpError({ reason: "protocol", message: "The destination's compressed answer is damaged.", cause })

/** A body with a coding that is not known here is left as it came. */
export const decode = (body: Chunks, header: string | null): Chunks => {
  const codings = header?.toLowerCase().split(",") ?? []
  if (codings.length > MAX_CODINGS)
    throw new HttpError({
      reason: "protocol",
      message: `The answer has over ${MAX_CODINGS} content codings.`,
    })
  const decoders = codings.map((name) => DECODERS.get(name.trim()))
  return decoders.every((it) => it !== undefined) ? decoders.reduceRight<Chunks>(decoded, body) : body
}
