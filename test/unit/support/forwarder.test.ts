/** The tests' own slow line. Times are lower bounds only, which a busy machine cannot break. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { describe, expect, it } from "vitest"
import { pump } from "../../../src/runtime/io/Connection.ts"
import { type Conditions, slowLine } from "../../support/forwarder.ts"
import { loopbackNetwork } from "../../support/loopback.ts"
import { drain } from "../../support/simulation.ts"
import { rngOf } from "../../support/suites.ts"

const address = "127.0.0.1"
const data = rngOf("forwarder")(20_000)

/** A line to a server that echoes, and an exchange over it that must come back whole. */
const echoLine = (conditions: Conditions) =>
  Effect.gen(function* () {
    const server = yield* loopbackNetwork.listen({ address, port: 0 }, (socket) =>
      Effect.ignore(pump(socket, socket)),
    )
    const line = slowLine(conditions)
    const port = yield* line.forward(server.port)
    const exchange = Effect.gen(function* () {
      const socket = yield* loopbackNetwork.dial({ address, port })
      yield* Effect.zipRight(socket.write(data), socket.end)
      const { bytes, error } = yield* drain(socket)
      expect([Buffer.compare(bytes, data), error]).toEqual([0, undefined])
    })
    return { line, exchange }
  })

describe("a forwarder", () => {
  it.each([
    ["delays each way", { delay: 100 }, 200],
    ["shares its rate among connections", { rate: 100_000 }, 400],
  ])("%s", (_, conditions, least) =>
    Effect.gen(function* () {
      const { exchange } = yield* echoLine(conditions)
      const start = performance.now()
      yield* Effect.all([exchange, exchange], { concurrency: 2 })
      expect(performance.now() - start).toBeGreaterThanOrEqual(least)
    }).pipe(Effect.scoped, Effect.runPromise),
  )

  it("pauses and loses nothing", () =>
    Effect.gen(function* () {
      const { exchange, line } = yield* echoLine({ paused: true })
      const fiber = yield* Effect.fork(exchange)
      yield* Effect.sleep(200)
      expect(fiber.unsafePoll()).toBeNull()
      line.set({ paused: false })
      yield* Fiber.join(fiber)
    }).pipe(Effect.scoped, Effect.runPromise))
})
