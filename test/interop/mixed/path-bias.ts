import * as Effect from "effect/Effect"
import { join } from "node:path"
import { expect } from "vitest"
import { connectController } from "../../../src/entry/promise.ts"
import { scratchFolder } from "../../support/folders.ts"
import { waitForLog } from "../network/extra-tor.ts"
import { clientOn, curl, type MixedTest } from "./network.ts"

export default (test: MixedTest) =>
  test("C tor's client accepts our exit's answer to its probe", (mixed) =>
    Effect.gen(function* () {
      const log = join(scratchFolder(), "circuits.log")
      const client = yield* clientOn(mixed, "ours1", "ours2", "ours0", `Log [circ]info file ${log}`)
      // It takes a stream that it must try elsewhere for a use that did not succeed.
      yield* Effect.flip(curl(client, "http://nowhere.invalid/"))
      yield* Effect.promise(async () => {
        const controller = await connectController({ port: client.controlPort })
        for (const { id, purpose } of await controller.circuits())
          if (purpose === "GENERAL") await controller.closeCircuit(id).catch(() => {})
        await controller.close()
      })
      const [, answer] = yield* waitForLog({ log }, /Got (valid path bias probe|strange probe value)/)
      expect(answer).toBe("valid path bias probe")
    }))
