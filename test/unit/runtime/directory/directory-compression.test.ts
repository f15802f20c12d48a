import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { constants, deflateSync, gzipSync } from "node:zlib"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import * as Microdescriptors from "../../../../src/protocol/document/Microdescriptors.ts"
import * as Compression from "../../../../src/runtime/directory/Compression.ts"
import * as DirectoryHttp from "../../../../src/runtime/directory/DirectoryHttp.ts"
import * as Download from "../../../../src/runtime/directory/Download.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const inflate = (body: Uint8Array, encoding: string, limit = 1_000_000, options = {}) =>
  Effect.runPromise(Effect.either(Compression.inflate(new Uint8Array(body), encoding, limit, options))).then(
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

  it("gives the start of a body that is known to be cut", async () => {
    const start = await inflate(compress(text).subarray(0, 100_000), encoding, 1e6, { isCut: true })
    expect([start.length > 100_000, text.indexOf(start)]).toEqual([true, 0])
  })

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

// Made by zstd 1.5.4 at level 1 and xz 5.4.1 at level 6, each from a pipe and so of unknown size, as C tor's are.
const sample = Buffer.from(Array.from({ length: 60 }, (_, i) => `relay ${i}\n`).join(""))
const zstd = Buffer.from(
  "KLUv/QRIfQQAosQMEdClAyszDgJTb0JISinpRkzEJP7//3/btm27bdu2JUmSJLdt2yYGIbjL1RmFGALqjEJMOiCwk9IBRMgRhgg5whIhRxgi5AgjghxhRJIjjAhyhBEhhzAi5BJGhBzCiJAjDBFyhCVCToR1EOFGbithGkSykcNK2AURa+SqkqDKZTZLvsyyzJeZy8IyWweKBoW1",
  "base64",
)
const lzma = Buffer.from(
  "XQAAgAD//////////wA5GUnaknxajPtTwgrho7dRvvrbf90BfwuINOVvhwq1HIj0o8Ehzim4jWdTDdqr/DmkXqLR8uKd1yxfZF9rKEl2QTJObO/f6TadGc2V66JYtqZlaUxktRO7prQ0uUm4aJ/gbbf//ybcAAA=",
  "base64",
)

const withBytes = (body: Buffer, at: number, ...bytes: Array<number>) =>
  Buffer.concat([body.subarray(0, at), Buffer.of(...bytes), body.subarray(at + bytes.length)])

it("zstd is loaded without the global fetch, which may be our own", async () => {
  const fetch = vi.fn()
  vi.stubGlobal("fetch", fetch)
  onTestFinished(() => void vi.unstubAllGlobals())
  expect(await inflate(zstd, "x-zstd")).toEqual(sample)
  expect([fetch.mock.calls, globalThis.fetch]).toEqual([[], fetch])
})

describe.each([
  ["x-zstd", zstd],
  ["x-tor-lzma", lzma],
])("%s", (encoding, body) => {
  it("may inflate to the limit and no further", async () => {
    expect(await inflate(body, encoding, sample.length)).toEqual(sample)
    expect(await inflate(body, encoding, sample.length - 1)).toMatch(/inflates to over/)
  })

  it("is refused when it is cut short, or is junk", async () => {
    for (const bad of [body.subarray(0, 60), body.subarray(0, 3), Buffer.alloc(99, 0xff)])
      expect(await inflate(bad, encoding)).toMatch(/^The directory's answer/)
  })

  it("is refused in the answer to an anonymous request", async () =>
    expect(await inflate(body, encoding, 1e6, { anonymous: true })).toMatch(/not asked for/))
})

describe("x-zstd", () => {
  const header = Buffer.from("28b52ffd0058", "hex")
  /** A block of 128 KiB of one byte, in four. */
  const run = (byte: number, isLast = false) => Buffer.of(isLast ? 3 : 2, 0, 0x10, byte)

  it.each([
    ["a window of 32 MiB", withBytes(zstd, 5, 15 << 3)],
    ["such a window in its second frame", Buffer.concat([zstd, withBytes(zstd, 5, 15 << 3)])],
    ["a single segment of 4 GB", Buffer.from("28b52ffda0000000f0010000", "hex")],
  ])("is refused with %s", async (_, body) => expect(await inflate(body, "x-zstd")).toMatch(/window of over/))

  it("is refused if it would give 10 GB", async () => {
    const bomb = Buffer.concat([header, ...Array(80_000).fill(run(0)), run(0, true)])
    expect(await inflate(bomb, "x-zstd")).toMatch(/inflates to over/)
  })

  it("gives the whole frames and blocks of a body that is known to be cut", async () => {
    const body = Buffer.concat([zstd, header, run(1), run(2).subarray(0, 3)])
    const start = await inflate(body, "x-zstd", 1e6, { isCut: true })
    expect(Buffer.concat([sample, Buffer.alloc(131_072, 1)]).equals(Buffer.from(start))).toBe(true)
  })
})

it.each([
  ["a dictionary of 32 MiB", withBytes(lzma, 1, 0, 0, 0, 2), /window of over/],
  ["tables for 12 bits of context", withBytes(lzma, 0, 44), /not validly compressed/],
])("x-tor-lzma is refused with %s", async (_, body, why) =>
  expect(await inflate(body, "x-tor-lzma")).toMatch(why),
)

it("x-tor-lzma takes little memory whatever its properties say", async () => {
  const outcomes = []
  for (let byte = 0; byte < 256; byte++)
    outcomes.push(await inflate(withBytes(lzma, 0, byte), "x-tor-lzma", 1000))
  expect(outcomes[lzma[0]!]).toEqual(sample)
  for (const outcome of outcomes.slice(128)) expect(outcome).toMatch(/not validly compressed/)
})

it("x-tor-lzma gives nothing of a body that is known to be cut", async () =>
  expect(await inflate(lzma.subarray(0, 60), "x-tor-lzma", 1e6, { isCut: true })).toMatch(/cut short/))

it("an answer that breaks off gives its whole microdescriptors, or else its error", async () => {
  const rng = rngOf("cut")
  const all = Array.from({ length: 100 }, () => Microdescriptors.build(suite, { ntorOnionKey: rng(32) }))
  const digests = all.map(({ digest }) => digest)
  const body = deflateSync(Buffer.concat(all.map(({ bytes }) => bytes)))
  const cutAt = (length: number) => {
    const pieces = [
      Buffer.from("HTTP/1.0 200 OK\r\nContent-Encoding: deflate\r\n\r\n"),
      body.subarray(0, length),
    ]
    const read = Effect.suspend(() => (pieces[0] ? Effect.succeed(pieces.shift()) : Effect.fail("lost")))
    const get = (request) => DirectoryHttp.get({ read, write: () => Effect.void } as any, request)
    return Download.microdescriptors({ suite } as any, { get, clockOffset: 0 }, digests)
  }
  const found = await Effect.runPromise(cutAt(body.length / 2))
  expect(found.length).toBeGreaterThan(45)
  expect(found.map(({ digest }) => digest)).toEqual(digests.slice(0, found.length))
  expect(await Effect.runPromise(Effect.flip(cutAt(20)))).toBe("lost")
})
