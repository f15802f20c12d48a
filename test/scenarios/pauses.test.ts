import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Sim from "effect-tor/sim"
import { describe, expect, it } from "vitest"
import { fixedExit } from "../support/paths.ts"
import { download, echo, echoOn, scenario, timed, watch } from "../support/scenario.ts"

const padded = Sim.publicParams

/** A client with default settings on a slow line, and what it sends to its guards. */
const onLine = (options: Sim.SimulationOptions, body: (parts: any) => Generator<any, any, any>) => {
  const creates: Array<any> = []
  const trace = (entry: any) =>
    entry.on === "user" && entry.direction === "sent" && entry.cell?._tag === "Create2" && creates.push(entry)
  return scenario({ latency: 50, params: padded, trace, ...options }, function* (sim) {
    const machine = sim.addMachine("user")
    machine.set({ bandwidth: 62_500 })
    const tor = yield* sim.client({ machine, ...fixedExit(sim) })
    yield* body({ sim, machine, tor, creates, seen: yield* watch(tor) })
  })
}

describe.each([1, 2, 3])("with seed %d", (seed) => {
  it.each([15, 90])("a pause of %d s with a CREATE out loses no download", (seconds) =>
    onLine({ seed }, function* ({ creates, machine, tor }) {
      const streams = yield* Effect.forEach(["a", "b", "c"], (isolation) =>
        tor.connect("example.org", 19, { isolation }),
      )
      const reading = yield* Effect.fork(
        Effect.forEach(streams, (stream) => download(stream, 500_000), { concurrency: "unbounded" }),
      )
      yield* Effect.sleep("5 seconds")
      machine.set({ stalled: true })
      const before = creates.length
      const circuit = yield* Effect.fork(Effect.scoped(tor.circuit({ port: 7 })))
      yield* Effect.sleep(seconds * 1000)
      expect(creates.length).toBeGreaterThan(before)
      machine.set({ stalled: undefined })
      yield* Fiber.join(reading)
      yield* Fiber.join(circuit)
    }),
  )

  it("a request made in a pause of 90 s is served after it, and the guards stay", () =>
    onLine({ seed }, function* ({ machine, seen, tor }) {
      const guardsOf = (keys: string) =>
        Effect.forEach(keys, (isolation) =>
          Effect.map(Effect.zipRight(echo(tor, { isolation }), seen.lastPath), ([guard]: any) => guard),
        )
      const before = new Set(yield* guardsOf("abcdefghijkl"))
      machine.set({ stalled: true })
      const request = yield* Effect.fork(echo(tor, { isolation: "paused" }))
      yield* Effect.sleep("90 seconds")
      machine.set({ stalled: undefined })
      expect(yield* Fiber.join(request)).toBe("ping")
      yield* Effect.sleep("5 seconds")
      expect(before.size).toBe(2)
      expect(new Set(yield* guardsOf("mnopqrstuvwx"))).toEqual(before)
    }))
})

it("a pause of 90 s loses no upload", () =>
  onLine({}, function* ({ machine, tor }) {
    const stream = yield* tor.connect("example.org", 7)
    const bytes = Uint8Array.from({ length: 800_000 }, (_, i) => i % 251)
    const both = yield* Effect.fork(
      Effect.zip(stream.write(bytes), download(stream, bytes.length), { concurrent: true }),
    )
    yield* Effect.sleep("5 seconds")
    machine.set({ stalled: true })
    yield* Effect.sleep("90 seconds")
    machine.set({ stalled: undefined })
    expect((yield* Fiber.join(both))[1]).toBe(bytes.length)
  }))

it("a link that left a CREATE unanswered gets no new circuit, and closes after its last", () =>
  scenario({ params: { "guard-n-primary-guards-to-use": 1 } }, function* (sim) {
    const machine = sim.addMachine()
    const tor = yield* sim.client({ machine, prebuild: false, ...fixedExit(sim) })
    const seen = yield* watch(tor)
    yield* tor.ready
    yield* Effect.sleep("15 minutes")
    yield* Effect.scoped(
      Effect.gen(function* () {
        const old = yield* (yield* tor.circuit({ port: 7 })).connect("example.org", 7)
        yield* Effect.sleep(1)
        const guard = sim.machine(seen.those("Circuit", "built").at(-1).path[0])
        let dropped = 0
        guard.set({ cells: (cell) => (cell._tag === "Created2" && dropped++ === 0 ? [] : [cell]) })
        const links = machine.openConnections()
        yield* tor.circuit({ hops: 1 })
        expect([dropped, links, machine.openConnections()]).toEqual([2, 1, 2])
        expect(yield* echoOn(old)).toBe("ping")
      }),
    )
    yield* Effect.sleep("6 seconds")
    expect(machine.openConnections()).toBe(1)
  }))

describe.each([{ stalled: true }, { offline: true }])(
  "a link that is dead (%o) fails its streams",
  (fault) => {
    const failure = (params: object, client: object, limit: number) =>
      scenario({ params: params as any }, function* (sim) {
        const machine = sim.addMachine()
        const tor = yield* sim.client({ machine, ...client })
        const stream = yield* tor.connect("example.org", 7)
        yield* echoOn(stream)
        yield* Effect.sleep("1 second")
        machine.set(fault)
        const [took, error] = yield* timed(sim, Effect.flip(stream.read))
        expect(error).toMatchObject({ _tag: "CircuitError", reason: "linkLost" })
        expect(took).toBeGreaterThan(180_000)
        expect(took).toBeLessThan(limit)
      })

    it("within 4 minutes", () => failure(padded, { prebuild: false }, 240_000))
    it("within 9 minutes without padding", () => failure({}, { prebuild: false, padding: "none" }, 540_000))
  },
)

it("a guard whose new link ignores CREATE is left", () =>
  scenario({ params: { "guard-n-primary-guards-to-use": 1 } }, function* (sim) {
    const tor = yield* sim.client({ prebuild: false, ...fixedExit(sim) })
    const seen = yield* watch(tor)
    yield* echo(tor)
    const [guard] = yield* seen.lastPath
    sim.machine(guard).set({ cells: (cell) => (cell._tag === "Created2" ? [] : [cell]) })
    const [took] = yield* timed(sim, echo(tor, { isolation: "another" }))
    expect((yield* seen.lastPath)[0]).not.toBe(guard)
    expect(took).toBeLessThan(30_000)
  }))

it("an idle client that is offline tries ever more rarely", () =>
  scenario({}, function* (sim) {
    const machine = sim.addMachine()
    const tor = yield* sim.client({ machine })
    yield* echo(tor)
    const seen = yield* watch(tor)
    machine.set({ down: true })
    yield* Effect.sleep("30 minutes")
    expect(seen.those("Circuit", "failed").length).toBeGreaterThan(5)
    expect(seen.those("Circuit", "failed").length).toBeLessThan(150)
  }))
