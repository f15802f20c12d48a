import { describe, expect, it } from "vitest"
import * as Universe from "../../../../src/protocol/guard/Universe.ts"
import * as Rules from "../../../../src/protocol/path/Rules.ts"
import { guardClient } from "../../../support/guards.ts"
import {
  DAY,
  fingerprint,
  GUARD,
  HOUR,
  indexOf,
  many,
  MINUTE,
  SECOND,
  START,
} from "../../../support/relays.ts"
import type { RelayDraft } from "../../../support/relays.ts"

const guards = (count = 400) => many(count, { flags: GUARD })
const at = (id: string) => parseInt(id.slice(2), 16)
const changed = (id: string, draft: RelayDraft | undefined) =>
  guards().map((same, index) => (index === at(id) ? draft : same))

const started = (params = {}, rules: Rules.PathRules = {}) => {
  const client = guardClient("guards", rules)
  client.consensus(guards(), params)
  return client
}

/** A client that has used each of its three primary guards, and has just seen them all fail. */
const withPrimariesDown = () => {
  const client = started()
  for (let i = 0; i < 3; i++) client.select("data", client.primary().slice(0, i)).succeed()
  for (let i = 0; i < 3; i++) client.select().fail()
  return client
}

describe("the sample (guard-spec §4.1)", () => {
  it("takes only relays with every flag of a guard, from the consensus alone", () => {
    const lacking = GUARD.split(" ").map((flag) => ({ flags: GUARD.replace(flag, "Other") }))
    const banned = ["MiddleOnly", "NoEdConsensus"].map((flag) => ({ flags: `${GUARD} ${flag}` }))
    const client = guardClient()
    client.consensus([{ flags: GUARD, described: false }, ...lacking, ...banned])
    expect(client.ids()).toEqual([fingerprint(0)])
  })

  it("draws by weight", () => {
    const drafts = [...guards(200), ...many(200, { flags: GUARD, bandwidth: 9000 })]
    const heavy = Array.from({ length: 20 }, (_, seed) => {
      const client = guardClient(`seed ${seed}`)
      client.consensus(drafts)
      return client.ids().filter((id) => at(id) >= 200).length
    })
    expect(heavy.reduce((a, b) => a + b) / 400).toBeCloseTo(0.9, 1)
  })

  it("dates each guard at random within the last tenth of a lifetime", () => {
    const client = started()
    client.select().succeed()
    const dates = [client.sample()[0]!.confirmedAt!, ...client.sample().map(({ addedAt }) => addedAt)]
    expect(new Set(dates).size).toBe(21)
    expect(Math.max(...dates)).toBeLessThan(START)
    expect(Math.min(...dates)).toBeGreaterThanOrEqual(START - 12 * DAY)
    expect(Math.min(...dates)).toBeLessThan(START - 6 * DAY)
  })

  it.each([
    [1000, 60],
    [150, 30],
    [50, 20],
    [7, 7],
  ])("holds, of %i guards that all fail, %i", (count, size) => {
    const client = guardClient()
    client.consensus(guards(count))
    expect(client.connect(() => false)).toBeUndefined()
    expect(client.sample()).toHaveLength(size)
  })

  it("passes over an unlisted guard, returns to it, and drops it after 16 to 20 days away", () => {
    const client = started()
    const first = client.connect(() => true)!
    client.consensus(changed(first, undefined))
    expect(client.select().id).not.toBe(first)
    client.consensus(guards())
    expect(client.select().id).toBe(first)

    for (const [days, kept] of [
      [0, true],
      [15.9, true],
      [4.2, false],
    ] as const) {
      client.now += days * DAY
      client.consensus(changed(first, { flags: "Running Valid" }))
      expect(client.ids().includes(first)).toBe(kept)
    }
  })

  it("drops a guard after 120 days, unless it was confirmed in the last 60", () => {
    const client = started()
    const before = client.sample()
    client.select().succeed()
    client.now += 100 * DAY
    client.consensus(guards())
    expect(client.sample().map(({ addedAt }) => addedAt)).toEqual(before.map(({ addedAt }) => addedAt))
    const late = client.select("data", [before[0]!.id])
    late.succeed()
    const old = () => client.sample().filter(({ addedAt }) => addedAt <= START)
    client.now += 21 * DAY
    client.consensus(guards())
    expect(old().map(({ id }) => id)).toEqual([late.id])
    client.now += 40 * DAY
    client.consensus(guards())
    expect(old()).toEqual([])
  })

  it.each([400 * DAY, -400 * DAY])("is not changed by a clock that is %i ms off", (skew) => {
    const client = started()
    const before = client.stored()
    client.now += skew
    client.consensus(guards(3), {}, START)
    client.connect(() => false, 30)
    expect(client.stored()).toEqual(before)
  })

  it("follows a guard to a new address, and keeps its Ed25519 identity while its descriptor is missing", () => {
    const client = started({ "guard-n-primary-dir-guards-to-use": 1 })
    const { id, target } = client.select()
    client.consensus(changed(id, { flags: GUARD, address: "99.0.0.1", described: false }), {
      "guard-n-primary-dir-guards-to-use": 1,
    })
    expect(client.sample()[0]!.endpoints).toEqual([{ address: "99.0.0.1", port: 9001 }])
    expect(client.select("directory").target.ed25519Identity).toEqual(target.ed25519Identity)
  })
})

describe("selection (guard-spec §4.6)", () => {
  const chosen = (client: ReturnType<typeof started>, ...request: Parameters<typeof client.select>) => {
    const ids = Array.from({ length: 60 }, () => {
      const attempt = client.select(...request)
      attempt.abandon()
      return client.ids().indexOf(attempt.id)
    })
    return [...new Set(ids)].sort()
  }

  it("uses as many primary guards as the consensus says, for data and for the directory", () => {
    expect(chosen(started(), "data")).toEqual([0])
    expect(chosen(started(), "directory")).toEqual([0, 1, 2])
    const two = started({ "guard-n-primary-guards-to-use": 2, "guard-n-primary-dir-guards-to-use": 2 })
    expect([chosen(two, "data"), chosen(two, "directory")]).toEqual([
      [0, 1],
      [0, 1],
    ])
  })

  it("brings a further guard into use for an exit's sake only if it must", () => {
    const client = started({ "guard-n-primary-guards-to-use": 2, "guard-n-primary-dir-guards-to-use": 2 })
    expect(chosen(client, "data", client.ids().slice(0, 1))).toEqual([1])
    expect(chosen(client, "data", client.ids().slice(0, 2))).toEqual([2])
    expect(chosen(client, "directory", client.ids().slice(0, 1))).toEqual([1, 2])
    expect(client.select("data", client.ids().slice(0, 3)).succeed()).toBe("Use")
    expect(client.select("data", client.ids()).id).toBe("excluded")
  })

  it("keeps the order of its primary guards, whichever is confirmed first", () => {
    const client = started()
    const before = client.primary()
    client.select("directory", before.slice(0, 2)).succeed()
    expect(client.primary()).toEqual(before)
  })

  it("waits for a primary guard's descriptor, and does not move on (§4.12)", () => {
    const client = started()
    const first = client.primary()[0]!
    client.consensus(changed(first, { flags: GUARD, described: false }))
    expect(client.select().id).toBe("descriptor")
    expect(chosen(client, "directory")).toContain(0)
  })

  it("makes one attempt at a time on each further guard, until one is known to answer", () => {
    const client = withPrimariesDown()
    const attempts = [client.select(), client.select()]
    expect(attempts.map(({ id }) => id)).toEqual(client.ids().slice(3, 5))
    attempts[0]!.succeed()
    expect([client.select().id, client.select().id]).toEqual([attempts[0]!.id, attempts[0]!.id])
  })

  it("prefers a confirmed guard to an earlier one that is not", () => {
    const client = withPrimariesDown()
    const fifth = client.ids()[4]
    expect(client.connect((id) => id === fifth)).toBe(fifth)
    client.wait(HOUR)
    expect(client.connect((id) => !client.primary().includes(id))).toBe(fifth)
  })

  it("starts again from the first guard when all have failed", () => {
    const client = guardClient()
    client.consensus(guards(5))
    const order = Array.from({ length: 6 }, () => {
      const attempt = client.select()
      attempt.fail()
      return attempt.id
    })
    expect(order).toEqual([...client.ids(), client.ids()[0]])
  })
})

describe("retries (guard-spec §4.5)", () => {
  it.each([
    [0, 10 * MINUTE, HOUR],
    [7 * HOUR, 90 * MINUTE, 4 * HOUR],
    [5 * DAY, 4 * HOUR, 18 * HOUR],
    [8 * DAY, 9 * HOUR, 36 * HOUR],
  ])("after failing for %i ms, a primary guard waits %i and another %i", (failingFor, primary, other) => {
    for (const [index, wait] of [
      [0, primary],
      [3, other],
    ] as const) {
      const client = started()
      const next = () => client.select("data", client.ids().slice(0, index))
      const id = client.ids()[index]
      next().fail()
      client.wait(failingFor)
      client.send({ _tag: "RetryAll" })
      next().fail()
      client.wait(wait - 1)
      expect(next().id).not.toBe(id)
      client.wait(1)
      expect(next().id).toBe(id)
    }
  })

  it("does not wait out a clock that was set back", () => {
    const client = withPrimariesDown()
    client.wait(-HOUR)
    expect(client.select().id).toBe(client.ids()[0])
  })

  it("holds no failure against a guard that is reported after a long sleep", () => {
    const client = started()
    const attempt = client.select()
    client.wait(HOUR)
    attempt.fail()
    expect(client.select().id).toBe(attempt.id)
  })
})

describe("waiting circuits (guard-spec §4.8, §4.9)", () => {
  it("uses a worse guard once the better one fails", () => {
    const client = withPrimariesDown()
    const [better, worse] = [client.select(), client.select()]
    expect(worse.succeed()).toBe("waiting")
    better.fail()
    expect(worse.verdict()).toBe("Use")
  })

  it("uses it once the better one has been silent for 15 s", () => {
    const client = withPrimariesDown()
    const [, worse] = [client.select(), client.select()]
    worse.succeed()
    client.wait(15 * SECOND - 1)
    expect(worse.verdict()).toBe("waiting")
    client.wait(1)
    expect(worse.verdict()).toBe("Use")
  })

  it("discards it, unconfirmed, if the better one answers", () => {
    const client = withPrimariesDown()
    const [better, worse] = [client.select(), client.select()]
    worse.succeed()
    expect([better.succeed(), worse.verdict()]).toEqual(["Use", "Discard"])
    expect(client.sample()[4]!.confirmedAt).toBeUndefined()
  })

  it("waits for a primary guard beyond 15 s, but no longer than the idle timeout", () => {
    const client = withPrimariesDown()
    client.consensus(guards(), { "guard-nonprimary-guard-idle-timeout": 120 })
    const worse = client.select()
    client.send({ _tag: "RetryAll" })
    for (let i = 0; i < 3; i++) client.select("data", client.primary().slice(0, i))
    worse.succeed()
    client.wait(119 * SECOND)
    expect(worse.verdict()).toBe("waiting")
    client.wait(SECOND)
    expect(worse.verdict()).toBe("Discard")
  })

  it("goes back to the primary guards if it was the network that was down", () => {
    const client = started()
    const before = client.primary()
    for (let i = 0; i < 10; i++) client.select().fail()
    expect(client.select().succeed()).toBe("Discard")
    expect(client.connect(() => true)).toBe(before[0])
    expect(client.primary()).toEqual(before)
  })

  it("uses a later primary guard that is the first to answer then, until the better ones are due", () => {
    const client = started()
    const [first, , third] = client.primary()
    client.select().succeed()
    client.wait(HOUR)
    expect(client.connect((id) => id === third)).toBe(third)
    client.wait(10 * MINUTE - 1)
    expect(client.connect(() => true)).toBe(third)
    client.wait(1)
    expect(client.connect(() => true)).toBe(first)
  })
})

describe("the three samples (guard-spec §2)", () => {
  const only = (count: number, from = 0): Rules.PathRules => ({
    entry: { only: [(relay) => indexOf(relay) >= from && indexOf(relay) < from + count] },
  })

  it("filters the default sample by mild rules, after drawing it without them", () => {
    const client = started({}, only(200))
    expect(client.stored().restricted).toBe(false)
    expect(client.ids().some((id) => at(id) >= 200)).toBe(true)
    expect(client.connect((id) => at(id) >= 200)).toBeUndefined()
  })

  it("leaves the default sample alone under strict rules", () => {
    const { samples } = started().stored()
    const client = guardClient("other", only(30), { version: 1, restricted: false, samples })
    client.consensus(guards())
    expect(client.stored().samples.default).toEqual(samples.default)
    expect(client.stored().samples.restricted.filter(({ id }) => at(id) < 30)).toHaveLength(20)
  })

  it("does not flap at the threshold", () => {
    const client = guardClient("guards", only(80))
    const restricted = [400, 440, 400, 390, 370].map((count) => {
      client.consensus(guards(count))
      return client.stored().restricted
    })
    expect(restricted).toEqual([false, true, true, true, false])
  })

  it("finds a guard when strict rules give way to others, and keeps the earlier ones", () => {
    const first = started({}, only(30))
    const second = guardClient("other", only(30, 100), first.stored())
    second.consensus(guards())
    expect(at(second.select().id)).toBeGreaterThanOrEqual(100)
    expect(second.ids().slice(0, 20)).toEqual(first.ids())
  })

  it("before a consensus, uses only stored guards that the rules are sure to allow", () => {
    const client = started()
    const [first, second, third, fourth] = client.ids()
    const restarted = (rules: Rules.PathRules) => {
      const next = guardClient("other", rules, client.stored())
      return (next.wait(0), next.primary())
    }
    expect(restarted({})).toEqual([first, second, third])
    expect(restarted({ exclude: [first!] })).toEqual([second, third, fourth])
    expect(restarted({ exclude: [() => false] })).toEqual([])
  })

  it("selects only bridges, has room for all of them, and stores no argument of a transport", () => {
    const bridges = Array.from({ length: 70 }, (_, port) => ({
      endpoints: [{ address: "192.0.2.1", port: port + 1 }],
      rsaIdentity: undefined,
      ed25519Identity: undefined,
      transport: { name: "obfs4", arguments: { cert: "secret" } },
    }))
    const client = started()
    const before = client.stored().samples.default
    client.send({ _tag: "Listed", universe: Universe.fromBridges(bridges, Rules.none) })
    const tried = Array.from({ length: 80 }, () => {
      const attempt = client.select()
      attempt.fail()
      return bridges.indexOf(attempt.target)
    })
    expect([...new Set(tried)].sort((a, b) => a - b)).toEqual([...bridges.keys()])
    expect(client.stored().samples.default).toEqual(before)
    expect(JSON.stringify(client.stored())).not.toContain("secret")
  })
})
