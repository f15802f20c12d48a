import { describe, expect, it } from "vitest"
import * as Stream from "../../../../src/protocol/stream/Stream.ts"
import * as StreamFlow from "../../../../src/protocol/stream/StreamFlow.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"

const PIECE = 10_000

/** A stream that has said XOFF, with 60 pieces for its reader. */
const stopped = () => {
  const request = { _tag: "BeginDir", streamId: 1 } as const
  let [state] = Stream.start("opener", request, StreamFlow.congestionControlled(defaults, "client"))
  let now = 0
  const said: Array<number | "Xoff"> = []
  const step = (event: any) => {
    const [next, actions] = Stream.step(state, event)
    state = next
    for (const { _tag, message } of actions as Array<any>)
      if (_tag === "Send") said.push(message.rate ?? message._tag)
  }
  const arrive = (pieces: number) =>
    step({ _tag: "Message", message: { _tag: "Data", streamId: 1, data: new Uint8Array(pieces * PIECE) } })
  /** Reads pieces with so many ms before each, and gives what has been said since the last call. */
  const read = (pieces: number, pause: number) => {
    for (let i = 0; i < pieces; i++) step({ _tag: "Consumed", length: PIECE, now: (now += pause) })
    return said.splice(0)
  }
  step({ _tag: "Message", message: { _tag: "Connected", streamId: 1 } })
  arrive(60)
  expect(read(0, 0)).toEqual(["Xoff"])
  return { arrive, read }
}

describe("the rate in XON (proposal 324 §4.1.2)", () => {
  it("is the reader's, without the time for which it had stopped", () => {
    const { read } = stopped()
    expect([read(1, 60_000), read(58, 100), read(1, 100)]).toEqual([[], [], [100]])
  })

  it("is not held down by one pause, wherever that comes", () => {
    for (let before = 1; before < 59; before++) {
      const { read } = stopped()
      const [rate] = [read(before, 1), read(1, 60_000), read(59 - before, 1)].flat()
      expect(rate).toBeGreaterThan(10_000 / 4)
    }
  })

  it("doubles for each 500 cells that the reader keeps up with, though they come in bursts", () => {
    const { arrive, read } = stopped()
    read(60, 100)
    const said = Array.from({ length: 15 }, () => (arrive(5), read(5, 1)))
    expect(said.flat()).toEqual([200, 400, 800])
  })

  it("is named again if it changes by over a quarter", () => {
    const after = (pause: number) => {
      const { arrive, read } = stopped()
      read(60, 100)
      arrive(40)
      return read(26, pause)
    }
    expect([after(125), after(80), after(250), after(50)]).toEqual([[], [], [60], [166]])
  })

  it("is measured anew after XOFF", () => {
    const { arrive, read } = stopped()
    read(60, 1)
    arrive(60)
    expect(read(60, 500)).toEqual(["Xoff", 20])
  })
})
