/** Consensus parameters that time a client's idle work, each as C tor uses it. */
import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import { echo, scenario, watch } from "../support/scenario.ts"

it("probes come `cbttestfreq` apart however many requests there are, and stay for `cbtlearntimeout`", () =>
  scenario({ params: { cbttestfreq: 30, cbtlearntimeout: 300 } }, function* (sim) {
    const tor = yield* sim.client({ conflux: false })
    const seen = yield* watch(tor)
    for (let i = 0; i < 3; i++) yield* Effect.zipRight(echo(tor, { isolation: `${i}` }), Effect.sleep(2000))
    // Three in use, two spares, and a probe.
    expect(seen.those("Circuit", "built")).toHaveLength(6)
    yield* Effect.sleep("70 seconds")
    expect(seen.those("Circuit", "built")).toHaveLength(8)
    yield* Effect.sleep("200 seconds")
    expect(seen.those("Circuit", "closed")).toEqual([])
    yield* Effect.sleep("40 seconds")
    expect(seen.those("Circuit", "closed")).toHaveLength(1)
  }))

it("spare circuits last up to twice `nf_conntimeout_clients`, and a link 4.5 minutes beyond its last", () =>
  scenario({ params: { nf_conntimeout_clients: 600, cbtdisabled: 1 } }, function* (sim) {
    const machine = sim.addMachine()
    const tor = yield* sim.client({ machine })
    const seen = yield* watch(tor)
    // The first prediction of port 443 is made before there is a consensus. A request renews it.
    yield* Effect.flip(tor.connect("example.org", 443))
    yield* Effect.sleep("595 seconds")
    const built = seen.those("Circuit", "built")
    const legs = built.filter(({ conflux }) => conflux !== undefined)
    // One in use and two spares, and as sets one reserved and three spares.
    expect([built.length - legs.length, legs.length, seen.those("Circuit", "closed").length]).toEqual([
      3, 8, 0,
    ])
    // One that is built as the prediction ends lasts as long again.
    yield* Effect.sleep(1000 * (2 * 1200 + 290 - 595))
    expect(machine.openConnections()).toBe(0)
  }))
