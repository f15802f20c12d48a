/** A whole network under random faults. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Supervisor from "effect/Supervisor"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Sim from "../../src/entry/sim.ts"
import { pump } from "../../src/runtime/io/Connection.ts"
import type { TorClientService } from "../../src/runtime/TorClient.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import type { CircuitCell } from "../../src/spec/Cell.ts"
import { check } from "../support/property.ts"
import { drain } from "../support/simulation.ts"
import { rngOf } from "../support/suites.ts"

const payload = rngOf("payload")(300_000)

/** Does something to the `nth` relay cell from now on. */
const tamper = (how: "alter" | "drop" | "replay" | "inject", nth: number): Sim.Faults => {
  let seen = 0
  return {
    cells: (cell): Array<CircuitCell> => {
      if (cell._tag !== "Relay" || seen++ !== nth) return [cell]
      const altered = { ...cell, body: cell.body.map((byte, i) => (i === nth ? ~byte : byte)) }
      return { alter: [altered], drop: [], replay: [cell, cell], inject: [altered, cell] }[how]
    },
  }
}

const conditions = fc.oneof(
  fc.record({ latency: fc.nat(800) }),
  fc.record({ bandwidth: fc.integer({ min: 5000, max: 500_000 }) }),
  fc.record({ split: fc.integer({ min: 200, max: 2000 }) }),
  fc.record({ clockOffset: fc.integer({ min: -7_200_000, max: 7_200_000 }) }),
  fc.constantFrom<Sim.Faults>({ stalled: true }, { down: true }, { offline: true }),
  fc.record({ directory: fc.constantFrom("busy" as const, "silent" as const, "rubbish" as const) }),
)

const fault = fc.record({
  /** The client, a hop of the first stream's circuit, or the host. */
  where: fc.nat(4),
  after: fc.nat(400),
  lasting: fc.constantFrom(30, 3000, 100_000),
  what: fc.oneof(
    conditions.map((faults) => ({ faults })),
    fc.record({ cutAfter: fc.nat(100_000) }),
    fc.record({
      how: fc.constantFrom(...(["alter", "drop", "replay", "inject"] as const)),
      nth: fc.nat(200),
    }),
  ),
})

const scenario = fc.record({
  seed: fc.nat(),
  carrier: fc.constantFrom("windows", "congestionControl", "conflux"),
  sizes: fc.array(fc.integer({ min: 1, max: payload.length }), { minLength: 1, maxLength: 3 }),
  faults: fc.array(fault, { minLength: 1, maxLength: 4 }),
})
type Scenario = typeof scenario extends fc.Arbitrary<infer A> ? A : never

const afflict = (machine: Sim.Machine, { after, lasting, what }: Scenario["faults"][number]) =>
  Effect.gen(function* () {
    yield* Effect.sleep(after)
    if ("cutAfter" in what) return machine.cut({ afterBytes: what.cutAfter })
    if ("how" in what) return machine.set(tamper(what.how, what.nth))
    machine.set(what.faults)
    yield* Effect.sleep(lasting)
    machine.set(Object.fromEntries(Object.keys(what.faults).map((name) => [name, undefined])))
  })

/** Sends back the first `size` bytes that it gets, and ends. The port tells which size. */
const mirror = (size: number): Sim.RawService => ({
  raw: (connection) => {
    let left = size
    const read = Effect.suspend(() =>
      left > 0
        ? Effect.tap(connection.read, (bytes) => (bytes ? void (left -= bytes.length) : connection.abort))
        : Effect.succeed(undefined),
    )
    return pump({ ...connection, read }, connection)
  },
})

/** What opens the first stream, and its path: a circuit of one's own, or a leg of a set once that is linked. */
const firstRoute = (tor: TorClientService, isSet: boolean, seed: number) =>
  Effect.gen(function* () {
    if (!isSet) {
      const circuit = yield* tor.circuit({ port: 80 })
      return { connector: circuit, path: circuit.path() }
    }
    yield* Effect.zipRight(tor.ready, Effect.sleep(5000))
    const { legs } = tor.circuitOf(yield* Effect.scoped(tor.connect("mirror.example", 80)))!
    return { connector: tor, path: legs![seed % 2]!.path }
  })

const play = ({ carrier, faults, seed, sizes }: Scenario) =>
  Effect.gen(function* () {
    const supervisor = yield* Supervisor.track
    const ports = Object.fromEntries(sizes.map((size, i) => [80 + i, mirror(size)]))
    const layer = Sim.layerSimulation({
      seed,
      params: Sim.publicParams,
      relays: 5,
      authorities: 1,
      hosts: { "mirror.example": { ports } },
    })

    const program = Effect.gen(function* () {
      const sim = yield* Sim.Simulation
      const machine = sim.addMachine()
      const outcomes = yield* Effect.gen(function* () {
        const prebuild = carrier === "conflux"
        const tor = yield* sim.client({ machine, congestionControl: carrier !== "windows", prebuild })
        const { connector, path } = yield* firstRoute(tor, prebuild, seed)
        const places = [machine, ...[...path, "mirror.example"].map((name) => sim.machine(name))]
        yield* Effect.forEach(faults, (one) => Effect.forkScoped(afflict(places[one.where]!, one)))
        const echo = (size: number, i: number) =>
          Effect.gen(function* () {
            const connection = yield* (i === 0 ? connector : tor).connect("mirror.example", 80 + i)
            const writer = yield* Effect.fork(Effect.either(connection.write(payload.slice(0, size))))
            const result = yield* drain(connection)
            yield* Fiber.join(writer)
            return result
          }).pipe(
            Effect.catchAll((error) => Effect.succeed({ bytes: Bytes.empty, error })),
            Effect.timeout("1 hour"),
            Effect.either,
          )
        return yield* Effect.forEach(sizes, echo, { concurrency: "unbounded" })
      }).pipe(Effect.scoped)
      expect((yield* supervisor.value).length).toBeGreaterThan(10)
      return { sim, outcomes, heldByClient: machine.openConnections() }
    })

    const result = yield* Effect.provide(program, Layer.provide(layer, Supervisor.addSupervisor(supervisor)))
    const running = yield* Effect.filter(yield* supervisor.value, (fiber) =>
      Effect.map(Fiber.poll(fiber), (exit) => exit._tag === "None"),
    )
    return { ...result, fibers: running.length }
  })

describe("under random faults", () => {
  it("a host that ends a connection while it is offline does not leave the stream hanging, as the fuzzer found", async () => {
    const faults = [
      { where: 4, after: 120, lasting: 30, what: { faults: { offline: true } } },
    ] as Scenario["faults"]
    const { outcomes } = await Effect.runPromise(play({ seed: 0, carrier: "windows", sizes: [1], faults }))
    expect(Either.getOrThrow(outcomes[0]!).error).toMatchObject({ _tag: "StreamError", reason: "CONNRESET" })
  })

  it("bytes arrive whole and in order or the stream fails with a typed error, and closing leaves nothing", () =>
    check(
      fc.asyncProperty(scenario, async (chosen) => {
        const exit = await Effect.runPromiseExit(play(chosen))
        if (Exit.isFailure(exit)) throw new Error(String(exit.cause))
        const { fibers, heldByClient, outcomes, sim } = exit.value
        for (const [i, outcome] of outcomes.entries()) {
          if (Either.isLeft(outcome)) {
            // Tor has no timer on a stream, so the last cell before a silence can be lost unnoticed.
            expect(
              chosen.faults.some(({ what }) => "how" in what && what.how === "drop"),
              "a stream hangs",
            ).toBe(true)
            continue
          }
          const { bytes, error } = outcome.right
          expect(Bytes.equal(bytes, payload.subarray(0, bytes.length)), "bytes are in order").toBe(true)
          if (error)
            expect(error).toMatchObject({ origin: expect.any(String), retryable: expect.any(Boolean) })
          else expect(bytes.length, "a clean end comes after all bytes").toBe(chosen.sizes[i])
        }
        expect({ heldByClient, connections: sim.openConnections(), fibers }).toEqual({
          heldByClient: 0,
          connections: 0,
          fibers: 0,
        })
      }),
      20,
    ))
})
