import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { echoing, hosted } from "../support/onion-scenario.ts"
import { fixedExit, guardsOf } from "../support/paths.ts"
import { download, echo, scenario, timed, watch } from "../support/scenario.ts"

const LINE = 62_500

it("a service on a full line keeps its guards and lets visitors in", () =>
  scenario({ latency: 30 }, function* (sim) {
    const file = Uint8Array.from({ length: 4_000_000 }, (_, i) => i % 251)
    const machine = sim.addMachine()
    const tor = yield* sim.client({ machine })
    const seen = yield* watch(tor)
    const { address } = yield* tor.hostOnion({ ports: { 19: (stream) => stream.write(file) } })
    const guards = guardsOf(seen)
    machine.set({ bandwidth: LINE })

    const visitors = yield* Effect.all(Array(3).fill(sim.client({ prebuild: false })))
    let served = 0
    for (let i = 0; i < 60; i++) {
      const visit = Effect.gen(function* () {
        const stream = yield* visitors[i % 3].connect(address, 19, { isolation: `${i}` })
        const at = yield* download(stream, 1)
        served++
        yield* download(stream, file.length - at, at)
      })
      yield* Effect.forkScoped(Effect.delay(visit, i < 30 ? 0 : 1000 * i))
    }
    yield* Effect.sleep("2 minutes")
    expect(served).toBeGreaterThanOrEqual(48)
    expect([guards.size, guardsOf(seen)]).toEqual([2, guards])
  }))

describe("a small request beside ten bulk streams on a full line", () => {
  const upload = (stream) => Effect.forever(Effect.suspend(() => stream.write(new Uint8Array(100_000))))
  const read = (stream) => Effect.forever(stream.read)

  it.each([
    ["uploads on other circuits", 9, upload, (i) => `${i}`],
    ["uploads on its own circuit", 9, upload, () => undefined],
    ["downloads on other circuits", 19, read, (i) => `${i}`],
  ])("is not queued behind %s", (_, port, bulk, keyOf) =>
    scenario({ latency: 30, params: { "guard-n-primary-guards-to-use": 1 } }, function* (sim) {
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine, prebuild: false, ...fixedExit(sim) })
      const seen = yield* watch(tor)
      yield* echo(tor)
      machine.set({ bandwidth: LINE })
      const [idle] = yield* timed(sim, echo(tor))
      for (let i = 0; i < 10; i++)
        yield* Effect.forkScoped(
          Effect.flatMap(tor.connect("example.org", port, { isolation: keyOf(i) }), bulk),
        )
      yield* Effect.sleep("30 seconds")
      const traffic = () => seen.events.findLast(({ _tag }) => _tag === "Bytes")
      const [before, start] = [traffic(), sim.now()]
      const [busy] = yield* timed(sim, echo(tor))
      const [building] = yield* timed(sim, echo(tor, { isolation: "new" }))
      yield* Effect.sleep("20 seconds")
      const moved = Math.max(traffic().sent - before.sent, traffic().received - before.received)
      // The ten streams' windows hold ten seconds of this line.
      expect(busy - idle).toBeLessThan(2500)
      expect(building).toBeLessThan(6000)
      expect((1000 * moved) / (sim.now() - start)).toBeGreaterThan(0.9 * LINE)
      expect(seen.those("Circuit", "failed")).toEqual([])
    }),
  )
})

it("a learned build timeout leaves out the queue of our own link", () =>
  scenario({ latency: 30, params: { cbtmincircs: 20 } }, function* (sim) {
    const { address, machine, tor } = yield* hosted(sim, { ports: { 7: echoing } })
    for (let i = 0; i < 20; i++) yield* echo(tor, { isolation: `${i}` })
    const seen = yield* watch(tor)
    machine.set({ bandwidth: LINE })
    for (let i = 0; i < 8; i++) {
      const sink = yield* tor.connect("example.org", 9, { isolation: `${i}` })
      yield* Effect.forkScoped(sink.write(new Uint8Array(4_000_000)))
    }
    yield* Effect.sleep("10 seconds")
    const visitor = yield* sim.client({ prebuild: false })
    for (let i = 0; i < 8; i++) yield* echo(visitor, { isolation: `${i}` }, address)
    expect(seen.those("Circuit", "failed")).toEqual([])
  }))
