import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Bridge from "../../src/spec/Bridge.ts"
import {
  destroyed,
  dropped,
  EARLY,
  hosts,
  levels,
  ONE_GUARD,
  PADDED,
  relays,
  SEEDS,
  start,
  STRICT,
  tagged,
  UNPADDED,
  until,
} from "../support/path-bias.ts"
import { MINUTE } from "../support/relays.ts"
import { echo, guardsInUse, scenario, timed } from "../support/scenario.ts"

/**
 * Has a guard spoil so many in ten of its circuits, at the nth cell that it passes back. The first is the
 * third hop's EXTENDED2, and the second answers the first request.
 */
const spoil = (guard, nth: number, inTen: number, how: (cell: any) => Array<any>) => {
  const circuits = new Map<number, { index: number; cells: number }>()
  guard.set({
    cells: (cell, { direction, originated }) => {
      if (direction !== "backward" || originated || cell._tag !== "Relay") return [cell]
      const it = circuits.get(cell.circuitId) ?? { index: circuits.size, cells: 0 }
      circuits.set(cell.circuitId, it)
      return ++it.cells === nth && (it.index * 3) % 10 < inTen ? how(cell) : [cell]
    },
  })
}

describe("a guard that fails circuits selectively", () => {
  it.each(SEEDS)("in building is reported once at each level, seed %d", (seed) =>
    scenario({ seed, relays, params: EARLY }, function* (sim) {
      const client = yield* start(sim, sim.addMachine(), { timeouts: { connect: 5000 } })
      const guard = yield* client.guard
      for (const [inTen, level] of [
        [4, "notice"],
        [10, "extreme"],
      ] as const) {
        spoil(sim.machine(guard), 1, inTen, destroyed)
        yield* until(() => levels(client, "build").includes(level), client.request)
      }
      yield* client.request
      expect(levels(client, "build")).toEqual(["notice", "warn", "extreme"])
      expect(client.reports()).toMatchObject(Array(3).fill({ guard, stage: "build", dropped: false }))
      const percent = client.reports().map(({ attempts, successes }) => (100 * successes) / attempts)
      expect([percent[0] < 70, percent[1] < 50, percent[2] < 30]).toEqual([true, true, true])
      expect(client.log.filter((line) => line.includes(guard))).toEqual([
        expect.stringMatching(/^INFO Only \d+ of \d+ recent circuits .* could be built/),
        expect.stringMatching(/^WARN .* may be overloaded/),
        expect.stringMatching(/^WARN .* steer them .* It stays in use\.$/),
      ])
      expect(yield* client.guard).toBe(guard)
    }),
  )

  it.each(SEEDS)("by tagging them in use is reported at each level, seed %d", (seed) =>
    scenario({ seed, relays, params: { ...ONE_GUARD, ...UNPADDED } }, function* (sim) {
      const client = yield* start(sim, sim.addMachine(), { cgo: seed !== 1 })
      const guard = yield* client.guard
      spoil(sim.machine(guard), 2, 3, tagged)
      yield* until(() => client.reports().length === 1, client.request)
      spoil(sim.machine(guard), 2, 10, tagged)
      yield* until(() => client.reports().length === 2, client.request)
      expect(client.reports()).toMatchObject([
        { guard, stage: "use", level: "notice", attempts: 21 },
        { guard, stage: "use", level: "extreme", dropped: false },
      ])
    }),
  )

  it("by answering in the last hop's place is reported", () =>
    scenario({ relays, params: EARLY }, function* (sim) {
      const client = yield* start(sim, sim.addMachine(), { hops: 2 })
      const forged = { _tag: "RendezvousEstablished", body: new Uint8Array() }
      /** Each circuit's last cell of the guard's own. The forged one waits there for the exit's answer. */
      const own = new Map<number, unknown>()
      sim.machine(yield* client.guard).set({
        messages: (message) => (message._tag === "Extended2" ? [message, forged] : [message]),
        cells: (cell, { direction, originated }) => {
          if (direction !== "backward" || cell._tag !== "Relay") return [cell]
          const held = own.get(cell.circuitId)
          own.set(cell.circuitId, structuredClone(cell))
          return !held ? [cell] : originated ? [] : [held]
        },
      })
      yield* until(() => levels(client, "use").includes("extreme"), client.request, 10)
      expect(client.seen.those("Circuit", "closed").at(-1).reason).toMatch(/hop 1 .*RendezvousEstablished/)
    }))

  it("by dropping the third hop's answer is reported", () =>
    scenario({ relays, params: { ...ONE_GUARD, pb_mincircs: 5 } }, function* (sim) {
      const client = yield* start(sim, sim.addMachine())
      spoil(sim.machine(yield* client.guard), 1, 10, dropped)
      yield* until(() => levels(client, "build").includes("extreme"), client.request, 10)
    }))

  it("by choking them after the first stream is reported, once their probes have failed", () =>
    scenario({ relays, params: { ...ONE_GUARD, pb_minuse: 3 } }, function* (sim) {
      const client = yield* start(sim, sim.addMachine())
      const guard = sim.machine(yield* client.guard)
      const keys = ["a", "b", "c", "d"]
      for (const isolation of keys) yield* echo(client.tor, { isolation })
      const used = new Set<number>()
      guard.set({ cells: (cell) => (used.add(cell.circuitId), [cell]) })
      for (const isolation of keys) yield* echo(client.tor, { isolation })
      guard.set({ cells: (cell) => (cell._tag === "Relay" && used.has(cell.circuitId) ? [] : [cell]) })
      yield* Effect.forEach(keys, (isolation) => echo(client.tor, { isolation }), { concurrency: 4 })
      expect(client.reports()).toEqual([])
      yield* Effect.sleep(3 * MINUTE)
      expect(client.reports().at(-1)).toMatchObject({ stage: "use", level: "extreme", attempts: 8 })
    }))

  it("is reported by counts that several runs have left", () =>
    scenario({ relays, params: EARLY }, function* (sim) {
      const machine = sim.addMachine()
      const reports: Array<any> = []
      for (let run = 0; run < 3; run++) {
        const client = yield* start(sim, machine)
        spoil(sim.machine(yield* client.guard), 1, 4, destroyed)
        yield* Effect.zipRight(client.request, client.request)
        yield* Effect.sleep(1)
        reports.push(client.reports().map(({ attempts }) => attempts))
        yield* client.close
      }
      expect(reports).toEqual([[], [], [11]])
    }))
})

describe("with pb_dropguards", () => {
  const params = { ...EARLY, pb_dropguards: 1 }

  it.each(SEEDS)("the client moves on, and stays away after a restart, seed %d", (seed) =>
    scenario({ seed, relays, params }, function* (sim) {
      const machine = sim.addMachine()
      const client = yield* start(sim, machine)
      const guard = yield* client.guard
      spoil(sim.machine(guard), 1, 10, destroyed)
      yield* until(() => client.reports().length > 0, client.request)
      expect(client.reports()).toMatchObject([{ guard, level: "extreme", dropped: true }])
      expect(client.log.at(-1)).toMatch(/^WARN .* It is no longer used\.$/)
      sim.machine(guard).set({ cells: undefined })
      expect(yield* client.request).toMatchObject({ right: "ping" })
      const next = yield* guardsInUse(client.tor)
      expect(next).not.toContain(guard)
      yield* client.close
      expect(yield* guardsInUse((yield* start(sim, machine)).tor)).toEqual(next)
    }),
  )

  it("a guard that lets circuits time out is dropped too", () =>
    scenario({ relays, params: { ...ONE_GUARD, pb_mincircs: 5, pb_dropguards: 1 } }, function* (sim) {
      const client = yield* start(sim, sim.addMachine())
      const guard = yield* client.guard
      spoil(sim.machine(guard), 1, 10, dropped)
      yield* until(() => client.reports().some((event) => event.dropped), client.request, 10)
      expect(yield* client.guard).not.toBe(guard)
    }))

  it("a client whose only bridge is dropped says so, and dials nothing else", () =>
    scenario({ relays, params, bridges: 1 }, function* (sim) {
      const [machine, [bridge]] = [sim.addMachine(), sim.bridges]
      const client = yield* start(sim, machine, { bridges: [Either.getOrThrow(Bridge.parse(bridge.line))] })
      spoil(bridge, 1, 10, destroyed)
      yield* until(() => client.reports().length > 0, client.request)
      expect(client.reports()).toMatchObject([{ guard: bridge.fingerprint, dropped: true }])
      expect((yield* client.request).left).toMatchObject({
        _tag: "NoPathError",
        message: expect.stringMatching(/^No bridge can be chosen: each has failed so many circuits/),
      })
      expect(machine.dialled().map(({ address }) => address)).toEqual([bridge.addresses[0]])
    }))
})

describe("an honest guard has not one failure counted", () => {
  const clean = (client) => Effect.map(Effect.sleep(5 * MINUTE), () => expect(client.reports()).toEqual([]))
  const warmed = (sim, machine, options = {}) =>
    Effect.tap(start(sim, machine, options), (client) => Effect.replicateEffect(client.request, 6))

  it.each(SEEDS)("on a slow line that pauses, breaks and sleeps, seed %d", (seed) =>
    scenario({ seed, relays, params: { ...STRICT, ...PADDED } }, function* (sim) {
      const machine = sim.addMachine()
      const client = yield* warmed(sim, machine)
      machine.set({ latency: 400, bandwidth: 4000 })
      const outage = (fault: string, duration: number) =>
        Effect.gen(function* () {
          machine.set({ [fault]: true })
          yield* Effect.sleep(duration)
          machine.set({ [fault]: undefined })
        })
      for (const trouble of [
        outage("stalled", 15_000),
        outage("stalled", 100_000),
        outage("offline", 100_000),
        Effect.sync(() => machine.cut()),
        Effect.sync(() => machine.suspend(10 * MINUTE)),
      ]) {
        // They start a second apart, so that the trouble meets a circuit at each step.
        const staggered = [0, 1, 2, 3, 4, 5].map((second) => Effect.delay(client.request, second * 1000))
        yield* Effect.all([...staggered, Effect.delay(trouble, 5500)], { concurrency: "unbounded" })
      }
      expect(client.seen.those("Circuit", "failed").length).toBeGreaterThan(3)
      yield* clean(client)
    }),
  )

  it("on a line that still carries bytes, but has become too slow for a build", () =>
    scenario({ relays, params: { ...STRICT, ...PADDED } }, function* (sim) {
      const machine = sim.addMachine()
      const client = yield* warmed(sim, machine, { timeouts: { circuit: MINUTE } })
      const guard = sim.machine(yield* client.guard)
      // The third hop has over half the time, and padding keeps coming. Only the next CREATE shows a slow line.
      const slowDown = () => (machine.set({ latency: 21_000 }), guard.set({ cells: undefined }))
      guard.set({ cells: (cell, { direction }) => (direction === "forward" && slowDown(), [cell]) })
      yield* Effect.all([client.request, Effect.delay(client.request, 5000)], { concurrency: 2 })
      const reasons = client.seen.those("Circuit", "failed").map(({ reason }) => reason)
      expect(reasons).toContain("Building a circuit took too long.")
      yield* clean(client)
    }))

  it("while it refuses new circuits", () =>
    scenario({ relays, params: STRICT }, function* (sim) {
      const client = yield* warmed(sim, sim.addMachine())
      sim.machine(yield* client.guard).set({ circuitLimits: { burst: 1, rate: 1, minConnections: 1 } })
      yield* Effect.all(Array(6).fill(client.request), { concurrency: "unbounded" })
      expect(client.seen.those("Circuit", "failed").at(-1).reason).toMatch(/RESOURCELIMIT/)
      yield* clean(client)
    }))

  it("when an exit fails the user's own circuits, or those to a port that only it allows", () => {
    const usual = relays.map((relay) => ({ exitPolicy: "reject *:25, accept *:*", ...relay }))
    const rare = { flags: ["Fast", "Stable"], weight: 100 }
    return scenario({ relays: [...usual, rare], params: STRICT }, function* (sim) {
      const client = yield* warmed(sim, sim.addMachine())
      const exit = sim.relays.at(-1)
      exit.set({ cells: (cell) => (cell._tag === "Created2" ? destroyed(cell) : [cell]) })
      yield* Effect.flip(client.tor.circuit({ exit: exit.fingerprint }))
      yield* Effect.flip(client.tor.connect("example.org", 25))
      expect(client.seen.those("Circuit", "failed").length).toBeGreaterThan(5)
      yield* clean(client)
    })
  })

  it("when the onion directories that an address falls on fail each circuit", () =>
    scenario({ params: STRICT }, function* (sim) {
      const client = yield* warmed(sim, sim.addMachine())
      const refusal = (message) => ({ _tag: "End", streamId: message.streamId, reason: "TORPROTOCOL" })
      for (const relay of [...sim.relays, ...sim.authorities])
        relay.set({ messages: (message) => [message._tag === "Connected" ? refusal(message) : message] })
      const address = "2gzyxa5ihm7nsggfxnu52rck2vv4rvmdlkiu3zzui5du4xyclen53wid.onion"
      const before = client.seen.those("Circuit", "built").length
      yield* Effect.flip(client.tor.connect(address, 80))
      expect(client.seen.those("Circuit", "built").length).toBeGreaterThan(before)
      yield* clean(client)
    }))

  describe("when a destination is silent", () => {
    const silent = (body: (sim, client, messages: Array<any>) => Generator<any, any, any>) => {
      const messages: Array<any> = []
      const trace = ({ message, on }: any) => {
        if (on === "user" && (message?.target?.port === 25 || message?.reason === "EXITPOLICY"))
          messages.push(structuredClone(message))
      }
      return scenario({ relays, hosts, params: { ...STRICT, ...PADDED }, trace }, function* (sim) {
        const client = yield* warmed(sim, sim.addMachine("user"), { timeouts: { connect: 5000 } })
        sim.machine("silent.example").set({ offline: true })
        yield* Effect.flip(client.tor.connect("silent.example", 80))
        yield* client.tor.newIdentity()
        yield* body(sim, client, messages)
      })
    }

    it("since the exit answers the probe, which only that circuit gets", () =>
      silent(function* (_, client, messages) {
        yield* clean(client)
        const [{ streamId, target }] = messages
        expect(messages).toMatchObject([
          { _tag: "Begin", target: { host: expect.stringMatching(/^0(\.\d+){3}$/) }, flags: undefined },
          { _tag: "End", streamId, refused: { address: target.host } },
        ])
        expect(client.seen.those("Circuit", "closed")).toHaveLength(7)
      }))

    it("and the client closes, without waiting, while the probe is out", () =>
      silent(function* (sim, client, messages) {
        for (const relay of sim.relays) relay.set({ messages: dropped })
        yield* until(() => messages.length > 0, Effect.sleep(1000))
        const [took] = yield* timed(sim, client.close)
        expect([took, sim.machine("user").openConnections()]).toEqual([0, 0])
        for (const relay of sim.relays) relay.set({ messages: undefined })
        const next = yield* start(sim, sim.machine("user"))
        yield* next.request
        yield* clean(next)
      }))
  })
})
