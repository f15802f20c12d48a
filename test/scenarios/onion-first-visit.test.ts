/** Circuits that are built ahead, or side by side, for a first visit. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { hosted, small } from "../support/onion-scenario.ts"
import { transcripts } from "../support/padding.ts"
import { start, STRICT } from "../support/path-bias.ts"
import { MINUTE } from "../support/relays.ts"
import { echo, scenario, watch } from "../support/scenario.ts"

const LATENCY = 40
const startTime = Date.UTC(2026, 0, 5, 9, 10)
const NOBODY = "2gzyxa5ihm7nsggfxnu52rck2vv4rvmdlkiu3zzui5du4xyclen53wid.onion"

/** Runs `body` with a visitor whose links are open, and what its circuits have carried. */
const visiting = (seed: number, options, body: (it: any) => Generator<any, any, any>) => {
  const { having, tap } = transcripts()
  const sent = new Map<string, number>()
  const trace = (entry) => {
    if (entry.on !== "visitor") return
    tap(entry)
    if (entry._tag === "Message" && entry.direction === "sent") sent.set(entry.message._tag, entry.time)
  }
  return small({ seed, relays: 20, latency: LATENCY, startTime, trace }, function* (sim) {
    const { address } = yield* hosted(sim)
    const tor = yield* sim.client({ machine: sim.addMachine("visitor"), conflux: false, ...options })
    const seen = yield* watch(tor)
    for (let n = 0; n < 8; n++) yield* Effect.scoped(tor.circuit({ hops: 1 }))
    yield* Effect.sleep(MINUTE)
    /** From the request to INTRODUCE1, in round trips of one link. */
    const untilIntroduced = (isolation?: string) =>
      Effect.gen(function* () {
        const asked = sim.now() - startTime
        yield* echo(tor, { isolation }, address)
        return Math.floor((sent.get("Introduce1")! - asked) / (2 * LATENCY))
      })
    yield* body({ sim, tor, address, seen, having, sent, untilIntroduced })
  })
}

describe.each([1, 2, 3])("a first visit, seed %d", (seed) => {
  it("adds only a last hop to circuits that are ready, and sets up its rendezvous once it has a descriptor", () =>
    visiting(seed, {}, function* ({ having, seen, sent, tor, untilIntroduced }) {
      const ready = seen.those("Circuit", "built").map(({ id }) => id)
      // Four to extend, four to fetch, and four to extend again.
      expect(yield* untilIntroduced()).toBe(12)
      expect(ready).toContain((yield* seen.circuits)[0])
      expect(sent.get("EstablishRendezvous") - sent.get("BeginDir")).toBeGreaterThanOrEqual(8 * LATENCY)

      yield* Effect.sleep(10_000)
      expect(yield* untilIntroduced("another")).toBe(12)
      yield* Effect.flip(tor.connect(NOBODY, 80))
      const used = ["[BeginDir]", "[EstablishRendezvous]", "[Introduce1]"].map((word) =>
        having(word).map(({ id }) => id),
      )
      expect(used.slice(1).map(({ length }) => length)).toEqual([2, 2])
      expect(new Set(used.flat()).size).toBe(used.flat().length)
    }))

  it("builds its three circuits side by side if none is ready", () =>
    visiting(seed, { prebuild: false }, function* ({ untilIntroduced }) {
      // One after the other, they would take 24.
      expect(yield* untilIntroduced()).toBe(18)
    }))
})

it("a service meets a visitor on a circuit that it has ready, however long ago the last one came", () =>
  small({ relays: 20 }, function* (sim) {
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
    yield* Effect.sleep(130 * MINUTE)
    const ready = seen.those("Circuit", "built").map(({ id }) => `${id}`)
    expect(ready).toContain(yield* echo(yield* sim.client({ prebuild: false }), {}, address))
  }))

it("a stem counts for nothing against its guard once it leads to a relay that an address chose", () =>
  scenario({ relays: 20, params: STRICT }, function* (sim) {
    const client = yield* start(sim, sim.addMachine(), { prebuild: true })
    yield* Effect.sleep(MINUTE)
    const refusal = (message) => ({ _tag: "End", streamId: message.streamId, reason: "TORPROTOCOL" })
    const relays = [...sim.relays, ...sim.authorities]
    for (const relay of relays) relay.set({ messages: (it) => [it._tag === "Connected" ? refusal(it) : it] })
    const ready = client.seen.those("Circuit", "built").map(({ id }) => id)
    yield* Effect.flip(client.tor.connect(NOBODY, 80))
    for (const relay of relays) relay.set({ messages: (it) => [it] })
    for (let n = 0; n < 8; n++) yield* client.request
    const lengthened = client.seen.those("Circuit", "closed").filter(({ path }) => path.length === 4)
    expect(ready).toContain(lengthened[0].id)
    expect(client.reports()).toEqual([])
  }))
