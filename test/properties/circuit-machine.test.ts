/** The client's circuit machine and a chain of real relay machines, joined by queues of cells. */
import * as Either from "effect/Either"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Circuit from "../../src/protocol/circuit/Circuit.ts"
import * as X25519 from "../../src/protocol/crypto/X25519.ts"
import * as Negotiation from "../../src/protocol/handshake/Negotiation.ts"
import * as RelayCircuit from "../../src/protocol/relay/RelayCircuit.ts"
import * as Batch from "../../src/protocol/relay-crypto/Batch.ts"
import { linkSpecifiers } from "../../src/protocol/Target.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import type { CellOf, CircuitCell } from "../../src/spec/Cell.ts"
import type { RelayMessage } from "../../src/spec/RelayMessage.ts"
import { command, invariant } from "../support/model.ts"
import { check } from "../support/property.ts"
import { rngOf, suite } from "../support/suites.ts"

const workspace = Batch.workspace()

const RELAYS = Array.from({ length: 11 }, (_, i) => {
  const rng = rngOf(`hop ${i}`)
  const [own, ntor] = [{ rsaIdentity: rng(20), ed25519Identity: rng(32) }, X25519.fromSecret(suite, rng(32))]
  const endpoints = [{ address: `192.0.2.${i + 1}`, port: 9001 }]
  return {
    own,
    answerer: { ...own, ntorKeys: [ntor], sendmeIncrement: 31, cgo: true },
    // Every other one has ntor-v3, and half of those are asked for Counter Galois Onion.
    target: { ...own, endpoints, ntorKey: ntor.publicKey, supports: () => i % 2 === 0 },
  }
})

type Way = "forward" | "backward"
const textOf = (message: RelayMessage) =>
  message._tag === "Data" ? Bytes.toUtf8(message.data) : message._tag
const lists = <A>() => RELAYS.map((): Array<A> => [])

/** Link `i` leads to hop `i`. */
class Chain {
  readonly rng = rngOf("chain")
  readonly wires = { forward: lists<CircuitCell>(), backward: lists<CircuitCell>() }
  readonly received = { forward: lists<string>(), backward: lists<string>() }
  readonly relays: Array<RelayCircuit.State> = []
  client: Circuit.State = { _tag: "Closed" }
  ending: Circuit.Ending | undefined
  verified = 0
  early = 0

  constructor(fast: boolean) {
    this.apply(Circuit.start(suite, 1, fast ? Negotiation.offerFast(suite, this.rng(20)) : this.offer(0)))
  }

  offer(hop: number) {
    return Either.getOrThrow(
      Negotiation.offer(suite, RELAYS[hop]!.target, 31, this.rng(32), { cgo: hop % 4 === 2 }),
    )
  }

  /** Whether the client's machine took the event on. */
  atClient(event: Circuit.Event) {
    return this.apply(Circuit.step(this.client, event))
  }

  apply([state, actions]: ReturnType<typeof Circuit.step>) {
    this.client = state
    for (const action of actions) {
      invariant("closed is final", !this.ending, action._tag)
      if (action._tag === "Closed") this.ending = action.ending
      if (action._tag === "HopAdded") this.verified++
      if (action._tag === "Transmit") this.wires.forward[0]!.push(action.cell)
      if (action._tag === "Transmit" && action.cell._tag === "RelayEarly")
        invariant("the RELAY_EARLY budget holds", ++this.early <= Circuit.RELAY_EARLY_BUDGET)
      if (action._tag === "Deliver") {
        invariant("no data before the handshake is verified", action.hop < this.verified)
        this.received.backward[action.hop]!.push(textOf(action.message))
      }
    }
    invariant("closed is final", (state._tag === "Closed") === (this.ending !== undefined))
    return actions.some(({ _tag }) => _tag === "Transmit")
  }

  atRelay(hop: number, event: RelayCircuit.Event) {
    const before = this.relays[hop]!
    const next = RelayCircuit.step(before, event)
    invariant(
      "closed is final",
      before._tag !== "Closed" || (next[0]._tag === "Closed" && next[1].length === 0),
    )
    this.applyAt(hop, next)
  }

  applyAt(hop: number, [state, actions]: ReturnType<typeof RelayCircuit.step>) {
    this.relays[hop] = state
    for (const action of actions) {
      if (action._tag === "Backward") this.wires.backward[hop]!.push(action.cell)
      if (action._tag === "Forward") this.wires.forward[hop + 1]!.push(action.cell)
      if (action._tag === "Deliver") this.received.forward[hop]!.push(textOf(action.message))
      if (action._tag === "Connect") this.atRelay(hop, { _tag: "Connected", nextId: hop + 2 })
      if (action._tag === "Reply") this.atRelay(hop, { _tag: "Send", message: action.message, rng: this.rng })
    }
  }

  busy() {
    const ways = ["forward", "backward"] as const
    return ways.flatMap((way) =>
      this.wires[way].flatMap((cells, link) => (cells[0] ? [{ way, link, cells }] : [])),
    )
  }

  carry(choice: number) {
    const busy = this.busy()
    if (busy.length === 0) return
    const { cells, link, way } = busy[choice % busy.length]!
    const cell = cells.shift()!
    if (way === "backward")
      return void (link === 0
        ? this.atClient({ _tag: "Cell", cell })
        : this.atRelay(link - 1, { _tag: "FromNext", cell }))
    if (this.relays[link]) return this.atRelay(link, { _tag: "FromPrevious", cell })
    if (cell._tag !== "Create2" && cell._tag !== "CreateFast") return
    const { answerer, own } = RELAYS[link]!
    const position = { own, previous: RELAYS[link - 1]?.own, testing: false }
    this.applyAt(link, RelayCircuit.start(suite, answerer, position, cell, this.rng(32)))
  }

  /** All the relay cells that wait for the client at once, as a runtime takes them from one read. */
  carryRun() {
    const waiting = this.wires.backward[0]!
    const count = waiting.findIndex(({ _tag }) => _tag !== "Relay")
    if (this.client._tag !== "Open") return
    const cells = waiting.splice(0, Math.min(Batch.MAX_BATCH, count < 0 ? waiting.length : count))
    for (const event of Circuit.decryptBatch(this.client, cells as any, workspace)) this.atClient(event)
  }

  flush() {
    while (this.busy().length > 0) this.carry(0)
  }
}

interface Model {
  readonly sent: Record<Way, Array<Array<string>>>
  /** The hops that the client has asked for. */
  asked: number
  /** Why the circuit must end, if it must. */
  doom: "closed" | "tampered" | undefined
}

const data = (text: string): RelayMessage => ({ _tag: "Data", streamId: 1, data: Bytes.fromUtf8(text) })
const nextText = (sent: Array<string>, hop: number) => `${hop}:${sent.length}`
const copy = (cell: CircuitCell) => structuredClone(cell)

const traffic = [
  command("carry", fc.nat(), (_: Model, chain: Chain, choice) => chain.carry(choice)),
  command("flush", fc.constant(""), (_: Model, chain: Chain) => chain.flush()),
  command("run", fc.constant(""), (_: Model, chain: Chain) => chain.carryRun()),
  command("extend", fc.constant(""), (model: Model, chain: Chain) => {
    const may = chain.client._tag === "Open" && chain.early < Circuit.RELAY_EARLY_BUDGET
    const [{ target }, offer] = [RELAYS[model.asked]!, chain.offer(model.asked)]
    expect(
      chain.atClient({ _tag: "Extend", linkSpecifiers: linkSpecifiers(target), offer, rng: chain.rng }),
    ).toBe(may)
    if (may) model.asked++
  }),
  command("send", fc.nat(4), (model: Model, chain: Chain, hop) => {
    const sent = model.sent.forward[hop]!
    const text = nextText(sent, hop)
    const taken = chain.atClient({ _tag: "Send", hop, message: data(text), rng: chain.rng })
    invariant("no data before the handshake is verified", taken === (hop < chain.verified && !chain.ending))
    if (taken) sent.push(text)
  }),
  command("reply", fc.nat(4), (model: Model, chain: Chain, hop) => {
    if (!chain.relays[hop]) return
    const sent = model.sent.backward[hop]!
    sent.push(nextText(sent, hop))
    chain.atRelay(hop, { _tag: "Send", message: data(sent.at(-1)!), rng: chain.rng })
  }),
]

const closing = command("close", fc.integer({ min: -1, max: 4 }), (model: Model, chain: Chain, hop) => {
  if (hop >= chain.relays.length) return
  model.doom ??= "closed"
  if (hop < 0) chain.atClient({ _tag: "Close" })
  else chain.atRelay(hop, { _tag: "Close", reason: "FINISHED", problem: "asked" })
})

const tampering = command(
  "tamper",
  fc.tuple(fc.constantFrom("alter", "replay", "early"), fc.nat(), fc.nat()),
  (model: Model, chain: Chain, [how, choice, at]) => {
    const busy = chain.busy()
    const { cells, way } = busy[choice % busy.length] ?? {}
    const cell = cells?.[0]
    if (!cells || !cell || cell._tag === "Destroy") return
    if (how === "replay") cells.unshift(copy(cell))
    else if (how === "alter") {
      // Of a copy, since the sender may still hold the bytes.
      const bytes = Object.values((cells[0] = copy(cell))).find((field) => field instanceof Uint8Array)!
      bytes[at % bytes.length]! ^= 1
    } else if (way === "backward" && cell._tag === "Relay") cells[0] = { ...cell, _tag: "RelayEarly" }
    else return
    model.doom = "tampered"
  },
  // A second change could undo the first.
  (model) => model.doom !== "tampered",
)

/** Messages that are in order elsewhere, and that no hop may send to a client. */
const OUT_OF_PLACE: ReadonlyArray<RelayMessage> = [
  { _tag: "Truncate" },
  { _tag: "BeginDir", streamId: 1 },
  { _tag: "Resolve", streamId: 1, name: "example.org" },
  { _tag: "Extend2", linkSpecifiers: [], handshakeType: "NTOR", handshake: new Uint8Array(84) },
]

/** The true answer of the hop that is being added, which an accomplice of that hop can have. */
const extended2 = ({ client, rng, verified }: Chain): RelayMessage => {
  if (client._tag !== "Extending") return { _tag: "Extended2", handshake: rng(64) }
  const { kind, request } = client.offer
  const create: any = { _tag: "Create2", circuitId: 1, handshakeType: kind, handshake: request }
  const { reply } = Either.getOrThrow(Negotiation.answer(suite, RELAYS[verified]!.answerer, create, rng(32)))
  return { _tag: "Extended2", handshake: reply }
}

const lying = command(
  "lie",
  fc.tuple(fc.nat(), fc.option(fc.constantFrom(...OUT_OF_PLACE), { freq: 2 })),
  (model: Model, chain: Chain, [choice, message]) => {
    // The last hop may answer an extension.
    const liars = chain.verified - (chain.client._tag === "Extending" ? 1 : 0)
    if (chain.verified < 2 || model.doom) return
    const hop = choice % liars
    chain.atRelay(hop, { _tag: "Send", message: message ?? extended2(chain), rng: chain.rng })
    for (let link = hop; link >= 0; link--)
      while (chain.wires.backward[link]!.length > 0)
        chain.carry(chain.busy().findIndex((it) => it.way === "backward" && it.link === link))
    invariant("a message out of place ends the circuit at once", chain.ending?._tag === "Violation")
    model.doom = "closed"
  },
)

const plays = (...more: Array<fc.Arbitrary<fc.Command<Model, Chain>>>) =>
  fc.tuple(fc.boolean(), fc.commands([...traffic, ...traffic, ...more], { maxCommands: 70, size: "max" }))

const play = ([fast, commands]: readonly [boolean, Iterable<fc.Command<Model, Chain>>]) => {
  const model: Model = { sent: { forward: lists(), backward: lists() }, asked: 1, doom: undefined }
  const chain = new Chain(fast)
  fc.modelRun(() => ({ model, real: chain }), commands)
  chain.flush()
  for (const way of ["forward", "backward"] as const) {
    for (const [hop, got] of chain.received[way].entries())
      invariant(
        "messages reach their hop unaltered and in order",
        got.every((text, i) => text === model.sent[way][hop]![i]),
      )
  }
  const states = [chain.client, ...chain.relays].map(({ _tag }) => _tag)
  if (model.doom)
    invariant(
      "every hop learns of the end",
      states.every((state) => state === "Closed"),
      states,
    )
  else invariant("every request ends", chain.client._tag === "Open" && chain.verified === model.asked, states)
  return { model, chain }
}

describe("the circuit machine", () => {
  it("every request ends, and every message reaches its hop", () =>
    check(
      fc.property(plays(), (script) => {
        const { chain, model } = play(script)
        expect(chain.received).toEqual(model.sent)
      }),
    ))

  it("takes a run of cells from any hops as it would one by one, up to the first that was altered", () =>
    check(
      fc.property(
        fc.oneof(
          { weight: 9, arbitrary: fc.array(fc.nat(2), { minLength: 1, maxLength: 40, size: "max" }) },
          // More than one batch.
          { weight: 1, arbitrary: fc.array(fc.nat(2), { minLength: 255, maxLength: 520 }) },
        ),
        fc.option(fc.tuple(fc.nat(), fc.nat(508))),
        (hops, damage) => {
          const chain = new Chain(false)
          for (const hop of [1, 2]) {
            chain.flush()
            const extension = { linkSpecifiers: linkSpecifiers(RELAYS[hop]!.target), offer: chain.offer(hop) }
            chain.atClient({ _tag: "Extend", ...extension, rng: chain.rng })
          }
          chain.flush()
          const run: Array<CircuitCell> = []
          hops.forEach((hop, i) => {
            chain.atRelay(hop, { _tag: "Send", message: data(`${i}`), rng: chain.rng })
            while (chain.wires.backward[0]!.length === 0) chain.carry(0)
            run.push(chain.wires.backward[0]!.pop()!)
          })
          const good = damage ? damage[0] % run.length : run.length
          if (damage) (run[good] as CellOf<"Relay">).body[damage[1]]! ^= 1
          chain.wires.backward[0]!.push(...run)
          for (let left = 3; left > 0; left--) chain.carryRun()
          expect(chain.received.backward.slice(0, 3)).toEqual(
            [0, 1, 2].map((from) => hops.flatMap((hop, i) => (hop === from && i < good ? [`${i}`] : []))),
          )
          expect(chain.ending?._tag).toBe(damage ? "Violation" : undefined)
        },
      ),
    ))

  it("closed is final, at the client and at every hop", () =>
    check(
      fc.property(plays(closing), (script) => {
        expect(play(script).chain.ending?._tag).not.toBe("Violation")
      }),
    ))

  it("a hop that sends a well-formed message out of place ends the circuit", () =>
    check(fc.property(plays(lying), (script) => void play(script))))

  it("no data before the handshake is verified, and none that was altered or replayed", () =>
    check(
      fc.property(plays(tampering), (script) => {
        const { chain, model } = play(script)
        expect(chain.ending !== undefined).toBe(model.doom === "tampered")
      }),
      200,
    ))
})
