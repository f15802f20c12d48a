import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { describe, expect, it } from "vitest"
import * as Microdescriptors from "../../src/protocol/document/Microdescriptors.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { right } from "../support/documents.ts"
import { page, scenario, timed, watch } from "../support/scenario.ts"
import { rngOf, suite } from "../support/suites.ts"

/** A sixth of the public network, which takes about 30 s at 20 kB/s. */
const NETWORK = { listed: 1500, fallbacks: 10, bridges: 1 }

const everyone = (sim) => [...sim.authorities, ...sim.relays, ...sim.bridges]

/** A machine with a round trip of 450 ms. */
const onLine = (sim, bandwidth?: number) => {
  const machine = sim.addMachine()
  machine.set({ latency: 215, bandwidth })
  return machine
}

/** Starts a client and waits until it is ready. */
const start = (sim, machine, options = {}) =>
  Effect.gen(function* () {
    const tor: any = yield* sim.client({ machine, ...options })
    const steps: Array<any> = []
    const note = (step) => Effect.sync(() => steps.push({ ...step, at: sim.now() }))
    const [took] = yield* timed(sim, Stream.runForEach(tor.progress, note))
    return { tor, took, steps, bytes: steps.at(-1).bytes }
  })

const relaysOf = ({ message }) => Number(/(\d+) of/.exec(message)?.[1] ?? 0)

/** The number of relays that a client finds in its cache when it starts. */
const cached = (sim, machine) =>
  Effect.gen(function* () {
    const seen = yield* watch(yield* sim.client({ machine }))
    return relaysOf(seen.events.find(({ phase }) => phase === "descriptors"))
  }).pipe(Effect.scoped)

it("a first start on 9,000 relays at 20 kB/s is ready, for the bytes of a fast one", () =>
  scenario({ listed: 9000, fallbacks: 10 }, function* (sim) {
    const fast = yield* Effect.scoped(start(sim, onLine(sim)))
    const machine = onLine(sim, 20_000)
    const { bytes, steps, took, tor } = yield* start(sim, machine)
    expect(bytes).toBeLessThan(1.2 * fast.bytes)
    expect(took / 1000).toBeLessThan((1.15 * bytes) / 20_000)
    const halfway = steps.find((step) => step.bytes > bytes / 2)
    expect(halfway.timeLeft / (steps.at(-1).at - halfway.at)).toBeCloseTo(1, 0.5)
    const [wait, text] = yield* timed(sim, page(tor))
    expect([text, wait < 6000]).toEqual(["hello", true])
  }))

describe("at 20 kB/s", () => {
  it("a one-shot start leaves a cache from which the next is ready at once, and goes on where it stopped", () =>
    scenario(
      { ...NETWORK, params: { min_paths_for_circs_pct: 25, "guard-n-primary-guards": 1 } },
      function* (sim) {
        const asked: Array<string> = []
        const directory = ({ path }, answer) => (
          asked.push(...path.slice(13, -2).split("-").slice(1)),
          answer
        )
        sim.bridges[0].set({ directory })
        const machine = onLine(sim, 20_000)
        const options = { bridges: [right(Bridge.parse(sim.bridges[0].line))], prebuild: false }
        yield* Effect.scoped(start(sim, machine, options))
        const atFirst = new Set(asked.splice(0).filter((one) => one.length === 43))
        expect(atFirst.size).toBeLessThan(1200)

        const { took, tor } = yield* start(sim, machine, options)
        expect(took).toBe(0)
        // The rest comes behind users' requests.
        for (const isolation of ["a", "b", "c", "d"])
          expect((yield* timed(sim, page(tor, { isolation })))[0]).toBeLessThan(12_000)
        yield* Effect.sleep("3 minutes")
        const [wait, relays] = yield* timed(sim, tor.relays())
        expect([wait, relays.filter(({ ntorKey }) => ntorKey).length]).toEqual([0, 1500])
        expect(asked.filter((one) => atFirst.has(one))).toEqual([])
      },
    ))

  it("an interrupted start keeps every batch that has come", () =>
    scenario(NETWORK, function* (sim) {
      const machine = onLine(sim, 20_000)
      const reports = Stream.unwrapScoped(Effect.map(sim.client({ machine }), (tor) => tor.progress))
      const had = yield* Effect.flatten(
        Stream.runHead(Stream.filter(Stream.map(reports, relaysOf), (count) => count > 400)),
      )
      expect(yield* cached(sim, machine)).toBeGreaterThanOrEqual(had)
    }))

  it.each([1, 5, 10, 18])("a pause of 90 s after %i s costs those 90 s and little else", (second) =>
    scenario(NETWORK, function* (sim) {
      const machine = onLine(sim, 20_000)
      const pause = (stalled) => Effect.sync(() => machine.set({ stalled }))
      yield* Effect.forkScoped(
        Effect.zipRight(Effect.delay(pause(true), second * 1000), Effect.delay(pause(undefined), 90_000)),
      )
      const { bytes, took, tor } = yield* start(sim, machine)
      expect(bytes).toBeLessThan(650_000)
      expect(took).toBeGreaterThan(90_000)
      expect(took).toBeLessThan(90_000 + bytes / 20 + 25_000)
      expect(yield* page(tor)).toBe("hello")
    }),
  )

  it("a pause in which the guards are dialled in vain does not move a client to others", () =>
    scenario({ ...NETWORK, seed: 1 }, function* (sim) {
      const machine = onLine(sim, 20_000)
      yield* Effect.scoped(start(sim, machine))
      // The next consensus comes whole, from one guard, and the other has no link yet.
      yield* Effect.sleep("2 days")
      const { directory, guards } = yield* Effect.provide(
        Effect.flatMap(Options.resolve({ network: sim.network }), Core.make),
        sim.services(machine),
      )
      yield* Effect.sleep(5000)
      expect(directory.current()).toBeUndefined()
      const inUse = (yield* guards.primaries).slice(0, 2).map(({ endpoints }) => endpoints[0].address)
      machine.set({ stalled: true })
      yield* Effect.sleep(90_000)
      machine.set({ stalled: undefined })
      yield* directory.ready
      for (let i = 0; i < 20; i++)
        expect(inUse).toContain((yield* guards.select({ usage: "data" })).target.endpoints[0].address)
    }))

  it("a deadline that the user sets is a total, and its error blames no relay", () =>
    scenario(NETWORK, function* (sim) {
      const tor = yield* sim.client({ machine: onLine(sim, 20_000), timeouts: { bootstrap: 15_000 } })
      const [took, error] = yield* timed(sim, Effect.flip(tor.ready))
      expect([took, error.message]).toEqual([
        15_000,
        expect.stringMatching(/^No directory came within 15 s\. So far \d+ kB have come\.$/),
      ])
    }))
})

it.each(["is named for a circuit", "is the only exit to a port"])("a relay that %s is waited for", (how) => {
  const relays = Array.from({ length: 30 }, (_, i) => ({
    exitPolicy: `accept *:80, accept *:443, accept *:${1000 + i}`,
  }))
  return scenario({ relays }, function* (sim) {
    const exits: Array<any> = yield* (yield* sim.client({ prebuild: false })).relays({ port: 80 })
    const rare = exits[0]
    const machine = sim.addMachine()
    const options = { prebuild: false, paths: { entry: { exclude: [rare.fingerprint] } } }
    // A first run leaves a cache that has enough, and lacks this relay.
    const others = (body) =>
      [...Microdescriptors.split(suite, body)].filter(({ digest }) => digest !== rare.microdescriptorDigest)
    const withhold = ({ path }, answer) =>
      path.includes("/micro/")
        ? { status: 200, body: Bytes.concat(others(answer.body).map(({ bytes }) => bytes)) }
        : answer
    for (const relay of everyone(sim)) relay.set({ directory: withhold })
    yield* Effect.scoped(start(sim, machine, options))
    for (const relay of everyone(sim)) relay.set({ directory: undefined })

    const { took, tor } = yield* start(sim, machine, options)
    expect(took).toBe(0)
    if (how.includes("named"))
      expect((yield* tor.circuit({ path: [rare.fingerprint] })).path()).toEqual([rare.fingerprint])
    else {
      const error = yield* Effect.flip(tor.connect("example.org", rare.policy.ranges.at(-1)[0]))
      expect(error).toMatchObject({ _tag: "StreamError", reason: "CONNECTREFUSED" })
    }
  })
})

describe("sources that would hold us", () => {
  const junk = rngOf("junk")(2_500_000)
  const slow = (bandwidth: number, length = junk.length) => {
    const body = junk.subarray(0, length)
    return { bandwidth, directory: () => ({ status: 200, body }) }
  }

  it.each([
    ["drip", slow(1000)],
    ["send without end just above the floor", slow(2300)],
  ])("lose to an honest one if they %s", (_, faults) =>
    scenario({ fallbacks: 2 }, function* (sim) {
      // The authorities are honest, and too far away to be the first that answer.
      for (const relay of sim.relays.slice(0, 2)) relay.set(faults)
      for (const authority of sim.authorities) authority.set({ latency: 1500 })
      const { bytes, took } = yield* start(sim, sim.addMachine())
      expect(bytes).toBeGreaterThan(10_000)
      expect(took).toBeLessThan(120_000)
    }),
  )

  it.each([
    ["drip", slow(600), 400, /less than 2 kB\/s arrived/],
    ["send without end just above the floor", slow(2300), 2200, /does not end/],
    ["take turns to send junk", slow(10_000, 600_000), 600, /far more than a directory takes/],
  ])("cannot if all of them %s", (_, faults, seconds, why) =>
    scenario({ fallbacks: 10 }, function* (sim) {
      for (const relay of everyone(sim)) relay.set(faults)
      const [took, error] = yield* timed(sim, Effect.flip((yield* sim.client()).ready))
      expect(error).toMatchObject({ _tag: "TimeoutError", message: expect.stringMatching(why) })
      expect(took).toBeLessThan(seconds * 1000)
    }),
  )
})
