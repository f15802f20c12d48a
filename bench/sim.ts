/** The simulator's targets: node --import tsx bench/sim.ts [small] [day] [large] */
import * as Effect from "effect/Effect"
import { TorClient } from "../src/entry/index.ts"
import * as Sim from "../src/entry/sim.ts"

const hosts = { "example.org": () => new Response("hello") }

const firstResponse = Effect.gen(function* () {
  const response = yield* (yield* TorClient).fetch("http://example.org/")
  if ((yield* Effect.promise(() => response.text())) !== "hello") throw new Error("The answer is wrong.")
})

/** Prints the time since the last lap. On a busy machine, only the CPU time means much. */
const stopwatch = () => {
  let [wall, cpu] = [performance.now(), process.cpuUsage()]
  return (label: string) =>
    Effect.sync(() => {
      const { system, user } = process.cpuUsage(cpu)
      const seconds = (ms: number) => (ms / 1000).toFixed(2).padStart(6)
      console.log(
        `${label.padEnd(62)}${seconds(performance.now() - wall)} s, CPU ${seconds((user + system) / 1000)} s`,
      )
      ;[wall, cpu] = [performance.now(), process.cpuUsage()]
    })
}

const small = (label: string) =>
  Effect.suspend(() => {
    const lap = stopwatch()
    return Effect.provide(Effect.zipRight(firstResponse, lap(label)), Sim.layer({ hosts }))
  })

const day = (label: string, params: Record<string, number>) =>
  Effect.gen(function* () {
    yield* firstResponse
    const lap = stopwatch()
    for (let hour = 0; hour < 24; hour++) yield* Effect.zipRight(Effect.sleep("1 hour"), firstResponse)
    yield* lap(label)
  }).pipe(Effect.provide(Sim.layer({ hosts, params })))

const large = Effect.suspend(() => {
  const lap = stopwatch()
  return Effect.gen(function* () {
    yield* lap("9,000 relays: keys and a signed directory")
    const tor = yield* (yield* Sim.Simulation).client()
    yield* tor.ready
    yield* lap(`a client bootstraps from ${(yield* tor.relays()).length} relays`)
    yield* Effect.provideService(firstResponse, TorClient, tor)
    yield* lap("its first response")
  }).pipe(Effect.scoped, Effect.provide(Sim.layerSimulation({ hosts, listed: 9000, fallbacks: 200 })))
})

const benchmarks: Record<string, Effect.Effect<unknown, unknown>> = {
  small: Effect.all([
    small("10 relays up and a first response, cold (target: under 2 s)"),
    small("the same again in this process"),
  ]),
  day: Effect.all([
    day("a day with a request each hour", {}),
    day("the same without link padding", { nf_ito_low: 0, nf_ito_high: 0 }),
  ]),
  large,
}

for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(benchmarks))
  await Effect.runPromise(
    benchmarks[name] ?? Effect.dieMessage(`Choose from ${Object.keys(benchmarks).join(", ")}.`),
  )
