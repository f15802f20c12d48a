import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { expect, it } from "vitest"
import { echo, scenario } from "../support/scenario.ts"

setFlagsFromString("--expose-gc")
const collect = runInNewContext("gc")

/** What is held once everything idle has had time to go. */
const holdings = (sim) =>
  Effect.gen(function* () {
    yield* Effect.sleep("3 hours")
    // The memory of array buffers is given back one collection late.
    for (let i = 0; i < 3; i++) collect()
    const { arrayBuffers, heapUsed } = process.memoryUsage()
    return {
      sockets: sim.openConnections(),
      fibers: (yield* Metric.value(Metric.fiberActive)).count,
      memory: heapUsed + arrayBuffers,
    }
  })

const expectFlat = (before, after, slack: number) => {
  expect(after.sockets).toBeLessThanOrEqual(before.sockets)
  expect(after.fibers).toBeLessThanOrEqual(before.fibers)
  expect(after.memory - before.memory).toBeLessThan(slack)
}

it(
  "500 clients, opened and closed, leave no socket, fiber or memory behind",
  () =>
    scenario({ relays: 4 }, function* (sim) {
      const machine = sim.addMachine()
      const visit = Effect.scoped(Effect.flatMap(sim.client({ machine }), (tor) => echo(tor)))
      // V8 goes on compiling, and keeping what it compiles, for the first few hundred.
      yield* Effect.replicateEffect(visit, 300, { discard: true })
      const before = yield* holdings(sim)
      yield* Effect.replicateEffect(visit, 500, { discard: true })
      expect(machine.openConnections()).toBe(0)
      // One client holds over 100 KB, so this much would be a few dozen of them.
      expectFlat(before, yield* holdings(sim), 4_000_000)
    }),
  600_000,
)

it(
  "10,000 streams leave none either",
  () =>
    scenario({ relays: 4 }, function* (sim) {
      const tor = yield* sim.client()
      const streams = (count: number) =>
        Effect.replicateEffect(echo(tor), count, { concurrency: 50, discard: true })
      yield* streams(1000)
      const before = yield* holdings(sim)
      yield* streams(10_000)
      expectFlat(before, yield* holdings(sim), 2_000_000)
    }),
  600_000,
)
