import { expect, it } from "vitest"
import * as LinkPadding from "../../../../src/protocol/link/LinkPadding.ts"
import { rngOf } from "../../../support/suites.ts"

const CONSENSUS = { low: 1500, high: 9500 }

it("a timeout is the larger of two draws, and so two thirds up its range on average (padding-spec §2.2)", () => {
  const rng = rngOf("padding")
  const timeouts = Array.from({ length: 2000 }, () => LinkPadding.timeout(rng, CONSENSUS))
  expect(timeouts.filter((it) => it < 1500 || it >= 9500)).toEqual([])
  const mean = timeouts.reduce((sum, it) => sum + it) / timeouts.length
  expect(Math.abs(mean - (1500 + (2 / 3) * 8000))).toBeLessThan(200)
  expect(LinkPadding.timeout(rng, { low: 5, high: 5 })).toBe(5)
})

it("padding is off only if both bounds are 0", () => {
  const ranges = [
    { low: 0, high: 0 },
    { low: 0, high: 1 },
    { low: 1, high: 0 },
  ]
  expect(ranges.map(LinkPadding.enabled)).toEqual([undefined, ranges[1], ranges[2]])
})

it("PADDING_NEGOTIATE can stop a relay's padding or slow it, and never start it or speed it up", () => {
  const asked = (command: string, lowMs: number, highMs: number) => ({ command, lowMs, highMs }) as any
  expect(LinkPadding.negotiate(CONSENSUS, asked("START", 0, 0))).toEqual(CONSENSUS)
  expect(LinkPadding.negotiate(CONSENSUS, asked("START", 9000, 14_000))).toEqual({ low: 9000, high: 14_000 })
  expect(LinkPadding.negotiate(CONSENSUS, asked("START", 12_000, 0))).toEqual({ low: 12_000, high: 12_000 })
  expect(LinkPadding.negotiate(CONSENSUS, asked("STOP", 0, 0))).toBeUndefined()
  expect(LinkPadding.negotiate(undefined, asked("START", 1, 2))).toBeUndefined()
})
