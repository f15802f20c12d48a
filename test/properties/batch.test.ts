/** The batched path of a download does just what the plain one does. */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as Circuit from "../../src/protocol/circuit/Circuit.ts"
import * as Batch from "../../src/protocol/relay-crypto/Batch.ts"
import * as HopLayer from "../../src/protocol/relay-crypto/HopLayer.ts"
import * as FastPath from "../../src/runtime/channel/FastPath.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import type { Cell } from "../../src/spec/Cell.ts"
import type { RelayMessage } from "../../src/spec/RelayMessage.ts"
import { invariant } from "../support/model.ts"
import { check } from "../support/property.ts"
import { rngOf, suite } from "../support/suites.ts"

const BODY = 509
const workspace = Batch.workspace()

/** A fourth hop is an onion service. The third hop of the second circuit has Counter Galois Onion. */
const layersOf = (circuitId: number, hops: number, side: "initiator" | "responder") =>
  Array.from({ length: hops }, (_, hop) => {
    const keys = Redacted.make(rngOf(`${circuitId}/${hop}`)(160))
    return HopLayer.make(
      suite,
      keys,
      side,
      hop === 3 ? "onion" : hop === 2 && circuitId === 2 ? "cgo" : "relay",
    )
  })

const openCircuit = (circuitId: number, hops: ReadonlyArray<HopLayer.HopLayer>): Circuit.State => ({
  _tag: "Open",
  suite,
  circuitId,
  earlyLeft: 0,
  hops,
})

const filled = (length: number) => new Uint8Array(length).fill(length)
const data = fc
  .constantFrom(1, 100, 488)
  .map((n): RelayMessage => ({ _tag: "Data", streamId: n, data: filled(n) }))
const kept = fc.constantFrom<RelayMessage>(
  { _tag: "CircuitSendme", proof: { _tag: "V1", digest: filled(20) } },
  { _tag: "Rendezvous2", body: filled(64) },
  { _tag: "Xoff", streamId: 1 },
)
const fatal = fc.constantFrom<RelayMessage>({ _tag: "Truncated", reason: "FINISHED" }, { _tag: "Truncate" })

const origin = { circuitId: fc.constantFrom(1, 1, 2, 2), hop: fc.nat(3) }
const once = fc.constant(1)
const burst = fc.oneof(
  {
    weight: 30,
    arbitrary: fc.record({ ...origin, message: fc.oneof(data, kept), count: fc.integer({ min: 1, max: 4 }) }),
  },
  fc.record({ ...origin, message: data, count: fc.integer({ min: 255, max: 258 }) }),
  fc.record({ ...origin, message: fatal, count: once }),
  fc.record({ ...origin, message: data, count: once, fate: fc.constantFrom("lost", "early", "padding") }),
  fc.record({ ...origin, message: data, count: once, flipAt: fc.oneof(fc.nat(10), fc.nat(BODY - 1)) }),
)
type Burst = {
  circuitId: number
  hop: number
  message: RelayMessage
  count: number
  fate?: string
  flipAt?: number
}

/** What the relays of two circuits send, in the order in which it comes. */
const cellsOf = (hops: number, reads: ReadonlyArray<ReadonlyArray<Burst>>) => {
  const rng = rngOf("batch")
  const relays = [1, 2].map((circuitId) => layersOf(circuitId, hops, "responder"))
  const cellOf = ({ circuitId, fate, flipAt, hop, message }: Burst): Array<any> => {
    if (fate === "padding") return [{ _tag: "Padding" }]
    const [layers, from] = [relays[circuitId - 1], hop % hops]
    const { body } = Either.getOrThrow(HopLayer.seal(layers[from], message, rng))
    for (let nearer = from - 1; nearer >= 0; nearer--) layers[nearer].wrap(body)
    if (flipAt !== undefined) body[flipAt] ^= 1
    return fate === "lost" ? [] : [{ _tag: fate === "early" ? "RelayEarly" : "Relay", circuitId, body }]
  }
  return reads.map((read) => read.flatMap((it) => Array.from({ length: it.count }, () => cellOf(it)).flat()))
}

/** The client's end of both circuits. */
const clientOf = (hops: number) => {
  const states = [1, 2].map((circuitId) => openCircuit(circuitId, layersOf(circuitId, hops, "initiator")))
  const log: Array<unknown> = []
  const step = (circuitId: number, event: Circuit.Event) => {
    const [state, actions] = Circuit.step(states[circuitId - 1], event)
    states[circuitId - 1] = state
    for (const action of actions as Array<any>) {
      // A stream copies DATA at once. All else is kept as it came.
      const { message } = action
      if (message?._tag === "Data") action.message = { ...message, data: Bytes.copy(message.data) }
      log.push([circuitId, action])
    }
  }
  const paths: FastPath.Paths = {
    isClosed: () => false,
    onCell: (cell: any) => (cell.circuitId ? step(cell.circuitId, { _tag: "Cell", cell }) : log.push(cell)),
    batchFor: (id) =>
      Circuit.takesBatch(states[id - 1])
        ? (cells) =>
            Circuit.decryptBatch(states[id - 1], cells, workspace).forEach((event) => step(id, event))
        : undefined,
  }
  const text = () =>
    log.map((it) =>
      JSON.stringify(it, (_, v) => (v instanceof Uint8Array ? Buffer.from(v).toString("hex") : v)),
    )
  return { paths, text }
}

/** The cells as views of one read's memory. */
const asRead = (cells: ReadonlyArray<any>) => {
  const memory = Bytes.concat(cells.map(({ body }) => body ?? new Uint8Array(BODY)))
  const view = (cell: any, i: number): Cell =>
    cell.body ? { ...cell, body: memory.subarray(i * BODY, (i + 1) * BODY) } : cell
  return { memory, views: cells.map(view) }
}

it("any cells from any hops, damaged ones too, give the same actions, and a free read can be overwritten", () =>
  check(
    fc.property(
      fc.integer({ min: 1, max: 4 }),
      fc.array(fc.array(burst, { maxLength: 8 }), { minLength: 1, maxLength: 4 }),
      (hops, reads) => {
        const [plain, batched] = [clientOf(hops), clientOf(hops)]
        for (const cells of cellsOf(hops, reads)) {
          asRead(cells).views.forEach(plain.paths.onCell)
          const { memory, views } = asRead(cells)
          let plainCells = 0
          const onCell = (cell: Cell) => (plainCells++, batched.paths.onCell(cell))
          const isFree = FastPath.deliver(views, { ...batched.paths, onCell })
          invariant("a read is free unless the plain path had a cell of it", isFree === (plainCells === 0))
          if (isFree) memory.fill(0xee)
          workspace.bytes.fill(0xee)
        }
        expect(batched.text()).toEqual(plain.text())
      },
    ),
    150,
  ))

it("DATA stays in the read's memory, and no other body does", () => {
  const messages = [
    ...fc.sample(data, { seed: 1, numRuns: 1 }),
    { _tag: "StreamSendme", streamId: 1 } as const,
  ]
  const [cells] = cellsOf(3, [messages.map((message) => ({ circuitId: 1, hop: 2, message, count: 1 }))])
  const { memory, views } = asRead(cells)
  const bodies = Batch.decrypt(layersOf(1, 3, "initiator"), views as any, workspace)
  expect(bodies.map((cell) => cell!.body.buffer === memory.buffer)).toEqual([true, false])
})

it("a later hop's cell that looks recognized at a nearer hop does not spoil that hop's digest", () => {
  const [client, relays] = [layersOf(1, 2, "initiator"), layersOf(1, 2, "responder")]
  const hopOf = (body: Uint8Array) => Batch.decrypt(client, [{ body }], workspace)[0]?.hop
  const body = new Uint8Array(BODY)
  // It is one cell in 65,536.
  for (let isAlike = false; !isAlike;) {
    relays[1].originate(body.fill(0))
    isAlike = body[1] === 0 && body[2] === 0
    relays[0].wrap(body)
    invariant("the second hop's cell is recognized", hopOf(body) === 1)
  }
  relays[0].originate(body.fill(0))
  expect(hopOf(body)).toBe(0)
})

it("a circuit takes batches only while it is open", () => {
  const open = openCircuit(1, layersOf(1, 2, "initiator"))
  expect([open, { ...open, _tag: "Extending" } as Circuit.State].map(Circuit.takesBatch)).toEqual([
    true,
    false,
  ])
})

it("nothing more of a read is delivered once the link has closed", () => {
  const seen: Array<Cell> = []
  const paths = {
    batchFor: () => undefined,
    onCell: (cell: Cell) => seen.push(cell),
    isClosed: () => seen.length > 0,
  }
  FastPath.deliver([{ _tag: "Padding" }, { _tag: "Padding" }], paths)
  expect(seen).toHaveLength(1)
})
