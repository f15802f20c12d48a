import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { BLOCK, OVERHEAD } from "../../../../src/protocol/conflux/Backlog.ts"
import { MAX_MISSING } from "../../../../src/protocol/conflux/Sequencer.ts"
import { MAX_BUFFERED } from "../../../../src/protocol/stream/StreamFlow.ts"
import { ends, run, SIDES, turns } from "./conflux-ends.ts"

const link = (more = {}) => ({
  _tag: "ConfluxLink",
  nonce: new Uint8Array(32),
  lastSeqnoSent: 0n,
  lastSeqnoReceived: 0n,
  desiredUx: "HIGH_THROUGHPUT",
  ...more,
})
const ACK = { _tag: "ConfluxLinkedAck" }
const switchBy = (seqnum: number) => ({ _tag: "ConfluxSwitch", seqnum })
const tags = (end) => end.sent.map(({ _tag }) => _tag)

/** A set with a quick leg and a slow one. One stream is open, so each end has sent one message on the quick leg. */
const twoLegs = function* (options = {}) {
  const net = ends(options)
  const set = net.newSet()
  const [quick, slow] = [yield* net.link(set, net.addLeg(), 10), yield* net.link(set, net.addLeg(488), 30)]
  const stream = yield* net.open()
  const { streamId } = quick.client.sent.find(({ _tag }) => _tag === "Begin")
  const data = (length = 1) => ({ _tag: "Data", streamId, data: new Uint8Array(length) })
  return { ...net, set, quick, slow, stream, streamId, data }
}

describe("the handshake", () => {
  it("is LINK, LINKED and LINKED_ACK, with what C tor asks for at each end", () =>
    run(function* () {
      const { set, slow } = yield* twoLegs()
      const { nonce } = set
      expect(slow.client.sent).toEqual([link({ nonce }), ACK])
      expect(slow.exit.sent).toEqual([link({ _tag: "ConfluxLinked", nonce, desiredUx: "MIN_LATENCY" })])
    }))

  it.each([
    [{ nonce: new Uint8Array(32) }, "LINKED has the wrong nonce"],
    [{ lastSeqnoSent: 1n }, "LINKED counts messages in a set that has had none"],
    [{ lastSeqnoReceived: 1n }, "LINKED counts messages in a set that has had none"],
    [{ _tag: "ConfluxLink" }, "an unexpected ConfluxLink came"],
    [ACK, "an unexpected ConfluxLinkedAck came"],
    [switchBy(1), "SWITCH came outside a conflux set"],
    [{ _tag: "Data", streamId: 1, data: new Uint8Array(1) }, "Data came for an unknown stream"],
  ])("fails at a client that is answered with %o", (forged, problem) =>
    run(function* () {
      const net = ends()
      const [set, { client }] = [net.newSet(), net.addLeg()]
      const linked = yield* Effect.fork(Effect.flip(client.tunnel.link(set)))
      yield* turns
      client.receive(link({ _tag: "ConfluxLinked", nonce: set.nonce, ...forged }))
      expect((yield* linked).message).toBe(problem)
      expect(tags(client)).toEqual(["ConfluxLink"])
    }),
  )

  it("is not taken from a hop that was sent no LINK, nor twice", () =>
    run(function* () {
      const { addLeg, quick, set, slow } = yield* twoLegs()
      for (const { client } of [addLeg(), slow]) {
        client.receive(link({ _tag: "ConfluxLinked", nonce: set.nonce }))
        expect(client.ending).toBe("an unexpected ConfluxLinked came")
      }
      expect(quick.client.ending).toBe("an unexpected ConfluxLinked came")
    }))

  const BEGIN = { _tag: "Begin", streamId: 1, target: { host: "a", port: 80 } }
  it.each([
    [{ setFor: undefined }, [link()], "LINK came to a hop that takes no legs"],
    [{ sendmeIncrement: undefined }, [link()], "LINK came without congestion control"],
    [{}, [BEGIN, link()], "LINK came on a circuit that has had streams"],
    [{}, [link(), link()], "an unexpected ConfluxLink came"],
    [{}, [ACK], "an unexpected ConfluxLinkedAck came"],
    [{}, [link(), ACK, ACK], "an unexpected ConfluxLinkedAck came"],
    [{}, [link({ lastSeqnoSent: 1n })], "LINK counts messages that have not come"],
    [{}, [link({ lastSeqnoReceived: 2n ** 64n - 1n })], "LINK counts messages that were not sent"],
  ])("fails at an exit: %o, case %#", (options, messages, problem) => {
    const { exit } = ends().addLeg(498, options)
    for (const message of messages) exit.receive(message)
    expect(exit.ending).toBe(problem)
  })

  it("gives a set no more than cfx_max_legs_set legs", () => {
    const { addLeg } = ends({ params: { cfx_max_legs_set: 3 } })
    const exits = Array.from({ length: 4 }, () => addLeg().exit)
    for (const exit of exits) exit.receive(link())
    expect(exits.map(({ ending }) => ending)).toEqual([...Array(3), "a conflux set has too many legs"])
  })

  it("makes no more sets than the exit's limit, and forgets one that has ended", () => {
    const { addLeg } = ends({ sets: 1 })
    const linkTo = (set: number) => {
      const { exit } = addLeg()
      exit.receive(link({ nonce: new Uint8Array(32).fill(set) }))
      return exit
    }
    const [first, refused, second] = [linkTo(1), linkTo(2), linkTo(1)]
    expect([first.ending, refused.ending, second.ending]).toEqual([undefined, "RESOURCELIMIT", undefined])
    for (const exit of [first, second]) exit.lose()
    expect(tags(linkTo(2))).toEqual(["ConfluxLinked"])
  })

  it("keeps the streams of two sets apart", () =>
    run(function* () {
      const net = yield* twoLegs()
      const { exit } = yield* net.link(net.newSet())
      exit.receive(net.data())
      expect([exit.tunnel.count(), net.slow.exit.tunnel.count()]).toEqual([0, 1])
    }))
})

describe("a set", () => {
  it("downloads over both legs, and uploads over the quicker alone", () =>
    run(function* () {
      const { quick, slow, stream } = yield* twoLegs()
      for (const side of SIDES) yield* Effect.fork(stream[side].write(new Uint8Array(200_000)))
      yield* turns
      const cells = (end) => tags(end).filter((tag) => tag === "Data").length
      expect([quick.exit, slow.exit, quick.client, slow.client].map(cells)).toEqual([124, 124, 124, 0])
      expect(slow.exit.sent[1]).toEqual(switchBy(125))
    }))

  it("acknowledges DATA as it arrives, and keeps XOFF and END in their turn", () =>
    run(function* () {
      const { data, quick, slow, stream, streamId } = yield* twoLegs()
      const early = [...Array.from({ length: 31 }, () => data()), { _tag: "Xoff", streamId }]
      for (const message of [switchBy(2), ...early]) slow.exit.receive(message)
      expect(tags(slow.exit).at(-1)).toBe("CircuitSendme")
      yield* stream.exit.write(Uint8Array.of(1))
      quick.exit.receive(data())
      yield* stream.exit.write(Uint8Array.of(2))
      expect(quick.exit.sent.filter(({ data }) => data).map(({ data }) => data[0])).toEqual([1])

      for (const message of [switchBy(2), { _tag: "End", streamId, reason: "DONE" }])
        slow.client.receive(message)
      quick.client.deliver()
      expect([yield* stream.client.read, yield* stream.client.read]).toEqual([Uint8Array.of(1), undefined])
    }))

  it("refuses BEGIN_DIR, which has no sequence number", () =>
    run(function* () {
      const { asked, open, quick, settle } = yield* twoLegs()
      const { connected } = yield* quick.client.tunnel.open({ _tag: "BeginDir" })
      yield* settle
      expect([(yield* Effect.flip(connected)).reason, asked.length]).toEqual(["NOTDIRECTORY", 1])
      yield* open()
      expect(asked).toHaveLength(2)
    }))

  it("passes on more at once than a stream on one circuit would take", () =>
    run(function* () {
      const { data, quick, slow, stream } = yield* twoLegs()
      slow.client.receive(switchBy(2))
      for (let held = 0; held <= MAX_BUFFERED; held += 488) slow.client.receive(data(488))
      quick.client.receive(data())
      expect([quick.client.ending, (yield* stream.client.read).length > 0]).toEqual([undefined, true])
    }))
})

describe.each(SIDES)("at the %s, a set is closed", (side) => {
  const DATA = "data"
  it.each([
    ["a SWITCH skips nothing", [], [switchBy(1), DATA, switchBy(0)]],
    ["a SWITCH leads to a message that has come already", [], [switchBy(0)]],
    ["two SWITCHes came in a row", [], [switchBy(1), switchBy(1)]],
    ["a SWITCH leads to a message that has come already", [DATA], [switchBy(1)]],
    ["a SWITCH skips more than can be on its way", [], [switchBy(MAX_MISSING + 2)]],
    ["a SWITCH skips more than can be on its way", [], [switchBy(2 ** 32 - 1)]],
    ["two messages came with one sequence number", [], [DATA]],
    ["every leg has skipped a message", [switchBy(1), DATA], [switchBy(5)]],
  ])("if %s", (problem, onQuick: Array<any>, onSlow: Array<any>) =>
    run(function* () {
      const { data, quick, slow, stream } = yield* twoLegs()
      for (const message of onQuick) quick[side].receive(message === DATA ? data() : message)
      for (const message of onSlow) {
        expect(slow[side].ending).toBeUndefined()
        slow[side].receive(message === DATA ? data() : message)
      }
      expect([quick[side].ending, slow[side].ending]).toEqual([problem, problem])
      expect((yield* Effect.flip(Effect.forever(stream[side].read))).reason).toBe("protocol")
    }),
  )

  it("if a message that it holds comes again on the other leg", () =>
    run(function* () {
      const { data, quick, slow } = yield* twoLegs()
      for (const message of [switchBy(2), data()]) slow[side].receive(message)
      for (const message of [data(), data()]) quick[side].receive(message)
      expect(slow[side].ending).toBe("two messages came with one sequence number")
    }))

  it.each([{ params: { cfx_max_oooq_bytes: 10 * OVERHEAD } }, { memory: 10 * OVERHEAD }])(
    "if it holds too much, even of empty messages: %o",
    (options) =>
      run(function* () {
        const { data, quick, slow, stream } = yield* twoLegs(options)
        slow[side].receive(switchBy(2))
        for (let count = 0; count < 10; count++) slow[side].receive(data(0))
        expect(slow[side].ending).toBeUndefined()
        slow[side].receive(data(0))
        expect([quick[side].ending, slow[side].ending]).toEqual(["RESOURCELIMIT", "RESOURCELIMIT"])
        expect((yield* Effect.flip(stream[side].read)).reason).toBe("limit")
      }),
  )

  it("if the memory is too much that even one message takes", () =>
    run(function* () {
      const answers = Array(80).fill({ _tag: "TransientError", text: new Uint8Array(0), ttl: 0 })
      for (const message of [
        { _tag: "Data", data: new Uint8Array(1) },
        { _tag: "Resolved", answers },
      ]) {
        const { slow, streamId } = yield* twoLegs({ memory: BLOCK })
        for (const it of [switchBy(2), { ...message, streamId }]) slow[side].receive(it)
        expect(slow[side].ending).toBe("RESOURCELIMIT")
      }
    }))
})

it("an exit takes a SWITCH of 0 to a leg that was added later", () =>
  run(function* () {
    const { addLeg, data, set, stream } = yield* twoLegs()
    const { exit } = addLeg()
    const late = link({ nonce: set.nonce, lastSeqnoSent: 1n, lastSeqnoReceived: 1n })
    for (const message of [late, ACK, switchBy(0), data()]) exit.receive(message)
    expect([exit.ending, yield* stream.exit.read]).toEqual([undefined, new Uint8Array(1)])
  }))

describe("a client", () => {
  it("takes no SWITCH on a set that it has not used", () =>
    run(function* () {
      const net = ends()
      const set = net.newSet()
      const [{ client }] = [yield* net.link(set), yield* net.link(set)]
      client.receive(switchBy(1))
      expect(client.ending).toBe("SWITCH came to a set without streams")
    }))

  it("takes no SWITCH once the exit has ended all streams", () =>
    run(function* () {
      const { settle, slow, stream } = yield* twoLegs()
      yield* Effect.zipRight(stream.exit.end, settle)
      slow.client.receive(switchBy(3))
      expect(slow.client.ending).toBe("SWITCH came to a set without streams")
    }))

  it("holds back a message for a stream that it has ended, but none for one that it does not know", () =>
    run(function* () {
      const { data, slow, stream, streamId } = yield* twoLegs()
      yield* stream.client.end
      for (const message of [switchBy(2), data()]) slow.client.receive(message)
      expect(slow.client.ending).toBeUndefined()
      slow.client.receive({ ...data(), streamId: (streamId % 65_535) + 1 })
      expect(slow.client.ending).toBe("Data came for an unknown stream")
    }))

  it("takes a SWITCH of 0 before the exit's first message", () =>
    run(function* () {
      const net = ends()
      const set = net.newSet()
      const [{ client }] = [yield* net.link(set), yield* net.link(set)]
      const { connected } = yield* client.tunnel.open({ _tag: "Begin", target: { host: "a", port: 80 } })
      const { streamId } = client.sent.at(-1)
      for (const message of [switchBy(0), { _tag: "Connected", streamId }]) client.receive(message)
      yield* connected
      expect(client.ending).toBeUndefined()
    }))
})

describe("a lost leg", () => {
  it("that has carried nothing leaves the set to go on", () =>
    run(function* () {
      const { quick, settle, slow, stream } = yield* twoLegs()
      slow.client.lose()
      yield* settle
      yield* stream.exit.write(Uint8Array.of(7))
      yield* settle
      expect([yield* stream.client.read, quick.client.ending]).toEqual([Uint8Array.of(7), undefined])
    }))

  it("on which we have sent ends the set, and its streams get the leg's error", () =>
    run(function* () {
      const { quick, slow, stream } = yield* twoLegs()
      quick.client.lose()
      expect([(yield* Effect.flip(stream.client.read)).reason, slow.client.ending]).toEqual([
        "linkLost",
        "FINISHED",
      ])
    }))

  it("on which the peer was last sending ends the set", () =>
    run(function* () {
      const { data, quick, slow } = yield* twoLegs()
      for (const message of [switchBy(1), data()]) slow.client.receive(message)
      slow.client.lose()
      expect(quick.client.ending).toBe("FINISHED")
    }))

  it("that turns out to have held a message ends the set then, with its own error", () =>
    run(function* () {
      const { quick, slow, stream } = yield* twoLegs()
      slow.client.lose()
      expect(quick.client.ending).toBeUndefined()
      quick.client.receive(switchBy(1))
      expect(quick.client.ending).toBe("FINISHED")
      expect((yield* Effect.flip(stream.client.read)).reason).toBe("linkLost")
    }))

  it("at an exit leaves time for the other leg, and its own END still gets its turn", () =>
    run(function* () {
      const { data, quick, slow, stream, streamId } = yield* twoLegs()
      for (const message of [switchBy(2), { _tag: "End", streamId, reason: "DONE" }, "DESTROY"])
        slow.exit.receive(message)
      for (const message of [data(), "DESTROY"]) quick.exit.receive(message)
      expect([yield* stream.exit.read, yield* stream.exit.read]).toEqual([new Uint8Array(1), undefined])
    }))

  it("at an exit ends the set after that time, in which nothing is sent and no stream begun", () =>
    run(function* () {
      const { asked, expire, quick, slow, stream, streamId } = yield* twoLegs()
      quick.exit.lose()
      const begin = { _tag: "Begin", streamId: (streamId % 65_535) + 1, target: { host: "a", port: 80 } }
      for (const message of [switchBy(1), begin]) slow.exit.receive(message)
      yield* stream.exit.write(Uint8Array.of(1))
      expect([slow.exit.ending, tags(slow.exit), asked.length]).toEqual([undefined, ["ConfluxLinked"], 1])
      yield* expire
      expect([slow.exit.ending, (yield* Effect.flip(stream.exit.read)).reason]).toEqual([
        "FINISHED",
        "linkLost",
      ])
    }))
})
