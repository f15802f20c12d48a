import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Distribution from "../../../../src/protocol/padding/Distribution.ts"
import * as Histogram from "../../../../src/protocol/padding/Histogram.ts"
import * as PaddingMachine from "../../../../src/protocol/padding/PaddingMachine.ts"
import { momentOf } from "../../../support/padding.ts"
import { check } from "../../../support/property.ts"
import { rngOf } from "../../../support/suites.ts"

const { uniform } = Distribution
const histogram = (edges: Array<number>, tokens: Array<number>, removal?: any): Histogram.Histogram => ({
  _tag: "Histogram",
  edges,
  tokens,
  removal,
})

describe("a distribution", () => {
  // The share of samples up to a value, from each one's cumulative distribution function.
  it.each<[any, number, number]>([
    [{ _tag: "Uniform", from: 2, to: 10 }, 4, 0.25],
    [{ _tag: "Logistic", location: 10, scale: 2 }, 12, 1 / (1 + Math.exp(-1))],
    [{ _tag: "LogLogistic", scale: 2, shape: 3 }, 4, 8 / 9],
    [{ _tag: "Weibull", scale: 4, shape: 2 }, 2, 1 - Math.exp(-0.25)],
    [{ _tag: "Pareto", scale: 2, shape: 0.5 }, 4, 0.75],
    [{ _tag: "Pareto", scale: 2, shape: 0 }, 2, 1 - Math.exp(-1)],
    [{ _tag: "Geometric", success: 0.25 }, 2, 1 - 0.75 ** 2],
  ])("%o has its shape", (family, value, share) => {
    const rng = rngOf("distribution")
    const samples = Array.from({ length: 4000 }, () => Distribution.sample({ ...family, max: 1000 }, rng))
    expect(Math.abs(samples.filter((it) => it <= value).length / 4000 - share)).toBeLessThan(0.025)
  })

  it("is held between 0 and its maximum, at the ends of the generator's range too", () => {
    const wide = { _tag: "Logistic", location: 0, scale: 100, max: 5 } as const
    const at = (byte: number) => Distribution.sample(wide, (length) => new Uint8Array(length).fill(byte))
    expect([at(0), at(255)]).toEqual([0, 5])
  })
})

describe("a histogram", () => {
  it("gives each bin its share, and a delay within it", () => {
    const [rng, it] = [rngOf("histogram"), histogram([0, 1, 5, 9], [1, 0, 2, 1])]
    const draws = Array.from({ length: 4000 }, () => Histogram.sample(it, it.tokens, rng))
    const shares = it.tokens.map((_, n) => Math.round(draws.filter(({ bin }) => bin === n).length / 200) * 5)
    expect(shares).toEqual([25, 0, 50, 25])
    const fits = ({ bin, delay }) =>
      bin === 3 ? delay === Infinity : delay >= it.edges[bin]! && delay < it.edges[bin + 1]!
    expect(draws.every(fits)).toBe(true)
    expect(Histogram.sample(it, [0, 0, 0, 0], rng).delay).toBe(Infinity)
  })

  it.each([
    ["exact", 0.5, 0],
    ["exact", 3, undefined],
    ["lower", 3, 0],
    ["higher", 1, 3],
    ["higher", 5000, 3],
    ["closest", 1.5, 0],
    ["closest", 3, 3],
    ["closestTime", 3, 0],
    ["closestTime", 90, 3],
  ])("with %s removal, a cell after %d ms is paid for by bin %s", (removal, delay, bin) => {
    const it = histogram([0, 1, 2, 100, 200], [1, 0, 0, 1, 1], removal)
    expect(Histogram.binFor(it, it.tokens, delay)).toBe(bin)
  })
})

describe("a machine", () => {
  const started = (Burst: any, moment = momentOf(), overhead = { allowed: 0, percent: 0 }, Gap?: any) => {
    let state = PaddingMachine.start({
      states: { Start: { on: { NonPaddingSent: "Burst" } }, Burst, Gap },
      overhead,
    })
    const step = (event: PaddingMachine.Event, change = {}) => {
      const [next, actions] = PaddingMachine.step(state, event, { ...moment, ...change })
      state = next
      return actions.map((action) => (action._tag === "Send" ? "Drop" : action.delay))
    }
    /** How many DROPs it sends when left alone, up to 100. */
    const drain = () => {
      let drops = 0
      while (drops < 100 && step("Timer").includes("Drop")) drops++
      return drops
    }
    return { first: step("NonPaddingSent"), step, drain, state: () => state }
  }
  const steady = { delay: uniform(5, 5), on: { PaddingSent: "Burst" } }

  it("draws a delay at each transition, and ignores other events", () => {
    const { first, step } = started(steady)
    expect([first, step("PaddingReceived"), step("Timer")]).toEqual([[5], [], ["Drop", 5]])
  })

  it("calls off a DROP at Cancel, but not at its end", () => {
    const after = (target: string) => {
      const { state, step } = started({ ...steady, on: { PaddingReceived: target } })
      step("PaddingReceived")
      return [PaddingMachine.isDone(state()), step("Timer"), PaddingMachine.isDone(state())]
    }
    expect(after("Cancel")).toEqual([false, [], false])
    expect(after("End")).toEqual([false, ["Drop"], true])
  })

  it.each([
    [false, 3],
    [true, 2],
  ])("sends no more than its length, which counts other cells: %s", (lengthIncludesNonPadding, drops) => {
    const { drain, step } = started({ ...steady, length: uniform(3, 4), lengthIncludesNonPadding })
    step("NonPaddingSent")
    expect(drain()).toBe(drops)
  })

  it("spends a token on each cell, and a real one takes the place of a DROP", () => {
    const on = { PaddingSent: "Burst", NonPaddingSent: "Burst", BinsEmpty: "End" }
    const { drain, state, step } = started({ delay: histogram([0, 1, 2], [2, 3, 0], "exact"), on })
    step("NonPaddingSent", { now: 1.5 })
    expect(state().tokens).toEqual([2, 2, 0])
    expect([drain(), state().name]).toEqual([4, "End"])
  })

  it("refills its bins if it stays in the state", () =>
    expect(started({ ...steady, delay: histogram([0, 1], [2, 0], "exact") }).drain()).toBe(100))

  it("follows Infinity, but not for ever", () => {
    const never = (Infinity: string) => ({ delay: histogram([0, 1], [0, 1]), on: { Infinity } })
    expect(started(never("Gap"), undefined, undefined, steady).first).toEqual([5])
    expect(started(never("Burst")).first).toEqual([])
  })

  it("keeps to its own share of the cells, beyond those allowed", () => {
    const { drain, step } = started({ ...steady, on: { ...steady.on, NonPaddingSent: "Burst" } }, undefined, {
      allowed: 4,
      percent: 50,
    })
    expect(drain()).toBe(4)
    expect([1, 2, 3].map(() => step("NonPaddingSent"))).toEqual([[], [], [5]])
  })

  it.each([
    [{ cells: 100, padding: 10 }, [5]],
    [{ cells: 100, padding: 11 }, []],
    [{ cells: 10, padding: 4 }, [5]],
    [{ cells: 10, padding: 5 }, []],
  ])("keeps to the consensus's share, after %o on all circuits", (sent, expected) => {
    const params = { circpad_global_allowed_cells: 5, circpad_global_max_padding_pct: 10 }
    expect(started(steady, { ...momentOf(0, params), sent }).first).toEqual(expected)
  })

  it("stops at once when the consensus disables padding", () => {
    const disabled = momentOf(0, { circpad_padding_disabled: 1 })
    expect([started(steady, disabled).first, started(steady).step("Timer", disabled)]).toEqual([[], []])
  })

  const some = <A>(arbitrary: fc.Arbitrary<A>) => fc.option(arbitrary, { nil: undefined })
  const cellEvents = ["NonPaddingSent", "NonPaddingReceived", "PaddingReceived"] as const
  const anyState = fc.record({
    delay: fc.oneof(
      fc.nat(9).map((from) => uniform(from, 10)),
      fc
        .tuple(
          fc.array(fc.nat(3), { minLength: 3, maxLength: 3 }),
          some(fc.constantFrom("exact", "higher", "lower", "closest", "closestTime")),
        )
        .map(([tokens, removal]) => histogram([0, 4, 10], tokens, removal)),
    ),
    length: some(fc.nat(4).map((from) => uniform(from, 5))),
    lengthIncludesNonPadding: fc.boolean(),
    on: fc.dictionary(
      fc.constantFrom(...cellEvents, "PaddingSent", "Infinity", "BinsEmpty", "LengthCount"),
      fc.constantFrom("Burst", "Burst", "Gap", "Gap", "Cancel", "End"),
      { minKeys: 3 },
    ),
  })

  it("of any definition sends only for a timer that it set, spends nothing that it lacks, and ends for good", () =>
    check(
      fc.property(
        anyState,
        anyState,
        fc.array(fc.constantFrom(...cellEvents, "Timer", "Timer"), { maxLength: 60, size: "max" }),
        (Burst, Gap, events) => {
          const { first, state, step } = started(Burst, undefined, undefined, Gap)
          let isSet = first.length > 0
          for (const [now, event] of events.entries()) {
            const wasDone = PaddingMachine.isDone(state())
            const actions = step(event, { now })
            const delays = actions.filter((it) => it !== "Drop")
            expect(actions.length - delays.length).toBeLessThanOrEqual(Number(event === "Timer" && isSet))
            expect(delays.filter((delay) => !(delay >= 0 && delay <= 10))).toEqual([])
            expect(Math.min(state().length, ...state().tokens)).toBeGreaterThanOrEqual(0)
            if (wasDone) expect([actions, state().name]).toEqual([[], "End"])
            isSet = delays.length > 0 || (isSet && event !== "Timer")
          }
        },
      ),
      100,
    ))
})
