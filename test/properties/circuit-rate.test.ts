import * as Schema from "effect/Schema"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as CircuitRate from "../../src/protocol/guard/CircuitRate.ts"
import * as Refusals from "../../src/protocol/guard/Refusals.ts"
import * as Relay from "../../src/protocol/relay/CircuitCreationLimit.ts"
import { CircuitRates } from "../../src/spec/stored/CircuitRates.ts"
import { check } from "../support/property.ts"

const PUBLIC = { rate: 2, burst: 60, minConnections: 2 }
const TICK = 50

describe("a relay's limit", () => {
  const limits = { ...PUBLIC, banFor: 3_600_000 }
  const refusals = (creates: Array<[now: number, connections: number]>) => {
    let state: Relay.State | undefined
    return creates.map(([now, connections]) => {
      const [next, isRefused] = Relay.step(state, limits, connections, now)
      state = next
      return isRefused
    })
  }
  const burst = (count: number, now: number, connections: number) => Array(count).fill([now, connections])

  it("refuses the CREATE that takes the last token, and all for an hour", () => {
    const refused = refusals([...burst(60, 0, 2), [3_599_000, 1], [3_601_000, 1]])
    expect([refused.indexOf(true), refused.slice(-2)]).toEqual([59, [true, false]])
  })

  it("spares one link, but counts what it took", () =>
    expect(refusals([...burst(200, 0, 1), ...burst(2, 1000, 2)]).indexOf(true)).toBe(201))
})

describe("links that share a bucket", () => {
  const plan = fc.record({
    start: fc.nat(20_000),
    /** For the dial, and for each CREATE to arrive. */
    delay: fc.integer({ min: 1, max: 1500 }),
    bursts: fc.array(fc.tuple(fc.nat(15_000), fc.oneof(fc.nat(3), fc.nat(90))), {
      minLength: 1,
      maxLength: 3,
    }),
  })
  const limits = fc.oneof(
    fc.constant(PUBLIC),
    fc.record({
      rate: fc.integer({ min: 2, max: 10 }),
      burst: fc.integer({ min: 15, max: 100 }),
      minConnections: fc.integer({ min: 1, max: 3 }),
    }),
  )

  it("are never banned, and all get their circuits", () =>
    check(
      fc.property(fc.array(plan, { minLength: 1, maxLength: 6 }), limits, (plans, limits) => {
        let [now, open] = [0, 0]
        let stored = CircuitRate.empty
        let relay: Relay.State | undefined
        const onTheirWay = new Set<{ at: number; link: number }>()

        function* run({ bursts, delay, start }: (typeof plans)[number], link: number) {
          let [tokens, freeUntil] = [0, 0]
          const out = () => [...onTheirWay].filter((one) => one.link === link).length
          function* sleep(duration: number) {
            for (const until = now + duration; now < until;) yield
          }
          function* ask(wanted: number | undefined) {
            const request = { guard: "guard", link: `${link}`, unspent: tokens, unanswered: out(), wanted }
            const [next, grant] = CircuitRate.step(stored, limits, request, now)
            stored = next
            freeUntil = now + grant.freeRun
            yield* sleep(grant.wait)
            tokens += grant.tokens
          }
          yield* sleep(start)
          yield* ask(1)
          yield* sleep(delay)
          open++
          for (const [pause, count] of bursts) {
            yield* sleep(pause)
            for (let left = count; left > 0; left--) {
              while (tokens === 0 && now >= freeUntil) yield* ask(left)
              tokens = Math.max(0, tokens - 1)
              onTheirWay.add({ at: now + delay, link })
            }
          }
          while (out() > 0) yield
          open--
          yield* ask(undefined)
        }

        const total = plans
          .flatMap(({ bursts }) => bursts)
          .reduce((sum, [, count]) => sum + count, plans.length)
        for (let running = plans.map(run); running.length > 0; now += TICK) {
          running = running.filter((one) => !one.next().done)
          for (const one of onTheirWay) {
            if (one.at > now) continue
            onTheirWay.delete(one)
            const [next, isRefused] = Relay.step(relay, { ...limits, banFor: 1 }, open, now)
            relay = next
            if (isRefused) expect.unreachable(`banned at ${now}`)
          }
        }
        expect(now).toBeLessThan(120_000 + (1000 * total) / limits.rate)
        expect(Object.values(stored.guards).flatMap(({ links }) => Object.keys(links))).toEqual([])
      }),
      150,
    ))

  const ask = (stored: CircuitRates, link: string, wanted: number, now: number) =>
    CircuitRate.step(stored, PUBLIC, { guard: "guard", link, unspent: 0, unanswered: 0, wanted }, now)

  it("give back what they have not spent", () => {
    const [stored, { tokens }] = ask(CircuitRate.empty, "brief", 1, 0)
    const leaving = { guard: "guard", link: "brief", unspent: tokens - 1, unanswered: 0, wanted: undefined }
    expect([tokens, CircuitRate.step(stored, PUBLIC, leaving, 0)[0].guards["guard"]!.tokens]).toEqual([
      25, 50,
    ])
  })

  it("forget one whose process has died", () => {
    const [stored] = ask(CircuitRate.empty, "dead", 1, 0)
    expect(ask(stored, "next", 100, 299_000)[1].freeRun).toBe(0)
    expect(ask(stored, "next", 100, 301_000)[1].freeRun).toBeGreaterThan(0)
  })

  it("wait a bounded time whatever is stored, and store what can be read", () => {
    const number = fc.oneof(fc.double({ noNaN: true, noDefaultInfinity: true }), fc.integer())
    const holder = fc.record({ held: fc.maxSafeNat(), until: number })
    const bucket = fc.record({ tokens: number, at: number, links: fc.dictionary(fc.string(), holder) })
    return check(
      fc.property(bucket, fc.nat(), (guard, now) => {
        const [stored, grant] = ask({ version: 1, guards: { guard } }, "link", 1, now)
        expect(grant.tokens + grant.freeRun).toBeGreaterThan(0)
        expect(grant.wait).toBeLessThan(125_000)
        expect(Schema.is(CircuitRates)(stored)).toBe(true)
      }),
    )
  })
})

describe("the back-off from a guard that refuses", () => {
  it("doubles up to a minute, and counts CREATEs that were out together once", () => {
    let state = Refusals.refused(undefined, 0, 10)
    expect(Refusals.refused(state, 5, 20)).toBe(state)
    const waits = Array.from(
      { length: 8 },
      () => (state = Refusals.refused(state, state.nextAt, state.nextAt + 10)).wait,
    )
    expect(waits).toEqual([1000, 2000, 4000, 8000, 16_000, 32_000, 60_000, 60_000])
  })

  it("lets one CREATE through at a time, and holds none for over 5 s", () => {
    const state = { wait: 4000, refusedAt: 0, nextAt: 4000 }
    expect(Refusals.ask(state, 1000, 1000)).toEqual({ _tag: "Wait", duration: 3000 })
    const sent: any = Refusals.ask(state, 1000, 4000)
    expect([sent._tag, Refusals.ask(sent.state, 1000, 4000)._tag]).toEqual(["Send", "Fail"])
  })
})
