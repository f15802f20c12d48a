/** Our path-bias probe at a C tor exit. mixed/path-bias.ts has the other direction. */
import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { expect } from "vitest"
import * as LegPaths from "../../src/protocol/conflux/LegPaths.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import { planFor } from "../../src/runtime/client/ExitCircuits.ts"
import * as LinkedSet from "../../src/runtime/client/LinkedSet.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import { memoryStorage, Storage } from "../../src/runtime/services/Storage.ts"
import { loopbackServices } from "../support/loopback.ts"
import { describeWithTor } from "./network/index.ts"

describeWithTor("a C tor as the exit", (network) => {
  it.scopedLive.each([
    { cgo: true, isLeg: false },
    { cgo: false, isLeg: false },
    { cgo: true, isLeg: true },
  ])("answers the probe that follows a stream which was given up, %j", ({ cgo, isLeg }) =>
    Effect.gen(function* () {
      const core = yield* Core.make(Either.getOrThrow(Options.resolve({ network: network.definition, cgo })))
      const view = yield* core.directory.complete
      const demand = { port: network.origin.httpPort, isLeg }
      const guards = yield* core.guards.primaries
      const exit = Either.getOrThrow(
        LegPaths.exit(view.selector, core.world.rng, { bridges: [], demand, guards }),
      )
      const circuits = isLeg
        ? yield* LinkedSet.build(core, view, { _tag: "BuildSet", id: 1, exit, demand, guards })
        : [yield* core.builder.build(view, { ...planFor(core, view, exit, demand), drawnFor: demand })]
      const messages: Array<any> = []
      for (const { observe } of circuits)
        observe((report) => report._tag === "Message" && messages.push(structuredClone(report.message)))

      const target = { host: "127.0.0.1", port: demand.port }
      yield* Effect.scoped(circuits[0]!.tunnel().open({ _tag: "Begin", target, flags: undefined }))
      for (const { close } of circuits) close()
      for (const { closed } of circuits) expect(yield* closed).toMatchObject({ _tag: "ClosedError" })

      const probes = messages.filter((message) => message.target?.port === 25)
      expect(messages.filter(({ reason }) => reason === "EXITPOLICY")).toMatchObject([
        { _tag: "End", streamId: probes[0].streamId, refused: { address: probes[0].target.host } },
      ])
      expect(probes).toHaveLength(1)
    }).pipe(Effect.provide(loopbackServices), Effect.provideService(Storage, memoryStorage())),
  )
})
