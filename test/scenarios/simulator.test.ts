import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { createHash } from "node:crypto"
import { describe, expect, it } from "vitest"
import * as Sim from "../../src/entry/sim.ts"
import * as DirectoryHttp from "../../src/runtime/directory/DirectoryHttp.ts"
import { pump } from "../../src/runtime/io/Connection.ts"
import { TorClient } from "../../src/runtime/TorClient.ts"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { Cell, type CircuitCell } from "../../src/spec/Cell.ts"
import { bytesOf } from "../../src/spec/layout/Wire.ts"
import { drain, hello, simulate, simulateNetwork, textOf } from "../support/simulation.ts"

const fetchText = (url: string, init?: RequestInit) =>
  Effect.flatMap(TorClient, (tor) => Effect.flatMap(tor.fetch(url, init), textOf))

const echo: Sim.RawService = { raw: (connection) => pump(connection, connection) }

describe("a seed", () => {
  /** Every cell that anyone sent, with who, to whom and when. */
  const cellsOf = async (seed: number) => {
    const hash = createHash("sha256")
    let cells = 0
    const trace = (entry: Sim.TraceEntry) => {
      if (entry._tag !== "Cell" || entry.direction !== "sent") return
      hash.update(`${entry.time} ${entry.on} ${entry.peer}`).update(bytesOf(Cell, entry.cell))
      cells++
    }
    const slow = async (request: Request) => {
      const body = await request.arrayBuffer()
      await new Promise((resolve) => setTimeout(resolve, Math.random() * 20))
      return new Response(body)
    }
    await simulate(
      { seed, trace, hosts: { "example.org": slow } },
      Effect.gen(function* () {
        const sim = yield* Sim.Simulation
        sim.machine("client").set({ split: 3000 })
        const post = fetchText("http://example.org/", { method: "POST", body: "x".repeat(20_000) })
        yield* Effect.all([post, post, post], { concurrency: "unbounded" })
        yield* Effect.sleep("1 minute")
        sim.machine("client").cut()
        yield* Effect.sleep("1 second")
        expect(yield* post).toHaveLength(20_000)
      }),
    )
    return { cells, digest: hash.digest("hex") }
  }

  it("fixes every cell and its time, also beside other simulations", async () => {
    const alone = await cellsOf(1)
    const [again, other] = await Promise.all([cellsOf(1), cellsOf(2)])
    expect(alone.cells).toBeGreaterThan(1000)
    expect(again).toEqual(alone)
    expect(other.digest).not.toBe(alone.digest)
  })
})

describe("the authorities", () => {
  it("sign a consensus each hour, and turn the shared random value over at midnight", () =>
    simulate(
      { startTime: Date.UTC(2026, 0, 5, 22, 30), hosts: hello, params: { nf_ito_low: 0, nf_ito_high: 0 } },
      Effect.gen(function* () {
        const [sim, tor] = [yield* Sim.Simulation, yield* TorClient]
        const consensus = Effect.gen(function* () {
          const stream = yield* (yield* tor.circuit({ hops: 1 })).directory
          const path = "/tor/status-vote/current/consensus-microdesc"
          const text = Bytes.toUtf8(yield* DirectoryHttp.get(stream, { path, limit: 1e6 }))
          return (keyword: string) => new RegExp(`^${keyword} (.*)$`, "m").exec(text)![1]
        })
        const before = yield* consensus
        const leaver = sim.relays[9]!
        leaver.set({ unlisted: true })
        yield* Effect.sleep("5 hours")
        const after = yield* consensus
        expect([before("valid-after"), after("valid-after")]).toEqual([
          "2026-01-05 22:00:00",
          "2026-01-06 03:00:00",
        ])
        expect(after("shared-rand-previous-value")).toBe(before("shared-rand-current-value"))
        expect(after("shared-rand-current-value")).not.toBe(before("shared-rand-current-value"))
        expect((yield* tor.relays()).map(({ fingerprint }) => fingerprint)).not.toContain(leaver.fingerprint)
        expect(yield* fetchText("http://example.org/")).toBe("hello")
      }),
    ))

  it("list each relay as it was asked for", () =>
    simulate(
      {
        relays: [
          { nickname: "web", exitPolicy: "accept *:80, accept *:443", family: "f", ipv6: true, weight: 77 },
          { nickname: "old", exitPolicy: "reject *:*", family: "f", address: "44.0.0.1", ntorV3: false },
          { nickname: "plain", flags: ["Fast"], congestionControl: false },
          ...Array(5).fill({}),
        ],
      },
      Effect.gen(function* () {
        const relays = yield* (yield* TorClient).relays()
        const [web, old, plain] = ["web", "old", "plain"].map((name) =>
          relays.find((r) => r.nickname === name)!,
        )
        expect(relays).toHaveLength(11)
        expect([web!.bandwidth, web!.endpoints.length, web!.flags.includes("Exit")]).toEqual([77, 2, true])
        expect([old!.endpoints[0]!.address, old!.flags.includes("Exit")]).toEqual(["44.0.0.1", false])
        expect(plain!.flags).toEqual(["Fast", "Running", "Valid"])
        expect([web, old, plain].map((r) => [r!.supports("Relay", 4), r!.supports("FlowCtrl", 2)])).toEqual([
          [true, true],
          [false, false],
          [true, false],
        ])
        const sim = yield* Sim.Simulation
        const family = [web!.fingerprint, old!.fingerprint]
        const path = [...family, sim.relays[5]!.fingerprint]
        expect((yield* Effect.flip((yield* TorClient).circuit({ path })))._tag).toBe("NoPathError")
      }),
    ))

  it("fill the list with relays that answer when dialled", () =>
    simulate(
      { listed: 300, relays: 0, fallbacks: 20, hosts: hello },
      Effect.gen(function* () {
        expect(yield* (yield* TorClient).relays()).toHaveLength(300)
        expect((yield* Sim.Simulation).network.fallbacks).toHaveLength(20)
        expect(yield* fetchText("http://example.org/")).toBe("hello")
      }),
    ))
})

describe("hosts", () => {
  it("have names, addresses of both families, and ports", () =>
    simulate(
      {
        relays: Array(6).fill({ ipv6: true }),
        hosts: {
          "Echo.example": { addresses: ["192.0.2.7"], ports: { 7: echo } },
          "six.example": {
            addresses: ["2001:db8::6"],
            ports: { 8080: { http: (r) => new Response(r.url) } },
          },
          "broken.example": () => Promise.reject(new Error("out of order")),
        },
      },
      Effect.gen(function* () {
        const tor = yield* TorClient
        expect(yield* tor.resolve("echo.example")).toEqual(["192.0.2.7"])
        expect(yield* tor.reverse("192.0.2.7")).toEqual(["echo.example"])
        const connection = yield* tor.connect("echo.example", 7)
        yield* connection.write(Bytes.fromUtf8("ping"))
        expect(Bytes.toUtf8((yield* connection.read)!)).toBe("ping")
        expect(yield* fetchText("http://six.example:8080/a?b")).toBe("http://six.example:8080/a?b")
        expect(yield* fetchText("http://broken.example/")).toBe("Error: out of order")
        expect(yield* Effect.flip(tor.connect("echo.example", 8))).toMatchObject({ reason: "CONNECTREFUSED" })
        expect(yield* Effect.flip(tor.resolve("no.example"))).toMatchObject({ reason: "RESOLVEFAILED" })
      }),
    ))

  it("that never answer let a deadline pass", () =>
    simulate(
      { hosts: { "example.org": () => new Promise(() => {}) } },
      Effect.gen(function* () {
        const error = yield* Effect.flip(Effect.timeout(fetchText("http://example.org/"), "30 seconds"))
        expect(error._tag).toBe("TimeoutException")
      }),
    ))
})

describe("a relay that misbehaves", () => {
  const zeros: Sim.RawService = { raw: (connection) => connection.write(new Uint8Array(20_000)) }
  const once = <A>(change: (item: A) => ReadonlyArray<A>) => {
    let seen = 0
    return (item: A) => (++seen === 10 ? change(item) : [item])
  }
  const altered = (cell: any) => ({
    ...cell,
    body: cell.body.map((byte: number, i: number) => byte ^ +(i === 99)),
  })

  it.each<[string, Sim.Faults]>([
    ["alters a cell", { cells: once((cell) => [altered(cell)]) }],
    ["drops a cell", { cells: once<CircuitCell>(() => []) }],
    ["replays a cell", { cells: once((cell) => [cell, cell]) }],
    [
      "injects a cell",
      {
        cells: once((cell) => [
          { _tag: "Relay", circuitId: cell.circuitId, body: new Uint8Array(509) },
          cell,
        ]),
      },
    ],
    ["injects a message", { messages: once((message) => [{ _tag: "Drop" }, message]) }],
  ])("and %s breaks the circuit visibly", (_, faults) =>
    simulate(
      { hosts: { "example.org": { ports: { 80: zeros } } } },
      Effect.gen(function* () {
        const circuit = yield* (yield* TorClient).circuit()
        ;(yield* Sim.Simulation).machine(circuit.path()[2]!).set(faults)
        const failure = yield* circuit.connect("example.org", 80).pipe(
          Effect.flatMap(drain),
          Effect.map(({ error }) => error),
          Effect.merge,
        )
        expect(failure).toMatchObject({ _tag: "CircuitError", reason: "protocol" })
      }),
    ),
  )

  it.each<[Sim.Faults["directory"], unknown]>([
    ["busy", { status: 503 }],
    ["rubbish", { status: 200, body: expect.stringContaining("<html>") }],
    ["silent", "nothing"],
    [({ path }) => ({ status: 200, body: Bytes.fromUtf8(path) }), { body: "/tor/keys/all" }],
  ])("as a directory answers as told: %s", (directory, expected) =>
    simulate(
      {},
      Effect.gen(function* () {
        const circuit = yield* (yield* TorClient).circuit({ hops: 1 })
        ;(yield* Sim.Simulation).machine(circuit.path()[0]!).set({ directory })
        const answer = yield* DirectoryHttp.exchange(yield* circuit.directory, {
          path: "/tor/keys/all",
          limit: 1e6,
        }).pipe(
          Effect.timeoutTo({
            duration: "5 seconds",
            onSuccess: ({ body, status }): unknown => ({ status, body: Bytes.toUtf8(body) }),
            onTimeout: () => "nothing",
          }),
        )
        expect({ answer }).toMatchObject({ answer: expected })
      }),
    ),
  )
})

describe("machines", () => {
  it("keep a client's directory for the next client", () =>
    simulateNetwork(
      {},
      Effect.gen(function* () {
        const sim = yield* Sim.Simulation
        const machine = sim.addMachine()
        const bootstrap = (machine: Sim.Machine) =>
          Effect.scoped(Effect.flatMap(sim.client({ machine }), (tor) => Effect.isSuccess(tor.ready)))
        expect(yield* bootstrap(machine)).toBe(true)
        for (const relay of [...sim.authorities, ...sim.relays]) relay.set({ directory: "busy" })
        expect(yield* bootstrap(machine)).toBe(true)
        expect(yield* bootstrap(sim.addMachine())).toBe(false)
      }),
    ))

  it("include bridges, which no consensus lists", () =>
    simulateNetwork(
      { bridges: 1, hosts: hello },
      Effect.gen(function* () {
        const sim = yield* Sim.Simulation
        const [bridge, machine] = [sim.bridges[0]!, sim.addMachine()]
        const tor = yield* sim.client({ machine, bridges: [Either.getOrThrow(Bridge.parse(bridge.line))] })
        expect(yield* Effect.flatMap(tor.fetch("http://example.org/"), textOf)).toBe("hello")
        expect(machine.dialled()).toMatchObject(bridge.endpoints)
        expect(yield* tor.relays()).toHaveLength(13)
      }),
    ))
})

describe("the trace", () => {
  it("shows a request from the client's BEGIN to the exit's, in lines that can be read", async () => {
    const entries: Array<Sim.TraceEntry> = []
    await simulate({ hosts: hello, trace: (entry) => entries.push(entry) }, fetchText("http://example.org/"))
    const lines = entries.map(Sim.formatTrace)
    const begins = lines.filter((line) => line.includes("example.org"))
    expect(begins).toHaveLength(2)
    expect(begins[0]).toMatch(/^ +\d\.\d{3} client +-> #\d+ hop 3 Begin target=\{host=example.org port=80\}/)
    expect(begins[1]).toMatch(/ relay\d +<- #\d+ Begin /)
    expect(lines).toContainEqual(expect.stringMatching(/ client +== link relay\d Open$/))
    expect(lines).toContainEqual(
      expect.stringMatching(/ client +-> relay\d Create2 #\d+ .*handshake=[0-9a-f]{16}\.\.\(\d+\)/),
    )
  })
})

describe("options that cannot work", () => {
  it.each<[Sim.SimulationOptions, RegExp]>([
    [{ relays: -1 }, /relays must be from 0/],
    [{ relays: 1.5 }, /whole number/],
    [{ authorities: 0 }, /authorities must be from 1/],
    [{ latency: NaN }, /latency/],
    [{ fallbacks: 11 }, /fallbacks must be from 0 to 10/],
    [{ params: { "a b": 1 } }, /no name for a parameter/],
    [{ relays: [{ exitPolicy: "allow all" }] }, /relay0: its exit policy is wrong/],
    [{ relays: [{ nickname: "a" }, { nickname: "a" }] }, /Two machines are named a/],
    [{ relays: [{ address: "10.0.0.1" }] }, /public IPv4/],
    [{ relays: [{ flags: ["Fast Exit"] }] }, /flag/],
    [{ relays: [{ weight: -1 }] }, /weight/],
    [{ relays: [{ faults: { bandwidth: 0 } }] }, /bandwidth/],
    [{ hosts: { a: { addresses: ["11.0.0.1"] } } }, /Two machines have the address/],
    [{ hosts: { a: { addresses: ["nowhere"] } } }, /needs IP addresses/],
    [{ hosts: { a: { ports: { 0: echo } } } }, /from 1 to 65535/],
  ])("%j fail with a reason", async (options, message) => {
    const error = await Effect.runPromise(
      Effect.flip(Effect.provide(Effect.void, Sim.layerSimulation(options))),
    )
    expect([error._tag, error.message]).toEqual(["InputError", expect.stringMatching(message)])
  })
})
