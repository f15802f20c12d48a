import { describe, expect, it } from "vitest"
import * as OnionPath from "../../../../src/protocol/path/OnionPath.ts"
import * as OnionPoints from "../../../../src/protocol/path/OnionPoints.ts"
import * as VanguardFailures from "../../../../src/protocol/path/VanguardFailures.ts"
import * as Vanguards from "../../../../src/protocol/path/Vanguards.ts"
import * as VanguardSets from "../../../../src/protocol/path/VanguardSets.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import { noLayers } from "../../../../src/spec/stored/VanguardState.ts"
import {
  DAY,
  fingerprint,
  HOUR,
  indexOf,
  many,
  MIDDLE,
  MINUTE,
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
const relay = (index: number): any => selector.netDir.relays[index]!
const layerOf = (...indices: Array<number>) =>
  indices.map((index) => ({ fingerprint: fingerprint(index), expiresAt: START + (index + 1) * DAY }))
const layers = { layer2: layerOf(0, 1, 2, 3), layer3: layerOf(4, 5, 6, 7) }
const upTo = (count: number) => [...Array(count).keys()]

it.each([
  [{}, undefined, "lite", "lite"],
  [{ "vanguards-hs-service": 2 }, undefined, "lite", "full"],
  [{ "vanguards-enabled": 2, "vanguards-hs-service": 0 }, undefined, "full", "full"],
  [{ "vanguards-enabled": 0 }, undefined, "none", "lite"],
  [{ "vanguards-enabled": 0, "vanguards-hs-service": 0 }, undefined, "none", "none"],
  [{ "vanguards-lite-enabled": 0 }, undefined, "none", "none"],
  [{ "vanguards-lite-enabled": 0, "vanguards-hs-service": 2 }, undefined, "none", "full"],
  [{ "vanguards-lite-enabled": 0, "vanguards-enabled": 0 }, "lite", "lite", "lite"],
  [{ "vanguards-lite-enabled": 0, "vanguards-enabled": 0 }, "full", "full", "full"],
  [{ "vanguards-enabled": 2 }, "lite", "lite", "lite"],
] as const)("with %j and the option %s, a visitor has %s and a host %s", (listed, chosen, ...modes) =>
  expect([false, true].map((hosts) => Vanguards.modeOf(Params.resolve(listed), chosen, hosts))).toEqual(
    modes,
  ),
)

describe("the layers", () => {
  const drawn = (mode: Vanguards.Mode, from = selector) =>
    VanguardSets.maintain(noLayers, mode, from, rng, START)

  it("have four and eight different Stable relays, or as many as the consensus asks for or has", () => {
    const sizes = (mode: Vanguards.Mode, count: number, params = {}) =>
      Object.values(drawn(mode, selectorOf([...many(count), ...many(20, unstable)], { params }))).map(
        (layer) => new Set(layer.map(({ fingerprint }) => fingerprint)).size,
      )
    expect([sizes("full", 20), sizes("lite", 20), sizes("none", 20)]).toEqual([
      [4, 8],
      [4, 0],
      [0, 0],
    ])
    expect(sizes("full", 2)).toEqual([2, 2])
    expect(sizes("full", 20, { "guard-hs-l2-number": 6, "guard-hs-l3-number": 3 })).toEqual([6, 3])
  })

  it.each([
    ["layer2", {}, DAY, 12 * DAY],
    ["layer3", {}, HOUR, 48 * HOUR],
    ["layer3", { "guard-hs-l3-lifetime-min": 60, "guard-hs-l3-lifetime-max": 600 }, MINUTE, 10 * MINUTE],
    ["layer2", { "guard-hs-l2-lifetime-max": 5 }, DAY, 12 * DAY],
  ] as const)("give %s with %j the greater of two draws from %i to %i ms", (layer, params, least, most) => {
    const from = selectorOf(many(12), { params })
    const shares = Array.from({ length: 250 }, () => drawn("full", from)[layer])
      .flat()
      .map(({ expiresAt }) => (expiresAt - START - least) / (most - least))
    expect(shares.every((share) => share >= 0 && share <= 1)).toBe(true)
    expect(shares.reduce((a, b) => a + b) / shares.length).toBeCloseTo(2 / 3, 1)
  })

  it("replace one that expires, leaves or loses a flag, but not one whose descriptor is missing", () => {
    const next = (drafts, now: number) =>
      VanguardSets.maintain(layers, "lite", selectorOf(drafts, { validAfter: now }), rng, now)
    expect(next(many(12), START + DAY - 1)).toBe(layers)
    const { layer2 } = next([{}, undefined, unstable, { described: false }, ...many(8)], START + DAY)
    expect(layer2).toHaveLength(4)
    expect(layer2.filter((one) => layers.layer2.includes(one))).toEqual(layerOf(3))
  })

  it("go by the consensus's time if the clock is far from it", () => {
    expect(VanguardSets.maintain(layers, "lite", selector, rng, START + 400 * DAY)).toBe(layers)
    for (const clock of [0, START + 400 * DAY])
      for (const { expiresAt } of VanguardSets.maintain(noLayers, "lite", selector, rng, clock).layer2)
        expect(expiresAt >= START + DAY && expiresAt <= START + 13 * DAY + 3 * HOUR).toBe(true)
  })

  it("get their whole term from a consensus that has expired", () => {
    const brief = selectorOf(many(12), { params: { "guard-hs-l3-lifetime-max": 3600 } })
    const [first] = VanguardSets.maintain(noLayers, "full", brief, rng, START + DAY).layer3
    expect(first!.expiresAt).toBe(START + DAY + HOUR)
  })

  it("keep one that the rules forbid for other processes, and use another in its place", () => {
    const strict = selectorOf(many(5), { rules: { middle: { exclude: [fingerprint(0)] } } })
    const next = VanguardSets.maintain(layers, "lite", strict, rng, START)
    const used = (from) => VanguardSets.inUse(next, "lite", from)[0]!.map(indexOf)
    expect([used(strict), used(selector)]).toEqual([[1, 2, 3, 4], upTo(4)])
    expect(VanguardSets.maintain(next, "lite", selector, rng, START)).toBe(next)
  })

  it("hear only of steps to a vanguard from the layer before", () => {
    const has = (from: number, to: number, position: number) =>
      VanguardSets.hasStep(layers, { from: fingerprint(from), to: fingerprint(to) }, position)
    expect([has(10, 0, 1), has(0, 4, 2)]).toEqual([true, true])
    expect([has(10, 4, 1), has(0, 1, 2), has(9, 4, 2), has(0, 4, 3), has(4, 0, 3)]).not.toContain(true)
  })
})

describe("a vanguard that cannot be reached", () => {
  const { failed, isPassedOver, none, reached } = VanguardFailures
  const step = { from: "a", to: "v" }

  it("is passed over for twice as long each time, up to four hours, until it answers", () => {
    let [failures, now] = [none, 0]
    const wait = () => {
      const from = now
      // The second is of a circuit that was under way already.
      failures = failed(failed(failures, step, now), step, now + 1)
      while (isPassedOver(failures, step, now)) now += MINUTE
      return (now - from) / MINUTE
    }
    expect(Array.from({ length: 9 }, wait)).toEqual([2, 4, 8, 16, 32, 64, 128, 240, 240])
    expect(isPassedOver(reached(failed(failures, step, now), step), step, now)).toBe(false)
    failures = reached(failures, step)
    expect(wait()).toBe(2)
  })

  it("is passed over behind all hops only on the word of two", () => {
    const one = failed(none, step, 0)
    expect(isPassedOver(one, { from: "c", to: "v" }, 0)).toBe(false)
    const two = failed(one, { from: "b", to: "v" }, 0)
    expect(["v", "w"].map((to) => isPassedOver(two, { from: "c", to }, 0))).toEqual([true, false])
  })
})

describe("an onion path", () => {
  const choices = (mode: Vanguards.Mode, from = selector, down: Array<number> = []): OnionPath.Choices => ({
    selector: from,
    rng,
    layers: VanguardSets.inUse(layers, mode, from),
    isPassedOver: (_, to) => down.includes(indexOf(to)),
  })
  const [lite, full] = [choices("lite"), choices("full")]
  const path = (from: OnionPath.Choices, purpose: Vanguards.Purpose, first = 10, last = 11) =>
    OnionPath.whole(from, purpose, relay(first), purpose === "clientRendezvous" ? undefined : relay(last))
  const at = (hop: number, ...rest: Parameters<typeof path>) =>
    seen(() => indexOf(right(path(...rest)).at(hop)!))

  it.each([
    ["clientDirectory", 4, 5],
    ["clientIntroduction", 4, 5],
    ["clientRendezvous", 3, 4],
    ["serviceDirectory", 4, 4],
    ["serviceIntroduction", 4, 4],
    ["serviceRendezvous", 4, 5],
  ] as const)("for %s has %i hops with lite vanguards, and %i with full ones", (purpose, ...lengths) => {
    expect([lite, full].map((from) => seen(() => right(path(from, purpose)).length + 1))).toEqual(
      lengths.map((length) => [length]),
    )
    expect([at(0, lite, purpose), at(0, full, purpose)]).toEqual([upTo(4), upTo(4)])
    expect(at(1, full, purpose)).toEqual([4, 5, 6, 7])
  })

  it("may end at its own guard, and ignores families and subnets, so that its end learns nothing", () => {
    const kin = selectorOf(many(12, { address: "5.5.5.5", familyIds: ["one"] }))
    expect(at(0, choices("lite", kin), "serviceRendezvous", 11, 11)).toEqual(upTo(4))
    expect(at(1, choices("lite", kin), "serviceRendezvous", 11, 11)).toEqual(upTo(11))
    expect(at(-2, choices("full", kin), "serviceRendezvous")).toEqual(upTo(11))
    expect(at(-1, choices("full", kin), "clientRendezvous")).toEqual(upTo(12))
  })

  it("shows its end a vanguard or the guard as often as any other relay", () => {
    const counts = Array(11).fill(0)
    for (let n = 0; n < 5500; n++) counts[indexOf(right(path(full, "serviceRendezvous")).at(-2)!)]++
    expect(counts.filter((count) => Math.abs(count - 500) > 75)).toEqual([])
  })

  it("avoids a vanguard only where a relay would refuse to extend", () => {
    expect(at(0, lite, "serviceRendezvous", 0, 1)).toEqual([2, 3])
    expect(at(0, full, "serviceRendezvous", 10, 1)).toEqual(upTo(4))
    expect(at(0, full, "serviceDirectory", 10, 1)).toEqual([0, 2, 3])
    expect(at(1, full, "serviceRendezvous", 4, 5)).toEqual([6, 7])
  })

  it("passes over vanguards that are down, unless all of a layer are", () => {
    const some = choices("full", selector, [0, 2, 4, 5, 6, 7])
    expect([0, 1].map((hop) => at(hop, some, "clientDirectory"))).toEqual([
      [1, 3],
      [4, 5, 6, 7],
    ])
  })

  it("goes round to the only vanguard that is up, rather than fail when that is its last hop", () => {
    const hops = right(path(choices("lite", selector, [0, 2, 3]), "serviceRendezvous", 10, 1))
    expect(hops.map(indexOf)).toEqual([1, expect.any(Number), expect.any(Number), 1])
  })

  it("fails rather than leave the vanguards, and says why", () => {
    const undescribed = selectorOf([...many(4, { described: false }), ...many(8)])
    expect(problem(path(choices("lite", undescribed), "clientRendezvous"))).toMatch(
      /Vanguards-lite needs a layer-2 guard .* microdescriptors/,
    )
    const narrow = selectorOf(many(12), { rules: { middle: { only: [fingerprint(0)] } } })
    const kept = VanguardSets.maintain(noLayers, "full", narrow, rng, START)
    const from = { ...choices("full", narrow), layers: VanguardSets.inUse(kept, "full", narrow) }
    expect(problem(path(from, "clientRendezvous"))).toMatch(
      /Full vanguards need a layer-3 guard .* middle\.only/,
    )
  })

  it("has any second hop if the consensus turns vanguards off", () =>
    expect(at(0, choices("none"), "clientDirectory")).toEqual(upTo(10)))

  it("keeps to the user's exclusions", () => {
    const strict = choices("full", selectorOf(many(12), { rules: { exclude: [0, 4, 9].map(fingerprint) } }))
    expect([0, 1, 2].map((hop) => at(hop, strict, "clientDirectory"))).toEqual([
      [1, 2, 3],
      [5, 6, 7],
      [1, 2, 3, 5, 6, 7, 8, 10],
    ])
    expect(problem(path(strict, "clientDirectory", 10, 9))).toMatch(/last hop .* the rule exclude/)
    const stem = [10, 1, 5, 8].map(relay)
    expect(problem(OnionPath.finish(strict, stem, relay(9)))).toMatch(/last hop .* the rule exclude/)
  })

  it("has an introduction or rendezvous point that speaks the protocol and is not MiddleOnly", () => {
    const from = selectorOf([
      {},
      {},
      { protocols: "HSRend=2" },
      { protocols: "HSIntro=4" },
      { flags: `${MIDDLE} MiddleOnly` },
      unstable,
    ])
    expect(at(-1, choices("lite", from), "clientRendezvous")).toEqual([0, 1, 2])
    expect(seen(() => indexOf(right(OnionPoints.introductionPoint(from, rng, [relay(0)]))))).toEqual([1, 3])
  })

  describe("from a stem", () => {
    const stem = [10, 0, 4, 8].map(relay)

    it("can end at its guard or its first vanguard, but not at its last two hops", () => {
      const ends = upTo(12).filter((last) => OnionPath.finish(full, stem, relay(last))._tag === "Left")
      expect(ends).toEqual([4, 8])
    })

    it("is refused if the stem is of another mode, or of a vanguard that is gone", () => {
      const stems = [
        [10, 0, 4],
        [10, 9, 4, 8],
        [10, 0, 9, 8],
      ].map((hops) => hops.map(relay))
      for (const other of stems) expect(problem(OnionPath.finish(full, other))).toMatch(/present vanguards/)
      expect(problem(OnionPath.finish(lite, stem))).toMatch(/present vanguards/)
    })

    it("holds the stem's end to the rules of the place that it takes", () => {
      const noMiddle = choices(
        "full",
        selectorOf(many(12), { rules: { middle: { exclude: [fingerprint(8)] } } }),
      )
      expect(right(OnionPath.finish(noMiddle, stem))).toEqual([])
      expect(problem(OnionPath.finish(noMiddle, stem, relay(11)))).toMatch(/cannot be a middle relay/)
      const noPoint = choices("full", selectorOf(many(12, { protocols: "Relay=4" })))
      expect(problem(OnionPath.finish(noPoint, stem))).toMatch(/cannot be a rendezvous point/)
    })

    it("has another last vanguard than the stem before", () => {
      const next = () => right(OnionPath.stem(full, "service", relay(10), stem.slice(1)))
      expect(seen(() => indexOf(next()[1]!))).toEqual([5, 6, 7])
    })
  })
})
