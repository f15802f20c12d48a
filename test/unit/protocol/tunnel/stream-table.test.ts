import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Stream from "../../../../src/protocol/stream/Stream.ts"
import * as StreamFlow from "../../../../src/protocol/stream/StreamFlow.ts"
import * as StreamTable from "../../../../src/protocol/tunnel/StreamTable.ts"
import { check } from "../../../support/property.ts"
import { MINUTE } from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

const after = (state: Stream.State, ...events: Array<Stream.Event>) =>
  events.reduce((it, event) => Stream.step(it, event)[0], state)

/** A connected stream that has sent so many cells, and then END. */
const halfClosed = (cells = 0) =>
  after(
    Stream.start("opener", { _tag: "BeginDir", streamId: 1 }, StreamFlow.fixed())[0],
    { _tag: "Message", message: { _tag: "Connected", streamId: 1, to: undefined } },
    ...Array(cells).fill({ _tag: "DataSent", length: 1 }),
    { _tag: "End", reason: "DONE" },
  )

const tableOf = (role: StreamTable.Role, seed = "table") => {
  const table = {
    state: StreamTable.start(role, rngOf(seed)),
    step: (event: StreamTable.Event): ReadonlyArray<any> => {
      const [state, actions] = StreamTable.step(table.state, event)
      table.state = state
      return actions
    },
    open: (): number => table.step({ _tag: "Open" })[0].streamId,
    end: (streamId: number, stream: Stream.State, now = 0) =>
      table.step({ _tag: "Ended", streamId, stream, now }),
    receive: (_tag: string, streamId: number) =>
      table.step({
        _tag: "Message",
        message: { _tag, streamId, data: Uint8Array.of(1), reason: "DONE" } as any,
      }),
  }
  return table
}

const violation = (problem: RegExp) => [{ _tag: "Violation", problem: expect.stringMatching(problem) }]
const UNKNOWN = violation(/came for an unknown stream/)
const REQUESTS = ["Begin", "BeginDir", "Resolve"]

describe("stream ids", () => {
  const script = <Kind>(...kinds: Array<Kind>) =>
    fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(5)), { maxLength: 60, size: "max" })

  it("a client takes the next that is not 0, open or half-closed", () =>
    check(
      fc.property(script("open", "open", "halfClose", "close", "wrap"), (steps) => {
        const table = tableOf("client")
        const [open, taken] = [[] as Array<number>, new Set([0])]
        for (const [kind, n] of steps) {
          // As if enough streams had come and gone for the ids to start over.
          if (kind === "wrap") table.state = { ...table.state, lastId: 65_535 - n }
          else if (kind === "open") {
            let streamId = (table.state.lastId + 1) % 65_536
            while (taken.has(streamId)) streamId = (streamId + 1) % 65_536
            expect(table.step({ _tag: "Open" })).toEqual([{ _tag: "Assign", streamId }])
            open.push(streamId)
            taken.add(streamId)
          } else if (open.length > 0) {
            const [streamId] = open.splice(n % open.length, 1)
            expect(table.end(streamId, kind === "close" ? Stream.CLOSED : halfClosed())).toEqual([])
            if (kind === "close") taken.delete(streamId)
          }
        }
      }),
    ))

  it("a peer may ask for any but one that is open", () =>
    check(
      fc.property(
        fc.constantFrom("exit", "service"),
        script(...REQUESTS, "halfClose", "close"),
        (role, steps) => {
          const table = tableOf(role)
          const open = new Set<number>()
          for (const [kind, n] of steps) {
            const streamId = n + 1
            if (REQUESTS.includes(kind)) {
              const accepted = [{ _tag: "Accept", request: { _tag: kind, streamId } }]
              expect(table.receive(kind, streamId)).toMatchObject(
                open.has(streamId) ? violation(/in use/) : accepted,
              )
              open.add(streamId)
            } else if (open.delete(streamId))
              table.end(streamId, kind === "close" ? Stream.CLOSED : halfClosed())
          }
        },
      ),
      50,
    ))

  it("a client's first is random, and one that has just closed does not come next", () => {
    const tables = ["a", "b", "c"].map((seed) => tableOf("client", seed))
    const ids = tables.map((table) => table.open())
    expect(new Set(ids).size).toBe(3)
    tables[0].end(ids[0], Stream.CLOSED)
    expect(tables[0].open()).toBe(ids[0] + 1)
  })

  it.each(REQUESTS)("a client takes no %s", (request) =>
    expect(tableOf("client").receive(request, 1)).toEqual(violation(/came to a client/)),
  )

  it("8,192 can be open: one more is not opened, or is refused", () => {
    const table = tableOf("service")
    for (let id = 1; id < 8192; id++) table.receive("Begin", id)
    expect(table.receive("Begin", 8192)).toMatchObject([{ _tag: "Accept" }])
    expect(table.step({ _tag: "Open" })).toEqual([{ _tag: "Full" }])
    expect(table.receive("Begin", 8193)).toMatchObject([{ _tag: "Refuse" }])
    for (const id of [1, 8193]) table.end(id, halfClosed())
    expect(table.step({ _tag: "Open" })).toMatchObject([{ _tag: "Assign" }])
  })
})

describe("a message for a stream that is not open", () => {
  it.each(["Data", "End", "Connected", "Resolved", "StreamSendme", "Xon", "Xoff"])(
    "%s for none is a violation, except at an exit",
    (command) => {
      const verdicts = (["client", "service", "exit"] as const).map((role) =>
        tableOf(role).receive(command, 9),
      )
      expect(verdicts).toEqual([UNKNOWN, UNKNOWN, []])
    },
  )

  it.each(["client", "exit"] as const)("after a %s's END, DATA may fill the window and no more", (role) => {
    const table = tableOf(role)
    table.end(1, halfClosed())
    expect(Array.from({ length: 500 }, () => table.receive("Data", 1)).flat()).toEqual([])
    expect(table.receive("Data", 1)).toEqual(violation(/beyond a stream's window/))
  })

  it("after both ENDs, only the SENDMEs that our cells have earned may come", () => {
    const table = tableOf("client")
    table.end(1, halfClosed(149))
    expect(table.receive("End", 1)).toEqual([{ _tag: "Closed", streamId: 1 }])
    expect(table.receive("Data", 1)).toEqual(UNKNOWN)
    expect([1, 2, 3].map(() => table.receive("StreamSendme", 1))).toEqual([[], [], UNKNOWN])
  })

  it("a half-closed stream is closed once another ends ten minutes later", () => {
    const table = tableOf("client")
    table.end(1, halfClosed(50), 1000)
    table.end(2, halfClosed(), 1000 + 10 * MINUTE - 1)
    expect(table.receive("Data", 1)).toEqual([])
    table.end(3, halfClosed(), 1000 + 10 * MINUTE)
    expect([table.receive("StreamSendme", 1), table.receive("Data", 1)]).toEqual([[], UNKNOWN])
    expect(table.receive("Data", 2)).toEqual([])
  })

  it("of half-closed streams, the newest 32,768 are remembered", () => {
    const [table, stream] = [tableOf("client"), halfClosed()]
    for (let id = 1; id <= 32_769; id++) table.end(id, stream)
    expect([table.receive("Data", 1), table.receive("Data", 2)]).toEqual([UNKNOWN, []])
  })

  it("of closed streams that may get a SENDME, the newest 8,192 are remembered", () => {
    const [table, stream] = [tableOf("client"), Stream.closed(halfClosed(50))]
    for (let id = 1; id <= 8193; id++) table.end(id, stream)
    table.end(9000, Stream.CLOSED)
    expect([table.receive("StreamSendme", 1), table.receive("StreamSendme", 2)]).toEqual([UNKNOWN, []])
  })
})
