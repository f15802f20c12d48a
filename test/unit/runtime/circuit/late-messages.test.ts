/** What an honest peer sends for a stream that has ended is accepted, and one message more closes the circuit. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as Tunnel from "../../../../src/runtime/circuit/Tunnel.ts"
import * as MemoryQuota from "../../../../src/runtime/io/MemoryQuota.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const [SENDME, END] = [{ _tag: "StreamSendme" }, { _tag: "End", reason: "MISC" }]
const BEGIN = { _tag: "Begin", target: { host: "", port: 80 }, flags: undefined } as const
const TAG = new Uint8Array(20)

const run = (body) => Effect.runPromise(Effect.scoped(Effect.gen(body)) as any)

/** Our end of a rendezvous, with fixed windows unless an increment is given. */
const ourEnd = (role: string, sendmeIncrement?: number) => {
  const clock = { now: 0 }
  const [now, problems] = [() => clock.now, [] as Array<string>]
  const world = {
    suite,
    rng: rngOf("late"),
    now,
    monotonic: now,
    trace: undefined,
    memory: MemoryQuota.make(),
  }
  let [lastId, unacknowledged, asked]: any = [0, 0]
  const carrier = {
    circuitId: 1,
    maxData: 498,
    send: (message) => {
      if (message._tag === "Begin") lastId = message.streamId
      if (message._tag === "Data") unacknowledged++
      return TAG
    },
    violation: (problem) => problems.push(problem),
    backlog: () => 0,
  }
  const onRequest = role === "service" ? (incoming) => (asked = incoming) : undefined
  const streams = Tunnel.make(world, carrier, {
    params: defaults,
    destination: "onion",
    sendmeIncrement,
    onRequest,
  })

  /** A stream on which we have made so many writes. Each short one is a cell. */
  const open = (writes: number, bytes = Uint8Array.of(1)) =>
    Effect.gen(function* () {
      if (onRequest) streams.receive({ ...BEGIN, streamId: ++lastId }, TAG)
      const connection: any = onRequest ? yield* asked.accept() : (yield* streams.open(BEGIN)).connection
      const streamId = lastId
      const receive = (...messages) => messages.forEach((it) => streams.receive({ streamId, ...it }, TAG))
      if (!onRequest) receive({ _tag: "Connected" })
      for (let left = writes; left > 0; left--) yield* connection.write(bytes)
      for (; unacknowledged >= 100 && !sendmeIncrement; unacknowledged -= 100)
        streams.receive({ _tag: "CircuitSendme", proof: { _tag: "V1", digest: TAG } }, TAG)
      return { connection, receive }
    })
  return { clock, open, problems }
}

describe.each(["client", "service"])("an onion %s", (role) => {
  it.each([
    ["the peer's END", false, true],
    ["ENDs that crossed", true, true],
    ["our END, an hour later", true, false],
  ])("takes the SENDMEs that its cells have earned after %s, and no more", (_, weEnd, peerEnds) =>
    run(function* () {
      const { clock, open, problems } = ourEnd(role)
      const { connection, receive } = yield* open(199)
      receive(SENDME)
      if (weEnd) yield* connection.end
      if (peerEnds) receive(END)
      clock.now += 3_600_000
      yield* (yield* open(0)).connection.end
      receive(SENDME, SENDME)
      expect(problems).toEqual([])
      receive(SENDME)
      expect(problems).toEqual(["StreamSendme came for an unknown stream"])
    }),
  )

  it.each([END, { _tag: "Data", data: Uint8Array.of(1) }, { _tag: "Xon", rate: 0 }, { _tag: "Connected" }])(
    "takes no $_tag in place of such a SENDME",
    (message) =>
      run(function* () {
        const { open, problems } = ourEnd(role)
        ;(yield* open(100)).receive(END, message)
        expect(problems).toHaveLength(1)
      }),
  )

  it("takes no SENDME after END under congestion control, nor one that another stream has earned", () =>
    run(function* () {
      const [controlled, fixed] = [ourEnd(role, 31), ourEnd(role)]
      ;(yield* controlled.open(100)).receive(END, SENDME)
      ;(yield* fixed.open(100)).receive(END)
      ;(yield* fixed.open(49)).receive(END, SENDME)
      expect([controlled.problems.length, fixed.problems.length]).toEqual([1, 1])
    }))
})

it("8,192 closed streams are remembered for their SENDMEs", () =>
  run(function* () {
    const { open, problems } = ourEnd("service")
    const [ended, fiftyCells] = [[] as Array<any>, new Uint8Array(50 * 498)]
    while (ended.length < 8193) {
      ended.push(yield* open(1, fiftyCells))
      ended.at(-1).receive(END)
    }
    ended[1].receive(SENDME)
    expect(problems).toEqual([])
    ended[0].receive(SENDME)
    expect(problems).toHaveLength(1)
  }))
