/** An onion service over time, and through faults. */
import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as Blinding from "../../src/protocol/onion/Blinding.ts"
import * as Descriptors from "../../src/protocol/onion/Descriptors.ts"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Period from "../../src/protocol/onion/Period.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { timingAt } from "../support/onion.ts"
import { hosted, small, visit, watchPoints } from "../support/onion-scenario.ts"
import { HOUR, MINUTE, right, START } from "../support/relays.ts"
import { echo, scenario, timed, watch } from "../support/scenario.ts"
import { suite } from "../support/suites.ts"

const everyone = (sim) => [...sim.authorities, ...sim.relays]

/** Without it, more relays become introduction points than the service goes on to use. */
const NO_EXTRA = { hs_intro_num_extra: 0 }

it("serves a new client every hour for three days, and rotates its introduction points", () => {
  const { points, trace } = watchPoints()
  return small({ relays: 8, trace, params: NO_EXTRA }, function* (sim) {
    const { address, service } = yield* hosted(sim)
    for (let hour = 0; hour < 72; hour++) {
      const [took, answer] = yield* timed(sim, visit(sim, address))
      expect([hour, answer, took < 10_000]).toEqual([hour, "ping", true])
      yield* Effect.sleep(HOUR)
    }
    // Five periods are published, for 15, 39, 48, 33 and 9 of these hours. A point lasts 18 to 24.
    expect(points.size).toBeGreaterThanOrEqual(3 * (1 + 2 + 2 + 2 + 1))
    expect(points.size).toBeLessThanOrEqual(3 * (1 + 3 + 3 + 2 + 1))
    expect(yield* service.status).toMatchObject({ reachable: true, holding: 3, responsible: 3, circuits: 0 })
  })
}, 900_000)

it("stays reachable for one client when the time period changes", () =>
  small({ startTime: START + 11 * HOUR }, function* (sim) {
    const { address } = yield* hosted(sim)
    const tor = yield* sim.client({ prebuild: false })
    for (let step = 0; step < 4; step++) {
      expect(yield* echo(tor, {}, address)).toBe("ping")
      yield* Effect.sleep(HOUR)
    }
  }))

it("is published and found with half of the HSDirs silent", () =>
  scenario({ authorities: 1, relays: 9 }, function* (sim) {
    for (const [index, relay] of everyone(sim).entries()) if (index % 2) relay.set({ directory: "silent" })
    const { service, address } = yield* hosted(sim, { wait: false })
    yield* service.reachable
    const { holding, responsible, message } = yield* service.status
    expect(holding).toBeLessThan(responsible)
    expect(message).toContain(`${holding} of 8 HSDirs`)
    for (let client = 0; client < 6; client++) expect(yield* visit(sim, address)).toBe("ping")

    for (const relay of everyone(sim)) relay.set({ directory: undefined })
    yield* Effect.sleep(11 * MINUTE)
    expect((yield* service.status).holding).toBe(8)
  }))

it.each([-HOUR, 20 * HOUR])("recovers when every link drops and its clock jumps by %d ms", (jump) => {
  const { points, trace } = watchPoints()
  return small({ trace, params: NO_EXTRA }, function* (sim) {
    const { address, machine, service } = yield* hosted(sim)
    const tor = yield* sim.client({ prebuild: false })
    yield* echo(tor, {}, address)

    for (const relay of everyone(sim)) relay.cut()
    machine.set({ clockOffset: jump })
    yield* Effect.sleep(100)
    expect((yield* service.status).reachable).toBe(false)
    const [took] = yield* timed(sim, service.reachable)
    expect(took).toBeLessThan(2 * MINUTE)
    expect([yield* echo(tor, {}, address), yield* visit(sim, address)]).toEqual(["ping", "ping"])
    if (jump < 18 * HOUR) expect(points.size).toBe(6)

    machine.set({ clockOffset: 0 })
    yield* Effect.sleep(4 * HOUR)
    expect(yield* visit(sim, address)).toBe("ping")
  })
})

it("comes back after its machine has slept until its descriptors expired", () =>
  small({}, function* (sim) {
    const { address, machine } = yield* hosted(sim)
    machine.suspend(4 * HOUR)
    yield* Effect.sleep(4 * HOUR + 3 * MINUTE)
    expect(yield* visit(sim, address)).toBe("ping")
  }))

it("comes back within two minutes of its line, after its descriptors have expired", () =>
  small({}, function* (sim) {
    const { address, machine, service } = yield* hosted(sim)
    machine.set({ offline: true })
    yield* Effect.sleep(4 * HOUR)
    machine.set({ offline: false })
    yield* Effect.sleep(2 * MINUTE)
    expect((yield* service.status).holding).toBe(3)
    expect(yield* visit(sim, address)).toBe("ping")
  }))

it("replaces an introduction point that goes down", () => {
  const { points, trace } = watchPoints()
  return small({ relays: 11, trace, params: NO_EXTRA }, function* (sim) {
    // With three for each period, so many relays would be down that any path would be a matter of luck.
    const { address, service } = yield* hosted(sim, { introductionPoints: 1 })
    for (const name of [...points.values()]) sim.machine(name).set({ down: true })
    yield* Effect.sleep(3 * MINUTE)
    expect(yield* service.status).toMatchObject({ reachable: true, introductionPoints: 1 })
    expect(yield* visit(sim, address)).toBe("ping")
  })
})

it("keeps its address over a restart, also for a client that holds the old descriptor", () =>
  small({}, function* (sim) {
    const [machine, tor] = [sim.addMachine(), yield* sim.client({ prebuild: false })]
    const first: any = yield* Effect.scoped(
      Effect.tap(hosted(sim, {}, machine), ({ address }) => echo(tor, {}, address)),
    )
    expect((yield* first.service.status).message).toMatch(/^Closed/)
    expect(yield* Effect.flip(echo(tor, {}, first.address))).toMatchObject({ reason: "introductionFailed" })
    expect(machine.openConnections()).toBe(0)

    const { address, service } = yield* hosted(sim, { key: first.service.key }, machine)
    expect(address).toBe(first.address)
    expect((yield* service.status).holding).toBe(3)
    expect([yield* echo(tor, {}, address), yield* visit(sim, address)]).toEqual(["ping", "ping"])
  }))

it("costs a client one circuit for each request while it is offline, and is found as soon as it is back", () =>
  small({}, function* (sim) {
    const tor = yield* sim.client({ prebuild: false })
    const { address, service }: any = yield* Effect.scoped(
      Effect.tap(hosted(sim), ({ address }) => echo(tor, {}, address)),
    )
    const { those } = yield* watch(tor)
    const cost = Effect.gen(function* () {
      const before = those("Circuit", "built").length
      expect(yield* Effect.flip(echo(tor, {}, address))).toMatchObject({ reason: "introductionFailed" })
      yield* Effect.sleep(1)
      return those("Circuit", "built").length - before
    })
    yield* Effect.sleep(MINUTE)
    // Two for each introduction point, and one to an HSDir.
    expect([yield* cost, yield* cost, yield* cost]).toEqual([7, 1, 1])
    yield* Effect.sleep(2 * MINUTE)
    expect([yield* cost, yield* cost]).toEqual([7, 1])

    yield* hosted(sim, { key: service.key })
    expect(yield* echo(tor, {}, address)).toBe("ping")
  }))

it("is not reachable near the turn of the period until it is published for both", () =>
  small({ startTime: START + 11 * HOUR }, function* (sim) {
    const refuseAllBut = (isTaken: (key: string) => boolean) => {
      const directory = ({ body, method }: any, answer) =>
        method !== "POST" ||
        isTaken(String(right(Descriptors.verify(suite, body, sim.now(), Params.defaults)).blindedKey))
          ? answer
          : { status: 400 }
      for (const relay of everyone(sim)) relay.set({ directory })
    }
    let asked = ""
    refuseAllBut((key) => key === asked)
    const { address, service } = yield* hosted(sim, { wait: false })
    const { identity } = yield* OnionAddress.parse(address)
    asked = String(Blinding.blind(suite, identity, Period.of(suite, timingAt(sim.now())).current).blindedKey)
    yield* Effect.sleep(MINUTE)
    expect(yield* service.status).toMatchObject({ reachable: false, holding: 3 })
    refuseAllBut(() => true)
    yield* service.reachable
  }))

it("is not reported ready while no HSDir takes the descriptor", () =>
  small({}, function* (sim) {
    const directory = ({ method }, answer) => (method === "POST" ? { status: 400 } : answer)
    for (const relay of everyone(sim)) relay.set({ directory })
    const error: any = yield* Effect.flip(hosted(sim))
    expect(error).toMatchObject({
      reason: "publishFailed",
      message: expect.stringContaining("refused the descriptor"),
    })
  }))
