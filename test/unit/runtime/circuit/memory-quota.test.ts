import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as Tunnel from "../../../../src/runtime/circuit/Tunnel.ts"
import * as MemoryQuota from "../../../../src/runtime/io/MemoryQuota.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { rngOf, suite } from "../../../support/suites.ts"

/** An onion service's end of a hop, with room for 1,000 unread bytes in all. */
const service = () => {
  const world = {
    suite,
    rng: rngOf("unread"),
    now: () => 0,
    monotonic: () => 0,
    trace: undefined,
    memory: MemoryQuota.make(1000),
  }
  const [sent, asked]: Array<Array<any>> = [[], []]
  const carrier = {
    circuitId: 1,
    maxData: 498,
    send: (message) => (sent.push(message), new Uint8Array(20)),
    violation: expect.unreachable,
    backlog: () => 0,
  }
  const streams = Tunnel.make(world, carrier, {
    params: defaults,
    destination: "onion",
    sendmeIncrement: 31,
    onRequest: (incoming) => asked.push(incoming),
  })
  const receive = (streamId: number, message) => streams.receive({ streamId, ...message }, new Uint8Array(20))
  return {
    ended: () =>
      sent.filter(({ _tag }) => _tag === "End").map(({ streamId, reason }) => `${streamId} ${reason}`),
    begin: (streamId: number) => (
      receive(streamId, { _tag: "Begin", target: { host: "", port: 80 } }),
      asked.at(-1)
    ),
    data: (streamId: number, length: number) =>
      receive(streamId, { _tag: "Data", data: new Uint8Array(length) }),
    end: (streamId: number) => receive(streamId, { _tag: "End", reason: "DONE" }),
  }
}

const run = (body) => Effect.runPromise(Effect.scoped(Effect.gen(body)) as any)

it("past the limit for all streams, the fullest one fails and the others go on", () =>
  run(function* () {
    const { begin, data, ended } = service()
    const [full, other] = [yield* begin(1).accept(), yield* begin(2).accept()]
    for (const streamId of [1, 1, 2]) data(streamId, 400)
    expect(ended()).toEqual(["1 RESOURCELIMIT"])
    expect((yield* Effect.flip(full.read)).reason).toBe("RESOURCELIMIT")
    expect(yield* other.read).toHaveLength(400)
  }))

it("a stream that had ended cleanly fails too, if its data is dropped", () =>
  run(function* () {
    const { begin, data, end } = service()
    const [full] = [yield* begin(1).accept(), yield* begin(2).accept()]
    for (const step of [() => data(1, 400), () => data(1, 400), () => end(1), () => data(2, 400)]) step()
    expect((yield* Effect.flip(full.read)).reason).toBe("RESOURCELIMIT")
  }))

it("what is read, refused, closed or never accepted no longer counts", () =>
  run(function* () {
    const { begin, data, end, ended } = service()
    const [read, refused, closed, abandoned, last] = [1, 2, 3, 4, 5].map(begin)
    data(1, 490)
    yield* (yield* read.accept()).read
    data(2, 490)
    refused.refuse("DONE")
    data(3, 490)
    yield* Effect.scoped(closed.accept())
    data(4, 490)
    end(4)
    yield* abandoned.ended
    // Were any of those still counted, this would be the fullest stream, and over the limit.
    for (let i = 0; i < 2; i++) data(5, 498)
    expect(yield* (yield* last.accept()).read).toHaveLength(996)
    expect(ended()).toEqual(["2 DONE", "3 CONNRESET"])
  }))
