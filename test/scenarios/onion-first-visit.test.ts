/** Circuits that are built ahead, or side by side, for a first visit. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { hosted, small } from "../support/onion-scenario.ts"
import { start, STRICT } from "../support/path-bias.ts"
import { MINUTE } from "../support/relays.ts"
import { echo, scenario, watch } from "../support/scenario.ts"

const VISITS = 8
const NOBODY = "2gzyxa5ihm7nsggfxnu52rck2vv4rvmdlkiu3zzui5du4xyclen53wid.onion"

/** Visits under several isolation keys. Each gives the requests and EXTEND2s that its three circuits sent during it. */
const visiting = (seed: number, options, check: (visits: Array<any>) => void) => {
  const sent: Array<{ id: number; tag: string }> = []
  const trace = ({ _tag, circuitId, direction, id, message, on, state }: any) => {
    if (on !== "visitor") return
    if (_tag === "Message" && direction === "sent") sent.push({ id: circuitId, tag: message._tag })
    if (_tag === "State" && state === "Extending") sent.push({ id: Number(id), tag: "Extend2" })
  }
  return small({ seed, relays: 20, latency: 40, trace }, function* (sim) {
    const { address } = yield* hosted(sim)
    const tor = yield* sim.client({ machine: sim.addMachine("visitor"), conflux: false, ...options })
    yield* Effect.sleep(MINUTE)
    const visit = (isolation?: string) =>
      Effect.gen(function* () {
        sent.length = 0
        yield* echo(tor, { isolation }, address)
        const requests = ["BeginDir", "EstablishRendezvous", "Introduce1"]
        const ids = requests.map((request) => sent.find(({ tag }) => tag === request)!.id)
        const words = sent
          .filter(({ id, tag }) => ids.includes(id) && [...requests, "Extend2"].includes(tag))
          .map(({ id, tag }) => (tag === "Extend2" ? ["dir", "rend", "intro"][ids.indexOf(id)]! : tag))
        return { ids, words }
      })
    check(yield* Effect.forEach(Array(VISITS).keys(), (n) => Effect.delay(visit(`${n}`), 10_000)))
  })
}

/** On a network this small, the stems may all hold the relay that a visit is to reach. */
const mostly = (visits: ReadonlyArray<{ words: Array<string> }>, pattern: RegExp) =>
  expect(visits.filter(({ words }) => pattern.test(words.join(" "))).length).toBeGreaterThan(2)

describe.each([1, 2])("a first visit, seed %d", (seed) => {
  it("adds only a last hop to circuits that are ready, and sets up its rendezvous once it has a descriptor", () =>
    visiting(seed, {}, (visits) => {
      mostly(visits, /^dir BeginDir intro EstablishRendezvous Introduce1$/)
      expect(new Set(visits.flatMap(({ ids }) => ids)).size).toBe(3 * VISITS)
    }))

  it("builds its three circuits side by side if none is ready", () =>
    visiting(seed, { prebuild: false }, (visits) =>
      mostly(visits, /^((dir|rend|intro) ){7}BeginDir intro EstablishRendezvous Introduce1$/),
    ))
})

it("a service meets a visitor on a circuit that it has ready, however long ago the last one came", () =>
  small({ relays: 12 }, function* (sim) {
    const { address, tor: host } = yield* hosted(
      sim,
      {
        ports: {
          7: (it, visit) => Effect.zipRight(it.read, it.write(new TextEncoder().encode(`${visit.circuit}`))),
        },
      },
      sim.addMachine(),
      { prebuild: true, conflux: false },
    )
    const seen = yield* watch(host)
    yield* Effect.sleep(62 * MINUTE)
    // Ids count up, so a lower one was begun before this circuit.
    yield* Effect.scoped(host.circuit())
    const id = Number(yield* echo(yield* sim.client({ prebuild: false }), {}, address))
    const [marker, met] = seen.those("Circuit", "built").slice(-2)
    expect([met.id, met.path.length, id < marker.id]).toEqual([id, 4, true])
  }))

it("a stem counts for nothing against its guard once it leads to a relay that an address chose", () =>
  scenario({ relays: 20, params: STRICT }, function* (sim) {
    const client = yield* start(sim, sim.addMachine(), { prebuild: true })
    yield* Effect.sleep(MINUTE)
    const refusal = (message) => ({ _tag: "End", streamId: message.streamId, reason: "TORPROTOCOL" })
    const relays = [...sim.relays, ...sim.authorities]
    for (const relay of relays) relay.set({ messages: (it) => [it._tag === "Connected" ? refusal(it) : it] })
    yield* Effect.zipRight(client.guard, Effect.sleep(1))
    const marker = client.seen.those("Circuit", "built").at(-1).id
    yield* Effect.flip(client.tor.connect(NOBODY, 80))
    for (const relay of relays) relay.set({ messages: (it) => [it] })
    for (let n = 0; n < 8; n++) yield* client.request
    const lengthened = client.seen.those("Circuit", "closed").filter(({ path }) => path.length === 4)
    expect(lengthened[0].id).toBeLessThan(marker)
    expect(client.reports()).toEqual([])
  }))
