/** A relay waits only so long for the next hop, a destination and the resolver. */
import { it as effectIt } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as TestClock from "effect/TestClock"
import { expect, it } from "vitest"
import * as Exit from "../../src/runtime/relay/Exit.ts"
import * as ExitPolicy from "../../src/spec/document/ExitPolicy.ts"
import { echo, scenario, timed } from "../support/scenario.ts"

/** A client that outwaits the relays. */
const patient = { prebuild: false, timeouts: { circuit: 600_000, connect: 600_000 } }
const seconds = (ms: number) => Math.floor(ms / 1000)

it("a circuit is closed when the next hop has not answered CREATE2 for 120 s", () =>
  scenario({}, function* (sim) {
    const [first, second, silent] = sim.relays
    const circuit = yield* (yield* sim.client(patient)).circuit({
      path: [first.fingerprint, second.fingerprint],
    })
    silent.set({ cells: () => [] })
    const [took, error] = yield* timed(sim, Effect.flip(circuit.extend(silent.fingerprint)))
    expect([seconds(took), error.reason]).toEqual([120, "destroyed"])
  }))

it("a stream is refused when its destination has been silent for 60 s, and the circuit lives on", () =>
  scenario({}, function* (sim) {
    const circuit = yield* (yield* sim.client(patient)).circuit({ port: 7 })
    sim.machine("example.org").set({ offline: true })
    const [took, error] = yield* timed(sim, Effect.flip(echo(circuit)))
    expect([seconds(took), error.reason]).toEqual([60, "TIMEOUT"])
    sim.machine("example.org").set({ offline: undefined })
    expect(yield* echo(circuit)).toBe("ping")
  }))

// The simulator's resolver always answers, so these run the exit alone.
effectIt.scoped.each([
  [Exit.begin, { target: { host: "example.org", port: 80 } }, "RESOLVEFAILED"],
  [Exit.resolve, { name: "example.org" }, "TransientError"],
  [Exit.resolve, { name: "6.0.0.93.in-addr.arpa" }, "TransientError"],
] as const)("a look-up is given up after 20 s (%#)", ([serve, request, expected]) =>
  Effect.gen(function* () {
    const said: Array<string> = []
    const exit = {
      policy: Either.getOrThrow(ExitPolicy.parse("accept *:*")),
      resolver: { lookup: () => Effect.never, reverse: () => Effect.never },
    }
    const incoming = {
      ended: Effect.never,
      refuse: (reason) => said.push(reason),
      answer: ([{ _tag }]) => said.push(_tag),
    }
    const served = yield* Effect.forkScoped(serve(exit as any, incoming as any, request as any))
    yield* TestClock.adjust(19_999)
    expect(said).toEqual([])
    yield* TestClock.adjust(1)
    expect([said, served.unsafePoll()?._tag]).toEqual([[expected], "Success"])
  }),
)
