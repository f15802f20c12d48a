import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Path from "../../../../src/protocol/path/Path.ts"
import * as Rules from "../../../../src/protocol/path/Rules.ts"
import * as Selector from "../../../../src/protocol/path/Selector.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as GeoIp from "../../../../src/spec/GeoIp.ts"
import {
  fingerprint,
  GUARD,
  indexOf,
  many,
  netDirOf,
  problem,
  right,
  rulesOf,
  seen,
  selectorOf,
} from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

const rng = rngOf("rules")
const any = { flags: `Exit ${GUARD}`, policy: "reject 25" }
const drafts = [
  { ...any, address: "1.0.0.1", bandwidth: 100 },
  { ...any, address: "2.0.0.1", bandwidth: 200 },
  { ...any, address: "2.1.0.1", bandwidth: 300, ipv6: "2a01::7" },
  { ...any, address: "9.0.0.1", bandwidth: 400 },
]
const geoIp = right(
  GeoIp.parse(Bytes.fromUtf8("16777216,33554431,DE\n33554432,50331647,FR\n2a01::,2a01::ff,GB\n")),
)
const exits = (exit: Rules.ExitRules) => {
  const selector = selectorOf(drafts, { rules: { exit }, geoIp })
  return seen(() => indexOf(right(Path.exit(selector, rng, { port: 80 }))))
}

describe("a user's rules", () => {
  const one = fingerprint(1)
  it.each<[Rules.Matcher, Array<number>]>([
    [one, [1]],
    [`$${one.toLowerCase()}~name`, [1]],
    [one.replace(/.{4}/g, "$& "), [1]],
    ["2.0.0.1", [1]],
    [" 2.0.0.0/15 ", [1, 2]],
    ["[2A01:0::7]", [2]],
    ["::/0", [2]],
    [(relay) => relay.nickname === "relay3", [3]],
  ])("choose and exclude by %s", (matcher, matched) => {
    expect(exits({ only: [matcher] })).toEqual(matched)
    expect(exits({ exclude: [matcher] })).toEqual([0, 1, 2, 3].filter((index) => !matched.includes(index)))
  })

  it("take nicknames for exits alone, and pass over one that no relay has", () => {
    expect(exits({ only: ["RELAY2", "nobody", "1.0.0.1"] })).toEqual([0, 2])
    for (const rules of [
      { entry: { only: ["relay2"] } },
      { exit: { exclude: ["relay2"] } },
      { exit: { only: ["de"] } },
    ])
      expect(problem(Rules.compile(rules))).toMatch(/not a fingerprint/)
  })

  it("bind a nickname once a relay has it, and never again", () => {
    const named = (...nicknames: Array<string>) => {
      const netDir = netDirOf(drafts)
      return {
        ...netDir,
        relays: netDir.relays.map((relay, at) => ({ ...relay, nickname: nicknames[at] ?? "x" })),
      }
    }
    const outcomes = (...netDirs: Array<ReturnType<typeof named>>) => {
      let rules = rulesOf({ exit: { only: ["mine"] } })
      return netDirs.map((netDir) => {
        const selector = Selector.make(netDir, rules)
        rules = selector.rules
        return Either.match(Path.exit(selector, rng, {}), {
          onLeft: ({ message }) => message,
          onRight: indexOf,
        })
      })
    }
    const [none, two] = [/has the nickname mine/, /2 relays have/].map((text) => expect.stringMatching(text))
    expect(outcomes(named(), named("x", "mine"), named("mine", "mine"), named("mine"))).toEqual([
      none,
      1,
      1,
      1,
    ])
    expect(outcomes(named("mine", "Mine"), named("mine"))).toEqual([two, two])
  })

  it("must all hold", () => {
    expect(exits({ only: ["2.0.0.0/8", "1.0.0.1"], exclude: ["2.1.0.1"], minBandwidth: 200 })).toEqual([1])
  })

  it("choose a country by the main address, and exclude it by any address or none", () => {
    expect(exits({ countries: ["fr"] })).toEqual([1, 2])
    expect(exits({ countries: ["{de}", "GB"] })).toEqual([0])
    expect(exits({ excludeCountries: ["GB"] })).toEqual([0, 1])
  })

  it("bind their own position, and exclude binds all", () => {
    const from = (...indices: Array<number>) => ({ only: indices.map(fingerprint) })
    const rules = { exclude: [fingerprint(0)], entry: from(0, 1), middle: from(0, 2, 3), exit: from(0, 4) }
    const selector = selectorOf(many(8, any), { rules })
    const at = (hop: number) => seen(() => indexOf(right(Path.sample(selector, rng))[hop]!))
    expect([0, 1, 2].map(at)).toEqual([[1], [2, 3], [4]])
  })

  it.each<[Rules.PathRules, number, RegExp]>([
    [{ exit: { only: ["8.8.8.8"] } }, 80, /^No exit .* the rule exit.only leaves none of the 4/],
    [{ exit: { only: [] } }, 80, /the rule exit.only/],
    [{ exclude: ["0.0.0.0/0"] }, 80, /the rule exclude leaves none/],
    [{ exit: { countries: ["GB"] } }, 80, /the rule exit.countries/],
    [{ exit: { countries: ["FR"] } }, 25, /port 25 leaves none of the 2 left after the rule exit.countries/],
    [{ middle: { minBandwidth: 401 } }, 80, /^No middle relay .* the rule middle.minBandwidth/],
    [{ entry: { exclude: [() => true] } }, 80, /^No guard .* the rule entry.exclude/],
    [
      { entry: { only: [one] }, exit: { only: [one] } },
      80,
      /entry and middle rules .* after the rule exit.only/,
    ],
  ])("that leave nothing are an error: %j", (rules, port, message) => {
    expect(problem(Path.sample(selectorOf(drafts, { rules, geoIp }), rng, { port }))).toMatch(message)
  })

  it("apply by address and identity to a relay that is not in the directory", () => {
    const target = {
      endpoints: [{ address: "7.7.7.7", port: 1 }],
      rsaIdentity: Bytes.fromHex(one),
      ed25519Identity: undefined,
    }
    const broken = (matcher: Rules.Matcher) =>
      Rules.broken(rulesOf({ exclude: [matcher] }).anywhere, target)?.name
    expect([one, "7.0.0.0/8"].map(broken)).toEqual(["the rule exclude", "the rule exclude"])
    expect(broken("8.0.0.0/8")).toBeUndefined()
  })

  it.each<[any, RegExp]>([
    [{ exclude: ["nickname"] }, /exclude has "nickname", which is not a fingerprint/],
    [{ exclude: [one.slice(1)] }, /not a fingerprint/],
    [{ exclude: [null] }, /not a fingerprint/],
    [{ entry: { only: ["1.2.3.4/33"] } }, /entry.only has "1.2.3.4\/33"/],
    [{ entry: { only: ["010.0.0.1"] } }, /entry.only/],
    [{ exclude: one }, /exclude must be a list/],
    [{ exit: { only: "" } }, /exit.only must be a list/],
    [{ exit: [one] }, /exit must be an object/],
    [{ exit: null }, /exit must be an object/],
    [{ exit: { excludeCountries: "" } }, /must be a list/],
    [{ exit: { excludeCountries: ["UK"] } }, /"UK", which is not a country code/],
    [{ exit: { country: ["DE"] } }, /"exit.country" is not one of/],
    [{ entry: { countries: ["DE"] } }, /"entry.countries" is not one of/],
    [{ excludes: [one] }, /"excludes" is not one of/],
    [{ middle: { minBandwidth: NaN } }, /middle.minBandwidth must be a number/],
    [{ longLivedPorts: [0] }, /longLivedPorts/],
  ])("are refused if they are %j", (options, message) => {
    expect(problem(Rules.compile(options, geoIp))).toMatch(message)
  })

  it("about countries need a GeoIP file", () => {
    expect(problem(Rules.compile({ exit: { countries: ["DE"] } }))).toMatch(/needs a GeoIP file/)
  })
})
