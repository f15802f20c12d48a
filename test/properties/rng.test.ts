import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Rng from "../../src/protocol/Rng.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { bytes, check } from "../support/property.ts"
import { hex, rngOf } from "../support/suites.ts"

const expectEven = (outcomes: number, draw: () => unknown) => {
  const counts = new Map<unknown, number>()
  for (let i = 0; i < 1000 * outcomes; i++) {
    const outcome = draw()
    counts.set(outcome, (counts.get(outcome) ?? 0) + 1)
  }
  expect(counts.size).toBe(outcomes)
  for (const count of counts.values()) expect(Math.abs(count - 1000)).toBeLessThan(130)
}

describe("a seeded generator", () => {
  it("is the ChaCha20 key stream (RFC 8439 §A.1, vector 1)", () => {
    expect(Rng.seeded(new Uint8Array(32))(16)).toEqual(hex("76b8e0ada0f13d90405d6ae55386bd28"))
  })

  it("repeats for a seed, and never gives the same bytes twice", () =>
    check(
      fc.property(
        bytes(32),
        fc.array(fc.integer({ min: 16, max: 700 }), { size: "medium" }),
        (seed, lengths) => {
          const [rng, again] = [Rng.seeded(seed), Rng.seeded(seed)]
          const draws = lengths.map((length) => rng(length))
          expect(draws.map(({ length }) => length)).toEqual(lengths)
          expect(lengths.map((length) => Bytes.toHex(again(length)))).toEqual(draws.map(Bytes.toHex))
          const ends = draws.flatMap((drawn) => [drawn.subarray(0, 8), drawn.subarray(-8)].map(Bytes.toHex))
          expect(new Set(ends).size).toBe(ends.length)
        },
      ),
      30,
    ))
})

describe("choices", () => {
  const rng = rngOf("choices")

  it("are even", () => {
    expectEven(7, () => Rng.below(rng, 7))
    expectEven(4, () => Rng.pick(rng, ["a", "b", "c", "d"]))
    expectEven(6, () => Rng.shuffle(rng, [1, 2, 3]).join())
    expectEven(5, () => Math.floor(5 * Rng.fraction(rng)))
  })

  it("are even where a plain remainder would favour the low third", () => {
    expectEven(3, () => Math.floor(Rng.below(rng, 3 * 2 ** 51) / 2 ** 51))
  })

  it("reach both ends of a range and nothing outside it", () => {
    expect(new Set(Array.from({ length: 100 }, () => Rng.between(rng, -1, 1)))).toEqual(new Set([-1, 0, 1]))
    expect(Rng.fraction((length) => new Uint8Array(length).fill(255))).toBeLessThan(1)
  })

  it("from nothing are refused", () => {
    expect(Rng.pick(rng, [])).toBeUndefined()
    for (const limit of [0, -1, 1.5, NaN, Infinity]) expect(() => Rng.below(rng, limit)).toThrow(RangeError)
  })
})
