/** Our path-bias probe at a C tor exit. mixed/path-bias.ts has the other direction. */
import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { expect } from "vitest"
import * as Path from "../../src/protocol/path/Path.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import { planFor } from "../../src/runtime/client/ExitCircuits.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import { memoryStorage, Storage } from "../../src/runtime/services/Storage.ts"
import { loopbackServices } from "../support/loopback.ts"
import { describeWithTor } from "./network/index.ts"

describeWithTor("a C tor as the exit", (network) => {
  it.scopedLive.each([true, false])(
    "answers the probe of a circuit whose stream was given up, cgo %s",
    (cgo) =>
      Effect.gen(function* () {
        const core = yield* Core.make(
          Either.getOrThrow(Options.resolve({ network: network.definition, cgo })),
        )
        const view = yield* core.directory.complete
        const demand = { port: network.origin.httpPort }
        const exit = Either.getOrThrow(Path.exit(view.selector, core.world.rng, demand))
        const circuit = yield* core.builder.build(view, {
          ...planFor(core, view, exit, demand),
          drawnFor: demand,
        })
        const messages: Array<any> = []
        circuit.observe(
          (report) => report._tag === "Message" && messages.push(structuredClone(report.message)),
        )

        const target = { host: "127.0.0.1", ...demand }
        yield* Effect.scoped(circuit.tunnel().open({ _tag: "Begin", target, flags: undefined }))
        circuit.close()
        expect(yield* circuit.closed).toMatchObject({ _tag: "ClosedError" })

        const probe = messages.find((message) => message.target?.port === 25)
        expect(messages.at(-1)).toMatchObject({
          _tag: "End",
          streamId: probe.streamId,
          reason: "EXITPOLICY",
          refused: { address: probe.target.host },
        })
      }).pipe(Effect.provide(loopbackServices), Effect.provideService(Storage, memoryStorage())),
  )
})
