import { describe, expect, it } from "vitest"
import * as Family from "../../../../src/protocol/path/Family.ts"
import * as NetDir from "../../../../src/protocol/path/NetDir.ts"
import * as Path from "../../../../src/protocol/path/Path.ts"
import * as Selector from "../../../../src/protocol/path/Selector.ts"
import * as Weighted from "../../../../src/protocol/path/Weighted.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import {
  descriptorOf,
  EXIT,
  fingerprint,
  GUARD,
  indexOf,
  many,
  MIDDLE,
  netDirOf,
} from "../../../support/relays.ts"
import {
  type NetworkDraft,
  problem,
  type RelayDraft,
  right,
  rulesOf,
  seen,
  selectorOf,
} from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

const rng = rngOf("paths")
const exit = { flags: EXIT, policy: "accept 1-65535" }
const guard = { flags: GUARD }
const without = (flag: string) => ({ ...exit, flags: EXIT.replace(flag, "Other") })
const exits = (selector: Selector.Selector, demand: Path.Demand) =>
  seen(() => indexOf(right(Path.exit(selector, rng, demand))))
const weightsOf = (line: string) =>
  Object.fromEntries(line.split(" ").map((pair) => [pair.slice(0, 3), Number(pair.slice(4))]))

describe("the directory", () => {
  const netDir = netDirOf([
    {},
    { described: false, ipv6: "2a01::1" },
    undefined,
    { flags: "Valid", described: false },
  ])

  it("finds relays by either identity", () => {
    for (const relay of netDir.relays) expect(NetDir.byRsaIdentity(netDir, relay.rsaIdentity)).toBe(relay)
    for (const index of [2, 4]) expect(NetDir.byFingerprint(netDir, fingerprint(index))).toBeUndefined()
    expect(NetDir.byEd25519Identity(netDir, descriptorOf({}, 0).ed25519Identity)?.nickname).toBe("relay0")
    expect(NetDir.byEd25519Identity(netDir, descriptorOf({}, 1).ed25519Identity)).toBeUndefined()
    expect(netDir.relays[1]!.endpoints.map(({ address }) => address)).toEqual(["20.1.0.1", "2a01::1"])
    expect([4, 5].map((version) => netDir.relays[0]!.supports("Relay", version))).toEqual([true, false])
  })

  it("takes a microdescriptor only by a digest that the consensus lists", () => {
    const given = (digest: string) => NetDir.withDescriptors(netDir, new Map([[digest, descriptorOf({}, 1)]]))
    expect(NetDir.missing(given("unasked"))).toEqual(["digest1"])
    expect(NetDir.missing(given("digest1"))).toEqual([])
    expect(NetDir.missing(netDir)).toEqual(["digest1"])
  })

  // What tor 0.4.9.11 logged on a private network, with these of its eight microdescriptors in the cache.
  it.each([
    ["01110101", 18],
    ["11111010", 29],
  ])("can build, with the descriptors %s, the %i percent of paths that C tor can", (present, percent) => {
    const weights = weightsOf(
      "Wdb=10000 Web=10000 Wed=4725 Wee=10000 Weg=4725 Wem=10000 Wgb=10000 Wgd=550 Wgg=10000 Wgm=10000 Wmb=10000 Wmd=4725 Wme=0 Wmg=0 Wmm=10000",
    )
    const drafts = [81, 161, 28, 44, 107, 114, 121, 134].map((bandwidth, index) => ({
      ...(index >= 1 && index <= 3 ? guard : { ...exit, flags: `Exit ${GUARD}` }),
      bandwidth,
      described: present[index] === "1",
    }))
    expect(Math.floor(100 * NetDir.pathFraction(netDirOf(drafts, { weights })))).toBe(percent)
  })

  it("has enough paths by the consensus's threshold, and by the relays that the user chose", () => {
    const drafts = [guard, ...many(7, exit), ...many(2, { ...exit, described: false })]
    expect(NetDir.pathFraction(netDirOf(drafts))).toBeCloseTo(0.8 * (7 / 9))
    expect(NetDir.hasEnoughPaths(netDirOf(drafts))).toBe(true)
    expect(NetDir.hasEnoughPaths(netDirOf(drafts, { params: { min_paths_for_circs_pct: 63 } }))).toBe(false)
    expect(NetDir.hasEnoughPaths(netDirOf(drafts), rulesOf({ exit: { only: [fingerprint(9)] } }))).toBe(false)
  })

  it("does without exits only if the consensus has none", () => {
    expect(NetDir.pathFraction(netDirOf([guard, {}]))).toBe(1)
    expect(NetDir.pathFraction(netDirOf([guard, {}, { ...exit, described: false }]))).toBe(0)
    expect(NetDir.pathFraction(netDirOf([]))).toBe(0)
  })
})

describe("weights", () => {
  const line =
    "Wgg=1 Wgm=2 Wgd=3 Wmg=4 Wmm=5 Wme=6 Wmd=7 Weg=8 Wem=9 Wee=10 Wed=11 Wbg=12 Wbm=13 Wbe=14 Wbd=15"
  const weights = weightsOf(`${line} Wgb=100 Wmb=50 Web=100 Wdb=100`)
  const kinds = ["Guard", "Valid", "Exit", "Guard Exit", "Guard Exit BadExit", "V2Dir"]
  const weighed = (position: Parameters<typeof NetDir.weigher>[1], weights: Record<string, number>) => {
    const drafts = kinds.map((flags) => ({ flags, bandwidth: 200 }))
    const netDir = netDirOf(drafts, { weights, params: { bwweightscale: 100 } })
    return netDir.relays.map(NetDir.weigher(netDir, position)).map(Math.round)
  }

  it.each([
    ["guard", [2, 4, 0, 6, 2, 2]],
    ["middle", [8, 10, 12, 14, 8, 5]],
    ["exit", [16, 18, 20, 22, 16, 9]],
    ["directory", [24, 26, 28, 30, 24, 26]],
  ] as const)("for the %s position follow the flags", (position, expected) => {
    expect(weighed(position, weights)).toEqual(expected)
  })

  it("give way to bare bandwidth if one is missing", () => {
    expect(weighed("exit", weightsOf(line))).toEqual(kinds.map(() => 200))
  })

  it("keep their proportions among the few that are acceptable, and are even if all are zero", () => {
    const table = Weighted.table([1e9, 1, 0, 3, 0], (weight) => weight)
    const draws = Array.from({ length: 1000 }, () => Weighted.drawWhere(rng, table, (weight) => weight < 9))
    expect(draws).not.toContain(0)
    expect(draws.filter((weight) => weight === 3).length / 1000).toBeCloseTo(0.75, 1)
    expect(
      seen(() =>
        Weighted.draw(
          rng,
          Weighted.table([4, 5, 6], () => 0),
        )!,
      ),
    ).toEqual([4, 5, 6])
  })
})

describe("two relays", () => {
  const names = (index: number) => [`$${fingerprint(index).toLowerCase()}=other`]
  const cases: Array<[string, RelayDraft, RelayDraft, NetworkDraft, boolean]> = [
    ["in one /16", { address: "5.6.0.1" }, { address: "5.6.255.1" }, {}, true],
    ["in the next /16", { address: "5.6.255.1" }, { address: "5.7.0.1" }, {}, false],
    ["in one /32", { ipv6: "2a01:4f8::1" }, { ipv6: "2a01:4f8:ffff::1" }, {}, true],
    ["in the next /32", { ipv6: "2a01:4f8::1" }, { ipv6: "2a01:4f9::1" }, {}, false],
    [
      "at one address of a testing network",
      { address: "127.0.0.1" },
      { address: "127.0.0.1" },
      { testing: true },
      false,
    ],
    ["that name each other", { family: names(1) }, { family: ["RELAY0"] }, { testing: true }, true],
    ["of which one names the other", { family: names(1) }, { family: names(5) }, {}, false],
    [
      "with family lists off",
      { family: names(1) },
      { family: names(0) },
      { params: { "use-family-lists": 0 } },
      false,
    ],
    ["that share a family id", { familyIds: ["a", "b"] }, { familyIds: ["c", "b"] }, {}, true],
    ["with other family ids", { familyIds: ["a"] }, { familyIds: ["b"] }, {}, false],
    [
      "with family ids off",
      { familyIds: ["a"] },
      { familyIds: ["a"] },
      { params: { "use-family-ids": 0 } },
      false,
    ],
  ]
  it.each(cases)("%s", (_, first, second, network, related) => {
    const netDir = netDirOf([first, second], network)
    const [a, b] = netDir.relays
    const stored = { endpoints: b!.endpoints, rsaIdentity: b!.rsaIdentity, ed25519Identity: undefined }
    expect([Family.related(netDir, a!, b!), Family.related(netDir, stored, a!)]).toEqual([related, related])
  })

  it("may be a relay and a bridge", () => {
    const netDir = netDirOf([{ familyIds: ["a"] }], { testing: true })
    const relay = netDir.relays[0]!
    const bridge = {
      endpoints: [{ address: "9.9.9.9", port: 1 }],
      rsaIdentity: undefined,
      ed25519Identity: undefined,
    }
    const bridges = [
      {},
      { familyIds: ["a"] },
      { endpoints: relay.endpoints },
      { ed25519Identity: relay.ed25519Identity },
    ]
    const related = bridges.map((change) => Family.related(netDir, { ...bridge, ...change }, relay))
    expect(related).toEqual([false, true, true, true])
  })
})

describe("an exit", () => {
  it("has the flags and a descriptor, and is Stable for a long-lived port", () => {
    const flagged = ["BadExit", "MiddleOnly", "NoEdConsensus"].map((flag) => ({
      ...exit,
      flags: `${EXIT} ${flag}`,
    }))
    const unfit = [...["Running", "Valid", "Fast"].map(without), ...flagged, { ...exit, described: false }]
    const selector = selectorOf([exit, without("Exit"), without("Stable"), ...unfit])
    expect(exits(selector, { port: 443 })).toEqual([0, 1, 2])
    expect(exits(selector, { port: 22 })).toEqual([0, 1])
  })

  it("allows the port in the address family", () => {
    const policies = [
      { policy: "accept 80" },
      { policy: "reject 80", policy6: "accept 80" },
      { policy: "reject 1-65535" },
    ]
    const selector = selectorOf([...policies.map((policy) => ({ flags: EXIT, ...policy })), {}])
    expect(exits(selector, { port: 80 })).toEqual([0])
    expect(exits(selector, { port: 80, family: "ipv6" })).toEqual([1])
    expect(exits(selector, { port: 80, family: "either" })).toEqual([0, 1])
    expect(exits(selector, {})).toEqual([0, 1])
    expect(problem(Path.exit(selector, rng, { port: 25, family: "ipv6" }))).toBe(
      "No exit can be chosen: the need for an exit policy that allows port 25 over IPv6 leaves none of the 4 left.",
    )
  })

  it("may lack Fast only on a testing network that has no other", () => {
    expect(problem(Path.exit(selectorOf([without("Fast")]), rng, {}))).toMatch(/the Fast flag/)
    expect(exits(selectorOf([without("Fast")], { testing: true }), {})).toEqual([0])
    expect(exits(selectorOf([without("Fast"), exit], { testing: true }), {})).toEqual([1])
  })

  it("of an open circuit takes a stream by the same rules", () => {
    const selector = selectorOf([{}, without("Stable"), { ...exit, policy: "accept 22,80" }])
    const [stable, unstable, last] = selector.netDir.relays
    const serves = (middle: typeof last) =>
      [22, 80, 443].map((port) => Path.serves(selector, [middle!, last!], { port }))
    expect([serves(stable), serves(unstable)]).toEqual([
      [true, true, false],
      [false, true, false],
    ])
  })

  it("is found for many ports with a bounded cache", () => {
    const selector = selectorOf([exit])
    for (let port = 1; port < 500; port++) right(Path.exit(selector, rng, { port }))
    expect(selector.tables.size).toBe(64)
  })
})

describe("a path", () => {
  it.each([1, 2, 3, 6])("of %i hops has no two in one family or subnet", (hops) => {
    const drafts = Array.from({ length: 90 }, (_, i) => ({
      ...[guard, {}, exit][i % 3],
      address: `30.${i % 10}.0.${i}`,
      familyIds: [`family${i % 7}`],
    }))
    const selector = selectorOf(drafts)
    for (let i = 0; i < 100; i++) {
      const path = right(Path.sample(selector, rng, { hops, port: 80 })).map(indexOf)
      expect([
        path.length,
        new Set(path.map((i) => i % 10)).size,
        new Set(path.map((i) => i % 7)).size,
      ]).toEqual([hops, hops, hops])
      expect([path[0]! % 3, path.at(-1)! % 3]).toEqual([hops === 1 ? 2 : 0, 2])
    }
  })

  it("has Stable middles for a long-lived port, which may be MiddleOnly", () => {
    const selector = selectorOf([
      guard,
      exit,
      { flags: `${MIDDLE} MiddleOnly` },
      { flags: "Fast Running Valid" },
    ])
    const middles = (port: number) => seen(() => indexOf(right(Path.sample(selector, rng, { port }))[1]!))
    expect([middles(80), middles(22)]).toEqual([[2, 3], [2]])
  })

  it("is refused, not shortened, when relays run out", () => {
    expect(problem(Path.sample(selectorOf([guard, exit, {}]), rng, { hops: 4 }))).toMatch(
      /middle relay.*family or subnet/,
    )
  })

  it("does not spend on another hop the one relay that the user chose for a position", () => {
    const rules = { entry: { only: [0, 1].map(fingerprint) }, middle: { only: [fingerprint(1)] } }
    const selector = selectorOf(many(3, { ...exit, flags: `Exit ${GUARD}` }), {
      rules: { ...rules, entry: { only: [fingerprint(0)] } },
    })
    for (let i = 0; i < 50; i++) expect(right(Path.sample(selector, rng)).map(indexOf)).toEqual([0, 1, 2])
    const wider = selectorOf([guard, guard, exit], { rules })
    for (let i = 0; i < 50; i++) expect(right(Path.sample(wider, rng)).map(indexOf)).toEqual([0, 1, 2])
  })

  it("to a directory cache needs no descriptor", () => {
    const selector = selectorOf([{ described: false }, without("V2Dir"), {}])
    const otherThan = selector.netDir.relays.slice(2)
    expect(seen(() => indexOf(right(Selector.directoryCache(selector, rng, otherThan))))).toEqual([0])
  })
})

describe("a pinned path", () => {
  const drafts = [
    {},
    { flags: "Running Valid" },
    { address: "20.0.9.9" },
    { described: false },
    { flags: "Valid" },
    {},
  ]
  const selector = selectorOf(drafts, { rules: { exclude: [fingerprint(5)] } })

  it("needs no flags of position", () => {
    const path = right(Path.pinned(selector, [`$${fingerprint(1).toLowerCase()}`, fingerprint(0)]))
    expect(path.map(({ rsaIdentity }) => Bytes.toHex(rsaIdentity))).toEqual([1, 0].map(fingerprint))
  })

  it.each([
    [fingerprint(0), /is hop 1 already/],
    [fingerprint(2), /family or subnet/],
    [fingerprint(3), /no microdescriptor/],
    [fingerprint(4), /not running/],
    [fingerprint(5), /the rule exclude/],
    [fingerprint(6), /not in the consensus/],
    ["relay1", /"relay1" is not a relay's fingerprint/],
  ])("is refused with %s", (second, message) => {
    expect(problem(Path.pinned(selector, [fingerprint(0), second]))).toMatch(message)
    expect(problem(Path.pinned(selector, [second], selector.netDir.relays.slice(0, 1)))).toMatch(message)
  })
})
