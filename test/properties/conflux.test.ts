import * as Effect from "effect/Effect"
import * as fc from "fast-check"
import { expect, it } from "vitest"
import { Backlog } from "../../src/protocol/conflux/Backlog.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { invariant } from "../support/model.ts"
import { check } from "../support/property.ts"
import { ends, run, SIDES, turns } from "../unit/runtime/circuit/conflux-ends.ts"

const leg = fc.record({ maxData: fc.constantFrom(498, 488), rtt: fc.integer({ min: 0, max: 50 }) })
const side = fc.constantFrom(...SIDES)
const move = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({ leg: fc.nat(), side, cells: fc.integer({ min: 1, max: 150 }), wait: fc.nat(40) }),
  },
  fc.record({ stream: fc.nat(1), side, write: fc.constantFrom(1, 600, 20_000, 150_000) }),
)
const moves = fc.array(move, { maxLength: 50, size: "max" })

/** Runs two streams over a set, and loses a leg and all that is on it before move number `cut.at`. */
const transfer = (legs, script, cut?: { at: number; leg: number }) =>
  run(function* () {
    const net = ends()
    const set = net.newSet()
    for (const { maxData, rtt } of legs) yield* net.link(set, net.addLeg(maxData), rtt)
    const streams = [yield* net.open(), yield* net.open()]
    const flows = streams.map((stream, index) =>
      SIDES.map((from) => ({
        from: stream[from],
        to: stream[from === "client" ? "exit" : "client"],
        byteAt: (at: number) => (at + index) % 251,
        turn: Effect.unsafeMakeSemaphore(1),
        asked: 0,
        written: 0,
        read: 0,
        isIntact: true,
        error: undefined as any,
      })),
    )
    for (const flow of flows.flat()) {
      const read = Effect.map(flow.to.read, (bytes: any) => {
        for (const byte of bytes) flow.isIntact &&= byte === flow.byteAt(flow.read++)
      })
      yield* Effect.forkScoped(Effect.mapError(Effect.forever(read), (error) => (flow.error = error)))
    }
    for (const [at, it] of script.entries()) {
      if (at === cut?.at) {
        const lost = net.legs[cut.leg % legs.length]!
        for (const end of Object.values(lost)) end.lose()
      }
      if ("write" in it) {
        const flow = flows[it.stream]![SIDES.indexOf(it.side)]!
        const next = () => new Uint8Array(it.write).map(() => flow.byteAt(flow.written++))
        flow.asked += it.write
        yield* Effect.forkScoped(
          flow.turn.withPermits(1)(Effect.ignore(Effect.suspend(() => flow.from.write(next())))),
        )
      } else {
        net.clock.now += it.wait
        net.legs[it.leg % legs.length]![it.side].deliver(it.cells)
      }
      yield* turns
    }
    for (let round = 0; round < 3; round++) yield* Effect.zipRight(net.settle, net.expire)
    return { flows: flows.flat(), legs: net.legs }
  }) as Promise<any>

it("a set's streams arrive whole and in order, however its legs' cells interleave", async () => {
  const switches = { client: 0, exit: 0 }
  await check(
    fc.asyncProperty(fc.array(leg, { minLength: 1, maxLength: 3 }), moves, async (given, script) => {
      const { flows, legs } = await transfer(given, script)
      for (const { asked, error, isIntact, read } of flows) {
        invariant("no honest set is closed", !error, error?.message)
        invariant("every byte arrives, in order", isIntact && read === asked, { read, asked })
      }
      for (const it of legs)
        for (const from of SIDES) switches[from] += it[from].sent.filter(({ seqnum }) => seqnum).length
    }),
    60,
  )
  expect(Math.min(switches.client, switches.exit)).toBeGreaterThan(0)
})

it("when a leg is lost, a stream is whole or fails with a typed error after a true prefix", async () => {
  const outcomes = new Set<string | undefined>()
  const cut = fc.record({ at: fc.nat(15), leg: fc.nat() })
  await check(
    fc.asyncProperty(fc.array(leg, { minLength: 2, maxLength: 3 }), moves, cut, async (given, script, at) => {
      for (const { asked, error, isIntact, read } of (await transfer(given, script, at)).flows) {
        invariant("what is read is what was written", isIntact)
        invariant("no reader is left waiting", read === asked || error?._tag === "CircuitError", {
          read,
          asked,
        })
        if (script.length > at.at) outcomes.add(error?._tag)
      }
    }),
    80,
  )
  expect(outcomes).toEqual(new Set([undefined, "CircuitError"]))
})

it("a backlog gives back what it was given, although it uses its memory again", () => {
  const step = fc.tuple(fc.constantFrom("push", "shift"), fc.nat(200), fc.constantFrom(0, 1, 488, 498, -1))
  check(
    fc.property(fc.array(step, { maxLength: 30, size: "max" }), (steps) => {
      const backlog = new Backlog()
      const waiting: Array<{ seqno: number; bytes: Uint8Array }> = []
      let seqno = 0
      for (const [kind, count, length] of steps)
        for (let i = 0; i < count; i++) {
          if (kind === "push") {
            const bytes = new Uint8Array(Math.abs(length)).fill(++seqno)
            waiting.push({ seqno, bytes: bytes.slice() })
            const answers = [{ _tag: "TransientError", text: bytes, ttl: 0 }] as const
            backlog.push(
              seqno,
              length < 0
                ? { _tag: "Resolved", streamId: 1, answers }
                : { _tag: "Data", streamId: 1, data: bytes },
            )
            bytes.fill(0xee)
          } else if (waiting.length > 0) {
            const expected = waiting.shift()!
            invariant("the oldest comes first", backlog.seqno === expected.seqno)
            const message: any = backlog.shift()
            invariant(
              "its bytes are kept",
              Bytes.equal(message.data ?? message.answers[0].text, expected.bytes),
            )
            invariant("only an empty one counts no memory", (backlog.size === 0) === (waiting.length === 0))
          }
        }
    }),
    40,
  )
})
