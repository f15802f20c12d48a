/** What relays see of a client is what they would see of C tor's. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { expect, it } from "vitest"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { echo, echoOn, scenario } from "../support/scenario.ts"

/** Keeps what the machine named "client" sends, as `pick` sees it. */
const sentBy = (pick: (entry: any) => unknown) => {
  const seen: Array<any> = []
  const trace = (entry) => {
    const picked = entry.on === "client" && entry.direction === "sent" && pick(entry)
    if (picked) seen.push(picked)
  }
  return [seen, trace] as const
}
const client = (sim, options = {}) =>
  sim.client({ machine: sim.addMachine("client"), prebuild: false, ...options })

const requestOf = ({ message }) =>
  message?._tag === "Data" && /^GET (\S+)/.exec(Bytes.toLatin1(message.data))?.[1]

it.each([
  [true, ["NTOR_V3", "NTOR_V3", "NTOR_V3"]],
  [false, ["NTOR", "NTOR", "NTOR_V3"]],
])("where relays have Relay=6 (%s) the handshakes are %j, and EXTEND2 names one address", (cgo, expected) => {
  const seen: Array<any> = []
  const trace = ({ cell, message, on }: any) => {
    if (on === "client" ? cell?._tag === "Create2" : message?._tag === "Extend2") seen.push(cell ?? message)
  }
  return scenario({ trace, relays: Array(6).fill({ ipv6: true, cgo }) }, function* (sim) {
    const path = sim.relays.slice(0, 3).map(({ fingerprint }) => fingerprint)
    yield* (yield* client(sim)).circuit({ path })
    expect(seen.map(({ handshakeType }) => handshakeType)).toEqual(expected)
    for (const { linkSpecifiers } of seen.slice(1))
      expect(linkSpecifiers.map(({ _tag }) => _tag)).toEqual(["Ipv4", "RsaIdentity", "Ed25519Identity"])
  })
})

it("a circuit has seven or eight RELAY_EARLY cells", () => {
  const [seen, trace] = sentBy(({ cell }) => cell?._tag === "RelayEarly" && cell.circuitId)
  return scenario({ trace }, function* (sim) {
    const tor: any = yield* client(sim)
    const counts = new Set<number>()
    for (let i = 0; i < 24; i++) {
      const circuit = yield* tor.circuit()
      const stream = yield* circuit.connect("example.org", 7)
      for (let j = 0; j < 8; j++) yield* echoOn(stream)
      counts.add(seen.filter((id) => id === circuit.circuitId).length)
    }
    expect(counts).toEqual(new Set([7, 8]))
  })
})

it("BEGIN rules out the family that an address is not of", () => {
  const [seen, trace] = sentBy(
    ({ message }) => message?._tag === "Begin" && [message.target.host, message.flags],
  )
  const hosts = {
    "both.example": { addresses: ["93.0.0.6", "2600::6"], ports: { 80: { http: () => new Response("") } } },
  }
  return scenario({ trace, hosts, relays: Array(6).fill({ ipv6: true }) }, function* (sim) {
    const path = sim.relays.slice(0, 3).map(({ fingerprint }) => fingerprint)
    const circuit = yield* (yield* client(sim)).circuit({ path })
    for (const host of ["both.example", "93.0.0.6", "2600::6"]) yield* circuit.connect(host, 80)
    expect(seen).toEqual([
      ["both.example", 1],
      ["93.0.0.6", undefined],
      ["2600::6", 3],
    ])
  })
})

it.each([
  [false, "MISC"],
  [true, "DONE"],
])("with conflux %s, END says %s however the stream ends", (conflux, reason) => {
  const [seen, trace] = sentBy(({ message }) => message?._tag === "End" && message.reason)
  return scenario({ trace }, function* (sim) {
    const tor: any = yield* client(sim, { conflux, prebuild: true })
    yield* Effect.sleep("10 seconds")
    for (const way of ["end", "abort"]) yield* (yield* tor.connect("example.org", 7))[way]
    expect(seen).toEqual([reason, reason])
  })
})

it("a request for the consensus has C tor's headers, in its order", () => {
  const [seen, trace] = sentBy(({ message }) => message?._tag === "Data" && Bytes.toLatin1(message.data))
  return scenario({ trace }, function* (sim) {
    yield* (yield* client(sim)).ready
    yield* Effect.sleep("3 hours")
    expect(seen.filter((text) => text.includes("consensus"))[1].split("\r\n")).toEqual([
      expect.stringMatching(/^GET \S+ HTTP\/1\.0$/),
      expect.stringMatching(/^Host: [\d.]+:9001$/),
      expect.stringMatching(/^If-Modified-Since: .*:03:00 GMT$/),
      "Accept-Encoding: x-tor-lzma, x-zstd, deflate, gzip, identity",
      expect.stringMatching(/^X-Or-Diff-From-Consensus: [\dA-F]{64}$/),
      "",
      "",
    ])
  })
})

it("a first start asks for certificates by identity, and for microdescriptors by their digests' bytes", () => {
  const [seen, trace] = sentBy(requestOf)
  return scenario({ trace, relays: 6 }, function* (sim) {
    yield* (yield* client(sim)).ready
    const [, certificates, microdescriptors] = seen
    expect(certificates).toMatch(/^\/tor\/keys\/fp\/[\dA-F]{40}(\+[\dA-F]{40}){2}$/)
    const digests = /^\/tor\/micro\/d\/(.*)\.z$/
      .exec(microdescriptors)![1]!
      .split("-")
      .map((digest) => Buffer.from(digest, "base64").toString("hex"))
    expect(digests).toHaveLength(9)
    expect(digests).toEqual(digests.toSorted())
  })
})

it("a directory circuit stays open for ten minutes", () => {
  const [seen, trace] = sentBy(({ cell, time }) => cell?._tag === "Destroy" && Math.round(time / 60_000))
  return scenario({ trace }, function* (sim) {
    yield* (yield* client(sim)).ready
    yield* Effect.sleep("15 minutes")
    expect(new Set(seen)).toEqual(new Set([10]))
    expect(sim.machine("client").openConnections()).toBe(0)
  })
})

it("a client that wants less padding says so first on each link", () => {
  const [seen, trace] = sentBy(({ cell, peer }) => cell && [peer, cell._tag])
  return scenario({ trace }, function* (sim) {
    yield* echo(yield* client(sim, { padding: "reduced" }))
    expect(new Set(new Map(seen.toReversed()).values())).toEqual(new Set(["PaddingNegotiate"]))
  })
})

it("CREATE_FAST is used only until the directory has come", () => {
  const [seen, trace] = sentBy(({ cell }) => cell?._tag.startsWith("Create") && cell._tag)
  return scenario({ trace }, function* (sim) {
    yield* (yield* client(sim)).ready
    expect(new Set(seen.splice(0))).toEqual(new Set(["CreateFast"]))
    yield* Effect.sleep("3 hours")
    expect(new Set(seen)).toEqual(new Set(["Create2"]))
  })
})

it("a bridge is asked for its descriptor first, and once", () => {
  const [seen, trace] = sentBy(requestOf)
  return scenario({ trace, bridges: 1 }, function* (sim) {
    yield* echo(yield* client(sim, { bridges: [Either.getOrThrow(Bridge.parse(sim.bridges[0].line))] }))
    expect(seen.lastIndexOf("/tor/server/authority.z")).toBe(0)
  })
})

it("a bridge gets CREATE_FAST only until its descriptor has come, or if it has lost that key", () => {
  const [seen, trace] = sentBy(({ cell }) => cell?._tag.startsWith("Create") && cell._tag)
  return scenario({ trace, bridges: 1 }, function* (sim) {
    const [bridge] = sim.bridges
    const tor = yield* client(sim, { bridges: [Either.getOrThrow(Bridge.parse(bridge.line))] })
    yield* echo(tor)
    expect(new Set(seen.splice(0).slice(0, -1))).toEqual(new Set(["CreateFast"]))
    // On a new link the directory is renewed, and the descriptor is fetched again.
    bridge.cut()
    yield* Effect.sleep("3 hours")
    yield* echo(tor)
    expect(new Set(seen.splice(0))).toEqual(new Set(["Create2"]))

    // So C tor answers for a key that it does not have.
    const garble = (cell) => ({ ...cell, handshake: new Uint8Array(64).fill(9) })
    bridge.set({ cells: (cell) => [cell._tag === "Created2" && seen.length === 1 ? garble(cell) : cell] })
    bridge.cut()
    yield* Effect.sleep("1 second")
    expect(yield* echo(tor)).toBe("ping")
    expect(seen.slice(0, 3)).toEqual(["Create2", "CreateFast", "Create2"])
  })
})

it("a client that closes ends its links, and sends no DESTROY", () => {
  const [seen, trace] = sentBy(({ cell }) => cell?._tag === "Destroy")
  return scenario({ trace }, function* (sim) {
    yield* Effect.scoped(Effect.flatMap(client(sim), (tor) => echo(tor)))
    yield* Effect.sleep("1 second")
    expect([seen, sim.machine("client").openConnections()]).toEqual([[], 0])
  })
})
