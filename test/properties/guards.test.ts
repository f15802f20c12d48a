import * as Schema from "effect/Schema"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import { GuardState } from "../../src/spec/stored/GuardState.ts"
import { guardClient } from "../support/guards.ts"
import { check } from "../support/property.ts"
import { DAY, fingerprint, GUARD, HOUR, many, MINUTE, SECOND } from "../support/relays.ts"

const guards = (count: number) => many(count, { flags: GUARD })
const bound = (count: number) => Math.max(20, Math.min(60, Math.floor(count / 5)))

/** A censor that lets a share of the guards through, and then some time. */
const phase = fc.record({
  open: fc.constantFrom(0, 0, 1, 5, 30, 90),
  salt: fc.nat(99),
  tries: fc.integer({ min: 1, max: 90 }),
  then: fc.constantFrom(0, SECOND, 11 * MINUTE, 2 * HOUR, 2 * DAY),
})

describe("against a network that blocks guards", () => {
  const attack = (
    confirmed: number,
    verify: (client: ReturnType<typeof guardClient>, before: readonly string[]) => void,
  ) =>
    check(
      fc.property(
        fc.string(),
        fc.integer({ min: 3, max: 350 }),
        fc.array(phase, { maxLength: 6 }),
        (seed, count, phases) => {
          const client = guardClient(seed)
          client.consensus(guards(count))
          const before = client.primary()
          for (let i = 0; i < confirmed; i++) client.select("data", before.slice(0, i)).succeed()
          const tried = new Set<string>()
          for (const { open, salt, tries, then } of phases) {
            client.connect(
              (id) => (tried.add(id), (parseInt(id.slice(2), 16) * 37 + salt) % 100 < open),
              tries,
            )
            client.now += then
            client.consensus(guards(count))
            expect(client.sample().length).toBeLessThanOrEqual(bound(count))
          }
          expect(client.ids()).toEqual(expect.arrayContaining([...tried]))
          client.wait(9 * HOUR)
          expect(client.connect(() => true)).toBe(before[0])
          verify(client, before)
        },
      ),
      30,
    )

  it("the sample stays in bounds, and the client returns to all its confirmed primary guards", () =>
    attack(3, (client, before) => expect(client.primary()).toEqual(before)))

  it("a client that has used one guard returns to it, also after a restart", () =>
    attack(1, (client, before) => {
      const restarted = guardClient("restart", {}, client.stored())
      restarted.wait(0)
      expect(restarted.primary()).toEqual(client.primary())
      expect(restarted.primary()[0]).toBe(before[0])
    }))
})

const command = fc.oneof(
  {
    weight: 5,
    arbitrary: fc.tuple(fc.constantFrom("data", "directory"), fc.array(fc.nat(29), { maxLength: 12 })),
  },
  { weight: 7, arbitrary: fc.tuple(fc.constantFrom("succeed", "fail", "fail", "fail", "abandon"), fc.nat()) },
  fc.tuple(fc.constant("wait"), fc.constantFrom(SECOND, 20 * SECOND, 11 * MINUTE, -MINUTE, 30 * DAY)),
  fc.tuple(fc.constant("unlist"), fc.array(fc.nat(29), { maxLength: 25 })),
)

it("in any order of events, rules hold, a guard is confirmed only by use, and no circuit waits for ever", () =>
  check(
    fc.property(fc.string(), fc.array(command, { minLength: 40, maxLength: 120 }), (seed, commands) => {
      const banned = [0, 1, 2].map(fingerprint)
      const client = guardClient(seed, { exclude: banned })
      client.consensus(guards(30))
      const open: Array<ReturnType<typeof client.select>> = []
      const answered: typeof open = []
      let unlisted: Array<string> = []
      for (const [kind, argument] of commands as Array<[string, any]>) {
        if (kind === "wait") client.wait(argument)
        else if (kind === "unlist") {
          unlisted = argument.map(fingerprint)
          client.consensus(guards(30).map((draft, index) => (argument.includes(index) ? undefined : draft)))
        } else if (kind === "data" || kind === "directory") {
          const attempt = client.select(kind, argument.map(fingerprint))
          expect([...banned, ...unlisted, ...argument.map(fingerprint)]).not.toContain(attempt.id)
          if (attempt.target) open.push(attempt)
        } else {
          const [attempt] = open.splice(argument % (open.length || 1), 1)
          attempt?.[kind as "succeed"]()
          if (attempt && kind === "succeed") answered.push(attempt)
        }
        expect(client.sample().length).toBeLessThanOrEqual(20)
        expect(client.primary().length).toBeLessThanOrEqual(3)
      }
      client.wait(2 * HOUR)
      expect(answered.map((attempt) => attempt.verdict())).not.toContain("waiting")
      expect(client.state.circuits.size).toBe(0)
      const used = answered.filter((attempt) => attempt.verdict() === "Use").map(({ id }) => id)
      for (const { id, confirmedAt } of client.sample()) if (confirmedAt) expect(used).toContain(id)
      const json = JSON.stringify(Schema.encodeSync(GuardState)(client.stored()))
      expect(Schema.decodeSync(GuardState)(JSON.parse(json))).toEqual(client.stored())
    }),
    60,
  ))

it("a circuit goes through the first primary guard that has not failed, and waits for one that is not described", () => {
  const step = fc.tuple(fc.constantFrom("succeed", "fail", "abandon", "withhold", "describe"), fc.nat(2))
  check(
    fc.property(fc.string(), fc.array(step, { maxLength: 20, size: "max" }), (seed, steps) => {
      const client = guardClient(seed)
      const [failed, withheld] = [new Set<string>(), new Set<string>()]
      const list = () =>
        client.consensus(
          guards(30).map((draft, i) => ({ ...draft, described: !withheld.has(fingerprint(i)) })),
        )
      list()
      for (const [kind, rank] of steps) {
        const first = client.primary().find((id) => !failed.has(id))
        if (!first) return
        if (kind === "withhold" || kind === "describe") {
          withheld[kind === "withhold" ? "add" : "delete"](client.primary()[rank])
          list()
          continue
        }
        const attempt = client.select()
        expect(attempt.id).toBe(withheld.has(first) ? "descriptor" : first)
        if (!attempt.target) continue
        attempt[kind]()
        if (kind === "fail") failed.add(first)
      }
    }),
    40,
  )
})
