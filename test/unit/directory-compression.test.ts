import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { constants, deflateSync, gzipSync } from "node:zlib"
import { describe, expect, it } from "vitest"
import * as Compression from "../../src/runtime/directory/Compression.ts"
import { rngOf } from "../support/suites.ts"

const inflate = (body: Uint8Array, encoding: string, limit = 1_000_000) =>
  Effect.runPromise(Effect.either(Compression.inflate(new Uint8Array(body), encoding, limit))).then(
    Either.match({ onLeft: ({ message }) => message, onRight: (bytes) => Buffer.from(bytes) }),
  )

describe.each([
  ["deflate", deflateSync],
  ["gzip", gzipSync],
])("%s", (encoding, compress) => {
  const text = Buffer.from(Buffer.from(rngOf("compression")(150_000)).toString("base64"))

  it("may come as several streams in a row (dir-spec §6.1)", async () => {
    const parts = [text, Buffer.alloc(0), Buffer.alloc(65_536, 1), Buffer.from("last")]
    const whole = await inflate(Buffer.concat(parts.map((part) => compress(part))), encoding)
    expect(Buffer.concat(parts).equals(Buffer.from(whole))).toBe(true)
  })

  it.each([
    ["junk after its end", (body) => Buffer.concat([body, Buffer.alloc(100_000)])],
    ["a wrong checksum", (body) => Buffer.concat([body.subarray(0, -1), Buffer.of(~body.at(-1))])],
    ["its last byte missing", (body) => body.subarray(0, -1)],
  ])("is refused with %s", async (_, damage) =>
    expect(await inflate(damage(compress(text)), encoding)).toMatch(/cut short or not validly compressed/),
  )

  it("may inflate to the limit and no further", async () => {
    expect(await inflate(compress(text), encoding, text.length)).toHaveLength(text.length)
    expect(await inflate(compress(text), encoding, text.length - 1)).toMatch(/inflates to over/)
  })
})

it("input that gives no output still lets timers have their turn", async () => {
  const header = deflateSync("", { finishFlush: constants.Z_SYNC_FLUSH })
  const emptyBlocks = Buffer.alloc(1_000_000, Buffer.of(0, 0, 0, 0xff, 0xff))
  let turned = false
  setTimeout(() => (turned = true))
  expect(await inflate(Buffer.concat([header, emptyBlocks]), "deflate")).toMatch(/cut short/)
  expect(turned).toBe(true)
})
