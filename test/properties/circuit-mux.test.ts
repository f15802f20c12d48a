import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import { CircuitMux, lengthOf, queue } from "../../src/protocol/link/CircuitMux.ts"
import * as Kist from "../../src/protocol/link/Kist.ts"
import { check } from "../support/property.ts"

const HALFLIFE = 30_000

describe("the circuit mux", () => {
  const circuit = fc.nat(4)
  const step = fc.oneof(
    { weight: 6, arbitrary: fc.record({ push: circuit, count: fc.integer({ min: 1, max: 20 }) }) },
    { weight: 2, arbitrary: fc.record({ control: circuit }) },
    { weight: 6, arbitrary: fc.record({ shift: fc.nat(30) }) },
    { weight: 3, arbitrary: fc.record({ wait: fc.nat(40_000) }) },
    { weight: 1, arbitrary: fc.record({ clear: circuit }) },
  )

  it("keeps each circuit's order, and sends control cells and then the circuit that has sent least", () =>
    check(
      fc.property(fc.array(step, { maxLength: 60, size: "max" }), (steps) => {
        const mux = new CircuitMux<{ of: number; isAhead: boolean }>()
        const queues = Array.from({ length: 5 }, () => queue<any>())
        const model = queues.map(() => ({ waiting: [] as Array<any>, sentAt: [] as Array<number> }))
        let now = 0
        const average = ({ sentAt }) => sentAt.reduce((sum, at) => sum + 2 ** ((at - now) / HALFLIFE), 0)
        const push = (of: number, isControl: boolean) => {
          const cell = { of, isAhead: isControl && model[of].waiting.every(({ isAhead }) => isAhead) }
          model[of].waiting.push(cell)
          mux.push(cell, queues[of], isControl)
        }
        const shift = () => {
          const waiting = model.flatMap((one) => one.waiting)
          expect(mux.length).toBe(waiting.length)
          const [cell] = mux.shift() ?? []
          if (!cell) return expect(waiting).toEqual([])
          expect(cell.isAhead).toBe(waiting.some(({ isAhead }) => isAhead))
          const least = Math.min(...model.filter((one) => one.waiting.length > 0).map(average))
          expect(model[cell.of].waiting.shift()).toBe(cell)
          if (cell.isAhead) return
          expect(average(model[cell.of])).toBeCloseTo(least, 6)
          model[cell.of].sentAt.push(now)
        }
        mux.advance(now, HALFLIFE)
        for (const one of [...steps, { shift: 1300 }] as Array<any>) {
          if ("push" in one) for (let i = 0; i < one.count; i++) push(one.push, false)
          else if ("control" in one) push(one.control, true)
          else if ("wait" in one) mux.advance((now += one.wait), HALFLIFE)
          else if ("shift" in one) for (let i = Math.min(one.shift, mux.length + 1); i > 0; i--) shift()
          else {
            mux.clear(queues[one.clear])
            model[one.clear].waiting = model[one.clear].waiting.filter(({ isAhead }) => isAhead)
          }
        }
        expect(queues.map(lengthOf)).toEqual([0, 0, 0, 0, 0])
      }),
      40,
    ))

  it("counts the cells that went without waiting", () => {
    const mux = new CircuitMux<string>()
    const [loud, quiet] = [queue<string>(), queue<string>()]
    mux.count(loud)
    mux.push("loud", loud, false)
    mux.push("quiet", quiet, false)
    expect([mux.shift()![0], mux.shift()![0]]).toEqual(["quiet", "loud"])
  })
})

describe("the limit on a socket", () => {
  /** A sender that always has more, on a line whose rate is in bytes a ms. Gives what it saw in the last 10 s. */
  const saturate = (roundTrip: number, rateAt: (now: number) => number, duration: number) => {
    let state = Kist.start(roundTrip, 0)
    const carried = [0]
    let [written, due, most] = [0, 0, 0]
    for (let now = 0; now < duration; now++) {
      if (now >= due) {
        if (now > 0) state = Kist.sampled(state, written - (carried[now - roundTrip] ?? 0), now)
        const bytes = Math.max(0, Kist.room(state, now))
        state = Kist.wrote(state, bytes, now)
        written += bytes
        due = now + Kist.wait(state, now)
      }
      carried.push(Math.min(written, carried[now] + rateAt(now)))
      if (now >= duration - 10_000) most = Math.max(most, written - carried[now])
    }
    return {
      rate: (carried.at(-1)! - carried.at(-10_001)!) / 10_000,
      most,
      delay: Kist.delay(state, duration),
    }
  }

  it("fills any line, and leaves little waiting, also after the line has changed", () =>
    check(
      fc.property(
        fc.integer({ min: 1, max: 800 }),
        fc.constantFrom(20, 62.5, 1000, 50_000),
        fc.constantFrom(0.25, 1, 4),
        (roundTrip, rate, before) => {
          const seen = saturate(roundTrip, (now) => (now < 15_000 ? before * rate : rate), 45_000)
          expect(seen.rate).toBeGreaterThan(0.98 * rate)
          expect(seen.most).toBeLessThan(17_000 + 1.2 * rate * (roundTrip + 300))
        },
      ),
      30,
    ))

  it("tells of the delay on a line that is backed up, and of none on an idle one", () => {
    const { delay, most } = saturate(60, () => 62.5, 20_000)
    expect(delay / (most / 62.5)).toBeGreaterThan(0.8)
    expect(delay / (most / 62.5)).toBeLessThan(1.5)
    expect(Kist.delay(Kist.sampled(Kist.wrote(Kist.start(60, 0), 514, 0), 0, 100), 100)).toBe(0)
  })

  it("asks for few samples from a sender that the line keeps up with", () => {
    let state = Kist.start(60, 0)
    let samples = 0
    for (let now = 0; now < 60_000; now += 2) {
      if (Kist.room(state, now) <= 0) [state, samples] = [Kist.sampled(state, 514, now), samples + 1]
      state = Kist.wrote(state, 514, now)
    }
    expect(samples).toBeLessThan(25)
  })
})
