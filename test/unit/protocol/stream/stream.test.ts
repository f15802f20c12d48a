import { describe, expect, it } from "vitest"
import * as Flow from "../../../../src/protocol/stream/Flow.ts"
import * as Stream from "../../../../src/protocol/stream/Stream.ts"
import * as StreamFlow from "../../../../src/protocol/stream/StreamFlow.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { rngOf } from "../../../support/suites.ts"

const CELL = 498
const streamId = 1
const BEGIN = { _tag: "Begin", streamId, target: { host: "example.org", port: 80 } }
const RESOLVE = { _tag: "Resolve", streamId, name: "example.org" }

const message = (_tag: string, fields = {}) => ({ _tag: "Message", message: { _tag, streamId, ...fields } })
const data = (length: number) => message("Data", { data: new Uint8Array(length) })
const sends = (_tag: string, fields = {}) => [{ _tag: "Send", message: { _tag, streamId, ...fields } }]
const violation = (problem: RegExp) => [{ _tag: "Violation", problem: expect.stringMatching(problem) }]
const [ACCEPT, END] = [{ _tag: "Accept" }, { _tag: "End", reason: "DONE" }]

const streamOf = (role: "opener" | "acceptor", request: any = BEGIN, flow = StreamFlow.fixed()) => {
  const [state, first] = Stream.start(role, request, flow)
  const stream = {
    state,
    first,
    /** Gives the actions of all the events. */
    step: (...events: Array<any>) =>
      events.flatMap((event) => {
        const [next, actions] = Stream.step(stream.state, event)
        stream.state = next
        return actions
      }),
  }
  return stream
}

const connected = (flow?: StreamFlow.State) => {
  const stream = streamOf("opener", BEGIN, flow)
  stream.step(message("Connected"))
  return stream
}

describe("a request", () => {
  it("is sent by the opener, which alone may send DATA before the answer, and only after BEGIN", () => {
    const streams = [streamOf("opener"), streamOf("acceptor"), streamOf("opener", RESOLVE)]
    expect(streams.map(({ first }) => first)).toEqual([sends("Begin", BEGIN), [], sends("Resolve", RESOLVE)])
    expect(streams.map(({ state }) => Stream.canSend(state))).toEqual([true, false, false])
  })

  it("is answered by the acceptor alone, once, and in kind", () => {
    const answer = { _tag: "Answer", answers: [] }
    expect(streamOf("acceptor").step(answer, ACCEPT, ACCEPT)).toEqual(sends("Connected"))
    expect(streamOf("acceptor", RESOLVE).step(ACCEPT, answer, answer)).toEqual(
      sends("Resolved", { answers: [] }),
    )
    expect([streamOf("opener").step(ACCEPT), streamOf("opener", RESOLVE).step(answer)]).toEqual([[], []])
  })

  it("that was given up may still get its answer, once and in silence", () => {
    const [begun, resolving] = [streamOf("opener"), streamOf("opener", RESOLVE)]
    for (const stream of [begun, resolving]) stream.step(END)
    expect(begun.step(message("Connected"), data(1))).toEqual([])
    expect(begun.step(message("Connected"))).toEqual(violation(/unexpected Connected/))
    expect(resolving.step(message("Resolved"))).toEqual([])
    expect(resolving.step(message("Resolved"))).toEqual(violation(/closed stream/))
  })

  it.each(["opener", "acceptor"] as const)(
    "to resolve takes no CONNECTED, DATA or XOFF at the %s",
    (role) => {
      for (const event of [message("Connected"), data(1), message("Xoff")]) {
        const stream = streamOf(role, RESOLVE, StreamFlow.congestionControlled(defaults, "exit"))
        expect(stream.step(event)).toEqual(violation(/unexpected/))
      }
    },
  )
})

it("an acceptor gives its reason for END, and takes a client's MISC for a clean end of data", () => {
  expect(streamOf("acceptor").step({ ...END, reason: "EXITPOLICY" }, END)).toEqual(
    sends("End", { reason: "EXITPOLICY" }),
  )
  const ended = (request) => streamOf("acceptor", request).step(message("End", { reason: "MISC" }))
  expect([ended(BEGIN), ended(RESOLVE)]).toMatchObject([[{ clean: true }], [{ clean: false }]])
})

describe("a stream's windows (tor-spec §7.4)", () => {
  it("a SENDME goes after 50 cells, once fewer than ten wait for the reader", () => {
    const stream = connected()
    const consumed = (length: number) => stream.step({ _tag: "Consumed", length })
    stream.step(...Array(49).fill(data(CELL)))
    expect(consumed(40 * CELL)).toEqual([])
    expect(stream.step(data(CELL))).toMatchObject([{ _tag: "Deliver" }])
    expect(consumed(1)).toEqual(sends("StreamSendme"))
  })

  it("500 cells may go, and 50 more for each SENDME", () => {
    const stream = connected()
    const room = () => {
      let cells = 0
      for (; cells < 1000 && Stream.canSend(stream.state); cells++)
        stream.step({ _tag: "DataSent", length: 1 })
      return cells
    }
    expect([room(), stream.step(message("StreamSendme")), room()]).toEqual([500, [], 50])
  })

  it.each(["Xon", "Xoff"])("%s is not theirs", (command) =>
    expect(connected().step(message(command, { rate: 0 }))).toEqual(violation(/without congestion control/)),
  )
})

describe("XON and XOFF (proposal 324 §4)", () => {
  const signals = (at: "client" | "exit", params = {}) =>
    StreamFlow.congestionControlled({ ...defaults, ...params }, at)

  it.each([
    ["client", 500],
    ["exit", 300],
  ] as const)("the %s sends XOFF once, past %i cells and one read, and XON when all is read", (at, cells) => {
    const stream = connected(signals(at, { cc_xoff_exit: 300 }))
    const sent = (...events: Array<object>) => stream.step(...events).filter(({ _tag }) => _tag === "Send")
    const limit = cells * CELL + 256 * 1024
    expect([sent(data(limit)), sent(data(1)), sent(data(1))]).toEqual([[], sends("Xoff"), []])
    expect(sent({ _tag: "Consumed", length: limit + 1 })).toEqual([])
    expect(sent({ _tag: "Consumed", length: 1 })).toEqual(sends("Xon", { rate: 0 }))
  })

  it("a stream holds 16 MiB for its reader, and no more", () => {
    const stream = connected(signals("client"))
    expect(stream.step(data(2 ** 24)).map(({ _tag }) => _tag)).toEqual(["Deliver", "Send"])
    expect(stream.step(data(1))).toEqual(violation(/kept coming after XOFF/))
  })

  it("XOFF stops the sender and XON starts it, at an exit whatever it has sent", () => {
    const stream = connected(signals("exit"))
    expect([stream.step(message("Xoff")), Stream.canSend(stream.state)]).toEqual([[], false])
    expect([stream.step(message("Xon", { rate: 0 })), Stream.canSend(stream.state)]).toEqual([[], true])
  })

  it("a client takes one of each for half of the least limit's worth of its own data (§4.1.1)", () => {
    const [xoff, xon] = [message("Xoff"), message("Xon", { rate: 0 })]
    const after = (length: number, ...events: Array<object>) =>
      connected(signals("client", { cc_xon_rate: 200 })).step({ _tag: "DataSent", length }, ...events)
    expect(after(100 * CELL, xoff, xon)).toEqual([])
    expect(after(100 * CELL - 1, xoff)).toEqual(violation(/XOFF came without cause/))
    expect(after(100 * CELL - 1, xon)).toEqual(violation(/XON came without cause/))
    expect(after(100 * CELL, xoff, xon, xoff)).toEqual(violation(/XOFF came without cause/))
    expect(after(100 * CELL, xon, xon)).toEqual(violation(/XON came without cause/))
  })

  it("no stream SENDME may come, before the end or after", () => {
    const sendme = message("StreamSendme")
    expect(connected(signals("client")).step(sendme)).toEqual(violation(/under congestion control/))
    const stream = connected(signals("client"))
    stream.step(message("End"))
    expect(stream.step(sendme)).toEqual(violation(/closed stream/))
  })
})

describe("a hop's flow control", () => {
  const rng = rngOf("flow")
  const tag = new Uint8Array(20)

  it("asks for congestion control unless the consensus has turned it off", () =>
    expect([2, 0].map((cc_alg) => Flow.wantedIncrement({ ...defaults, cc_alg }))).toEqual([31, undefined]))

  it("leaves 20 bytes free after the first 50 full cells, and then after each 50 to 99", () => {
    let state = Flow.fixed(defaults)
    const runs = [0]
    while (runs.length <= 20) {
      const room = CELL - Flow.capacity(state, CELL)
      if (room === 20) runs.push(0)
      else runs[runs.length - 1]++
      ;[state] = Flow.step(state, { _tag: "DataSent", tag, room, now: 0, rng })
    }
    expect(runs[0]).toBe(50)
    expect(runs.slice(0, -1).filter((run) => run < 50 || run > 99)).toEqual([])
  })

  it("times each SENDME from the cell that it names, and lets Vegas set the window", () => {
    let state = Flow.congestionControlled(defaults, "exit", 31)
    const fill = (now: number) => {
      let cells = 0
      for (; cells < 1000 && Flow.canSend(state); cells++)
        [state] = Flow.step(state, { _tag: "DataSent", tag, room: 0, now, rng })
      return cells
    }
    const sendme = (now: number) =>
      ([state] = Flow.step(state, {
        _tag: "Sendme",
        proof: { _tag: "V1", digest: tag },
        now,
        blocked: false,
      }))
    expect(fill(5000)).toBe(124)
    // A round trip of 0 changes nothing, and one of 100 ms adds an increment.
    sendme(5000)
    expect(fill(5000)).toBe(31)
    sendme(5100)
    expect(fill(5100)).toBe(62)
  })
})
