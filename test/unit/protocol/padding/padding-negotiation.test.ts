import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Allowance from "../../../../src/protocol/padding/Allowance.ts"
import { HOP, introduction, rendezvous } from "../../../../src/protocol/padding/CircuitSetup.ts"
import * as ClientPadding from "../../../../src/protocol/padding/ClientPadding.ts"
import * as RelayPadding from "../../../../src/protocol/padding/RelayPadding.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { DROP, momentOf, nameOf, negotiate, negotiated } from "../../../support/padding.ts"
import { check } from "../../../support/property.ts"

const [INTRO, REND] = [introduction.machineType, rendezvous.machineType]
const messagesIn = (actions) => actions.flatMap((action) => (action._tag === "Send" ? [action.message] : []))

const relay = (moment = momentOf()) => {
  let state: RelayPadding.State
  return (event: RelayPadding.Event, change = {}) => {
    const [next, actions] = RelayPadding.step(state, event, { ...moment, ...change })
    state = next
    return messagesIn(actions)
  }
}
/** What a relay sends when left alone. */
const drain = (step, change = {}) => Array.from({ length: 20 }, () => step("Timer", change)).flat()

describe("a client", () => {
  /** Where the first message that is refused stands, or -1. A message may come with another hop than the second. */
  const refusedAt = (...script: Array<any>) => {
    let allowance: Allowance.Allowance | undefined = Allowance.empty
    return script.findIndex(({ hop = HOP, ...message }) => {
      const after = message._tag === "PaddingNegotiate" ? Allowance.afterSending : Allowance.afterReceiving
      return !(allowance = after(allowance!, hop, message as never))
    })
  }
  const begun = (type: number) => [negotiate("START", type), negotiated("START", type)]
  const drops = (count: number) => Array(count).fill(DROP)

  it.each([
    [
      "ten DROPs and a STOP after an introduction",
      [...begun(INTRO), ...drops(10), negotiated("STOP", INTRO)],
    ],
    ["a DROP that overtakes the answer", [negotiate("START", REND), DROP, negotiated("START", REND)]],
    [
      "what was on its way when it said STOP",
      [
        negotiate("START", REND),
        negotiate("STOP", REND),
        negotiated("START", REND),
        DROP,
        negotiated("STOP", REND),
      ],
    ],
    ["an ERR for a machine that it does not know", [negotiate("START", 9), negotiated("START", 9, 1, "ERR")]],
  ])("accepts %s", (_, script) => expect(refusedAt(...script)).toBe(-1))

  it.each([
    ["a DROP that it never asked for", [DROP]],
    ["an answer that it never asked for", [negotiated("START", REND)]],
    ["an eleventh DROP after an introduction", [...begun(INTRO), ...drops(11)]],
    ["a second before a rendezvous", [...begun(REND), ...drops(2)]],
    ["a DROP from the guard", [...begun(REND), { ...DROP, hop: 0 }]],
    ["a DROP from a later hop", [...begun(INTRO), { ...DROP, hop: 2 }]],
    ["a DROP after STOP", [...begun(INTRO), negotiated("STOP", INTRO), DROP]],
    ["a DROP after ERR", [negotiate("START", INTRO), negotiated("START", INTRO, 1, "ERR"), DROP]],
    ["a DROP from a machine that it does not know", [...begun(9), DROP]],
    ["an answer from another hop", [negotiate("START", REND), { ...negotiated("START", REND), hop: 2 }]],
    ["an answer for another machine", [negotiate("START", REND), negotiated("START", INTRO)]],
    ["an answer with another counter", [negotiate("START", REND), negotiated("START", REND, 2)]],
    ["a second answer", [...begun(REND), negotiated("START", REND)]],
    ["a STOP before the answer", [negotiate("START", INTRO), negotiated("STOP", INTRO)]],
    ["a STOP from a machine that sends none", [...begun(REND), negotiated("STOP", REND)]],
    [
      "a second STOP",
      [...begun(INTRO), negotiate("STOP", INTRO), negotiated("STOP", INTRO), negotiated("STOP", INTRO)],
    ],
  ])("refuses %s", (_, script) => expect(refusedAt(...script)).toBe(script.length - 1))

  it("asks only a hop that lists Padding=2", () => {
    const listing = (version: number) => ({ supports: (name, it) => name === "Padding" && it === version })
    const answers = [listing(2), listing(1), undefined].map((hop) =>
      ClientPadding.isWanted("normal", defaults, hop),
    )
    expect(answers).toEqual([true, false, false])
  })

  it.each([
    [negotiated("START", REND), [DROP]],
    ["PaddingReceived", [DROP]],
    [negotiated("START", REND, 1, "ERR"), []],
    ["Stop", []],
  ] as const)("after %o, sends %o before a rendezvous and is done", (event, expected) => {
    const moment = momentOf()
    const [state] = ClientPadding.step(ClientPadding.start(rendezvous, moment)[0], event, moment)
    const [last, actions] = ClientPadding.step(state, "Timer", moment)
    expect([messagesIn(actions), ClientPadding.isRunning(last)]).toEqual([expected, false])
  })

  it("accepts all that our relay sends, however machines are replaced and cells cross", () => {
    const move = fc.constantFrom(
      "intro",
      "rend",
      "stop",
      "out",
      "out",
      "in",
      "in",
      "cell",
      ...Array(8).fill("Timer"),
    )
    check(
      fc.property(fc.nat(), fc.array(move, { maxLength: 120, size: "max" }), (seed, moves) => {
        const step = relay(momentOf(seed))
        const [outward, inward]: [Array<any>, Array<any>] = [[], []]
        let [allowance, counter] = [Allowance.empty, 0]
        let running: number | undefined
        const say = (message) => (
          (allowance = Allowance.afterSending(allowance, HOP, message)),
          outward.push(message)
        )
        for (const next of [...moves, ...Array(120).fill(["out", "in", "in"]).flat()]) {
          if (next === "Timer" || next === "cell")
            inward.push(...step(next === "cell" ? "NonPaddingSent" : next))
          else if (next === "out") inward.push(...(outward.length > 0 ? step(outward.shift()) : []))
          else if (next === "in") {
            if (inward.length > 0) allowance = Allowance.afterReceiving(allowance, HOP, inward.shift())!
            if (!allowance) return false
          } else {
            if (running !== undefined) say(negotiate("STOP", running, counter))
            running = { intro: INTRO, rend: REND }[next]
            if (running !== undefined) say(negotiate("START", running, ++counter))
          }
        }
        // Each machine that was stopped is settled.
        return allowance.length <= Number(running !== undefined)
      }),
      100,
    )
  })
})

describe("a relay", () => {
  it("sends 7 to 9 DROPs after an introduction, and then STOP", () => {
    const seen = Array.from({ length: 50 }, (_, seed) => {
      const step = relay(momentOf(seed))
      return [...step(negotiate("START", INTRO)), ...drain(step)].map(nameOf).join(" ")
    })
    expect(new Set(seen)).toEqual(new Set([7, 8, 9].map((n) => `START:OK ${"Drop ".repeat(n)}STOP:OK`)))
  })

  it("sends one DROP before a rendezvous", () => {
    const step = relay()
    expect([...step(negotiate("START", REND)), ...drain(step)]).toEqual([negotiated("START", REND), DROP])
  })

  it("answers ERR for an unknown machine, and for a second one", () => {
    const step = relay()
    expect(step(negotiate("START", 2))).toEqual([negotiated("START", 2, 1, "ERR")])
    step(negotiate("START", REND))
    expect(step(negotiate("START", INTRO, 2))).toEqual([negotiated("START", INTRO, 2, "ERR")])
    expect(drain(step)).toEqual([DROP])
  })

  it.each([
    [INTRO, 2, true],
    [INTRO, 0, true],
    [INTRO, 1, false],
    [REND, 2, false],
  ])(
    "running machine 0 for the second time, obeys a STOP of machine %d with counter %d: %s",
    (type, counter, obeys) => {
      const step = relay()
      step(negotiate("START", INTRO, 2))
      expect(step(negotiate("STOP", type, counter))).toEqual(obeys ? [negotiated("STOP", type, counter)] : [])
      expect(drain(step).at(-1)).toEqual(obeys ? undefined : negotiated("STOP", INTRO, 2))
    },
  )

  it.each([
    [1000, true],
    [1001, false],
  ])("with %d cells queued, pads: %s", (queued, pads) => {
    const step = relay()
    step(negotiate("START", INTRO))
    expect(new Set(drain(step, { queued }).map(nameOf))).toEqual(
      new Set(pads ? ["Drop", "STOP:OK"] : ["STOP:OK"]),
    )
  })
})
