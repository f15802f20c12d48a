/** The `deflate` and `gzip` encodings, of one stream or of several in a row (dir-spec §6.1). */
import * as Effect from "effect/Effect"
import * as pako from "pako"
import * as Bytes from "../../../spec/Bytes.ts"
import { yieldToEventLoop } from "../../io/EventLoop.ts"
import { type Decoder, invalid, tooLarge } from "./Decoder.ts"

/** The most that one call to zlib reads, and writes. */
const PIECE = 64 * 1024

/** Bytes read and written between two turns of the event loop. Input that gives no output is work too. */
const SLICE = 256 * 1024

const decoder =
  (windowBits: number): Decoder =>
  (body, limit, isCut) =>
    Effect.gen(function* () {
      const stream = Object.assign(new pako.ZStream(), { input: body })
      pako.zlibInflateInit2(stream, windowBits)
      const parts: Array<Uint8Array> = []
      for (let yieldedAt = 0; ;) {
        if (stream.avail_out === 0) {
          parts.push((stream.output = new Uint8Array(PIECE)))
          stream.next_out = 0
          stream.avail_out = PIECE
        }
        stream.avail_in = Math.min(PIECE, body.length - stream.next_in)
        const status = pako.zlibInflate(stream, pako.Z_NO_FLUSH)
        const size = parts.length * PIECE - stream.avail_out
        if (size > limit) return yield* tooLarge(limit)
        const isEnd = status === pako.Z_STREAM_END || (isCut && status === pako.Z_BUF_ERROR)
        if (isEnd && stream.next_in === body.length) return Bytes.concat(parts).subarray(0, size)
        if (status === pako.Z_STREAM_END) pako.zlibInflateReset(stream)
        else if (status !== pako.Z_OK) return yield* invalid()
        if (stream.next_in + size - yieldedAt < SLICE) continue
        yieldedAt = stream.next_in + size
        yield* yieldToEventLoop
      }
    })

export const inflate: Decoder = decoder(15)
export const gunzip: Decoder = decoder(31)
