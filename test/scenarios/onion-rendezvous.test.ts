/** Meeting a service among slow and dead relays, on a slow line, and through pauses. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { describe, expect, it } from "vitest"
import { flipped } from "../support/onion.ts"
import { echoing, hosted, small, watchPoints } from "../support/onion-scenario.ts"
import { MINUTE, SECOND } from "../support/relays.ts"
import { echo, echoOn, scenario, timed } from "../support/scenario.ts"

const everyone = (sim) => [...sim.authorities, ...sim.relays]
const readyClient = (sim, machine = sim.addMachine()) =>
  Effect.tap(sim.client({ machine, prebuild: false }), (tor: any) => tor.ready)

/** Has every circuit fail at its second hop while `when` holds. */
const spoilExtensions = (sim, when: () => boolean) => {
  const messages = (message) => [
    message._tag === "Extended2" && when()
      ? { ...message, handshake: flipped(message.handshake, 40) }
      : message,
  ]
  for (const relay of everyone(sim)) relay.set({ messages })
}

/** Counts the cells and messages of one machine, as in `count("sent Create2")`. */
const watchMachine = (name: string) => {
  const seen: Array<string> = []
  const trace = ({ cell, direction, message, on }: any) =>
    void (on === name && seen.push(`${direction} ${(cell ?? message)?._tag}`))
  return { seen, trace, count: (what: string) => seen.filter((one) => one === what).length }
}

it("no visit takes 30 s, though the learned timeout cuts off some of the service's circuits", () =>
  small({ relays: 8, params: { cbtmincircs: 15, cbtquantile: 50 } }, function* (sim) {
    for (const [index, relay] of sim.relays.entries()) relay.set({ latency: index % 4 ? 5 * index : 150 })
    const { address } = yield* hosted(sim)
    const tor = yield* readyClient(sim)
    for (let n = 0; n < 15; n++) {
      const [took] = yield* timed(sim, echo(tor, { isolation: `${n}` }, address))
      expect(took).toBeLessThan(30 * SECOND)
    }
  }))

it.each([
  [1, 2],
  [2, 3],
])(
  "with hs_service_max_rdv_failures=%d an introduction costs a service %d circuits at most",
  (most, cost) => {
    const { count, seen, trace } = watchMachine("service")
    return small({ trace, params: { hs_service_max_rdv_failures: most } }, function* (sim) {
      const { address } = yield* hosted(sim, {}, sim.addMachine("service"))
      const tor = yield* readyClient(sim)
      spoilExtensions(sim, () => count("received Introduce2") > 0)
      seen.length = 0
      yield* Effect.timeoutOption(echo(tor, {}, address), 5 * SECOND)
      yield* Effect.sleep(MINUTE)
      expect([count("received Introduce2"), count("sent Create2")]).toEqual([1, cost])
    })
  },
)

it("a client that has learned a short timeout asks again soon, yet waits for a service that is slow", () => {
  const { count, seen, trace } = watchMachine("service")
  return small({ trace, params: { cbtmincircs: 3 } }, function* (sim) {
    const machine = sim.addMachine("service")
    machine.set({ latency: 600 })
    const { address } = yield* hosted(sim, {}, machine)
    const tor = yield* readyClient(sim)
    yield* echo(tor, { isolation: "learning" }, address)
    seen.length = 0
    const [took] = yield* timed(sim, echo(tor, {}, address))
    expect(took).toBeLessThan(10 * SECOND)
    expect([2, 3]).toContain(count("received Introduce2"))
  })
})

it.each([1, 2, 3])("a service that says it is reachable is reached, with 3 of 10 relays dead (%d)", (seed) =>
  scenario({ seed, authorities: 1, relays: 10 }, function* (sim) {
    const [host, ...visitors] = yield* Effect.replicateEffect(
      Effect.suspend(() => readyClient(sim)),
      3,
    )
    for (const relay of sim.relays.slice(0, 3)) relay.set({ down: true })
    const { address } = yield* host.hostOnion({ ports: { 7: echoing } })
    for (const tor of visitors) expect(yield* echo(tor, {}, address)).toBe("ping")
  }),
)

it("a service does not give up an introduction point for what the hops before it do", () => {
  const { points, trace } = watchPoints()
  return small({ trace, relays: 12, params: { hs_intro_num_extra: 0 } }, function* (sim) {
    const { machine, service } = yield* hosted(sim)
    spoilExtensions(sim, () => true)
    machine.cut()
    yield* Effect.sleep(MINUTE)
    expect((yield* service.status).reachable).toBe(false)
    spoilExtensions(sim, () => false)
    yield* service.reachable
    expect(points.size).toBe(6)
  })
})

describe.each(["service", "client"])("a pause of 90 s at the %s", (end) => {
  it.each([0, 400, 700])("that begins %d ms into a visit loses nothing", (after) => {
    const { count, seen, trace } = watchMachine("service")
    return small({ trace }, function* (sim) {
      const { address, service } = yield* hosted(sim, {}, sim.addMachine("service"))
      const tor = yield* readyClient(sim, sim.addMachine("client"))
      const open = yield* tor.connect(address, 7, { isolation: "open" })
      seen.length = 0
      const visiting = yield* Effect.fork(echo(tor, {}, address))
      yield* Effect.sleep(after)
      sim.machine(end).set({ stalled: true })
      yield* Effect.sleep(90 * SECOND)
      sim.machine(end).set({ stalled: false })
      expect([yield* Fiber.join(visiting), yield* echoOn(open)]).toEqual(["ping", "ping"])
      expect(yield* service.status).toMatchObject({ reachable: true, introductionPoints: 3 })
      expect(count("sent EstablishIntro")).toBe(0)
    })
  })
})

it("a service does not say that it is reachable while its links do not answer", () =>
  small({ params: { "guard-n-primary-guards-to-use": 1 } }, function* (sim) {
    const { machine, service, tor } = yield* hosted(sim)
    machine.set({ stalled: true })
    yield* Effect.timeoutOption(echo(tor), 30 * SECOND)
    expect(yield* service.status).toMatchObject({ reachable: false, introductionPoints: 0 })
    machine.set({ stalled: false })
    yield* Effect.sleep(SECOND)
    expect(yield* service.status).toMatchObject({ reachable: true, introductionPoints: 3 })
  }))

it("on a line of 20 kB/s with a round trip of 600 ms, each descriptor is sent once, and a visit works", () => {
  let uploads = 0
  return scenario({ authorities: 1, relays: 9 }, function* (sim) {
    const directory = ({ method }, answer) => ((uploads += Number(method === "POST")), answer)
    for (const relay of everyone(sim)) relay.set({ directory })
    const [there, here] = [sim.addMachine(), sim.addMachine()]
    for (const machine of [there, here]) machine.set({ bandwidth: 20_000, latency: 290 })
    const tor = yield* sim.client({ machine: here, prebuild: false })
    const key = yield* tor.generateOnionClientKey
    // So many clients make the descriptor as large as it can be.
    const { address, service } = yield* hosted(
      sim,
      { authorizedClients: Array(368).fill(key.publicKey) },
      there,
    )
    yield* tor.addOnionClientKey(address, key.privateKey)
    expect(yield* echo(tor, {}, address)).toBe("ping")
    yield* Effect.sleep(5 * MINUTE)
    expect([uploads, (yield* service.status).holding]).toEqual([16, 8])
  })
})
