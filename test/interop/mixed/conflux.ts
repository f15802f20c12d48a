import * as Effect from "effect/Effect"
import { join } from "node:path"
import { expect } from "vitest"
import { eventually, pattern, patternSha256 } from "../network/index.ts"
import { write } from "../network/system.ts"
import { clientOn, curl, type MixedTest, transfer } from "./network.ts"

const UPLOAD = 100_000

export default (test: MixedTest) =>
  test("C tor's client links two legs at our exit, and both carry data each way", (mixed) =>
    Effect.gen(function* () {
      const { http } = mixed.network.origin
      const legs = new Set<number>()
      /** The legs on which each kind of message went, as in "sent Data". */
      const seen = new Map<string, Set<number>>()
      const legsWith = (kind: string) => seen.get(kind) ?? new Set<number>()
      let lag = 0
      yield* mixed.ours[0]!.tap((event) => {
        if (event._tag !== "Message") return
        const kind = `${event.direction} ${event.message._tag}`
        if (kind === "sent ConfluxLinked") legs.add(event.circuitId)
        if (legs.has(event.circuitId)) seen.set(kind, legsWith(kind).add(event.circuitId))
        if (kind === "sent CircuitSendme") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, lag)
      })
      const client = yield* clientOn(mixed, "ours1,ours2", "ours3,ours4", "ours0", "ConfluxEnabled 1")
      yield* eventually(
        "a stream on a set",
        Effect.map(curl(client, http), () => legsWith("received Begin").size > 0),
      )
      seen.clear()
      yield* transfer(client, http)
      expect(legsWith("sent Data").size).toBeGreaterThanOrEqual(2)
      expect(legsWith("sent ConfluxSwitch").size).toBeGreaterThan(0)

      // C tor uploads on the quickest leg alone. The one in use must seem slower than the other, to be left.
      const file = write(join(client.dataDirectory, "upload"), pattern(UPLOAD) as any)
      for (lag = 10; legsWith("received ConfluxSwitch").size === 0; lag *= 2)
        expect(yield* curl(client, "--data-binary", `@${file}`, http)).toBe(`${patternSha256(UPLOAD)}\n`)
      expect(legsWith("received Data").size).toBeGreaterThanOrEqual(2)
    }))
