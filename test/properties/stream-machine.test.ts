/** Two real ends of a stream, and two of a hop's flow control, joined by queues of messages. */
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Flow from "../../src/protocol/stream/Flow.ts"
import * as Stream from "../../src/protocol/stream/Stream.ts"
import * as StreamFlow from "../../src/protocol/stream/StreamFlow.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Params from "../../src/spec/document/Params.ts"
import type { MessageOf, StreamMessage } from "../../src/spec/RelayMessage.ts"
import { command, invariant, other, side } from "../support/model.ts"
import { check } from "../support/property.ts"
import { rngOf } from "../support/suites.ts"

const CELL = 498
const burst = fc.oneof(fc.integer({ min: 1, max: 60 }), fc.integer({ min: 1, max: 1300 }))
const many = { maxCommands: 40, size: "max" } as const

describe("the stream machine", () => {
  const streamId = 7

  class End {
    readonly role: "opener" | "acceptor"
    readonly request: Stream.Request
    readonly hasWindows: boolean
    state: Stream.State
    readonly outbound: Array<StreamMessage> = []
    /** The numbers of the DATA messages that were delivered. */
    readonly received: Array<number> = []
    unread = 0
    /** Stream SENDMEs. */
    readonly sendmes = { sent: 0, received: 0 }
    outcomes: Array<Stream.Action> = []
    violation: string | undefined

    constructor(role: End["role"], request: Stream.Request, flow: StreamFlow.State) {
      this.role = role
      this.request = request
      this.hasWindows = flow._tag === "Windows"
      // The request itself is what made the acceptor.
      this.state = Stream.start(role, request, flow)[0]
    }

    step(event: Stream.Event) {
      const before = this.state._tag
      const [state, actions] = Stream.step(this.state, event)
      this.state = state
      if (event._tag === "Message" && event.message._tag === "StreamSendme") this.sendmes.received++
      for (const action of actions) {
        if (action._tag === "Send" && action.message._tag === "StreamSendme") this.sendmes.sent++
        if (action._tag === "Violation") this.violation ??= action.problem
        else invariant("closed is final", before !== "Closed" && before !== "HalfClosed", action._tag)
        if (action._tag === "Send") this.outbound.push(action.message)
        else if (action._tag === "Deliver") this.deliver(action.data)
        else if (action._tag !== "Violation") this.outcomes.push(action)
      }
      invariant("closed is final", before !== "Closed" || state._tag === "Closed")
      invariant(
        "closed is final",
        before !== "HalfClosed" || state._tag === "HalfClosed" || state._tag === "Closed",
      )
      if (state._tag === "Closed") return
      const { flow } = state
      const windows = flow._tag === "Windows" ? [flow.packageWindow, flow.deliverWindow] : []
      invariant(
        "windows are never negative",
        windows.every((size) => size >= 0 && size <= 500),
        flow,
      )
      invariant("windows are never negative", flow.buffered >= 0, flow)
    }

    deliver(data: Uint8Array) {
      const connected = this.outcomes.some(({ _tag }) => _tag === "Connected")
      invariant("no data before the stream is connected", this.role === "acceptor" || connected)
      this.received.push(data.byteOffset)
      this.unread += data.length
    }

    consume(share: number) {
      const length = Math.ceil(this.unread * share)
      this.unread -= length
      this.step({ _tag: "Consumed", length })
    }
  }

  type Ends = readonly [End, End]
  interface Model {
    readonly sent: [number, number]
    readonly ended: [boolean, boolean]
  }

  /** Each DATA message is a view that starts at its own number. */
  const numbered = new Uint8Array(60_000)

  const carry = (ends: Ends, from: 0 | 1, count: number) => {
    const to = ends[other(from)]
    // An acceptor forgets a stream that it has answered, and the opener's END may have crossed the answer.
    for (const message of ends[from].outbound.splice(0, count))
      if (to.state._tag !== "Closed" || message._tag !== "End") to.step({ _tag: "Message", message })
  }

  const answer = (acceptor: End) => {
    acceptor.step({ _tag: "Accept", to: undefined })
    acceptor.step({ _tag: "Answer", answers: [] })
  }

  const honest = [
    command("answer", fc.constant(""), (_: Model, ends: Ends) => answer(ends[1])),
    command("carry", fc.tuple(side, burst), (_: Model, ends: Ends, [from, count]) =>
      carry(ends, from, count),
    ),
    command("consume", fc.tuple(side, fc.constantFrom(0.3, 1)), (_: Model, ends: Ends, [at, share]) =>
      ends[at].consume(share),
    ),
    command(
      "write",
      fc.tuple(side, burst, fc.constantFrom(1, CELL, CELL)),
      (model: Model, ends: Ends, [from, count, length]) => {
        const end = ends[from]
        for (let i = 0; i < count && Stream.canSend(end.state); i++) {
          const start = model.sent[from]++
          end.outbound.push({ _tag: "Data", streamId, data: numbered.subarray(start, start + length) })
          end.step({ _tag: "DataSent", length })
        }
      },
    ),
  ]
  const ending = command("end", side, (model: Model, ends: Ends, at) => {
    model.ended[at] = true
    ends[at].step({ _tag: "End", reason: "DONE" })
  })
  const streamMessage = fc.constantFrom<Partial<StreamMessage>>(
    ...[0, 1, CELL].map((length) => ({ _tag: "Data" as const, data: new Uint8Array(length) })),
    ...(["DONE", "MISC", "CONNRESET"] as const).map((reason) => ({ _tag: "End" as const, reason })),
    ...(["Connected", "StreamSendme", "Xoff", "BeginDir"] as const).map((_tag) => ({ _tag })),
    ...[
      { _tag: "Xon" as const, rate: 0 },
      { _tag: "Resolved" as const, answers: [] },
    ],
  )
  const injecting = command(
    "inject",
    fc.tuple(side, streamMessage, fc.constantFrom(1, 1, 11, 501)),
    (_: Model, ends: Ends, [from, message, times]) =>
      void ends[from].outbound.push(...Array(times).fill({ ...message, streamId })),
  )

  const full = { _tag: "Data", data: new Uint8Array(CELL) }
  const repeated = (count: number, message: object) => Array(count).fill(message)

  /** Well-formed messages for an end that has sent so many cells. The last, at the latest, cannot be true. */
  const LIES: Record<string, (victim: End, sent: number) => Iterable<object>> = {
    "a second answer": () => repeated(2, { _tag: "Connected" }),
    "CONNECTED to the acceptor": ({ role }) => (role === "acceptor" ? [{ _tag: "Connected" }] : []),
    "RESOLVED for no RESOLVE": ({ request, role }) =>
      role === "acceptor" || request._tag !== "Resolve" ? [{ _tag: "Resolved", answers: [] }] : [],
    "DATA before the answer": ({ outcomes, role }) =>
      role === "opener" && outcomes.length === 0 ? [full] : [],
    "DATA or XOFF for a RESOLVE": ({ request, role }) =>
      request._tag === "Resolve" ? [role === "opener" ? { _tag: "Xoff" } : full] : [],
    "empty DATA": () => [{ _tag: "Data", data: Bytes.empty }],
    "a second request": () => [{ _tag: "BeginDir" }],
    "a SENDME too many": ({ hasWindows, sendmes }, sent) =>
      repeated(hasWindows ? Math.floor(sent / 50) - sendmes.received + 1 : 1, { _tag: "StreamSendme" }),
    "a second XOFF": ({ hasWindows }) => repeated(hasWindows ? 1 : 2, { _tag: "Xoff" }),
    // A client grants one for each 250 full cells.
    "an XON too many": ({ hasWindows, role }, sent) =>
      repeated(hasWindows ? 1 : role === "opener" ? Math.floor(sent / 250) + 1 : 0, { _tag: "Xon", rate: 0 }),
    *"DATA beyond the window"(victim) {
      for (
        let count = victim.received.length;
        victim.hasWindows && count <= 500 + 50 * victim.sendmes.sent;
        count++
      )
        yield full
    },
  }
  const lying = command(
    "lie",
    fc.tuple(side, fc.constantFrom(...Object.keys(LIES))),
    (model: Model, ends: Ends, [to, lie]) => {
      const victim = ends[to]
      if (ends.some(({ violation }) => violation)) return
      carry(ends, other(to), Infinity)
      let hasLied = false
      for (const message of LIES[lie](victim, model.sent[to])) {
        victim.step({ _tag: "Message", message: { ...message, streamId } as StreamMessage })
        hasLied = true
      }
      invariant("a lie is a violation", hasLied === Boolean(victim.violation), lie)
    },
  )

  const requests = fc.constantFrom<Stream.Request>(
    { _tag: "Begin", streamId, target: { host: "example.org", port: 80 }, flags: undefined },
    { _tag: "BeginDir", streamId },
    { _tag: "Resolve", streamId, name: "example.org" },
  )
  const plays = (...more: Array<fc.Arbitrary<fc.Command<Model, Ends>>>) =>
    fc.tuple(requests, fc.boolean(), fc.commands([...honest, ...honest, ...more], many))

  const play = ([request, signals, commands]: readonly [
    Stream.Request,
    boolean,
    Iterable<fc.Command<Model, Ends>>,
  ]) => {
    const flow = (at: "client" | "exit") =>
      signals ? StreamFlow.congestionControlled(Params.defaults, at) : StreamFlow.fixed()
    const ends = [
      new End("opener", request, flow("client")),
      new End("acceptor", request, flow("exit")),
    ] as const
    const model: Model = { sent: [0, 0], ended: [false, false] }
    fc.modelRun(() => ({ model, real: ends }), commands)
    answer(ends[1])
    do {
      for (const from of [0, 1] as const) carry(ends, from, Infinity)
      for (const end of ends) end.consume(1)
    } while (ends.some(({ outbound }) => outbound.length > 0))
    return { ends, model, request }
  }

  const inOrder = ({ received }: End) => received.every((number, i) => number === i)

  it("windows are never negative, and open again once the reader has caught up", () =>
    check(
      fc.property(plays(), (script) => {
        const { ends, model, request } = play(script)
        expect(ends.map(({ violation }) => violation)).toEqual([undefined, undefined])
        if (request._tag === "Resolve")
          return void expect(ends[0].outcomes).toMatchObject([{ _tag: "Resolved" }])
        expect(ends.map((end) => [end.received.length, inOrder(end), Stream.canSend(end.state)])).toEqual([
          [model.sent[1], true, true],
          [model.sent[0], true, true],
        ])
      }),
    ))

  it("every request ends, and a clean end comes after all of the data", () =>
    check(
      fc.property(plays(ending), (script) => {
        const { ends, model } = play(script)
        invariant("every request ends", model.ended[0] || ends[0].outcomes.length > 0)
        for (const at of [0, 1] as const) {
          const { outcomes, received, state, violation } = ends[at]
          expect([violation, inOrder(ends[at])]).toEqual([undefined, true])
          if (model.ended[other(at)]) expect(state._tag).toMatch(/Closed/)
          if (outcomes.some((outcome) => outcome._tag === "Ended" && outcome.clean))
            expect(received).toHaveLength(model.sent[other(at)])
        }
      }),
    ))

  it("a well-formed message that cannot be true is a violation", () =>
    check(
      fc.property(plays(lying), (script) => void play(script)),
      400,
    ))

  it("closed is final, whatever the peer sends", () =>
    check(
      fc.property(plays(ending, injecting), (script) => {
        for (const { outcomes, state, violation } of play(script).ends) {
          if (violation) expect(state._tag).toBe("Closed")
          const tags = outcomes.map(({ _tag }) => _tag).join()
          invariant(
            "a request has one answer and one end",
            /^(Resolved|Ended|Connected(,Ended)?)?$/.test(tags),
            tags,
          )
        }
      }),
    ))
})

describe("the flow machine", () => {
  type Proof = MessageOf<"CircuitSendme">["proof"]

  /** One way of a hop: DATA to the receiver, and SENDMEs back. */
  class Pipe {
    readonly rng = rngOf("flow")
    readonly data: Array<Uint8Array> = []
    readonly sendmes: Array<Proof> = []
    sender: Flow.State
    receiver: Flow.State
    now = 0

    constructor(start: Flow.State) {
      this.sender = this.receiver = start
    }

    /** Whether the sender took it for good. */
    acknowledge(proof: Proof, blocked = false) {
      const [state, actions] = Flow.step(this.sender, { _tag: "Sendme", proof, now: this.now, blocked })
      this.sender = state
      return actions.length === 0
    }
  }

  interface Model {
    sent: number
    acknowledged: number
    /** Full cells since the last that left room for random padding. */
    predictable: number
  }

  const holds = ({ acknowledged, sent }: Model, { sender }: Pipe) => {
    const window = typeof sender.window === "number" ? sender.window : sender.window.cwnd
    invariant("windows are never negative", sender.inFlight >= 0 && Number.isInteger(window), sender.window)
    invariant("a window holds at least one SENDME's worth", window >= sender.increment, window)
    expect(sender.inFlight).toBe(sent - acknowledged)
  }

  const receive = (pipe: Pipe, count: number) => {
    for (const tag of pipe.data.splice(0, count)) {
      const [state, actions] = Flow.step(pipe.receiver, { _tag: "DataReceived", tag })
      pipe.receiver = state
      for (const action of actions) if (action._tag === "Send") pipe.sendmes.push(action.message.proof)
    }
  }

  const acknowledge = (model: Model, pipe: Pipe, count: number, blocked = false) => {
    for (const proof of pipe.sendmes.splice(0, count)) {
      invariant("an honest SENDME is accepted", pipe.acknowledge(proof, blocked))
      model.acknowledged += pipe.sender.increment
      holds(model, pipe)
    }
  }

  const commands = [
    command("send", burst, (model: Model, pipe: Pipe, count) => {
      for (let i = 0; i < count && Flow.canSend(pipe.sender); i++) {
        const tag = Bytes.concat([Bytes.fromUint64(++model.sent), new Uint8Array(12)])
        const room = CELL - Flow.capacity(pipe.sender, CELL)
        model.predictable = room >= 20 ? 0 : model.predictable + 1
        invariant("no hundred cells can be predicted", model.predictable < 100)
        pipe.data.push(tag)
        pipe.sender = Flow.step(pipe.sender, { _tag: "DataSent", tag, room, now: pipe.now, rng: pipe.rng })[0]
      }
      if (typeof pipe.sender.window === "number")
        expect(model.sent - model.acknowledged).toBeLessThanOrEqual(1000)
      holds(model, pipe)
    }),
    command("receive", burst, (_: Model, pipe: Pipe, count) => receive(pipe, count)),
    command(
      "wait",
      fc.constantFrom(0.001, 1, 50, 400, 1e7),
      (_: Model, pipe: Pipe, time) => void (pipe.now += time),
    ),
    command("acknowledge", fc.tuple(fc.nat(40), fc.boolean()), (model: Model, pipe: Pipe, [count, blocked]) =>
      acknowledge(model, pipe, count, blocked),
    ),
    command("forge", fc.constantFrom("none", "v0", "guess", "early"), (model: Model, pipe: Pipe, how) => {
      const guess = { _tag: "V1", digest: new Uint8Array(20) } as const
      const proof = { none: undefined, v0: { _tag: "V0" } as const, guess, early: pipe.sendmes[1] ?? guess }[
        how
      ]
      invariant("a forged SENDME is refused", !pipe.acknowledge(proof))
      holds(model, pipe)
    }),
  ]

  const hops = fc.oneof(
    fc.constant(Flow.fixed(Params.defaults)),
    fc
      .tuple(fc.constantFrom("exit" as const, "onion" as const), fc.integer({ min: 30, max: 32 }))
      .map(([destination, increment]) => Flow.congestionControlled(Params.defaults, destination, increment)),
  )

  it("windows are never negative, only earned SENDMEs count, and a sender can always go on", () =>
    check(
      fc.property(hops, fc.commands(commands, { ...many, maxCommands: 120 }), (start, script) => {
        const [model, pipe] = [{ sent: 0, acknowledged: 0, predictable: 0 }, new Pipe(start)]
        fc.modelRun(() => ({ model, real: pipe }), script)
        receive(pipe, Infinity)
        acknowledge(model, pipe, Infinity)
        expect([Flow.canSend(pipe.sender), pipe.sender.inFlight]).toEqual([
          true,
          model.sent % start.increment,
        ])
      }),
    ))
})
