import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Metric from "effect/Metric"
import * as Stream from "effect/Stream"
import * as Tracer from "effect/Tracer"
import { describe, expect, it } from "vitest"
import { Network } from "../../src/runtime/services/Network.ts"
import { TorClient } from "../../src/runtime/TorClient.ts"
import * as Address from "../../src/spec/Address.ts"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { download, echo, echoOn, page, scenario, timed, watch } from "../support/scenario.ts"

const started = (sim, options = {}) =>
  Effect.gen(function* () {
    const tor: any = yield* sim.client(options)
    return [tor, yield* watch(tor)] as const
  })

/** [7, 9, 7] becomes "aba". */
const shape = (ids: Array<number>) => ids.map((id) => "abcdefgh"[[...new Set(ids)].indexOf(id)]).join("")

// A key may move from its circuit to a conflux set, so conflux.test.ts has the same for sets.
describe("isolation", () => {
  it("gives each key its own circuit, also when they start at once", () =>
    scenario({}, function* (sim) {
      const [tor, seen] = yield* started(sim, { conflux: false })
      const keys = [undefined, "", "alice", "bob"]
      yield* Effect.forEach(keys, (isolation) => echo(tor, { isolation }), { concurrency: "unbounded" })
      for (const isolation of [...keys, ...keys]) yield* echo(tor, { isolation })
      const ids = yield* seen.circuits
      expect(shape(ids.slice(4))).toBe("abcdabcd")
      expect(new Set(ids.slice(0, 4))).toEqual(new Set(ids.slice(4)))
    }))

  it("newIdentity changes the circuit for one key or for all, and open streams go on", () =>
    scenario({}, function* (sim) {
      const [tor, seen] = yield* started(sim, { conflux: false })
      const open = yield* tor.connect("example.org", 7, { isolation: "alice" })
      const both = Effect.zip(echo(tor, { isolation: "alice" }), echo(tor, { isolation: "bob" }))
      yield* both
      yield* tor.newIdentity("alice")
      yield* both
      yield* tor.newIdentity()
      yield* both
      expect(shape(yield* seen.circuits)).toBe("aabcbde")
      yield* Effect.sleep("5 minutes")
      expect(yield* echoOn(open)).toBe("ping")
    }))

  it("newIdentity also ends HTTP keep-alive", () =>
    scenario({}, function* (sim) {
      const [tor, seen] = yield* started(sim, { conflux: false })
      for (let i = 0; i < 6; i++) yield* page(tor)
      // Fewer streams than requests: connections are being kept alive.
      expect(shape(yield* seen.circuits)).toMatch(/^a{1,2}$/)
      yield* tor.newIdentity()
      yield* page(tor)
      expect(shape(yield* seen.circuits)).toMatch(/^a{1,2}b$/)
    }))

  it("a circuit takes streams for ten minutes, and closes after its last", () =>
    scenario({}, function* (sim) {
      const [tor, seen] = yield* started(sim, { conflux: false })
      for (const wait of ["9 minutes", "2 minutes", "1 minute"] as const)
        yield* Effect.zip(echo(tor), Effect.sleep(wait))
      const ids = yield* seen.circuits
      expect(shape(ids)).toBe("aab")
      expect(seen.those("Circuit", "closed").map(({ id }) => id)).toContain(ids[0])
    }))

  it("two clients in one process share no link, circuit or identity", () =>
    scenario({}, function* (sim) {
      const machine = sim.addMachine()
      const options = {
        machine,
        prebuild: false,
        paths: { exit: { only: [sim.relays[0].fingerprint] }, entry: { only: [sim.relays[1].fingerprint] } },
      }
      const [first, seen] = yield* started(sim, options)
      yield* echo(first)
      const links = sim.relays[1].openConnections()
      yield* Effect.scoped(
        Effect.gen(function* () {
          const second = yield* sim.client(options)
          const before = machine.openConnections()
          yield* echo(second)
          expect(machine.openConnections()).toBeGreaterThan(before)
          expect(sim.relays[1].openConnections()).toBeGreaterThan(links)
          yield* second.newIdentity()
        }),
      )
      yield* echo(first)
      expect(shape(yield* seen.circuits)).toBe("aa")
    }))
})

describe("paths", () => {
  it("start at a primary guard, and never hold two of a family or subnet", () =>
    scenario(
      {
        relays: Array.from({ length: 12 }, (_, i) => ({
          family: `f${i % 4}`,
          address: `50.${i >> 1}.0.${i + 1}`,
        })),
      },
      function* (sim) {
        const [tor, seen] = yield* started(sim)
        for (let i = 0; i < 40; i++) yield* echo(tor, { isolation: `${i}` })
        const paths = (yield* seen.circuits).map((id) =>
          seen.pathOf(id).map((hop) => sim.relays.findIndex(({ fingerprint }) => fingerprint === hop)),
        )
        for (const hops of paths.filter((path) => !path.includes(-1))) {
          expect([new Set(hops.map((i) => i % 4)).size, new Set(hops.map((i) => i >> 1)).size]).toEqual([
            3, 3,
          ])
        }
        expect(new Set(paths.map(([guard]) => guard)).size).toBeLessThanOrEqual(4)
        expect(new Set(paths.map((path) => path[2])).size).toBeGreaterThan(6)
      },
    ))

  it("obey the user's rules, and have the length asked for", () =>
    scenario({}, function* (sim) {
      const paths = {
        exclude: [sim.relays[0].addresses[0]],
        exit: { only: [({ nickname }) => nickname === "relay5"] },
      }
      const machine = sim.addMachine()
      const [tor, seen] = yield* started(sim, { machine, hops: 5, paths })
      for (let i = 0; i < 10; i++) yield* echo(tor, { isolation: `${i}` })
      for (const { path } of seen.those("Circuit", "built")) {
        expect([path.length, path[4]]).toEqual([5, sim.relays[5].fingerprint])
        expect(path).not.toContain(sim.relays[0].fingerprint)
      }
      expect(machine.dialled().map(({ address }) => address)).not.toContain(sim.relays[0].addresses[0])
    }))

  it.each([true, false])(
    "with bridges, nothing else is dialled, even when they fail (fingerprints given: %s)",
    (pinned) =>
      scenario({ bridges: 2 }, function* (sim) {
        const machine = sim.addMachine()
        const bridges = sim.bridges.map(({ line }) =>
          Either.getOrThrow(Bridge.parse(pinned ? line : line.split(" ")[0])),
        )
        const [tor, seen] = yield* started(sim, { machine, bridges })
        yield* echo(tor)
        const [first] = yield* seen.lastPath
        const own = yield* tor.circuit({ path: [sim.relays[0].fingerprint] })
        expect(own.path()).toEqual([
          expect.toBeOneOf(sim.bridges.map(({ fingerprint }) => fingerprint)),
          sim.relays[0].fingerprint,
        ])
        sim.machine(first).set({ down: true })
        expect(yield* echo(tor)).toBe("ping")
        for (const bridge of sim.bridges) bridge.set({ down: true })
        expect(yield* Effect.flip(echo(tor))).toMatchObject({ origin: "network" })
        yield* Effect.sleep("2 days")
        expect(new Set(machine.dialled().map(({ address }) => address))).toEqual(
          new Set(sim.bridges.map(({ addresses }) => addresses[0])),
        )
      }),
  )

  it("a bridge that is also an exit is never drawn as its own exit", () =>
    scenario({ relays: 6 }, function* (sim) {
      const [exit] = yield* (yield* sim.client()).relays({ flags: ["Exit"] })
      const line = `${Address.format(exit.endpoints[0])} ${exit.fingerprint}`
      const tor = yield* sim.client({ bridges: [Either.getOrThrow(Bridge.parse(line))], prebuild: false })
      for (let key = 0; key < 25; key++) {
        yield* echo(tor, { isolation: String(key) })
        expect((yield* Effect.scoped(tor.circuit())).path().lastIndexOf(exit.fingerprint)).toBe(0)
      }
    }))

  it("a bridge that proves another identity is refused", () =>
    scenario({ bridges: 1 }, function* (sim) {
      const bridges = [
        { ...Either.getOrThrow(Bridge.parse(sim.bridges[0].line)), fingerprint: "A".repeat(40) },
      ]
      expect((yield* Effect.flip((yield* sim.client({ bridges })).ready)).message).toMatch(
        /another RSA identity/,
      )
    }))

  it("a bridge without a fingerprint must keep the identity that it first proved", () =>
    scenario({ bridges: 2 }, function* (sim) {
      const [real, impostor] = sim.bridges
      const machine = sim.addMachine()
      const bridges = [Either.getOrThrow(Bridge.parse(real.line.split(" ")[0]))]
      let answering = real
      const tor = yield* TorClient.make({ network: sim.network, bridges, prebuild: false }).pipe(
        Effect.updateService(Network, (network) => ({
          ...network,
          dialTls: (_, options) => network.dialTls(answering.endpoints[0], options),
        })),
        Effect.provide(sim.services(machine)),
      )
      const echoThrough = (bridge) => {
        answering = bridge
        machine.cut()
        return Effect.catchAll(echo(tor), ({ message }) => Effect.succeed(message))
      }
      expect(yield* echo(tor)).toBe("ping")
      expect(yield* echoThrough(impostor)).toMatch(/another RSA identity/)
      expect(yield* echoThrough(real)).toBe("ping")
    }))

  it("reach IPv6 hosts through an exit that has IPv6", () =>
    scenario(
      {
        relays: [...Array(8).fill({}), { ipv6: true, weight: 100 }],
        hosts: {
          "six.example": { addresses: ["2600::6"], ports: { 80: { http: () => new Response("six") } } },
        },
      },
      function* (sim) {
        const tor = yield* sim.client()
        for (const host of ["six.example", "[2600::6]"]) {
          const response = yield* tor.fetch(`http://${host}/`, { isolation: host })
          expect(yield* Effect.promise(() => response.text())).toBe("six")
        }
      },
    ))
})

describe("link padding", () => {
  const padding = (options: object) => {
    const counts = { sent: 0, received: 0 }
    let counting = false
    const trace = (entry) =>
      counting && entry.on === "client" && entry.cell?._tag === "Padding" && counts[entry.direction]++
    return scenario({ params: {}, trace }, function* (sim) {
      const paths = { entry: { only: [sim.relays[0].fingerprint] } }
      const tor = yield* sim.client({ machine: sim.addMachine("client"), prebuild: false, paths, ...options })
      yield* tor.connect("example.org", 7)
      counting = true
      yield* Effect.sleep("4 minutes")
      return { ...counts }
    })
  }

  it("fills silences from both ends, about every 5.5 s", async () => {
    const { sent, received } = await padding({})
    expect(Math.min(sent, received)).toBeGreaterThan(8)
    expect(sent + received).toBeGreaterThan(33)
    expect(sent + received).toBeLessThan(55)
  })

  it("when reduced comes from the client alone, every 9 to 14 s", async () => {
    const { sent, received } = await padding({ padding: "reduced" })
    expect(received).toBe(0)
    expect(sent).toBeGreaterThanOrEqual(17)
    expect(sent).toBeLessThanOrEqual(27)
  })

  it("can be turned off at both ends", async () =>
    expect(await padding({ padding: "none" })).toEqual({ sent: 0, received: 0 }))
})

describe("waiting less", () => {
  it("a circuit built ahead of need saves the build, and optimistic data a round trip", () =>
    scenario({ latency: 50 }, function* (sim) {
      const costs: Array<number> = []
      for (const [prebuild, optimistic] of [
        [false, false],
        [true, false],
        [true, true],
      ]) {
        const tor = yield* sim.client({ prebuild })
        yield* Effect.zip(tor.ready, Effect.sleep("5 seconds"))
        costs.push((yield* timed(sim, echo(tor, { optimistic })))[0])
      }
      expect(costs[0] - costs[1]).toBeGreaterThanOrEqual(600)
      expect(costs[1] - costs[2]).toBeGreaterThanOrEqual(300)
    }))

  it("a learned timeout gives up on a silent middle in about the time of a build, also after a restart", () =>
    scenario({ params: { cbtmincircs: 20, nf_ito_low: 0, nf_ito_high: 0 }, latency: 50 }, function* (sim) {
      const machine = sim.addMachine()
      yield* Effect.scoped(
        Effect.flatMap(sim.client({ machine }), (tor) => Effect.zip(tor.ready, Effect.sleep("10 minutes"))),
      )
      const [tor, seen] = yield* started(sim, { machine, prebuild: false })
      yield* echo(tor)
      for (const relay of sim.relays)
        relay.set({ messages: (message) => (message._tag === "Extended2" ? [] : [message]) })
      yield* Effect.forkScoped(Effect.ignore(echo(tor, { isolation: "new" })))
      const before = seen.those("Circuit", "failed").length
      yield* Effect.sleep("3 seconds")
      expect(seen.those("Circuit", "failed").length).toBeGreaterThan(before)
    }))

  it("congestion control moves at least twice as much as fixed windows at a 200 ms round trip", () =>
    scenario({ latency: 100 / 3 }, function* (sim) {
      const times: Array<number> = []
      for (const congestionControl of [false, true]) {
        const stream = yield* (yield* sim.client({ congestionControl, prebuild: false })).connect(
          "example.org",
          19,
        )
        times.push((yield* timed(sim, download(stream, 20_000_000)))[0])
        yield* stream.abort
      }
      expect(times[0] / times[1]).toBeGreaterThanOrEqual(2)
    }))

  it.each([{ congestionControl: false }, { ntorV3: false }])("relays with %o get fixed windows", (relay) => {
    const messages = new Set<string>()
    return scenario(
      {
        relays: Array(6).fill(relay),
        trace: (entry) => entry._tag === "Message" && entry.hop === 2 && messages.add(entry.message._tag),
      },
      function* (sim) {
        yield* download(yield* (yield* sim.client()).connect("example.org", 19), 1_000_000)
        expect(messages).toContain("StreamSendme")
      },
    )
  })
})

describe("a circuit of one's own", () => {
  it("can be pinned, extended and used for streams, look-ups and the directory, with its link's cells in view", () =>
    scenario({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const [a, b] = sim.relays.map(({ fingerprint }) => fingerprint)
      const circuit = yield* tor.circuit({ path: [a] })
      const cells = yield* Effect.fork(Stream.runCollect(Stream.take(circuit.link.cells, 2)))
      yield* circuit.extend(b.toLowerCase())
      expect(yield* Effect.flip(circuit.extend(a))).toMatchObject({ _tag: "NoPathError" })
      yield* circuit.extend()
      expect(circuit.path()).toEqual([a, b, expect.any(String)])
      expect([...(yield* Fiber.join(cells))]).toMatchObject(
        Array(2).fill({ _tag: "Relay", circuitId: circuit.circuitId }),
      )
      expect([yield* echo(circuit), yield* page(circuit)]).toEqual(["ping", "hello"])
      expect(yield* circuit.reverse((yield* circuit.resolve("example.org"))[0])).toEqual(["example.org"])
      expect(yield* echoOn(yield* circuit.directory, "GET /tor/keys/all HTTP/1.0\r\n\r\n")).toMatch(
        /^HTTP\/1.0 200/,
      )

      yield* circuit.link.dangerouslySend({
        _tag: "Relay",
        circuitId: circuit.circuitId,
        body: new Uint8Array(509),
      })
      expect(yield* circuit.closed).toMatchObject({ _tag: "CircuitError", reason: "destroyed" })
    }))

  it("has from one to eight hops", () =>
    scenario({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      for (const hops of [1, 2, 8]) expect((yield* tor.circuit({ hops })).path()).toHaveLength(hops)
      for (const hops of [0, 9])
        expect(yield* Effect.flip(tor.circuit({ hops }))).toMatchObject({ _tag: "InputError" })
    }))
})

it("the relay list can be filtered", () =>
  scenario(
    { relays: [{ exitPolicy: "accept *:22" }, { weight: 50_000 }, { exitPolicy: "reject *:*" }, {}] },
    function* (sim) {
      const tor = yield* sim.client()
      const names = (filter) =>
        Effect.map(tor.relays(filter), (relays: any) =>
          relays
            .map(({ nickname }) => nickname)
            .sort()
            .join(),
        )
      expect(yield* names({ port: 22 })).toBe("relay0,relay1,relay3")
      expect(yield* names({ flags: ["Exit", "Guard"], minBandwidth: 20_000 })).toBe("relay1")
      expect(yield* names({ only: [sim.relays[2].fingerprint] })).toBe("relay2")
      expect(yield* Effect.flip(tor.relays({ flag: "Exit" } as any))).toMatchObject({ _tag: "InputError" })
    },
  ))

it.each([false, true])(
  "events, logs and spans name the destination only when asked to (%s), and metrics count",
  (logDestinations) =>
    scenario({}, function* (sim) {
      const [lines, spans]: Array<Array<any>> = [[], []]
      const native = yield* Effect.tracer
      const tracer = Tracer.make({
        ...native,
        context: (run) => run(),
        span: (...args) => spans[spans.push(native.span(...args)) - 1],
      })
      const connected = Metric.value(
        Metric.tagged(Metric.counter("tor_streams", { incremental: true }), "state", "connected"),
      )
      const before = (yield* connected).count
      const seen = yield* Effect.gen(function* () {
        const [tor, seen] = yield* started(sim, { logDestinations })
        yield* Effect.all([
          page(tor),
          Effect.flip(tor.connect("example.org", 81)),
          tor.resolve("example.org"),
          Effect.sleep(1500),
        ])
        return seen
      }).pipe(
        Effect.withTracer(tracer),
        Logger.withMinimumLogLevel(LogLevel.All),
        Effect.provide(
          Logger.replace(
            Logger.defaultLogger,
            Logger.make(({ message }) => lines.push(message)),
          ),
        ),
      )
      expect(new Set(seen.events.map(({ _tag }) => _tag))).toEqual(
        new Set(["Bootstrap", "Circuit", "Stream", "Bytes"]),
      )
      expect(spans.map(({ name }) => name)).toEqual(
        expect.arrayContaining(["tor.directory", "tor.circuit", "tor.connect", "tor.resolve"]),
      )
      for (const told of [seen.events, lines, spans.map(({ attributes }) => [...attributes])]) {
        expect(JSON.stringify(told).includes("example.org")).toBe(logDestinations)
      }
      expect((yield* connected).count - before).toBe(1)
    }),
)

it("a name goes to the exit in one spelling", () => {
  const hosts: Array<string> = []
  const trace = (entry) =>
    entry.message?._tag === "Begin" && entry.direction === "sent" && hosts.push(entry.message.target.host)
  return scenario(
    { trace, hosts: { "xn--bcher-kva.example": () => new Response(Bytes.empty) } },
    function* (sim) {
      const tor = yield* sim.client()
      for (const host of ["EXAMPLE.org.", "Bücher.example"]) yield* tor.connect(host, 80)
      expect(hosts).toEqual(["example.org", "xn--bcher-kva.example"])
    },
  )
})
