import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as KeptCircuits from "../../../../src/runtime/onion/circuits/KeptCircuits.ts"

it("keeps the newest 64 circuits beyond their attempts, until the client closes", async () => {
  const open = new Set<number>()
  const build = (id: number) =>
    Effect.acquireRelease(
      Effect.sync(() => (open.add(id), { close: () => open.delete(id), closed: Effect.never }) as any),
      (circuit) => Effect.sync(circuit.close),
    )
  const program = Effect.gen(function* () {
    const keeper = (yield* KeptCircuits.make()).keeperFor("service")
    for (let id = 0; id < 70; id++) yield* Effect.scoped(Effect.map(keeper(build(id)), ({ keep }) => keep()))
    yield* Effect.scoped(keeper(build(70)))
    expect([open.size, Math.min(...open), Math.max(...open)]).toEqual([64, 6, 69])
  })
  await Effect.runPromise(Effect.scoped(program))
  expect(open.size).toBe(0)
})
