/** What our relays see of C tor's client and of ours. docs/security.md lists the differences too. */
import * as Effect from "effect/Effect"
import { expect } from "vitest"
import { cTor, effectTor, untapped } from "./likeness/clients.ts"
import { observe } from "./likeness/observe.ts"
import { startService } from "./likeness/service.ts"
import type { MixedTest } from "./network.ts"

/** Each fact in which the two differ, with what is seen of each. */
const DIFFERENCES = {
  // Our proxy cannot know that they are safe to send again on another circuit. A program that waits for the
  // proxy's answer, as nearly all do, looks the same through either.
  "a program's early bytes go to the service before CONNECTED": { cTor: [true], ours: [false] },
}

export default (test: MixedTest) => {
  test("sees no other differences between C tor's client and ours than the known ones", (mixed) =>
    Effect.gen(function* () {
      const service = yield* startService(mixed, yield* untapped(mixed))
      const theirs = yield* observe(mixed, service, cTor)
      const ours = yield* observe(mixed, service, effectTor)
      const known = (side: "cTor" | "ours") =>
        Object.fromEntries(Object.entries(DIFFERENCES).map(([fact, seen]) => [fact, seen[side]]))
      expect(theirs).toMatchObject(known("cTor"))
      expect(ours).toEqual({ ...theirs, ...known("ours") })
    }))
}
