/** The `x-zstd` encoding (RFC 8878). Each frame's headers are checked here before the library sees it. */
import * as Effect from "effect/Effect"
import type { ZSTDDecoder } from "zstddec"
import * as Bytes from "../../../spec/Bytes.ts"
import { loading } from "../../io/Loading.ts"
import { type Decoder, invalid, littleEndian, MAX_WINDOW, tooLarge, tooWide } from "./Decoder.ts"

const MAGIC = 0xfd2fb528
const MAX_BLOCK = 128 * 1024

/** Bits of a frame's descriptor. */
const SINGLE_SEGMENT = 0x20
const HAS_CHECKSUM = 0x04

/** Types of block. */
const RLE = 1
const COMPRESSED = 2

/** An empty block that ends a frame. */
const LAST_BLOCK = Uint8Array.of(1, 0, 0)

/** The library runs zstd's own decoder as WebAssembly, which not every engine has. */
export const isAvailable: boolean = "WebAssembly" in globalThis

interface Frame {
  readonly window: number
  /** Where its last whole block ends, or its checksum. */
  readonly end: number
  readonly isWhole: boolean
  /** The most that those blocks can give. */
  readonly bound: number
}

/** RFC 8878 §3.1.1. */
const frameAt = (body: Uint8Array, start: number): Frame | undefined => {
  if (littleEndian(body, start, 4) !== MAGIC) return undefined
  const [descriptor = 0, windowByte = 0] = body.subarray(start + 4)
  const isSingle = (descriptor & SINGLE_SEGMENT) !== 0
  const sizeAt = start + (isSingle ? 5 : 6) + [0, 1, 2, 4][descriptor & 3]!
  const sizeLength = [isSingle ? 1 : 0, 2, 4, 8][descriptor >> 6]!
  const window = isSingle
    ? littleEndian(body, sizeAt, sizeLength)
    : 2 ** (10 + (windowByte >> 3)) * (1 + (windowByte & 7) / 8)
  for (let end = sizeAt + sizeLength, bound = 0; ;) {
    const header = littleEndian(body, end, 3)
    const [isLast, type, size] = [(header & 1) === 1, (header >> 1) & 3, header >> 3]
    const next = end + 3 + (type === RLE ? 1 : size) + (isLast && descriptor & HAS_CHECKSUM ? 4 : 0)
    if (next > body.length) return { window, end, isWhole: false, bound }
    bound += type === COMPRESSED ? MAX_BLOCK : size
    if (isLast) return { window, end: next, isWhole: true, bound }
    end = next
  }
}

/** Ends a frame that was cut after one of its blocks. */
const closed = (frame: Uint8Array): Uint8Array => {
  const bytes = Bytes.concat([frame, LAST_BLOCK])
  bytes[4]! &= ~HAS_CHECKSUM
  return bytes
}

/**
 * The library reads its own code through the global `fetch` if it sees one, and a program may have put ours
 * in that place. Where it has `Buffer` to use instead, `fetch` is hidden for the length of this call.
 */
const initialize = (decoder: ZSTDDecoder): Promise<void> => {
  const hidden = "Buffer" in globalThis && Object.getOwnPropertyDescriptor(globalThis, "fetch")
  if (!hidden || !Reflect.deleteProperty(globalThis, "fetch")) return decoder.init()
  try {
    return decoder.init()
  } finally {
    Object.defineProperty(globalThis, "fetch", hidden)
  }
}

let library: Promise<ZSTDDecoder> | undefined

const load = (): Promise<ZSTDDecoder> =>
  (library ??= loading(
    import("zstddec").then(({ ZSTDDecoder }) => {
      const decoder = new ZSTDDecoder()
      return initialize(decoder).then(() => decoder)
    }),
  ))

/** All frames are decoded in one call, straight into an output of bounded size, which is also their window. */
export const decode: Decoder = (body, limit, isCut) =>
  Effect.gen(function* () {
    let input = body
    let bound = 0
    for (let at = 0; at < body.length;) {
      const frame = frameAt(body, at)
      if (!frame || !(frame.isWhole || isCut)) return yield* invalid()
      if (frame.window > MAX_WINDOW) return yield* tooWide()
      bound += frame.bound
      if (!frame.isWhole) {
        input = Bytes.concat([body.subarray(0, at), closed(body.subarray(at, frame.end))])
        break
      }
      at = frame.end
    }
    if (bound === 0) return Bytes.empty
    const output = (yield* Effect.promise(load)).decode(input, Math.min(bound, limit))
    // The library gives nothing for any failure, and does not say which.
    return output.length > 0 ? output : yield* bound > limit ? tooLarge(limit) : invalid()
  })
