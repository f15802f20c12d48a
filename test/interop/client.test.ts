import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import { Http, memoryStorage, Network, Storage, TorClient } from "effect-tor"
import { createHash } from "node:crypto"
import { once } from "node:events"
import { createServer, type Socket } from "node:net"
import { expect } from "vitest"
import * as ConsensusDiffs from "../../src/protocol/document/ConsensusDiffs.ts"
import * as Channel from "../../src/runtime/channel/Channel.ts"
import * as ClientCircuit from "../../src/runtime/circuit/ClientCircuit.ts"
import * as Download from "../../src/runtime/directory/Download.ts"
import * as Sources from "../../src/runtime/directory/Sources.ts"
import { fetchOver } from "../../src/runtime/node/http/NodeHttp.ts"
import { Trace } from "../../src/runtime/services/Trace.ts"
import * as World from "../../src/runtime/services/World.ts"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { defaults } from "../../src/spec/document/Params.ts"
import { loopbackNetwork, loopbackServices } from "../support/loopback.ts"
import { watch } from "../support/scenario.ts"
import { describeWithTor, eventually, pattern, patternSha256 } from "./network/index.ts"

const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest("hex")
const services = Layer.merge(loopbackServices, Layer.succeed(Http, { fetchOver }))
const test = (name: string, body: () => Generator<any, any, any>) =>
  it.scopedLive(name, () => Effect.provide(Effect.gen(body), services) as any)
const bodyOf = (request) =>
  Effect.flatMap(request, (response: any) =>
    Effect.promise(async () => new Uint8Array(await response.arrayBuffer())),
  )
const textOf = (request) => Effect.map(bodyOf(request), (bytes) => Bytes.toUtf8(bytes).trim())

/** A server of the test's own, and its first connection. */
const listener = Effect.gen(function* () {
  const server = createServer()
  const accepted = once(server, "connection").then(([socket]) => (socket as Socket).on("error", () => {}))
  yield* Effect.promise(() => once(server.listen(0, "127.0.0.1"), "listening"))
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => void (server.close(), accepted.then((socket) => socket.destroy()))),
  )
  return { port: (server.address() as any).port as number, accepted: Effect.promise(() => accepted) }
})

describeWithTor("the client, through C tor", (network) => {
  const { origin } = network
  const [first, second, third] = network.exits

  /** `seen` counts what the client sent and received, as in "sent Xoff". */
  const client = (options = {}, { storage = memoryStorage(), network: dialling = loopbackNetwork } = {}) => {
    const seen = new Map<string, number>()
    const negotiated: Array<string> = []
    const count = (event) => {
      const key = `${event.direction} ${(event.cell ?? event.message)?._tag}`
      seen.set(key, (seen.get(key) ?? 0) + 1)
      if (key === "sent PaddingNegotiate") negotiated.push(event.peer)
    }
    return TorClient.make({ network: network.definition, prebuild: false, ...options }).pipe(
      Effect.provideService(Storage, storage),
      Effect.provideService(Trace, count),
      Effect.provideService(Network, dialling),
      Effect.map((tor) => ({ tor, seen, negotiated })),
    )
  }

  const link = (relay, side = {}, address = "127.0.0.1") =>
    Effect.gen(function* () {
      const socket = yield* loopbackNetwork.dialTls(
        { address, port: relay.orPort },
        { serverName: "www.example.com" },
      )
      const expected = { rsaIdentity: Bytes.fromHex(relay.fingerprint), ed25519Identity: undefined }
      return yield* Channel.open(yield* World.current, socket, { role: "initiator", expected, ...side })
    })

  for (const congestionControl of [true, false]) {
    test(`moves 20 MB each way, ${congestionControl ? "under congestion control" : "with fixed windows"}`, function* () {
      const { tor, seen } = yield* client({ congestionControl })
      expect(sha256(yield* bodyOf(tor.fetch(`${origin.http}/bytes/20000000`)))).toBe(
        patternSha256(20_000_000),
      )
      expect(yield* textOf(tor.fetch(origin.http, { method: "POST", body: pattern(20_000_000) }))).toBe(
        patternSha256(20_000_000),
      )
      expect([seen.has("sent StreamSendme"), seen.has("received StreamSendme")]).toEqual([
        !congestionControl,
        !congestionControl,
      ])
      expect(seen.get("received CircuitSendme")).toBeGreaterThan(congestionControl ? 1200 : 390)
    })
  }

  test("carries 100 streams at once on one circuit", function* () {
    const { tor } = yield* client()
    const { circuits } = yield* watch(tor)
    const streams = yield* Effect.replicateEffect(tor.connect("origin.test", origin.httpPort), 100, {
      concurrency: "unbounded",
    })
    const download = (stream, i: number) =>
      Effect.gen(function* () {
        yield* stream.write(Bytes.fromUtf8(`GET /bytes/${50_000 + i} HTTP/1.0\r\n\r\n`))
        const parts: Array<Uint8Array> = []
        for (let part; (part = yield* stream.read);) parts.push(part)
        expect(sha256(Bytes.concat(parts).subarray(-50_000 - i))).toBe(patternSha256(50_000 + i))
      })
    yield* Effect.forEach(streams, download, { concurrency: "unbounded" })
    expect([(yield* circuits).length, new Set(yield* circuits).size]).toEqual([100, 1])
  })

  test("finds the one exit that allows a port, at the first try", function* () {
    const { tor } = yield* client()
    const events = yield* watch(tor)
    expect(yield* textOf(tor.fetch(origin.rare))).toBe("hello from the origin")
    expect((yield* events.lastPath)[2]).toBe(network.rareExit.fingerprint)
    expect(events.those("Stream", "retrying").filter(({ reason }) => reason.includes("EXITPOLICY"))).toEqual(
      [],
    )
  })

  test("resolves both ways, and tells a bad name from a closed port", function* () {
    const { tor } = yield* client()
    expect(yield* tor.resolve("some.test")).toEqual(["127.0.0.1"])
    expect(yield* tor.reverse("192.0.2.1")).toEqual(["origin.test"])
    expect(yield* Effect.flip(tor.connect("nowhere.invalid", 80))).toMatchObject({ reason: "RESOLVEFAILED" })
    // C tor says MISC when the refusal comes before it has looked for one, as it does on loopback.
    expect((yield* Effect.flip(tor.connect("origin.test", 1))).reason).toMatch(/^(CONNECTREFUSED|MISC)$/)
  })

  test("stops C tor with XOFF while its reader rests, and loses nothing", function* () {
    const { tor, seen } = yield* client()
    const stream = yield* tor.connect("origin.test", origin.httpPort)
    yield* stream.write(Bytes.fromUtf8("GET /bytes/30000000 HTTP/1.0\r\n\r\n"))
    yield* eventually(
      "an XOFF",
      Effect.sync(() => seen.has("sent Xoff")),
    )
    // Were the XOFF ignored, the stream's buffer would overflow behind this other download.
    yield* bodyOf(tor.fetch(`${origin.http}/bytes/20000000`))
    const parts: Array<Uint8Array> = []
    for (let part; (part = yield* stream.read);) parts.push(part)
    expect(sha256(Bytes.concat(parts).subarray(-30_000_000))).toBe(patternSha256(30_000_000))
  })

  test("obeys C tor's XOFF and XON", function* () {
    const { tor, seen } = yield* client()
    const { accepted, port } = yield* listener
    const stream = yield* tor.connect("origin.test", port)
    const socket = yield* accepted
    yield* Effect.forkScoped(Effect.zipRight(stream.write(pattern(20_000_000)), stream.end))
    yield* eventually(
      "an XOFF",
      Effect.sync(() => seen.has("received Xoff")),
    )
    expect(seen.get("sent Data")).toBeLessThan(35_000)
    const received = yield* Effect.promise(async () => Buffer.concat(await socket.toArray()))
    expect([sha256(received), seen.has("received Xon")]).toEqual([patternSha256(20_000_000), true])
  })

  test("takes a reset at the destination for a failure, not an end", function* () {
    const { tor } = yield* client()
    const { accepted, port } = yield* listener
    const stream = yield* tor.connect("origin.test", port)
    ;(yield* accepted).resetAndDestroy()
    expect(yield* Effect.flip(stream.read)).toMatchObject({ _tag: "StreamError", reason: "CONNRESET" })
  })

  test("builds pinned circuits and long ones, and extends them", function* () {
    const { tor } = yield* client()
    const circuit = yield* tor.circuit({ path: [first.fingerprint] })
    const directory = yield* circuit.directory
    yield* directory.write(Bytes.fromUtf8("GET /tor/server/authority HTTP/1.0\r\n\r\n"))
    expect(Bytes.toUtf8(yield* directory.read)).toMatch(/^HTTP\/1.0 200/)
    yield* circuit.extend(second.fingerprint)
    yield* circuit.extend(third.fingerprint)
    expect(circuit.path()).toEqual([first, second, third].map(({ fingerprint }) => fingerprint))
    const long = yield* tor.circuit({
      path: [...network.authorities, ...network.exits].map(({ fingerprint }) => fingerprint),
    })
    for (const one of [circuit, long])
      expect(yield* textOf(one.fetch(origin.http))).toBe("hello from the origin")
  })

  for (const version of [3, 4, 5]) {
    test(`speaks link version ${version}, with ntor on every hop`, function* () {
      const { tor } = yield* client()
      const hops = yield* Effect.forEach([first, second, third], ({ fingerprint }) =>
        Effect.map(tor.relays({ only: [fingerprint] }), ([relay]) => ({ ...relay, supports: () => false })),
      )
      const channel = yield* link(first, { versions: [version] })
      const create = ClientCircuit.create(yield* World.current, channel, defaults, hops[0])
      // C tor's sweep of idle circuits can take one that is the first on its link and not yet answered.
      const circuit = yield* Effect.retry(create, {
        times: 1,
        while: ({ message }) => /FINISHED/.test(message),
      })
      for (const hop of hops.slice(1)) yield* circuit.extend(hop)
      expect(yield* circuit.tunnel().resolve("origin.test")).toMatchObject([{ address: "127.0.0.1" }])
      expect([channel.version, circuit.circuitId < 65536]).toEqual([version, version === 3])
    })
  }

  test("refuses a relay that proves another identity", function* () {
    expect(yield* Effect.flip(link({ ...first, fingerprint: second.fingerprint }))).toMatchObject({
      _tag: "LinkError",
      reason: "handshake",
    })
  })

  test("gets padding from its guard, and none once it has asked it to stop", function* () {
    const padded = yield* client()
    const quiet = yield* client({ padding: "reduced" })
    for (const { tor } of [padded, quiet]) yield* tor.connect("origin.test", (yield* listener).port)
    const both = ({ seen }) => (seen.get("received Padding") ?? 0) + (seen.get("sent Padding") ?? 0)
    yield* eventually(
      "padding",
      Effect.sync(
        () => padded.seen.has("received Padding") && padded.seen.has("sent Padding") && both(quiet) > 0,
      ),
      170_000,
    )
    // Once on each link that it is sent on.
    expect(quiet.negotiated).toEqual([...new Set(quiet.negotiated)])
    expect([quiet.negotiated.length > 0, quiet.seen.get("received Padding")]).toEqual([true, undefined])
  })

  test("renews its consensus by a diff", function* () {
    const world = yield* World.current
    const source = yield* Sources.over(world, yield* link(network.authorities[0]), defaults)
    let known = yield* Download.consensus(world, network.definition, source, { certificates: [] })
    let wasDiff = false
    const noting = {
      ...source,
      get: (request) =>
        Effect.tap(source.get(request), (body) => void (wasDiff = ConsensusDiffs.isDiff(body))),
    }
    const renew = Effect.suspend(() => {
      const { certificates, verified } = known
      return Download.consensus(world, network.definition, noting, {
        certificates,
        base: verified.bytes,
        validAfter: verified.header.validAfter,
      })
    })
    // C tor makes its diffs a moment after the consensus, so a first renewal may come whole.
    yield* eventually(
      "a diff",
      Effect.match(renew, { onFailure: () => false, onSuccess: (next) => ((known = next), wasDiff) }),
    )
    expect(known.entries.length).toBeGreaterThanOrEqual(8)
  })

  test("starts from its cache without a directory request, on the same guard", function* () {
    const storage = memoryStorage()
    const paths = {
      exit: { only: [network.rareExit.fingerprint] },
      entry: { exclude: [network.rareExit.fingerprint] },
    }
    const guardsOf = Effect.scoped(
      Effect.gen(function* () {
        const { tor, seen } = yield* client({ paths }, { storage })
        yield* tor.ready
        const requests = seen.get("sent BeginDir") ?? 0
        const guards = new Set<string>()
        for (let i = 0; i < 20; i++) guards.add((yield* Effect.scoped(tor.circuit())).path()[0])
        return { requests, guards }
      }),
    )
    const [cold, warm] = [yield* guardsOf, yield* guardsOf]
    expect([cold.requests > 0, warm.requests]).toEqual([true, 0])
    // The network has guard-n-primary-guards-to-use=2.
    expect(new Set([...cold.guards, ...warm.guards]).size).toBeLessThanOrEqual(2)
  })

  test("with a bridge dials nothing else", function* () {
    const dialled = new Set<number>()
    const noting = {
      ...loopbackNetwork,
      dialTls: (to, options) => (dialled.add(to.port), loopbackNetwork.dialTls(to, options)),
    }
    const { tor } = yield* client(
      { bridges: [Either.getOrThrow(Bridge.parse(network.bridge.plain))] },
      { network: noting },
    )
    expect(yield* textOf(tor.fetch(origin.http))).toBe("hello from the origin")
    expect([...dialled]).toEqual([network.bridge.orPort])
  })

  if (origin.ipv6) {
    test("enters over IPv6 when IPv4 fails, and exits to IPv6", function* () {
      const noIpv4 = {
        ...loopbackNetwork,
        dialTls: (to, options) =>
          loopbackNetwork.dialTls(
            to.port === first.orPort && to.address !== "::1" ? { ...to, port: 1 } : to,
            options,
          ),
      }
      const { tor } = yield* client({ paths: { entry: { only: [first.fingerprint] } } }, { network: noIpv4 })
      for (const url of [origin.ipv6, `http://[::1]:${origin.httpPort}`]) {
        expect(JSON.parse(yield* textOf(tor.fetch(`${url}/headers`))).localAddress).toBe("::1")
      }
    })
  }
})
