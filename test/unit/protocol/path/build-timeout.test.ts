import { readFileSync } from "node:fs"
import * as Schema from "effect/Schema"
import { describe, expect, it } from "vitest"
import * as BuildTimeout from "../../../../src/protocol/path/BuildTimeout.ts"
import * as Rng from "../../../../src/protocol/Rng.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import { BuildTimes } from "../../../../src/spec/stored/BuildTimes.ts"
import { rngOf } from "../../../support/suites.ts"

const rng = rngOf("build times")
const params = Params.defaults
const after = (events: ReadonlyArray<BuildTimeout.Event>, from = BuildTimeout.initial, using = params) =>
  events.reduce((state, event) => BuildTimeout.step(state, event, using), from)
const built = (count: number, duration: () => number) =>
  Array.from({ length: count }, () => ({ _tag: "Built", duration: duration() }) as const)
const timedOut = (count: number) => Array.from({ length: count }, () => ({ _tag: "TimedOut" }) as const)
const timeoutOf = (state: BuildTimeout.State, using = params) => BuildTimeout.limits(state, using, 3).timeout
const learned = after(built(100, () => 300))

describe("the circuit build timeout (path-spec §2.4)", () => {
  it("is what C tor computes", () => {
    // Given these bins in its state file, tor 0.4.9.11 logged 564.408397 ms and 60000 ms.
    const text = `85,3 125,13 165,16 205,33 245,38 285,36 325,30 365,24 405,30 445,30 485,25 525,9 565,12 605,12
      645,14 685,12 725,8 765,5 805,6 845,6 885,4 925,2 965,5 1005,5 1085,4 1165,2 1205,3 1245,3 1325,1 1445,1
      1525,2 1565,1 1685,1 1725,1 1805,1 1845,1 2045,1`
    const bins = text.split(/\s+/).map((bin) => bin.split(",").map(Number) as [number, number])
    const state = BuildTimeout.fromStored({ version: 1, bins }, rng)
    expect(BuildTimeout.limits(state, params, 3)).toEqual({ timeout: 565, close: 60_000 })
  })

  it("lets four in five builds through when they follow a Pareto curve", () => {
    const state = after(built(1500, () => 400 / (1 - Rng.fraction(rng)) ** (1 / 2)))
    expect(state.times).toHaveLength(1000)
    expect(state.times.filter((time) => time <= timeoutOf(state)).length / 1000).toBeCloseTo(0.8, 1)
  })

  it("is a minute until 100 circuits are built, and never above the longest build after", () => {
    const learning = after(built(99, () => 300))
    expect([BuildTimeout.isLearning(learning, params), timeoutOf(learning)]).toEqual([true, 60_000])
    expect([BuildTimeout.isLearning(learned, params), timeoutOf(learned)]).toEqual([false, 300])
    expect(timeoutOf(after(built(100, () => 0)))).toBe(10)
  })

  it("grows with the round trips that a path takes, and by a second beyond three hops", () => {
    expect([1, 2, 3, 4].map((hops) => BuildTimeout.limits(learned, params, hops).timeout)).toEqual([
      50, 150, 300, 1500,
    ])
  })

  it("starts over when 18 of the last 20 time out, even if they were built in the end", () => {
    const late = (count: number) =>
      timedOut(count).flatMap((event) => [event, { _tag: "Built", duration: 900, late: true } as const])
    expect(timeoutOf(after([...timedOut(17), ...built(3, () => 300), ...timedOut(17)], learned))).toBe(300)
    expect(timeoutOf(after(late(18), learned))).toBe(60_000)
  })

  it("doubles, within a bound, while even the first value is too short", () => {
    expect([18, 36, 1800].map((count) => timeoutOf(after(timedOut(count))))).toEqual([
      120_000, 240_000, 480_000,
    ])
  })

  it("ignores times that a change of the clock made, and all times if the consensus says so", () => {
    for (const duration of [-1, NaN, 3_600_000])
      expect(after([{ _tag: "Built", duration }], learned)).toBe(learned)
    const off = Params.resolve({ cbtdisabled: 1 })
    expect([
      timeoutOf(learned, off),
      after(
        built(1, () => 5),
        learned,
        off,
      ).times,
    ]).toEqual([60_000, []])
  })

  it("is stored as a histogram, and opens format 1", () => {
    const file = JSON.parse(readFileSync("test/fixtures/stored/build-times-1.json", "utf8"))
    const state = BuildTimeout.fromStored(Schema.decodeUnknownSync(BuildTimes)(file), rng)
    expect(state.times).toHaveLength(40)
    expect(state.times).not.toEqual(state.times.toSorted((a, b) => a - b))
    expect(Schema.encodeSync(BuildTimes)(BuildTimeout.toStored(state))).toEqual(file)
  })
})
