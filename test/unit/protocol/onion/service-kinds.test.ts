/** The decisions of single onion services and Onionbalance instances. */
import { describe, expect, it } from "vitest"
import * as Onionbalance from "../../../../src/protocol/onion/Onionbalance.ts"
import * as SingleOnion from "../../../../src/protocol/onion/SingleOnion.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { blindedOf, signingKey } from "../../../support/onion.ts"
import { addressOf } from "../../../support/onion-descriptors.ts"
import { fingerprint, netDirOf, problem, right, rulesOf } from "../../../support/relays.ts"
import { suite } from "../../../support/suites.ts"

describe("a single onion service", () => {
  const idle: SingleOnion.Load = {
    links: 0,
    building: 0,
    isLinked: () => false,
    sinceFailure: () => Infinity,
  }
  const dials = (draft = {}, { load = {}, rules = {}, testing = false } = {}) =>
    SingleOnion.toDial(
      netDirOf([draft], { testing }),
      rulesOf(rules),
      { rsaIdentity: Bytes.fromHex(fingerprint(0)) },
      { ...idle, ...load },
    ) !== undefined

  it("dials only a relay that is listed and described", () => {
    expect([dials(), dials(null as any), dials({ described: false })]).toEqual([true, false, false])
  })

  it.each([{ address: "127.0.0.1" }, { address: "10.0.0.1" }, { address: "169.254.0.1" }, { ipv6: "::1" }])(
    "dials %o only on a testing network",
    (draft) => expect([dials(draft), dials(draft, { testing: true })]).toEqual([false, true]),
  )

  it("keeps to the rules for first hops", () => {
    const exclude = [fingerprint(0)]
    const all = [
      { exclude },
      { entry: { exclude } },
      { entry: { only: ["30.0.0.0/8"] } },
      { middle: { exclude } },
    ]
    expect(all.map((rules) => dials({}, { rules }))).toEqual([false, false, false, true])
  })

  it.each([
    [{ links: 255 }, true],
    [{ links: 256 }, false],
    [{ links: 250, building: 6 }, false],
    [{ links: 256, isLinked: () => true }, true],
    [{ building: 63 }, true],
    [{ building: 64, isLinked: () => true }, false],
    [{ sinceFailure: () => 299_999 }, false],
    [{ sinceFailure: () => 300_000 }, true],
  ])("with %o dials: %s", (load, expected) => expect(dials({}, { load })).toBe(expected))
})

describe("an Onionbalance instance", () => {
  const [a, b] = [addressOf(signingKey("a")), addressOf(signingKey("b"))]

  it("takes each frontend's subcredentials of three periods", () => {
    const frontends = ["a", "b"].map((name) => signingKey(name).publicKey)
    expect(Onionbalance.subcredentials(suite, frontends, { number: 7, minutes: 1440 })).toEqual(
      ["a", "b"].flatMap((name) => [6, 7, 8].map((number) => blindedOf(name, number).subcredential)),
    )
  })

  it("reads ob_config", () => {
    const text = `# Two.\r\nMasterOnionAddress ${a}\r\n\n\tmasteronionaddress  "${b.toUpperCase()}" # the new one`
    expect(right(Onionbalance.parseConfig(text))).toEqual([a, b])
  })

  it.each([
    ["# nothing\n", "no MasterOnionAddress line"],
    [`MasterOnionAddress ${a}\nMasterOnionAdress ${b}`, "line 2 is not"],
    [`MasterOnionAddress ${a} ${b}`, "line 1 is not"],
    [`MasterOnionAddress ${a.slice(1)}`, "line 1 has no valid"],
  ])("refuses the ob_config %j", (text, why) =>
    expect(problem(Onionbalance.parseConfig(text))).toContain(why),
  )
})
