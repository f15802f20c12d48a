import * as Effect from "effect/Effect"
import { expect } from "vitest"
import { clientOn, type MixedTest, transfer } from "./network.ts"

export default (test: MixedTest) =>
  test("C tor's client speaks Counter Galois Onion with our exit, in both directions", (mixed) =>
    Effect.gen(function* () {
      const tagLengths = new Set<string>()
      const client = yield* clientOn(mixed, "ours1", "ours2", "ours0")
      yield* mixed.ours[0]!.tap((event) => {
        if (event._tag !== "Message") return
        const { direction, message } = event
        if (message._tag === "CircuitSendme" && message.proof?._tag === "V1")
          tagLengths.add(`${direction} ${message.proof.digest.length}`)
      })
      yield* transfer(client, mixed.network.origin.http)
      // Only under that cipher has a SENDME's tag 16 bytes. Any others are of directory circuits.
      expect([...tagLengths]).toEqual(expect.arrayContaining(["sent 16", "received 16"]))
    }))
