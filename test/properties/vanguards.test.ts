/** Vanguards and the paths through them, on any network and for any last hop. */
import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as OnionPath from "../../src/protocol/path/OnionPath.ts"
import * as VanguardFailures from "../../src/protocol/path/VanguardFailures.ts"
import * as Vanguards from "../../src/protocol/path/Vanguards.ts"
import * as VanguardSets from "../../src/protocol/path/VanguardSets.ts"
import { noLayers } from "../../src/spec/stored/VanguardState.ts"
import { check } from "../support/property.ts"
import { DAY, fingerprint, HOUR, indexOf, many, right, selectorOf, START } from "../support/relays.ts"
import { rngOf } from "../support/suites.ts"

const RELAYS = 10
const selector = selectorOf(many(RELAYS))
const relays: ReadonlyArray<any> = selector.netDir.relays
const index = fc.nat(RELAYS - 1)

const situation = fc
  .record({
    seed: fc.string(),
    mode: fc.constantFrom<Vanguards.Mode>("lite", "full"),
    purpose: fc.constantFrom<Vanguards.Purpose>(
      ...(["client", "service"] as const).flatMap((side) =>
        (["Directory", "Introduction", "Rendezvous"] as const).map((job) => `${side}${job}` as const),
      ),
    ),
    guard: index,
    down: fc.uniqueArray(index),
    // Whoever names a last hop may give it the identities of two relays.
    named: fc.oneof(
      index.map((one) => [one, one]),
      fc.tuple(index, index),
    ),
  })
  .map(({ down, guard, mode, named: [rsa, ed], purpose, seed }) => {
    const rng = rngOf(seed)
    const layers = VanguardSets.inUse(
      VanguardSets.maintain(noLayers, mode, selector, rng, START),
      mode,
      selector,
    )
    const isPassedOver = (_, to) => down.includes(indexOf(to))
    const last = { ...relays[rsa!], ed25519Identity: relays[ed!].ed25519Identity }
    return {
      choices: { selector, rng, layers, isPassedOver },
      purpose,
      first: relays[guard],
      last: purpose === "clientRendezvous" ? undefined : last,
    }
  })

const expectSound = ({ layers }: OnionPath.Choices, path: ReadonlyArray<any>, purpose: Vanguards.Purpose) => {
  layers.forEach((layer, at) => expect(layer).toContain(path[at + 1]))
  const ids = path.map(indexOf)
  expect(ids.filter((id, at) => ids.slice(Math.max(0, at - 2), at).includes(id))).toEqual([])
  const mayMeetVanguard =
    purpose === "clientRendezvous" || (layers.length === 2 && /service(Directory|Introduction)/.test(purpose))
  expect(path.length).toBeGreaterThanOrEqual(layers.length + (mayMeetVanguard ? 2 : 3))
  // Each hop after the guard takes a RELAY_EARLY cell, and a circuit may have only seven.
  expect(path.length).toBeLessThanOrEqual(6)
}

it("no last hop makes a path fail, leave the vanguards, or go through more that are down", () =>
  check(
    fc.property(situation, ({ choices, first, last, purpose }) => {
      const hops = right(OnionPath.whole(choices, purpose, first, last))
      expectSound(choices, [first, ...hops], purpose)
      if (last) expect(hops.at(-1)).toBe(last)
      const down = (path) =>
        path.slice(0, choices.layers.length).filter((hop) => choices.isPassedOver(first, hop))
      expect(down(hops)).toHaveLength(down(right(OnionPath.stem(choices, "client", first))).length)
    }),
    200,
  ))

it("a stem takes one more hop at most, and is then as sound as a whole path", () =>
  check(
    fc.property(situation, ({ choices, first, last, purpose }) => {
      const stem = [first, ...right(OnionPath.stem(choices, Vanguards.sideOf(purpose), first))]
      expect(OnionPath.isCurrent(choices.layers, stem)).toBe(true)
      const rest = OnionPath.finish(choices, stem, last)
      const isNear = stem
        .slice(-2)
        .some((hop) => hop.rsaIdentity === last?.rsaIdentity || hop.ed25519Identity === last?.ed25519Identity)
      expect(rest._tag).toBe(isNear ? "Left" : "Right")
      if (rest._tag === "Left") return
      expect(rest.right).toEqual(last ? [last] : [])
      expectSound(choices, [...stem, ...rest.right], purpose)
    }),
    200,
  ))

it("a vanguard goes only when its time is up or it is unlisted, whatever the clock and the rules say", () => {
  const turn = fc.record({
    hours: fc.nat(60),
    skew: fc.oneof(fc.constant(0), fc.integer({ min: -400, max: 400 })),
    unlisted: fc.uniqueArray(fc.nat(19), { maxLength: 3 }),
    excluded: fc.uniqueArray(fc.nat(19), { maxLength: 6 }),
  })
  check(
    fc.property(fc.string(), fc.array(turn, { maxLength: 12 }), (seed, turns) => {
      const rng = rngOf(seed)
      let [layers, time] = [noLayers, START]
      for (const { excluded, hours, skew, unlisted } of turns) {
        time += hours * HOUR
        const drafts = many(20).map((draft, at) => (unlisted.includes(at) ? undefined : draft))
        const from = selectorOf(drafts, { validAfter: time, rules: { exclude: excluded.map(fingerprint) } })
        const maintained = (before) => VanguardSets.maintain(before, "full", from, rng, time + skew * DAY)
        const next = maintained(layers)
        for (const name of ["layer2", "layer3"] as const) {
          const isDue = ({ expiresAt, fingerprint: id }) =>
            expiresAt <= time + 3 * HOUR || unlisted.map(fingerprint).includes(id)
          expect(layers[name].filter((one) => !next[name].includes(one) && !isDue(one))).toEqual([])
          expect(next[name].filter(({ expiresAt }) => expiresAt <= time)).toEqual([])
        }
        const used = VanguardSets.inUse(next, "full", from).map((layer) => layer.map(indexOf))
        expect(used.map((layer) => new Set(layer).size)).toEqual([4, 8])
        expect(used.flat().filter((one) => [...excluded, ...unlisted].includes(one))).toEqual([])
        if (skew === 0) expect(maintained(next)).toBe(next)
        layers = next
      }
    }),
    60,
  )
})

it("whatever one hop reports, no vanguard is passed over behind another", () =>
  check(
    fc.property(fc.array(fc.tuple(fc.constantFrom("u", "v", "w"), fc.nat(HOUR))), (reports) => {
      let [failures, now] = [VanguardFailures.none, 0]
      for (const [to, wait] of reports) {
        failures = VanguardFailures.failed(failures, { from: "liar", to }, (now += wait))
        const behind = (from: string) => VanguardFailures.isPassedOver(failures, { from, to }, now)
        expect([behind("liar"), behind("honest")]).toEqual([true, false])
      }
    }),
  ))
