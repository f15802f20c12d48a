import { describe, expect, it } from "vitest"
import * as Vanguards from "../../../../src/protocol/path/Vanguards.ts"
import {
  DAY,
  fingerprint,
  indexOf,
  many,
  MIDDLE,
  problem,
  right,
  seen,
  selectorOf,
  START,
} from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

const rng = rngOf("vanguards")
const unstable = { flags: "Fast Running Valid" }
const selector = selectorOf(many(12))
const relay = (index: number) => selector.netDir.relays[index]!
const firstFour = [0, 1, 2, 3].map((index) => ({
  fingerprint: fingerprint(index),
  expiresAt: START + (index + 1) * DAY,
}))

describe("layer-2 guards", () => {
  it("are four different Stable relays, or as many as the consensus asks for or has", () => {
    const drawn = (count: number, params = {}) =>
      Vanguards.maintain([], selectorOf([...many(count), ...many(20, unstable)], { params }), rng, START)
        .map(({ fingerprint }) => fingerprint)
        .sort()
    expect(drawn(4)).toEqual([0, 1, 2, 3].map(fingerprint))
    expect(drawn(2)).toEqual([0, 1].map(fingerprint))
    expect([drawn(9).length, drawn(9, { "guard-hs-l2-number": 6 }).length]).toEqual([4, 6])
  })

  it("live for 1 to 12 days, the greater of two draws", () => {
    const days = Array.from({ length: 250 }, () => Vanguards.maintain([], selector, rng, START))
      .flat()
      .map(({ expiresAt }) => (expiresAt - START) / DAY)
    expect(days.every((one) => one >= 1 && one <= 12)).toBe(true)
    expect(days.reduce((a, b) => a + b) / days.length).toBeCloseTo(1 + (11 * 2) / 3, 0)
  })

  it("are replaced when they expire, leave or lose a flag, but not for a missing descriptor", () => {
    expect(Vanguards.maintain(firstFour, selector, rng, START + DAY - 1)).toEqual(firstFour)
    const later = selectorOf([{}, undefined, unstable, { described: false }, ...many(8)])
    const next = Vanguards.maintain(firstFour, later, rng, START + DAY)
    expect(next).toHaveLength(4)
    expect(next.filter((one) => firstFour.includes(one))).toEqual([firstFour[3]])
  })
})

describe("an onion path", () => {
  const middles = (purpose: Vanguards.Purpose, first = 10, last = 11, from = selector) =>
    Vanguards.middles(firstFour, from, rng, { purpose, first: relay(first), last: relay(last) })
  const at = (hop: number, ...rest: Parameters<typeof middles>) =>
    seen(() => indexOf(right(middles(...rest))[hop]!))

  it.each([
    ["clientDirectory", 2],
    ["clientIntroduction", 2],
    ["clientRendezvous", 1],
    ["serviceDirectory", 2],
    ["serviceIntroduction", 2],
    ["serviceRendezvous", 2],
  ] as const)("for %s has %i hops between its ends, the first a vanguard", (purpose, count) => {
    expect(at(0, purpose)).toEqual([0, 1, 2, 3])
    for (let i = 0; i < 100; i++)
      expect(new Set([10, 11, ...right(middles(purpose)).map(indexOf)]).size).toBe(count + 2)
  })

  it("may end at its own guard, and ignores families and subnets, so that its end learns nothing", () => {
    const kin = selectorOf(many(12, { address: "5.5.5.5", familyIds: ["one"] }))
    expect(at(0, "serviceRendezvous", 11, 11, kin)).toEqual([0, 1, 2, 3])
    expect(at(1, "serviceRendezvous", 11, 11, kin)).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10])
  })

  it("takes a further hop to a rendezvous point that is its own guard", () => {
    expect(right(middles("clientRendezvous", 11, 11))).toHaveLength(2)
  })

  it("does not use a vanguard that is one of its ends, and fails rather than leave the set", () => {
    expect(at(0, "serviceRendezvous", 0, 1)).toEqual([2, 3])
    const undescribed = selectorOf([...many(4, { described: false }), ...many(8)])
    expect(problem(middles("clientRendezvous", 10, 11, undescribed))).toMatch(/layer-2 guards/)
  })

  it("passes over a vanguard for two minutes after it failed, unless all have, and keeps it", () => {
    const used = (failing: Array<number>, after: number) => {
      const marked = failing
        .map(fingerprint)
        .reduce<Vanguards.Vanguards>((all, one) => Vanguards.failed(all, one, START), firstFour)
      const kept = Vanguards.maintain(marked, selector, rng, START + after)
      const ends = { purpose: "clientRendezvous", first: relay(10), last: relay(11) } as const
      return seen(() => indexOf(right(Vanguards.middles(kept, selector, rng, ends))[0]!))
    }
    expect(used([0, 2], 119_999)).toEqual([1, 3])
    expect(used([0, 2], 120_000)).toEqual([0, 1, 2, 3])
    expect(used([0, 1, 2, 3], 0)).toEqual([0, 1, 2, 3])
  })

  it("leaves the set only if the consensus turns vanguards off", () => {
    const off = selectorOf(many(12), { params: { "vanguards-lite-enabled": 0 } })
    expect(at(0, "clientRendezvous", 10, 11, off)).toHaveLength(10)
  })

  it("keeps to the user's exclusions", () => {
    const strict = selectorOf(many(12), { rules: { exclude: [0, 9].map(fingerprint) } })
    expect(at(0, "clientDirectory", 10, 11, strict)).toEqual([1, 2, 3])
    expect(problem(middles("clientDirectory", 10, 9, strict))).toMatch(/last hop .* the rule exclude/)
  })

  it("has an introduction or rendezvous point that speaks the protocol and is not MiddleOnly", () => {
    const drafts = [
      {},
      {},
      { protocols: "HSRend=2" },
      { protocols: "HSIntro=4" },
      { flags: `${MIDDLE} MiddleOnly` },
      unstable,
    ]
    const from = selectorOf(drafts)
    expect(seen(() => indexOf(right(Vanguards.rendezvousPoint(from, rng))))).toEqual([0, 1, 2])
    expect(seen(() => indexOf(right(Vanguards.introductionPoint(from, rng, [relay(0)]))))).toEqual([1, 3])
  })
})
