import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as Core from "../../../../src/runtime/client/Core.ts"
import * as ExitCircuits from "../../../../src/runtime/client/ExitCircuits.ts"
import * as Options from "../../../../src/runtime/client/Options.ts"
import { scenario } from "../../../support/scenario.ts"

it("a request that comes when the pool has closed, and the directory has not, fails as closed", () =>
  scenario({ authorities: 1, relays: 6 }, function* (sim) {
    const settings = yield* Options.resolve({ network: sim.network })
    const core = yield* Effect.provide(Core.make(settings), sim.services(sim.addMachine()))
    const view = yield* core.directory.ready
    const closed = yield* Effect.scoped(ExitCircuits.make(core))
    const lease = closed.lease(view, { port: 80, family: "ipv4", isolation: undefined, otherThan: [] })
    expect(yield* Effect.flip(lease)).toMatchObject({ _tag: "ClosedError" })
  }))
