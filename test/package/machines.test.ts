import { Guards } from "effect-tor/protocol"
import { describe, expect, it } from "vitest"
import { circuit, guards, identity, layers, link } from "./machines.ts"

describe("with the entry points alone, a user", () => {
  it("opens a link at both ends", () => {
    expect(link()).toMatchObject({ states: ["Open", "Open"], peer: identity })
  })

  it("carries a stream over a circuit, under congestion control", () => {
    const { added, ...rest } = circuit(31)
    expect(added.nonce).toHaveLength(20)
    expect(rest).toEqual({
      terms: { nonce: added.nonce, sendmeIncrement: 31, maxData: 498 },
      stream: "Open",
      delivered: 31 * 498,
      objections: [],
      beyond: undefined,
      closed: [undefined, undefined],
    })
  })

  it("adds and removes layers", () => {
    expect(layers()).toEqual([undefined, "Drop"])
  })

  it("keeps the guards between runs", () => {
    const now = Date.UTC(2026, 0, 1)
    const stored = guards(Guards.nothingStored, now)
    expect(stored.samples.bridges).toMatchObject([{ confirmedAt: expect.any(Number) }])
    expect(guards(JSON.parse(JSON.stringify(stored)), now + 3_600_000)).toEqual(stored)
  })
})
