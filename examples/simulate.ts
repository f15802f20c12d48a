// Test your own program on a simulated Tor network, by swapping one Layer.
import { TorClient } from "effect-tor"
import * as Sim from "effect-tor/sim"
import * as Effect from "effect/Effect"

// The program knows nothing of the simulator. On Node, give it `layerClient()` from "effect-tor/node".
const weather = Effect.gen(function* () {
  const tor = yield* TorClient
  const response = yield* tor.fetch("http://weather.example/today")
  return yield* Effect.promise(() => response.text())
})

const test = Effect.gen(function* () {
  const sim = yield* Sim.Simulation
  console.log(yield* weather)

  const laptop = sim.machine("client")
  laptop.set({ offline: true })
  yield* Effect.sleep("1 hour") // of simulated time
  laptop.set({ offline: false })
  console.log(`After an hour offline: ${yield* weather}`)
})

const network = Sim.layer({
  seed: 1,
  hosts: { "weather.example": (request) => new Response(`Sunny at ${new URL(request.url).pathname}`) },
})

await Effect.runPromise(Effect.provide(test, network))
