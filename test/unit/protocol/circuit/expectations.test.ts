import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as Expectations from "../../../../src/protocol/circuit/Expectations.ts"
import { check } from "../../../support/property.ts"

const event = fc.record({
  isOurs: fc.boolean(),
  hop: fc.nat(1),
  command: fc.constantFrom(
    ...(["IntroEstablished", "Introduce2", "RendezvousEstablished", "IntroduceAck", "Rendezvous2"] as const),
  ),
})

it("an onion message passes only if it was asked of its hop, and only INTRODUCE2 more than once", () =>
  check(
    fc.property(fc.array(event, { maxLength: 60, size: "max" }), (events) => {
      const asked = new Set<string>()
      let state = Expectations.start
      for (const { command, hop, isOurs } of events) {
        const message = { _tag: command } as Expectations.OnionMessage
        const [next, actions] = Expectations.step(
          state,
          isOurs ? { _tag: "Expect", hop, command } : { _tag: "Message", hop, message },
        )
        state = next
        const key = `${command} ${hop}`
        if (isOurs) {
          asked.add(key)
          expect(actions).toEqual([])
        } else if (asked.has(key)) {
          if (command !== "Introduce2") asked.delete(key)
          expect(actions).toEqual([{ _tag: "Deliver", message }])
        } else {
          const problem = `hop ${hop + 1} sent an unexpected ${command}`
          expect(actions).toEqual([{ _tag: "Violation", problem }])
        }
      }
    }),
    50,
  ))
