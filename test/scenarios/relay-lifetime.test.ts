import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as Sim from "../../src/entry/sim.ts"
import { hello, simulateNetwork, textOf } from "../support/simulation.ts"

it("relays still open links after their first certificates have expired", () =>
  simulateNetwork(
    { relays: 4, authorities: 1, hosts: hello, params: { nf_ito_low: 0, nf_ito_high: 0 } },
    Effect.gen(function* () {
      const sim = yield* Sim.Simulation
      const visit = Effect.scoped(
        Effect.flatMap(sim.client({}), (tor) => Effect.flatMap(tor.fetch("http://example.org/"), textOf)),
      )
      expect(yield* visit).toBe("hello")
      yield* Effect.sleep("35 days")
      expect(yield* visit).toBe("hello")
    }),
  ))
