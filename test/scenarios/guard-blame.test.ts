import { expect, it } from "vitest"
import { echo, scenario, watch } from "../support/scenario.ts"

// C tor does this when its sweep of idle circuits meets a CREATE on a link that has been quiet, or when it is busy.
it("a guard that answers one CREATE with DESTROY stays the guard", () =>
  scenario({ params: { "guard-n-primary-guards-to-use": 1 } }, function* (sim) {
    const exit = sim.relays[0].fingerprint
    const tor = yield* sim.client({
      prebuild: false,
      paths: { exit: { only: [exit] }, entry: { exclude: [exit] } },
    })
    const seen = yield* watch(tor)
    yield* echo(tor)
    const [guard] = yield* seen.lastPath
    let refused = 0
    sim.machine(guard).set({
      cells: (cell) => [
        cell._tag === "Created2" && refused++ === 0
          ? { _tag: "Destroy", circuitId: cell.circuitId, reason: "FINISHED" }
          : cell,
      ],
    })
    yield* echo(tor, { isolation: "another" })
    expect([(yield* seen.lastPath)[0], refused]).toEqual([guard, 2])
  }))
