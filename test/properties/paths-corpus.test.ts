/** Paths from a real consensus, judged by code that shares nothing with the product but the files. */
import { createHash } from "node:crypto"
import { setImmediate } from "node:timers/promises"
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as ConsensusTrust from "../../src/protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../../src/protocol/document/KeyCertificates.ts"
import * as Microdescriptors from "../../src/protocol/document/Microdescriptors.ts"
import * as NetDir from "../../src/protocol/path/NetDir.ts"
import * as Path from "../../src/protocol/path/Path.ts"
import * as Rules from "../../src/protocol/path/Rules.ts"
import * as Selector from "../../src/protocol/path/Selector.ts"
import { publicNetwork } from "../../src/spec/PublicNetwork.ts"
import { corpus, corpusFile } from "../support/corpus.ts"
import { descriptorOf, right } from "../support/relays.ts"
import { rngOf, suite } from "../support/suites.ts"

const PATHS = 100_000
const file = (name: string) => corpusFile(`mainnet-2025-05/cached-${name}`)
const text = (name: string) => Buffer.from(file(name)).toString("latin1")
const line = (block: string, keyword: string) => new RegExp(`^${keyword} (.*)$`, "m").exec(block)?.[1] ?? ""

const productView = () => {
  const unverified = right(ConsensusTrust.parse(file("microdesc-consensus")))
  const now = unverified.claimed.validAfter
  const certificates = KeyCertificates.verifyAll(suite, file("certs"), now).filter(Either.isRight).map(right)
  const verified = right(ConsensusTrust.verify(suite, unverified, { ...publicNetwork(), certificates, now }))
  const descriptors = [...Microdescriptors.readAll(suite, file("microdescs"))].map(right)
  const byDigest = new Map(descriptors.map(({ digest, value }) => [digest, value]))
  return NetDir.make(verified, right(ConsensusTrust.entries(verified)), byDigest, { testing: false })
}

const ownView = () => {
  const consensus = text("microdesc-consensus")
  const weights = new URLSearchParams(line(consensus, "bandwidth-weights").replaceAll(" ", "&"))
  const digest = (block: string) =>
    createHash("sha256").update(block, "latin1").digest("base64").replace("=", "")
  const blocks = text("microdescs")
    .replace(/^@.*\n/gm, "")
    .split(/^(?=onion-key\n)/m)
  const descriptors = new Map(blocks.map((block) => [digest(block), block]))
  const relays = consensus
    .split(/^(?=r )/m)
    .slice(1)
    .map((entry) => {
      const [, identity, , , address] = line(entry, "r").split(" ")
      const flags = new Set(line(entry, "s").split(" "))
      const isExit = flags.has("Exit") && !flags.has("BadExit")
      const kind = flags.has("Guard") ? (isExit ? "d" : "g") : isExit ? "e" : "m"
      const descriptor = descriptors.get(line(entry, "m"))
      const [first, second] = line(entry, "a").slice(1).split(":")
      const bandwidth = Number(/Bandwidth=(\d+)/.exec(entry)![1])
      return {
        id: Buffer.from(identity!, "base64").toString("hex").toUpperCase(),
        has: (...wanted: Array<string>) => wanted.every((flag) => flags.has(flag)),
        kind,
        subnets: [address!.split(".", 2).join("."), ...(first ? [`${first}:${second || 0}`] : [])],
        described: descriptor !== undefined,
        family: new Set(
          line(descriptor ?? "", "family")
            .toUpperCase()
            .match(/[0-9A-F]{40}/g),
        ),
        policies: { ipv4: line(descriptor ?? "", "p"), ipv6: line(descriptor ?? "", "p6") },
        weight: (position: string) => bandwidth * Number(weights.get(`W${position}${kind}`) ?? 0),
      }
    })
  return new Map(relays.map((relay) => [relay.id, relay]))
}

type Known = NonNullable<ReturnType<ReturnType<typeof ownView>["get"]>>

const allows = (policy: string, port: number) => {
  const [action, list = ""] = policy.split(" ")
  const ranges = list.split(",").map((range) => range.split("-").map(Number))
  const listed = ranges.some(([low, high = low]) => low! <= port && port <= high!)
  return action === "accept" ? listed : action === "reject" && !listed
}

const oneFamily = (a: Known, b: Known) => a.family.has(b.id) && b.family.has(a.id)
const oneSubnet = (a: Known, b: Known) => a.subnets.some((subnet) => b.subnets.includes(subnet))
const isHop = (relay: Known) => relay.has("Running", "Valid", "Fast") && !relay.has("NoEdConsensus")
const isGuard = (relay: Known) => isHop(relay) && relay.has("Guard", "Stable", "V2Dir")
const isExit = (relay: Known) => isHop(relay) && !relay.has("BadExit") && !relay.has("MiddleOnly")
const pairs = ([guard, middle, exit]: ReadonlyArray<Known>) =>
  [
    [guard, middle],
    [guard, exit],
    [middle, exit],
  ] as Array<[Known, Known]>

/** Gives way now and then, or on a busy machine the runner takes the test for hung. */
const repeat = async (each: (index: number) => void) => {
  for (let index = 0; index < PATHS; index++) {
    if (index % 2000 === 0) await setImmediate()
    each(index)
  }
}

describe.skipIf(!corpus)("100,000 paths from the consensus of May 2025", () => {
  it("break no rule, with the real microdescriptors", async () => {
    const [selector, known, rng] = [Selector.make(productView(), Rules.none), ownView(), rngOf("rules")]
    const demands = [443, 80, 22, 6667, 8333].map(
      (port, i) => ({ port, family: i === 1 ? "ipv6" : "ipv4" }) as const,
    )
    const broken: Array<string> = []
    let kinIfUnchecked = 0
    let previous: Array<Known> | undefined
    await repeat((i) => {
      const { port, family } = demands[i % demands.length]!
      const path = right(Path.sample(selector, rng, { port, family })).map((hop) =>
        known.get(hop.fingerprint)!,
      )
      const rules = {
        length: path.length === 3,
        flags: isGuard(path[0]!) && isHop(path[1]!) && isExit(path[2]!),
        described: path.every(({ described }) => described),
        stable: ![22, 6667].includes(port) || path.every((hop) => hop.has("Stable")),
        policy: allows(path[2]!.policies[family], port),
        subnets: !pairs(path).some(([a, b]) => oneSubnet(a, b)),
        families: !pairs(path).some(([a, b]) => oneFamily(a, b)),
      }
      for (const [name, holds] of Object.entries(rules))
        if (!holds) broken.push(`${name}: ${path.map(({ id }) => id)}`)
      if (previous && oneFamily(previous[0]!, path[1]!) && !oneSubnet(previous[0]!, path[1]!))
        kinIfUnchecked++
      previous = path
    })
    expect(broken.slice(0, 5)).toEqual([])
    // Hops of different paths are often kin, so the family rule had work to do.
    expect(kinIfUnchecked).toBeGreaterThan(100)
  })

  it("match the weights, over all relays", async () => {
    const [real, known, rng] = [productView(), ownView(), rngOf("weights")]
    // The corpus lacks most microdescriptors. These have no family, and exits allow everything.
    const descriptors = real.relays.map(
      ({ microdescriptorDigest, flags }, i) =>
        [
          microdescriptorDigest,
          descriptorOf(flags.includes("Exit") ? { policy: "accept 1-65535" } : {}, i),
        ] as const,
    )
    const bare = { ...real, relays: real.relays.map((relay) => ({ ...relay, ntorKey: undefined })) }
    const selector = Selector.make(NetDir.withDescriptors(bare, new Map(descriptors)), Rules.none)
    const paths: Array<Array<Known>> = []
    await repeat(() =>
      paths.push(right(Path.sample(selector, rng, { port: 443 })).map((hop) => known.get(hop.fingerprint)!)),
    )
    expect(paths.filter((path) => pairs(path).some(([a, b]) => oneSubnet(a, b)))).toEqual([])

    const positions = [
      { letter: "g", fits: isGuard, earlier: [2] },
      { letter: "m", fits: isHop, earlier: [0, 2] },
      { letter: "e", fits: (relay: Known) => isExit(relay) && relay.has("Exit"), earlier: [] },
    ]
    for (const [hop, { letter, fits, earlier }] of positions.entries()) {
      const relays = [...known.values()].filter((relay) => fits(relay) && relay.weight(letter) > 0)
      const tallies = new Map(
        relays.map((relay) => [relay, { weight: relay.weight(letter), seen: 0, forgone: 0, barredIn: -1 }]),
      )
      const bySubnet = new Map<string, Array<Known>>()
      for (const relay of relays) {
        for (const net of relay.subnets) bySubnet.set(net, [...(bySubnet.get(net) ?? []), relay])
      }
      const neighbours = new Map(
        [...bySubnet].map(([net, all]) => [net, all.map((relay) => tallies.get(relay)!)]),
      )
      const total = relays.reduce((sum, relay) => sum + relay.weight(letter), 0)
      expect(paths.filter((path) => !tallies.has(path[hop]!))).toEqual([])

      // In each path a relay's chance is its weight over that of all whom the earlier hops leave.
      let chances = 0
      await repeat((index) => {
        const barred = []
        let left = total
        for (const net of earlier.flatMap((at) => paths[index]![at]!.subnets)) {
          for (const tally of neighbours.get(net) ?? []) {
            if (tally.barredIn === index) continue
            tally.barredIn = index
            left -= tally.weight
            barred.push(tally)
          }
        }
        for (const tally of barred) tally.forgone += 1 / left
        chances += 1 / left
        tallies.get(paths[index]![hop]!)!.seen++
      })

      // Pearson's test, with the rarest relays pooled.
      const cells = [{ expected: 0, observed: 0 }]
      for (const { weight, seen, forgone } of tallies.values()) {
        if (cells.at(-1)!.expected >= 20) cells.push({ expected: 0, observed: 0 })
        cells.at(-1)!.expected += weight * (chances - forgone)
        cells.at(-1)!.observed += seen
      }
      const chiSquared = cells.reduce(
        (sum, cell) => sum + (cell.observed - cell.expected) ** 2 / cell.expected,
        0,
      )
      expect(cells.length).toBeGreaterThan(1000)
      expect(
        Math.abs(chiSquared - cells.length) / Math.sqrt(2 * cells.length),
        `position ${letter}`,
      ).toBeLessThan(4)
    }
  })
})
