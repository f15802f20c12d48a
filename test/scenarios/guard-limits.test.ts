import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { fixedExit, guardsOf } from "../support/paths.ts"
import { echo, page, scenario, timed, watch } from "../support/scenario.ts"

/** A network whose relays limit each address's CREATEs as the public ones do, and a machine's count of them. */
const defended = (
  options: object,
  body: (sim: any, machine: any, count: any) => Generator<any, any, any>,
) => {
  const count = { creates: 0, refused: 0 }
  const trace = ({ cell, direction, on }: any) => {
    if (on !== "user" || !cell) return
    if (direction === "sent" && cell._tag.startsWith("Create")) count.creates++
    if (direction === "received" && cell.reason === "RESOURCELIMIT") count.refused++
  }
  return scenario({ latency: 40, trace, ...options }, function* (sim) {
    for (const relay of [...sim.authorities, ...sim.relays]) relay.set({ circuitLimits: {} })
    yield* body(sim, sim.addMachine("user"), count)
  })
}

const identities = (tor, count: number, prefix = "") =>
  Effect.forEach(Array(count).keys(), (i) => echo(tor, { isolation: `${prefix}${i}` }), {
    concurrency: "unbounded",
  })

const oneGuard = { "guard-n-primary-guards-to-use": 1 }

describe("clients that share a data directory are not banned", () => {
  it.each([1, 2])("when eight at a time make one request each, seed %d", (seed) =>
    defended({ seed }, function* (sim, machine, count) {
      const once = Effect.scoped(Effect.flatMap(sim.client({ machine, prebuild: false }), (tor) => page(tor)))
      const pages = yield* Effect.all(Array(120).fill(once), { concurrency: 8 })
      expect(new Set(pages)).toEqual(new Set(["hello"]))
      expect(count.refused).toBe(0)
      expect(count.creates).toBeLessThan(170)
    }),
  )

  it("when each makes a burst, and they take turns", () =>
    defended({ params: oneGuard }, function* (sim, machine, count) {
      const clients = yield* Effect.all(Array(3).fill(sim.client({ machine, ...fixedExit(sim) })))
      const runs = yield* Effect.forEach(clients, (tor) => timed(sim, identities(tor, 50)), {
        concurrency: "unbounded",
      })
      expect(count.refused).toBe(0)
      expect(Math.max(...runs.map(([took]) => took))).toBeLessThan(70_000)
    }))

  it("when one starts in the midst of another's burst", () =>
    defended({ params: oneGuard }, function* (sim, machine, count) {
      const first = yield* sim.client({ machine, ...fixedExit(sim) })
      yield* echo(first)
      const second = Effect.gen(function* () {
        while (count.creates < 80) yield* Effect.sleep(100)
        const [took] = yield* timed(sim, Effect.flatMap(sim.client({ machine, ...fixedExit(sim) }), echo))
        expect(took).toBeLessThan(10_000)
      })
      yield* Effect.zip(identities(first, 200), second, { concurrent: true })
      expect(count.refused).toBe(0)
    }))
})

it("a link that breaks while CREATEs wait for their turn costs no guard", () =>
  defended({ seed: 1, params: oneGuard }, function* (sim, machine) {
    const [tor, other] = yield* Effect.all(
      Array(2).fill(sim.client({ machine, prebuild: false, ...fixedExit(sim) })),
    )
    const seen = yield* watch(tor)
    yield* Effect.zip(echo(tor), echo(other))
    const [guard] = yield* seen.lastPath
    const cut = Effect.sync(() => machine.cut({ peer: sim.machine(guard) }))
    const requests = Effect.forEach(
      Array(70).keys(),
      (i) => Effect.ignore(echo(tor, { isolation: `${i}` })),
      { concurrency: "unbounded" },
    )
    yield* Effect.zip(requests, Effect.delay(cut, 5000), { concurrent: true })
    yield* echo(tor, { isolation: "after" })
    expect(guardsOf(seen)).toEqual(new Set([guard]))
  }))

it("clients at one address that share nothing are banned", () =>
  defended({ params: oneGuard, relays: 3, authorities: 1 }, function* (sim, machine, count) {
    const paths = { entry: { only: [sim.relays[1].fingerprint] } }
    const tor = yield* sim.client({ machine, paths, prebuild: false })
    yield* tor.ready
    // A stricter relay stands for a neighbour of whom the client cannot know.
    sim.relays[1].set({ circuitLimits: { minConnections: 1 } })
    const error = yield* Effect.flip(identities(tor, 100))
    expect(error).toMatchObject({ _tag: "CircuitError", reason: "resourceLimit" })
    expect(count.refused).toBeGreaterThan(0)
  }))

it("a client that is alone makes its burst as fast as where relays have no limit", async () => {
  const burst = async (DoSCircuitCreationEnabled: number) => {
    let took = 0
    await defended({ params: { ...oneGuard, DoSCircuitCreationEnabled } }, function* (sim, machine, count) {
      const tor = yield* sim.client({ machine, ...fixedExit(sim) })
      yield* echo(tor)
      ;[took] = yield* timed(sim, identities(tor, 150))
      expect(count.refused).toBe(0)
    })
    return took
  }
  expect(await burst(1)).toBeLessThan(1.05 * (await burst(0)))
})

describe("guards that refuse circuits", () => {
  const ban = { circuitLimits: { burst: 1, minConnections: 1, banFor: 0 } }

  it("get few CREATEs, stay the guards, and are named in the error", () =>
    defended({}, function* (sim, machine, count) {
      const tor = yield* sim.client({ machine, ...fixedExit(sim) })
      const seen = yield* watch(tor)
      yield* identities(tor, 12)
      yield* Effect.sleep(1)
      const guards = guardsOf(seen)
      for (const guard of guards) sim.machine(guard).set(ban)
      yield* Effect.ignore(Effect.timeout(identities(tor, 6, "spares"), 1))
      const before = count.creates
      const [took, error] = yield* timed(sim, Effect.flip(echo(tor, { isolation: "banned" })))
      expect(error).toMatchObject({
        _tag: "CircuitError",
        reason: "resourceLimit",
        message: expect.stringMatching(/RESOURCELIMIT.*banned this address/),
      })
      expect(took).toBeLessThan(40_000)
      expect(count.creates - before).toBeLessThan(24)

      for (const guard of guards) sim.machine(guard).set({ circuitLimits: undefined })
      yield* Effect.sleep("1 minute")
      yield* identities(tor, 12, "later")
      yield* Effect.sleep(1)
      expect([guards.size, guardsOf(seen)]).toEqual([2, guards])
    }))

  it("leave the work to the other guard in use", () =>
    defended({}, function* (sim, machine, count) {
      const tor = yield* sim.client({ machine, prebuild: false, ...fixedExit(sim) })
      const seen = yield* watch(tor)
      yield* identities(tor, 12)
      yield* Effect.sleep(1)
      const guards = guardsOf(seen)
      sim.machine([...guards][0]).set(ban)
      for (let i = 0; i < 30; i++) {
        const [took] = yield* timed(sim, echo(tor, { isolation: `then ${i}` }))
        expect(took).toBeLessThan(2000)
      }
      expect(guardsOf(seen)).toEqual(guards)
      expect(count.refused).toBeGreaterThan(0)
      expect(count.refused).toBeLessThan(8)
    }))
})
