import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { describe, expect, it } from "vitest"
import * as Circuit from "../../../../src/protocol/circuit/Circuit.ts"
import * as X25519 from "../../../../src/protocol/crypto/X25519.ts"
import { nonceOf } from "../../../../src/protocol/handshake/Exchange.ts"
import * as Negotiation from "../../../../src/protocol/handshake/Negotiation.ts"
import * as NtorV3 from "../../../../src/protocol/handshake/NtorV3.ts"
import * as HopLayer from "../../../../src/protocol/relay-crypto/HopLayer.ts"
import * as Flow from "../../../../src/protocol/stream/Flow.ts"
import * as Stream from "../../../../src/protocol/stream/Stream.ts"
import * as StreamFlow from "../../../../src/protocol/stream/StreamFlow.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { CircuitExtensions } from "../../../../src/spec/Handshake.ts"
import { bytesOf } from "../../../../src/spec/layout/Wire.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("circuit")
const key = X25519.fromSecret(suite, rng(32))
const relay = { rsaIdentity: rng(20), ed25519Identity: rng(32), ntorKeys: [key], sendmeIncrement: 31 }
const target = (modern = true) => ({
  ...relay,
  ntorKey: key.publicKey,
  endpoints: [],
  supports: () => modern,
})

const offers = {
  FAST: () => Negotiation.offerFast(suite, rng(20)),
  NTOR: () => Either.getOrThrow(Negotiation.offer(suite, target(false), 31, rng(32))),
  NTOR_V3: () => Either.getOrThrow(Negotiation.offer(suite, target(), 31, rng(32))),
}
const answer = (offer, own = relay, handshake = offer.request) =>
  Negotiation.answer(
    suite,
    own,
    {
      _tag: offer.kind === "FAST" ? "CreateFast" : "Create2",
      circuitId: 1,
      handshakeType: offer.kind,
      handshake,
    } as any,
    rng(32),
  )
const flip = (bytes: Uint8Array, at: number) => bytes.map((byte, i) => (i === at ? byte ^ 1 : byte))
const problemOf = (result) => Either.getOrThrow(Either.flip(result) as any).message

describe("handshakes", () => {
  it.each(["FAST", "NTOR", "NTOR_V3"])("%s refuses a reply with any byte changed, or cut short", (kind) => {
    const offer = offers[kind]()
    const { reply } = Either.getOrThrow(answer(offer))
    expect(offer.kind).toBe(kind)
    expect(Either.isRight(offer.finish(reply))).toBe(true)
    for (let at = 0; at < reply.length; at++) expect(Either.isLeft(offer.finish(flip(reply, at)))).toBe(true)
    expect(Either.isLeft(offer.finish(reply.subarray(0, -1)))).toBe(true)
  })

  it.each(["NTOR", "NTOR_V3"])(
    "%s refuses an impostor, a degenerate key and a request for another relay",
    (kind) => {
      const offer = offers[kind]()
      const impostor = {
        ...relay,
        ntorKeys: [{ ...X25519.fromSecret(suite, rng(32)), publicKey: key.publicKey }],
      }
      expect(problemOf(Either.flatMap(answer(offer, impostor), ({ reply }) => offer.finish(reply)))).toMatch(
        /not from the holder|bad MAC/,
      )
      expect(problemOf(offer.finish(new Uint8Array(64)))).toMatch(/degenerate/)
      expect(problemOf(answer(offer, relay, flip(offer.request, 0)))).toMatch(/another relay/)
    },
  )

  it("ntor-v3 refuses a request whose message was changed", () => {
    const offer = offers.NTOR_V3()
    expect(problemOf(answer(offer, relay, flip(offer.request, 96)))).toMatch(/bad MAC/)
  })

  it.each([
    ["NTOR", 20, 52],
    ["NTOR_V3", 32, 64],
  ])("%s refuses a request for another onion key, or with a degenerate key of its own", (kind, B, X) => {
    const offer = offers[kind]()
    expect(problemOf(answer(offer, relay, flip(offer.request, B)))).toMatch(/another relay/)
    expect(problemOf(answer(offer, relay, offer.request.slice().fill(0, X, X + 32)))).toMatch(/degenerate/)
  })

  it("ntor refuses a relay whose own key is degenerate, whatever it replies", () => {
    const offer = Negotiation.offer(suite, { ...target(false), ntorKey: new Uint8Array(32) }, 31, rng(32))
    expect(problemOf(Either.getOrThrow(offer).finish(rng(64)))).toMatch(/degenerate/)
  })

  it("a client finds the SENDME increment among other extensions", () => {
    const offer = offers.NTOR_V3()
    const opened = Either.getOrThrow(
      NtorV3.open(suite, relay, Bytes.fromUtf8("circuit extend"), offer.request),
    )
    const message = bytesOf(CircuitExtensions, [
      { _tag: "CongestionControlRequest" },
      { _tag: "CongestionControlReply", sendmeIncrement: 32 },
    ])
    const { reply } = Either.getOrThrow(opened.answer(message, rng(32)))
    expect(Either.getOrThrow(offer.finish(reply)).sendmeIncrement).toBe(32)
  })

  it("a relay may decline congestion control, and cannot have an increment of 0", () => {
    const offer = offers.NTOR_V3()
    const { reply } = Either.getOrThrow(answer(offer, { ...relay, sendmeIncrement: undefined as any }))
    expect(Either.getOrThrow<any, unknown>(offer.finish(reply)).sendmeIncrement).toBeUndefined()
    expect(Negotiation.isAcceptableIncrement(0, 1)).toBe(false)
  })

  it("a relay grants congestion control only if asked, in a request that is bound to `circuit extend`", () => {
    const granted = (...extensions: Array<any>) => {
      const [message, verification] = [
        bytesOf(CircuitExtensions, extensions),
        Bytes.fromUtf8("circuit extend"),
      ]
      const { request } = Either.getOrThrow(NtorV3.begin(suite, target(), { message, verification }, rng(32)))
      return Either.getOrThrow(answer({ kind: "NTOR_V3", request })).sendmeIncrement
    }
    const [asking, other] = [
      { _tag: "CongestionControlRequest" },
      { _tag: "CongestionControlReply", sendmeIncrement: 5 },
    ]
    expect([granted(), granted(other), granted(other, asking)]).toEqual([undefined, undefined, 31])
  })

  it.each([
    ["Relay=4 FlowCtrl=2", "NTOR_V3"],
    ["Relay=4", "NTOR"],
    ["FlowCtrl=2", "NTOR"],
  ])("a relay with %s is offered %s", (protocols, kind) => {
    const supports = (name: string, version: number) => protocols.split(" ").includes(`${name}=${version}`)
    expect(Either.getOrThrow(Negotiation.offer(suite, { ...target(), supports }, 31, rng(32))).kind).toBe(
      kind,
    )
  })

  it("KH is the last 20 bytes of the key material", () => {
    const material = rng(92)
    expect(nonceOf(Redacted.make(material))).toEqual(material.slice(72))
  })

  it("TAP is refused", () =>
    expect(problemOf(answer({ kind: "TAP", request: rng(186) }))).toMatch(/not supported/))

  it.each([
    [29, false],
    [30, true],
    [32, true],
    [33, false],
  ])("a SENDME increment of %i is accepted: %s", (sendmeIncrement, accepted) => {
    const offer = offers.NTOR_V3()
    const result = offer.finish(Either.getOrThrow(answer(offer, { ...relay, sendmeIncrement })).reply)
    expect(Either.getOrUndefined(result)?.sendmeIncrement).toBe(accepted ? sendmeIncrement : undefined)
    expect(Either.isRight(result)).toBe(accepted)
  })

  it("ntor-v3 is offered only to ask for congestion control", () =>
    expect(Either.getOrThrow(Negotiation.offer(suite, target(), undefined, rng(32))).kind).toBe("NTOR"))
})

/** A client's circuit, with the relays' layers to answer it from. */
const circuit = (hops: number) => {
  const layers: Array<HopLayer.HopLayer> = []
  let offer = offers.NTOR()
  let [state] = Circuit.start(suite, 7, offer)
  const step = (event) => {
    const [next, actions] = Circuit.step(state, event)
    state = next
    return actions as Array<any>
  }
  const from = (hop: number, message) => {
    const { body } = Either.getOrThrow(HopLayer.seal(layers[hop], message, rng))
    for (let i = hop - 1; i >= 0; i--) layers[i].wrap(body)
    return body
  }
  const receive = (body, _tag = "Relay") => step({ _tag: "Cell", cell: { _tag, circuitId: 7, body } })
  const extend = () => step({ _tag: "Extend", linkSpecifiers: [], offer: (offer = offers.NTOR()), rng })
  const reply = (hop = layers.length - 1) => {
    const { keyMaterial, reply: handshake } = Either.getOrThrow(answer(offer))
    const actions =
      hop < 0
        ? step({ _tag: "Cell", cell: { _tag: "Created2", circuitId: 7, handshake } })
        : receive(from(hop, { _tag: "Extended2", handshake }))
    layers.push(HopLayer.make(suite, keyMaterial, "responder"))
    return actions
  }
  if (hops > 0) reply()
  while (layers.length < hops) {
    extend()
    reply()
  }
  return { step, from, receive, extend, reply, layers, state: () => state }
}

const data = { _tag: "Data", streamId: 1, data: Uint8Array.of(1) }
const expectEnd = (actions: Array<any>, problem: RegExp) => {
  expect(actions).toMatchObject([
    { cell: { _tag: "Destroy", reason: "NONE" } },
    { _tag: "Closed", ending: { _tag: "Violation" } },
  ])
  expect(actions[1].ending.problem).toMatch(problem)
}

describe("a circuit", () => {
  it("tells which hop a message came from", () => {
    const { from, receive } = circuit(3)
    for (const hop of [2, 0, 1])
      expect(receive(from(hop, data))).toMatchObject([{ _tag: "Deliver", hop, message: data }])
  })

  it.each([5, 11, 508])("ends on a cell altered at byte %i, although `recognized` is zero", (at) => {
    const { from, receive } = circuit(3)
    expectEnd(receive(flip(from(2, data), at)), /digest of no hop/)
  })

  it("ends when a cell was dropped", () => {
    const { from, receive } = circuit(3)
    from(2, data)
    expectEnd(receive(from(2, data)), /digest of no hop/)
  })

  it("is not misled by a later hop's cell that looks recognized at an earlier hop", () => {
    const { from, receive, layers } = circuit(2)
    let lookalikes = 0
    for (let i = 0; lookalikes === 0; i++) {
      const { body } = Either.getOrThrow(
        HopLayer.seal(layers[1], data as any, (length) => new Uint8Array(length)),
      )
      if (body[1] === 0 && body[2] === 0) lookalikes++
      layers[0].wrap(body)
      if (receive(body)[0].hop !== 1) expect.unreachable(`cell ${i} was not delivered`)
    }
    expect(receive(from(0, data))).toMatchObject([{ _tag: "Deliver", hop: 0 }])
  })

  it("ends on an inbound RELAY_EARLY", () => {
    const { from, receive } = circuit(3)
    expectEnd(receive(from(2, data), "RelayEarly"), /unexpected RelayEarly/)
  })

  it.each([
    { _tag: "Drop" },
    { _tag: "Extended2", handshake: rng(64) },
    { _tag: "Truncate" },
    { _tag: "Resolve", streamId: 1, name: "a" },
    { _tag: "Unknown", command: 99, stream: 0, body: Bytes.empty },
  ])("ends on an unexpected $_tag", (message) => {
    const { from, receive } = circuit(3)
    expectEnd(receive(from(2, message)), new RegExp(`unexpected ${message._tag}`))
  })

  it("ends when a hop other than the last answers an extension", () => {
    const { extend, reply } = circuit(2)
    extend()
    expectEnd(reply(0), /hop 1 sent an unexpected Extended2/)
  })

  it("ends on a wrong handshake reply, and on CREATED_FAST in answer to CREATE2", () => {
    expectEnd(
      circuit(0).step({ _tag: "Cell", cell: { _tag: "Created2", circuitId: 7, handshake: rng(64) } }),
      /not from the holder/,
    )
    expectEnd(
      circuit(0).step({ _tag: "Cell", cell: { _tag: "CreatedFast", circuitId: 7, handshake: rng(40) } }),
      /unexpected CreatedFast/,
    )
  })

  it.each([
    { _tag: "End", streamId: 1, reason: "DONE" },
    { _tag: "Connected", streamId: 1 },
    { _tag: "Resolved", streamId: 1, answers: [] },
    { _tag: "CircuitSendme", proof: { _tag: "V1", digest: rng(20) } },
    { _tag: "StreamSendme", streamId: 1 },
    { _tag: "Xon", streamId: 1, rate: 0 },
    { _tag: "Xoff", streamId: 1 },
    { _tag: "Begin", streamId: 1, target: { host: "", port: 80 } },
    ...["IntroEstablished", "Introduce2", "RendezvousEstablished", "IntroduceAck", "Rendezvous2"].map(
      (_tag) => ({ _tag, body: rng(2) }),
    ),
  ])("leaves $_tag to the machines above", (message) => {
    const { from, receive } = circuit(1)
    expect(receive(from(0, message))).toMatchObject([{ _tag: "Deliver", message }])
  })

  it("ends on a message that is longer than its cell", () => {
    const { layers, receive } = circuit(1)
    const body = new Uint8Array(509)
    body.set([2, 0, 0, 0, 1, 0, 0, 0, 0, 2, 0])
    layers[0].originate(body)
    expectEnd(receive(body), /./)
  })

  it("ends on any message but EXTENDED2 in answer to an extension", () => {
    const { extend, from, receive } = circuit(1)
    extend()
    expectEnd(receive(from(0, { _tag: "Drop" })), /unexpected Drop/)
  })

  it("tells why it ended, answers no DESTROY, and gives no reason of its own", () => {
    const destroy = { _tag: "Transmit", cell: { _tag: "Destroy", circuitId: 7, reason: "NONE" } }
    const destroyed = { _tag: "Closed", ending: { _tag: "Destroyed", reason: "FINISHED" } }
    const { from, receive } = circuit(1)
    expect(receive(from(0, { _tag: "Truncated", reason: "FINISHED" }))).toEqual([destroy, destroyed])
    expect(circuit(1).step({ _tag: "Cell", cell: { ...destroy.cell, reason: "FINISHED" } })).toEqual([
      destroyed,
    ])
    expect(circuit(1).step({ _tag: "Close" })).toEqual([
      destroy,
      { _tag: "Closed", ending: { _tag: "Requested" } },
    ])
    expectEnd(circuit(1).step({ _tag: "Close", problem: "a stream lied" }), /a stream lied/)
  })

  const extension = { _tag: "Extend", linkSpecifiers: [], rng }
  const sending = (message: object, hop = 0) => ({ _tag: "Send", hop, message, rng })
  it.each([
    ["CREATE_FAST beyond the first hop", { ...extension, offer: offers.FAST() }, /first hop only/],
    ["a handshake that fits no cell", { ...extension, offer: { kind: "NTOR", request: rng(499) } }, /./],
    ["EXTEND as a message", sending({ _tag: "Extend" }), /use the Extend event/],
    ["EXTEND2 as a message", sending({ _tag: "Extend2" }), /use the Extend event/],
    ["a message that fits no cell", sending({ ...data, data: rng(499) }), /./],
    ["a message for a hop that it lacks", sending(data, 1), /no hop 2/],
  ])("refuses to send %s, and stays as it was", (_, event, problem) => {
    const { state, step } = circuit(1)
    const before = state()
    expect(step(event)).toEqual([{ _tag: "Refuse", problem: expect.stringMatching(problem) }])
    expect(state()).toBe(before)
  })

  it("joins an onion service as a further hop, unless it is adding one", () => {
    const keys = Redacted.make(rng(128))
    const join = { _tag: "Join", layer: HopLayer.make(suite, keys, "initiator", "onion") }
    const { extend, from, layers, receive, state, step } = circuit(1)
    expect([Circuit.maxData(state(), 1), step(join), Circuit.maxData(state(), 1)]).toEqual([
      undefined,
      [],
      498,
    ])
    layers.push(HopLayer.make(suite, keys, "responder", "onion"))
    expect(receive(from(1, data))).toMatchObject([{ _tag: "Deliver", hop: 1 }])
    extend()
    expect(step(join)).toEqual([{ _tag: "Refuse", problem: "the circuit is still adding a hop" }])
    step({ _tag: "Close" })
    expect(Circuit.maxData(state(), 0)).toBeUndefined()
  })

  it("sends the first hop no RELAY_EARLY but an extension, and has seven or eight to spend", () => {
    expect(circuit(2).step(sending(data))[0].cell._tag).toBe("Relay")
    expect(new Set(Array.from({ length: 30 }, () => Circuit.earlyBudget(rng)))).toEqual(new Set([7, 8]))
  })

  it("spends eight RELAY_EARLY cells, and then cannot be extended", () => {
    const { step, extend } = circuit(3)
    const kinds = Array.from(
      { length: 8 },
      () => step({ _tag: "Send", hop: 2, message: data, rng })[0].cell._tag,
    )
    expect(kinds).toEqual([...Array(6).fill("RelayEarly"), "Relay", "Relay"])
    expect(extend()).toMatchObject([{ _tag: "Refuse" }])
  })
})

describe.each([
  ["the fixed window", () => Flow.fixed(defaults), 100],
  ["congestion control", () => Flow.congestionControlled(defaults, "exit", 31), 31],
])("SENDMEs under %s", (_, start, increment) => {
  const tag = (n: number) => suite.sha1(Uint8Array.of(n))
  const after = (cells: number) => {
    let state = start()
    for (let n = 1; n <= cells; n++)
      [state] = Flow.step(state, { _tag: "DataSent", tag: tag(n), room: 0, now: 0, rng })
    return state
  }
  const sendme = (state, proof) => Flow.step(state, { _tag: "Sendme", proof, now: 5, blocked: false })
  const genuine = { _tag: "V1", digest: tag(increment) }

  it("a genuine one frees the window, but only once", () => {
    const [state, actions] = sendme(after(increment), genuine)
    expect([state.inFlight, actions]).toEqual([0, []])
    expect(sendme(state, genuine)[1]).toMatchObject([{ _tag: "Violation" }])
  })

  it.each([
    ["forged", increment, { _tag: "V1", digest: tag(increment - 1) }, /wrong digest/],
    ["early", increment - 1, genuine, /not sent/],
    ["of version 0", increment, { _tag: "V0" }, /not authenticated/],
    ["empty", increment, undefined, /not authenticated/],
  ])("one that is %s is refused", (_, cells, proof, problem) => {
    expect((sendme(after(cells), proof)[1][0] as any).problem).toMatch(problem)
  })

  it("at least one cell in a hundred leaves room for randomness", () => {
    let [state, run, longest] = [start(), 0, 0]
    for (let n = 0; n < 5000; n++) {
      const room = 498 - Flow.capacity(state, 498)
      longest = Math.max(longest, (run = room >= 20 ? 0 : run + 1))
      ;[state] = Flow.step(state, { _tag: "DataSent", tag: tag(0), room, now: 0, rng })
    }
    expect(longest).toBeGreaterThanOrEqual(50)
    expect(longest).toBeLessThan(100)
  })
})

describe("a stream", () => {
  const message = (_tag: string, fields = {}) => ({
    _tag: "Message",
    message: { _tag, streamId: 1, ...fields },
  })
  const [connected, cell, end] = [
    message("Connected"),
    message("Data", { data: new Uint8Array(498) }),
    { _tag: "End", reason: "DONE" },
  ]
  const signals = StreamFlow.congestionControlled(defaults, "client")
  const run = (flow, events: Array<any>, request: any = { _tag: "BeginDir" }) => {
    let [state] = Stream.start("opener", { ...request, streamId: 1 }, flow)
    return events.map((event) => {
      const [next, actions] = Stream.step(state, event)
      state = next
      return actions as Array<any>
    })
  }
  const sent = { _tag: "DataSent", length: 1_000_000 }
  const misc = message("End", { reason: "MISC" })

  it.each([
    ["DATA before CONNECTED", StreamFlow.fixed(), [cell]],
    ["a second CONNECTED", StreamFlow.fixed(), [connected, connected]],
    ["RESOLVED", StreamFlow.fixed(), [message("Resolved", { answers: [] })]],
    ["empty DATA", StreamFlow.fixed(), [connected, message("Data", { data: Bytes.empty })]],
    ["DATA beyond its window", StreamFlow.fixed(), [connected, ...Array(501).fill(cell)]],
    [
      "DATA beyond its window when half-closed",
      StreamFlow.fixed(),
      [connected, end, ...Array(501).fill(cell)],
    ],
    ["DATA after the peer's END", StreamFlow.fixed(), [connected, message("End", { reason: "DONE" }), cell]],
    ["a SENDME for nothing", StreamFlow.fixed(), [connected, message("StreamSendme")]],
    [
      "a SENDME after END that 99 cells have not earned",
      StreamFlow.fixed(),
      [connected, ...Array(99).fill(sent), misc, message("StreamSendme"), message("StreamSendme")],
    ],
    [
      "a SENDME after a refusal",
      StreamFlow.fixed(),
      [...Array(50).fill(sent), misc, message("StreamSendme")],
    ],
    ["a second END", StreamFlow.fixed(), [connected, misc, misc]],
    ["XOFF without congestion control", StreamFlow.fixed(), [connected, message("Xoff")]],
    ["a SENDME under congestion control", signals, [connected, message("StreamSendme")]],
    ["XOFF before it has sent anything", signals, [connected, message("Xoff")]],
    ["XON before it has sent anything", signals, [connected, message("Xon", { rate: 0 })]],
    ["a second XOFF", signals, [connected, sent, message("Xoff"), message("Xoff")]],
    [
      "DATA that ignores XOFF",
      signals,
      [connected, ...Array(Math.floor(StreamFlow.MAX_BUFFERED / 498) + 1).fill(cell)],
    ],
  ])("refuses %s", (_, flow, events) => {
    expect(run(flow, events).findIndex((actions) => actions[0]?._tag === "Violation")).toBe(events.length - 1)
  })

  it("gives no reason of its own in END", () => {
    expect(run(StreamFlow.fixed(), [connected, end])[1]).toMatchObject([
      { message: { _tag: "End", reason: "MISC" } },
    ])
  })

  it.each([
    ["an exit", { _tag: "Begin", target: { host: "example.org", port: 80 } }, ["DONE"]],
    ["an onion service", { _tag: "Begin", target: { host: "", port: 80 } }, ["DONE", "MISC"]],
    ["a directory", { _tag: "BeginDir" }, ["DONE", "MISC"]],
  ])("knows which ENDs from %s are clean, and that none before CONNECTED is", (_, request, cleanOnes) => {
    for (const reason of ["DONE", "MISC", "CONNRESET", "DESTROY", 99]) {
      const lastOf = (...first) =>
        run(StreamFlow.fixed(), [...first, message("End", { reason })], request).at(-1)
      expect(lastOf(connected)).toEqual([
        { _tag: "Ended", reason, clean: cleanOnes.includes(reason as string) },
      ])
      expect(lastOf()).toEqual([{ _tag: "Ended", reason, clean: false }])
    }
  })
})
