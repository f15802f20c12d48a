/** First starts on slow lines, in simulated time: npx tsx bench/slow-lines.ts [SEED ...] */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Stream from "effect/Stream"
import * as Sim from "../src/entry/sim.ts"
import * as Bridge from "../src/spec/Bridge.ts"

const RATES = [undefined, 62_500, 30_000, 20_000]

/** Each seed has its own round trip and first source. */
const WAYS = [
  { roundTrip: 300, from: "authorities" },
  { roundTrip: 450, from: "fallbacks" },
  { roundTrip: 600, from: "a bridge" },
]

const LATENCY = 10

const start = (sim: Sim.SimulationService, roundTrip: number, bandwidth: number | undefined) =>
  Effect.gen(function* () {
    const machine = sim.addMachine()
    machine.set({ latency: roundTrip / 2 - LATENCY, bandwidth })
    const bridges = sim.bridges.map(({ line }) => Either.getOrThrow(Bridge.parse(line)))
    const started = sim.now()
    const tor = yield* sim.client({ machine, bridges, prebuild: false })
    const { bytes = 0 } = yield* Effect.flatten(Stream.runLast(tor.progress))
    const ready = sim.now()
    yield* tor.fetch("http://example.org/")
    return {
      "ready (s)": (ready - started) / 1000,
      MB: bytes / 1e6,
      "then a page (s)": (sim.now() - ready) / 1000,
    }
  }).pipe(Effect.scoped)

for (const seed of process.argv.length > 2 ? process.argv.slice(2).map(Number) : [0, 1, 2]) {
  const { from, roundTrip } = WAYS[seed % WAYS.length]!
  const network = Sim.layerSimulation({
    seed,
    listed: 9000,
    latency: LATENCY,
    params: Sim.publicParams,
    fallbacks: from === "fallbacks" ? 10 : 0,
    bridges: from === "a bridge" ? 1 : 0,
    hosts: { "example.org": () => new Response("hello") },
  })
  const rows = Effect.flatMap(Sim.Simulation, (sim) =>
    Effect.forEach(RATES, (rate) =>
      Effect.map(start(sim, roundTrip, rate), (row) => ({ "B/s": rate, ...row })),
    ),
  )
  console.log(`Seed ${seed}: from ${from}, with a round trip of ${roundTrip} ms`)
  console.table(await Effect.runPromise(Effect.provide(rows, network)))
}
