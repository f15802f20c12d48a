import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { describe, expect, it } from "vitest"
import * as Proxy from "../../src/runtime/proxy/Proxy.ts"
import * as SocksClient from "../../src/runtime/proxy/SocksClient.ts"
import { Network } from "../../src/runtime/services/Network.ts"
import { download, echo, echoOn, guardsInUse, page, scenario, timed, watch } from "../support/scenario.ts"

const NO_EXIT = { exitPolicy: "reject *:*" }
const NO_GUARD = ["Fast", "Stable", "V2Dir"]
/** Three guards, then the given middles and exits. The heavy ones are chosen first, almost surely. */
const roles = (middles: Array<object>, exits: Array<object>) => [
  ...Array(3).fill({ ...NO_EXIT, weight: 1 }),
  ...middles.map((relay) => ({ ...NO_EXIT, flags: NO_GUARD, ...relay })),
  ...exits.map((relay) => ({ flags: [...NO_GUARD, "Exit"], ...relay })),
]
const answering = (tag: string, instead: (message) => Array<object>) => (message) =>
  message._tag === tag ? instead(message) : [message]

describe("another circuit is tried", () => {
  const retried = (relays: Array<object>, fault: (sim) => void, options = {}) =>
    scenario({ relays }, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const seen = yield* watch(tor)
      yield* tor.ready
      fault(sim)
      // Heavy as the bad relay is, a client that picks by weight may miss it.
      for (let i = 0; i < 20 && seen.those("Stream", "retrying").length === 0; i++)
        expect(yield* echo(tor, { ...options, isolation: `${i}` })).toBe("ping")
      expect(seen.those("Stream", "retrying").length).toBeGreaterThan(0)
      expect(seen.those("Stream", "failed")).toEqual([])
    })

  it("when a middle never answers", () =>
    retried(roles([{ nickname: "bad" }, {}, {}], [{}, {}]), (sim) =>
      sim.machine("bad").set({ cells: () => [] }),
    ))

  it("when a middle is down", () =>
    retried(roles([{ nickname: "bad" }, {}, {}], [{}, {}]), (sim) => sim.machine("bad").set({ down: true })))

  const badExit = roles([{}, {}], [{ nickname: "bad" }, {}])
  describe.each([{ optimistic: false }, { optimistic: true }])("with optimistic $optimistic", (options) => {
    it.each(["EXITPOLICY", "RESOLVEFAILED", "TIMEOUT", "RESOURCELIMIT", "MISC"])(
      "when an exit refuses with %s",
      (reason) =>
        retried(
          badExit,
          (sim) => {
            const refuse = ({ streamId }) => [{ _tag: "End", streamId, reason }]
            sim.machine("bad").set({
              messages: (message) =>
                message._tag === "Connected" ? refuse(message) : "streamId" in message ? [] : [message],
            })
          },
          options,
        ),
    )

    it("when an exit says nothing", () =>
      retried(
        badExit,
        (sim) => sim.machine("bad").set({ messages: (message) => ("streamId" in message ? [] : [message]) }),
        options,
      ))
  })
})

describe("a request is repeated", () => {
  /** Runs a request that fails, and gives its error and the exit of each time that it arrived. */
  const reached = (relays, fault: object, request: (tor) => Effect.Effect<any, any, any>) => {
    const exits: Array<string> = []
    const trace = ({ direction, message, on }: any) =>
      direction === "received" && ["Begin", "Resolve"].includes(message?._tag) && exits.push(on)
    return scenario({ relays, trace }, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      yield* tor.ready
      for (const relay of sim.relays) relay.set(fault)
      return { error: yield* Effect.flip(request(tor)), exits }
    })
  }
  const fiveExits = roles([{}, {}], Array(5).fill({}))
  const lookUp = (tor) => tor.resolve("example.org")
  const breaking = (instead: object) => ({
    messages: (message) => (["Connected", "Resolved"].includes(message._tag) ? [instead] : [message]),
  })

  it.each([
    ["a stream", "destroyed", echo, { _tag: "Truncated", reason: "NONE" }],
    ["a look-up", "destroyed", lookUp, { _tag: "Truncated", reason: "NONE" }],
    ["a look-up", "protocol", lookUp, { _tag: "Drop" }],
  ])("at three exits if the circuits of %s end (%s)", async (_, reason, request, instead) => {
    const { error, exits } = await reached(fiveExits, breaking(instead), request)
    expect([exits.length, new Set(exits).size]).toEqual([3, 3])
    expect(error).toMatchObject({ _tag: "CircuitError", reason })
  })

  it("three times at the only exit, since another hop may have ended the circuit", async () => {
    const { exits } = await reached(roles([{}, {}], [{}]), breaking({ _tag: "Drop" }), lookUp)
    expect(exits).toHaveLength(3)
  })

  it.each([
    ["TransientError", 3],
    ["PermanentError", 1],
  ])("as a look-up's error warrants: %s is heard from %d exits", async (_tag, count) => {
    const answers = [{ _tag, text: new Uint8Array(0), ttl: 60 }]
    const messages = answering("Resolved", (message) => [{ ...message, answers }])
    const { error, exits } = await reached(fiveExits, { messages }, lookUp)
    expect([error.reason, exits.length]).toEqual(["RESOLVEFAILED", count])
  })
})

describe("an error comes at once", () => {
  const failing = (relays, request: (tor) => Effect.Effect<any, any, any>, expected: object, options = {}) =>
    scenario({ relays }, function* (sim) {
      const tor = yield* sim.client(options)
      yield* tor.ready
      const [took, error] = yield* timed(sim, Effect.flip(request(tor)))
      expect(error).toMatchObject(expected)
      expect(took).toBeLessThan((expected as any).origin === "destination" ? 2000 : 1)
    })

  it("for a port that no exit allows", () =>
    failing(
      Array(6).fill({ exitPolicy: "accept *:80, accept *:443" }),
      (tor) => tor.connect("example.org", 25),
      {
        _tag: "NoPathError",
        retryable: false,
        message: expect.stringContaining("port 25"),
      },
    ))

  it("for rules that no relay meets", () =>
    failing(6, echo, { _tag: "NoPathError" }, { paths: { exit: { only: ["F".repeat(40)] } } }))

  it("for a closed port", () =>
    failing(6, (tor) => tor.connect("example.org", 81), {
      _tag: "StreamError",
      reason: "CONNECTREFUSED",
      origin: "destination",
    }))

  it("for a name that does not exist", () =>
    failing(6, (tor) => tor.resolve("nowhere.example"), {
      _tag: "StreamError",
      reason: "RESOLVEFAILED",
      origin: "destination",
    }))

  it.each([
    ["a b", 80],
    ["a\0b", 80],
    ["", 80],
    ["x".repeat(300), 80],
    ["example.org", 0],
    ["example.org", 1.5],
    ["127.0.0.1", 80],
    ["[::1]", 80],
    ["localhost", 80],
    ["printer.local", 80],
    ["example.org.relay0.exit", 80],
  ])("for the destination %j, port %d", (host, port) =>
    failing(3, (tor) => tor.connect(host, port), { _tag: "InputError", origin: "local" }),
  )

  it("for a look-up of an onion address", () =>
    failing(3, (tor) => tor.resolve("Example.ONION."), { _tag: "InputError" }))
})

describe("a look-up", () => {
  const answerWith = (sim, answers: Array<object>) => {
    const messages = answering("Resolved", (message) => [
      { ...message, answers: answers.map((answer) => ({ ...answer, ttl: 60 })) },
    ])
    for (const relay of sim.relays) relay.set({ messages })
  }

  it("drops names that are no host names, and keeps its circuit", () =>
    scenario({}, function* (sim) {
      const circuit = yield* (yield* sim.client({ prebuild: false })).circuit({ port: 7 })
      const odd = ["a b", "caf\xe9.example", "a\0b", "<b>"].map((name) => ({ _tag: "Name", name }))
      answerWith(sim, [...odd, { _tag: "Name", name: "Mail.example" }])
      expect(yield* circuit.reverse("93.0.0.6")).toEqual(["Mail.example"])
      answerWith(sim, odd)
      expect((yield* Effect.flip(circuit.reverse("93.0.0.6"))).reason).toBe("RESOLVEFAILED")
      expect(yield* echo(circuit)).toBe("ping")
    }))

  it.each(["TransientError", "PermanentError"])("gives the answers that come with a %s", (_tag) =>
    scenario({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const error = { _tag, text: new Uint8Array(0) }
      answerWith(sim, [{ _tag: "Ipv4", address: "93.0.0.6" }, error])
      expect(yield* tor.resolve("example.org")).toEqual(["93.0.0.6"])
      answerWith(sim, [error])
      const circuit = yield* tor.circuit({ port: 7 })
      expect((yield* Effect.flip(circuit.resolve("example.org"))).reason).toBe("RESOLVEFAILED")
    }),
  )
})

describe("a hostile exit", () => {
  it("cannot answer a look-up with a private address", () =>
    scenario({}, function* (sim) {
      const lie = answering("Resolved", (message) => [
        { ...message, answers: [{ _tag: "Ipv4", address: "192.168.0.1", ttl: 60 }] },
      ])
      for (const relay of sim.relays) relay.set({ messages: lie })
      expect(yield* Effect.flip((yield* sim.client()).resolve("example.org"))).toMatchObject({
        reason: "RESOLVEFAILED",
      })
    }))

  it.each([
    [
      "a forged SENDME",
      answering("CircuitSendme", () => [
        { _tag: "CircuitSendme", proof: { _tag: "V1", digest: new Uint8Array(20) } },
      ]),
      /wrong digest/,
    ],
    [
      "a cell for no stream",
      answering("CircuitSendme", (real) => [real, { _tag: "Data", streamId: 1, data: Uint8Array.of(1) }]),
      /unknown stream/,
    ],
    [
      "a cell to be ignored",
      answering("CircuitSendme", (real) => [real, { _tag: "Drop" }]),
      /unexpected Drop/,
    ],
  ])("loses the circuit by %s", (_, messages, why) =>
    scenario({}, function* (sim) {
      const sink = yield* (yield* sim.client()).connect("example.org", 9)
      for (const relay of sim.relays) relay.set({ messages })
      const error = yield* Effect.flip(sink.write(new Uint8Array(1_000_000)))
      expect(error).toMatchObject({
        _tag: "CircuitError",
        reason: "protocol",
        message: expect.stringMatching(why),
      })
    }),
  )
})

/** Three guards so heavy that they become the primary ones, and five more. No guard is an exit. */
const THREE_PRIMARIES = [
  ...Array(3).fill({ ...NO_EXIT, weight: 1_000_000_000 }),
  ...Array(5).fill(NO_EXIT),
  ...Array(2).fill({ flags: [...NO_GUARD, "Exit"] }),
]

describe("the guard's link, cut in mid-transfer,", () => {
  it("fails the stream visibly, and the next requests go through the same guards", () =>
    scenario({ relays: THREE_PRIMARIES }, function* (sim) {
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine })
      const guards = yield* guardsInUse(tor)
      const seen = yield* watch(tor)
      const stream = yield* tor.connect("example.org", 19)
      const at = yield* download(stream, 100_000)
      machine.cut({ afterBytes: 100_001 })
      expect(yield* Effect.flip(download(stream, 10_000_000, at))).toMatchObject({
        _tag: "CircuitError",
        reason: "linkLost",
      })
      expect(yield* echo(tor)).toBe("ping")
      expect(guards).toContain((yield* seen.lastPath)[0])
      expect(yield* guardsInUse(tor)).toEqual(guards)
    }))

  it("reaches a proxy's client as a reset", () =>
    scenario({}, function* (sim) {
      const [machine, user] = [sim.addMachine(), sim.addMachine()]
      const tor = yield* sim.client({ machine })
      const seen = yield* watch(tor)
      const proxy = yield* Effect.provide(
        Proxy.serve(tor, { address: machine.addresses[0], port: 9050 }),
        sim.services(machine),
      )
      const socket = yield* Effect.provide(
        Effect.flatMap(Network, (network) => network.dial(proxy)),
        sim.services(user),
      )
      const { connection } = yield* SocksClient.request(socket, {
        command: "CONNECT",
        host: "example.org",
        port: 19,
      })
      const at = yield* download(connection, 100_000)
      machine.cut({ peer: sim.machine((yield* seen.lastPath)[0]) })
      expect(yield* Effect.flip(download(connection, 10_000_000, at))).toMatchObject({
        _tag: "SocketError",
        reason: "reset",
      })
    }))
})

describe("a client recovers by itself", () => {
  /** Leaves the network for a while, and makes a request as soon as it is back. */
  const returning = (sim, leave: (machine) => Effect.Effect<unknown>) =>
    Effect.gen(function* () {
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine })
      const seen = yield* watch(tor)
      expect(yield* page(tor)).toBe("hello")
      const guards = yield* guardsInUse(tor)
      expect(guards).toHaveLength(2)
      yield* leave(machine)
      const [took, text] = yield* timed(sim, echo(tor))
      expect(text).toBe("ping")
      expect(took).toBeLessThan(30_000)
      return { tor, guards, used: (yield* seen.lastPath)[0] }
    })

  it.each([
    ["an hour", 3_600_000],
    ["three days", 3 * 86_400_000],
  ])("after %s asleep, and keeps its guards", (_, duration) =>
    scenario({ relays: THREE_PRIMARIES }, function* (sim) {
      const { guards, tor, used } = yield* returning(
        sim,
        (machine) => (machine.suspend(duration), Effect.sleep(duration)),
      )
      expect(guards).toContain(used)
      expect(yield* guardsInUse(tor)).toEqual(guards)
    }),
  )

  // Whichever primary guard answers first is used until the better ones are due again (guard-spec §4.5, §4.8).
  // A dial that began offline may take some seconds more to fail.
  const RETRY = "630 seconds"
  const primaries = (sim) => sim.relays.slice(0, 3).map(({ fingerprint }) => fingerprint)

  it("after an hour offline, through a primary guard, and is back at its own in ten minutes", () =>
    scenario({ relays: THREE_PRIMARIES }, function* (sim) {
      const { guards, tor, used } = yield* returning(sim, (machine) => {
        machine.set({ offline: true })
        return Effect.map(Effect.sleep("1 hour"), () => machine.set({ offline: undefined }))
      })
      expect(primaries(sim)).toContain(used)
      yield* Effect.sleep(RETRY)
      expect(yield* guardsInUse(tor)).toEqual(guards)
    }))

  it("through the third primary guard if it could not reach the other two, and leaves that in ten minutes", () =>
    scenario({ relays: THREE_PRIMARIES }, function* (sim) {
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine, prebuild: false })
      const seen = yield* watch(tor)
      const guards = yield* guardsInUse(tor)
      machine.set({ blocked: guards.map((guard) => sim.machine(guard)) })
      expect(yield* echo(tor)).toBe("ping")
      machine.set({ blocked: undefined })
      expect([...guards, (yield* seen.lastPath)[0]].sort()).toEqual(primaries(sim).sort())
      yield* Effect.sleep(RETRY)
      expect(yield* guardsInUse(tor)).toEqual(guards)
    }))

  it("from a request made while offline, which fails within its deadline", () =>
    scenario({}, function* (sim) {
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine })
      yield* echo(tor)
      machine.set({ offline: true })
      const [took, error] = yield* timed(sim, Effect.flip(echo(tor)))
      expect(error).toMatchObject({ origin: "network", retryable: true })
      expect(took).toBeLessThanOrEqual(120_000)
      machine.set({ offline: undefined })
      expect(yield* echo(tor)).toBe("ping")
    }))

  it("when its guard goes down", () =>
    scenario({}, function* (sim) {
      const tor = yield* sim.client()
      const seen = yield* watch(tor)
      yield* echo(tor)
      sim.machine((yield* seen.lastPath)[0]).set({ down: true })
      expect(yield* echo(tor)).toBe("ping")
    }))
})

describe.each([{ congestionControl: true }, { congestionControl: false }])(
  "a reader that stops, congestion control $congestionControl,",
  (options) => {
    it("holds its sender up, lets other streams go on, and loses nothing", () =>
      scenario({}, function* (sim) {
        const tor = yield* sim.client({ ...options, prebuild: false })
        const seen = yield* watch(tor)
        const received = () => seen.events.findLast(({ _tag }) => _tag === "Bytes").received
        const stalled = yield* tor.connect("example.org", 19)
        yield* Effect.sleep("1 minute")
        const held = received()
        yield* Effect.sleep("5 minutes")
        expect(received() - held).toBeLessThan(5000)
        expect(held).toBeLessThan(2_000_000)
        expect(yield* echo(tor)).toBe("ping")
        expect(new Set(yield* seen.circuits).size).toBe(1)
        yield* download(stalled, 3_000_000)
      }))
  },
)

it("closing a client ends what waits on it, with a typed error", () =>
  scenario({}, function* (sim) {
    const { tor, reading } = yield* Effect.scoped(
      Effect.gen(function* () {
        const tor = yield* sim.client()
        const stream = yield* tor.connect("example.org", 7)
        yield* echoOn(stream)
        return { tor, reading: yield* Effect.forkDaemon(Effect.flip(stream.read)) }
      }),
    )
    expect(yield* Fiber.join(reading)).toMatchObject({ _tag: "ClosedError" })
    expect(yield* Effect.flip(echo(tor))).toMatchObject({ _tag: "ClosedError" })
  }))
