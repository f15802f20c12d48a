/** The `x-tor-lzma` encoding: the `.lzma` format, which has 13 bytes of header and no checksum. */
import * as Effect from "effect/Effect"
import * as Bytes from "../../../spec/Bytes.ts"
import { loading } from "../../io/Loading.ts"
import { type Decoder, invalid, littleEndian, MAX_WINDOW, tooLarge, tooWide } from "./Decoder.ts"

const HEADER = 13
const SIZE_AT = 5

/** liblzma's bound on `lc + lp`. The decoder's tables double with each. */
const MAX_LITERAL_BITS = 4

/** The library reads the properties as a signed byte, and would make gigabytes of tables from a larger one. */
const MAX_PROPERTIES = 127

/** The library decodes without a break, so this bounds the pause. C tor sends only consensuses and their diffs so. */
const MAX_OUTPUT = 16 * 1024 * 1024

/** The cast keeps TypeScript from checking the library's sources, which it ships in place of types. */
const load = (): Promise<{ readonly decompress: (input: Uint8Array) => Uint8Array }> =>
  loading(import("lzma1" as string))

export const decode: Decoder = (body, given, isCut) =>
  Effect.gen(function* () {
    const limit = Math.min(given, MAX_OUTPUT)
    const properties = body[0]!
    const literalBits = (properties % 9) + (Math.floor(properties / 9) % 5)
    // The library would go on past the end of a body that was cut.
    if (isCut || body.length <= HEADER || properties > MAX_PROPERTIES || literalBits > MAX_LITERAL_BITS)
      return yield* invalid()
    if (littleEndian(body, 1, 4) > MAX_WINDOW) return yield* tooWide()

    // C tor leaves the size open, and the library has no limit. Told a size, it stops there or at the end marker.
    const input = Bytes.copy(body)
    const size = Math.min(littleEndian(body, SIZE_AT, 8), limit + 1)
    new DataView(input.buffer, input.byteOffset).setBigUint64(SIZE_AT, BigInt(size), true)
    const { decompress } = yield* Effect.promise(load)
    const output = yield* Effect.try({ try: () => decompress(input), catch: invalid })
    return output.length > limit ? yield* tooLarge(limit) : output
  })
