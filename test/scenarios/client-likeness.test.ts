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

it("only the exit gets ntor-v3, and EXTEND2 names one address", () => {
  const seen: Array<string> = []
  const trace = ({ cell, direction, message, on }: any) => {
    const isFirstHop = on === "client" && cell?._tag === "Create2"
    if (!isFirstHop && !(message?._tag === "Extend2" && direction === "received")) return
    const { handshakeType, linkSpecifiers = [] } = cell ?? message
    seen.push([handshakeType, ...linkSpecifiers.map(({ _tag }) => _tag)].join(" "))
  }
  return scenario({ trace, relays: Array(6).fill({ ipv6: true }) }, function* (sim) {
    yield* echo(yield* client(sim))
    expect(seen).toEqual([
      "NTOR",
      "NTOR Ipv4 RsaIdentity Ed25519Identity",
      "NTOR_V3 Ipv4 RsaIdentity Ed25519Identity",
    ])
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

it("CREATE_FAST is used only until the directory has come", () => {
  const [seen, trace] = sentBy(({ cell }) => cell?._tag.startsWith("Create") && cell._tag)
  return scenario({ trace }, function* (sim) {
    yield* (yield* client(sim)).ready
    expect(new Set(seen.splice(0))).toEqual(new Set(["CreateFast"]))
    yield* Effect.sleep("3 hours")
    expect(new Set(seen)).toEqual(new Set(["Create2"]))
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
