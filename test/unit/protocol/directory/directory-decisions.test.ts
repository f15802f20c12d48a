import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Batches from "../../../../src/protocol/directory/Batches.ts"
import * as Deadline from "../../../../src/protocol/directory/Deadline.ts"
import * as Line from "../../../../src/protocol/directory/Line.ts"
import * as Race from "../../../../src/protocol/directory/Race.ts"
import * as Readiness from "../../../../src/protocol/directory/Readiness.ts"
import * as NetDir from "../../../../src/protocol/path/NetDir.ts"
import { EXIT, GUARD, many, netDirOf, rulesOf } from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

describe("a deadline", () => {
  /** The second at which it passes. */
  const lasts = (bytesAt: (second: number) => number, allowance = 1_000_000) => {
    let deadline = Deadline.start(0, 120_000, allowance)
    let second = 1
    for (; second * 1000 < deadline.at; second++)
      deadline = Deadline.received(deadline, second * 1000, bytesAt(second))
    return second
  }

  it.each([
    ["silence", () => 0, 120],
    ["a drip", () => 500, 160],
    ["an endless source just above the floor", () => 2100, 596],
    ["a burst, which saves no time for later", (second) => (second === 10 ? 900_000 : 0), 130],
  ])("passes in spite of %s", (_, bytesAt, second) =>
    expect(Math.abs(lasts(bytesAt) - second)).toBeLessThan(2),
  )

  it("is never put off by more than its allowance is worth at the floor", () =>
    fc.assert(
      fc.property(fc.array(fc.nat(50_000), { minLength: 1 }), fc.nat(500_000), (pattern, allowance) => {
        const most = 121 + allowance / Deadline.MIN_RATE
        expect(lasts((second) => pattern[second % pattern.length]!, allowance)).toBeLessThanOrEqual(most)
      }),
      { seed: 1 },
    ))
})

/** A line that has carried each rate for 10 s. */
const lineAfter = (...rates: Array<number>) => {
  let [line, time, total] = [Line.start(0, 0), 0, 0]
  for (const rate of rates)
    for (let i = 0; i < 40; i++) line = Line.sample(line, (time += 250), (total += rate / 4))
  return line
}

it("a line has room when it is very slow or has carried twice as much", () => {
  expect(lineAfter(50_000, 20_000)).toMatchObject({ rate: 20_000, peak: 50_000 })
  expect(lineAfter(1, 2, 3).samples).toHaveLength(21)
  const rooms = [[20_000], [30_000, 20_000], [50_000, 20_000], [5000]].map((rates) =>
    Line.hasRoom(lineAfter(...rates)),
  )
  expect(rooms).toEqual([false, false, true, true])
})

it("a line has paused if a long silence has ended", () =>
  expect(
    [
      [9, 0, 9],
      [9, 0, 0],
      [9, 0, 0, 9, 9],
    ].map((rates) => lineAfter(...rates).pauses),
  ).toEqual([0, 0, 1]))

describe("batches", () => {
  /** Asks for as many as may run at once. */
  const fill = (pass: Batches.Pass, line: Line.Line, isUrgent = true, now = 0) => {
    const sizes: Array<number> = []
    for (let size; (size = Batches.next(pass, line, now, isUrgent)) > 0; pass = Batches.asked(pass, size))
      sizes.push(size)
    return sizes
  }
  const fresh = Batches.start(0, 9000, 7500)
  const after = (pass, now, size, found = size) =>
    Batches.ended(Batches.asked(pass, size), now, { askedAt: pass.lastEndedAt, size, found })

  it("fit the line", () =>
    expect([2000, 20_000, 1e6].map((rate) => fill(fresh, lineAfter(rate)))).toEqual([
      [32],
      [166, 166],
      [500, 500, 500, 500],
    ]))

  it("stop at what is needed, but never end where that does", () => {
    for (const needed of [1, 77, 166])
      expect(fill(Batches.start(0, 9000, needed), lineAfter(20_000))).toEqual([166])
    expect(fill(after(Batches.start(0, 9000, 77), 9000, 166, 10), lineAfter(20_000))).toEqual([166, 166])
  })

  it("give way to other traffic when nobody waits, though not for ever", () => {
    expect(fill(fresh, lineAfter(20_000), false)).toEqual([])
    expect(fill(fresh, lineAfter(20_000, 0), false)).toEqual([66])
    expect(fill(fresh, lineAfter(20_000), false, 30_000)).toEqual([66])
  })

  it("grow on an idle line that turns out to be fast", () =>
    expect(fill(after(fresh, 100, 32), lineAfter(0), false)).toEqual([500]))

  it("end after five failures in a row", () => {
    const over = (...found: Array<number>) =>
      Batches.isOver(found.reduce((pass, count) => after(pass, 1, 32, count), fresh))
    expect([over(0, 0, 0, 0), over(0, 0, 0, 0, 0), over(0, 0, 0, 0, 1, 0)]).toEqual([false, true, false])
  })

  it("tell the time left by their pace", () => {
    expect(Batches.timeLeft(fresh, 1000)).toBeUndefined()
    const pass = Batches.asked(after(fresh, 10_000, 500), 500)
    expect([10_000, 15_000, 99_000].map((now) => Batches.timeLeft(pass, now))).toEqual([
      140_000, 135_000, 130_000,
    ])
  })
})

describe("a race", () => {
  /**
   * Runs for two minutes. A dial takes 2.5 s, and `rate` gives a source's bytes a second from the time and the
   * number that are being asked. Gives the asks and drops, with their seconds.
   */
  const race = (rate: (id: number, second: number, asked: number) => number, hasRoom: boolean) => {
    let state = Race.start(0)
    let dialled = 0
    const opensAt = new Map<number, number>()
    const asked = new Set<number>()
    const log: Array<string> = []
    for (let now = 0; now < 120_000; now += 250) {
      const step = (input: Race.Input) => {
        const [next, actions] = Race.step(state, { ...input, now })
        state = next
        return actions
      }
      for (const [id, time] of opensAt) if (time === now) step({ _tag: "Opened", id })
      for (const id of asked) {
        const bytes = rate(id, now / 1000, asked.size) / 4
        if (bytes > 0) step({ _tag: "Received", id, bytes })
      }
      for (const action of step({ _tag: "Tick", hasRoom })) {
        if (action._tag === "Dial") {
          opensAt.set(dialled, now + 2500)
          step({ _tag: "Dialled", id: dialled++, patience: 1000 })
        } else if (action._tag === "Ask") {
          asked.add(action.id)
          log.push(`ask ${action.id} at ${Math.floor(now / 1000)}`)
        } else if (asked.delete(action.id)) log.push(`drop ${action.id} at ${Math.floor(now / 1000)}`)
      }
    }
    return log
  }

  it("asks one source while the line is full, even if that one stops", () =>
    expect(race((_, second) => (second < 50 ? 20_000 : 0), false)).toEqual(["ask 0 at 2"]))

  it("tries a rival on a very slow line, ever more rarely, and drops it when it adds nothing", () =>
    expect(race((_, __, asked) => 6000 / asked, true)).toEqual([
      "ask 0 at 2",
      "ask 3 at 32",
      "drop 3 at 42",
      "ask 4 at 105",
      "drop 4 at 115",
    ]))

  it.each([
    ["is silent", 0, "ask 1 at 5"],
    ["drips", 500, "ask 3 at 8"],
    ["stays just above the floor", 2100, "ask 3 at 32"],
  ])("keeps a quick rival to a source that %s", (_, slow, ask) =>
    expect(race((id) => (id === 0 ? slow : 50_000), true).slice(0, 2)).toEqual(["ask 0 at 2", ask]),
  )
})

describe("readiness", () => {
  const drafts = (lacking: (index: number) => boolean) =>
    [...many(50, { flags: GUARD }), ...many(50, { flags: EXIT, policy: "accept 443" })].map(
      (draft, index) => ({
        ...draft,
        described: !lacking(index),
      }),
    )
  const needs = (netDir: NetDir.NetDir, ...guards: Array<number>) => ({
    rules: rulesOf(),
    primaryGuards: guards.map((index) => netDir.relays[index]!),
  })

  it("needs the primary guards that are in use and one more", () => {
    const netDir = netDirOf(drafts((index) => index === 7))
    const verdicts = [
      [7, 1, 2],
      [1, 7, 2],
      [1, 2, 7],
    ].map((guards) => Readiness.isEnough(netDir, needs(netDir, ...guards)))
    expect(verdicts).toEqual([false, false, true])
  })

  const none = netDirOf(drafts(() => true))
  const sorted = Readiness.sorted(NetDir.missing(none))

  it("comes with just as many as are said to be needed", () => {
    const count = Readiness.needed(none, needs(none, 1), sorted)
    const isEnoughWith = (first: number) => {
      const netDir = netDirOf(drafts((index) => sorted.indexOf(`digest${index}`) >= first))
      return Readiness.isEnough(netDir, needs(netDir, 1))
    }
    expect([isEnoughWith(count - 1), isEnoughWith(count), count < 100]).toEqual([false, true, true])
  })

  it("never has the download slow down at a guard that comes late", () => {
    const late = sorted.filter((digest) => digest !== "digest1").toSpliced(96, 0, "digest1")
    expect(Readiness.needed(none, needs(none, 1), late)).toBe(100)
  })

  it("sorts digests by their bytes", () => {
    const rng = rngOf("digests")
    const digests = Array.from({ length: 500 }, () => Buffer.from(rng(32)))
    const inBase64 = (list: Array<Buffer>) => list.map((digest) => digest.toString("base64").slice(0, -1))
    expect(Readiness.sorted(inBase64(digests))).toEqual(inBase64(digests.toSorted(Buffer.compare)))
  })

  it("is reached in sorted order from a random place, with the guards before the last quarter", () => {
    const rng = rngOf("order")
    const orders = Array.from({ length: 200 }, () => Readiness.order(none, needs(none, 1, 30), sorted, rng))
    for (const order of orders) {
      const start = sorted.indexOf(order[0]!)
      expect(order).toEqual([...sorted.slice(start), ...sorted.slice(0, start)])
      expect(Math.max(order.indexOf("digest1"), order.indexOf("digest30"))).toBeLessThan(75)
    }
    expect(new Set(orders.map(([first]) => first)).size).toBeGreaterThan(40)
  })
})
