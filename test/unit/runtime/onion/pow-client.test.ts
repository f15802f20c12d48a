/** A client's search for a solution, with a solver that costs nothing. */
import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as TestClock from "effect/TestClock"
import { expect } from "vitest"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as PowClient from "../../../../src/runtime/onion/client/PowClient.ts"
import { SolverError, type SolverService } from "../../../../src/runtime/services/Solver.ts"
import { rngOf } from "../../../support/suites.ts"

const ATTEMPT = 100

const offer = (suggestedEffort: number, seed = 1) => ({
  blindedKey: new Uint8Array(32),
  powParams: { seed: new Uint8Array(32).fill(seed), suggestedEffort, expires: 0 },
})

/** By default each attempt gives so many candidates that one meets a small effort. */
const client = (settings = {}, found?: ReturnType<SolverService["solve"]>) =>
  Effect.map(Effect.clock, (clock) => {
    const [rng, events, challenges] = [rngOf("client"), [] as Array<any>, [] as Array<Uint8Array>]
    const candidates = Effect.sync(() => Array.from({ length: 500 }, () => rng(16)))
    const core = {
      settings: { powEffort: 0, ...settings },
      status: { emit: (event) => events.push(event) },
      world: { rng, monotonic: () => clock.unsafeCurrentTimeMillis() },
    }
    const solve = (challenge) =>
      Effect.suspend(() => (challenges.push(challenge), Effect.delay(found ?? candidates, ATTEMPT)))
    const pow = PowClient.make(core as any, { solve }, "example.onion")
    /** The solution for an introduction whose circuits take a second. */
    const introduce = (descriptor: PowClient.Offer, circuits: Effect.Effect<void, string> = Effect.void) =>
      Effect.gen(function* () {
        const fiber = yield* Effect.fork(pow.alongside(descriptor, Effect.delay(circuits, 1000)))
        yield* TestClock.adjust(1000)
        return (yield* Fiber.join(fiber))[1]
      })
    return { pow, events, challenges, introduce }
  })

it.effect("does no work without a puzzle, or while no effort is due", () =>
  Effect.gen(function* () {
    const [eager, plain] = [yield* client({ powEffort: 9 }), yield* client()]
    expect(yield* eager.introduce({ blindedKey: new Uint8Array(32) })).toBeUndefined()
    expect(yield* plain.introduce(offer(0))).toBeUndefined()
    expect([eager.events, plain.events]).toEqual([[], []])
    expect((yield* eager.introduce(offer(0)))?.effort).toBe(9)
  }),
)

it.effect("pays more until the service comes, and with a new nonce each time", () =>
  Effect.gen(function* () {
    const { introduce, pow } = yield* client()
    const sent: Array<any> = []
    for (const then of [pow.unanswered, pow.unanswered, pow.answered, pow.answered, pow.answered]) {
      sent.push(yield* introduce(offer(5)))
      then()
    }
    expect(sent.map(({ effort }) => effort)).toEqual([5, 10, 20, 5, 5])
    expect(new Set(sent.map(({ nonce }) => Bytes.toHex(nonce))).size).toBe(5)
  }),
)

it.effect("keeps a solution whose circuits failed, for one introduction with that seed and effort", () =>
  Effect.gen(function* () {
    const { challenges, introduce } = yield* client()
    const attemptsAfterFailure = (...offers: Array<PowClient.Offer>) =>
      Effect.gen(function* () {
        yield* Effect.flip(introduce(offer(5), Effect.fail("no circuit")))
        challenges.length = 0
        return yield* Effect.forEach(offers, (next) => Effect.map(introduce(next), () => challenges.length))
      })
    expect(yield* attemptsAfterFailure(offer(5), offer(5))).toEqual([0, 1])
    expect(yield* attemptsAfterFailure(offer(6))).toEqual([1])
    expect(yield* attemptsAfterFailure(offer(5, 2))).toEqual([1])
  }),
)

it.effect("caps a hostile effort, reports each second, and stops when interrupted", () =>
  Effect.gen(function* () {
    const { challenges, events, pow } = yield* client({}, Effect.succeed([]))
    const fiber = yield* Effect.fork(pow.alongside(offer(2 ** 32 - 1), Effect.sleep(500)))
    yield* TestClock.adjust(400)
    expect(pow.unsolved()).toBeUndefined()
    yield* TestClock.adjust(2150)
    yield* Fiber.interrupt(fiber)
    yield* TestClock.adjust(5000)
    expect(challenges).toHaveLength(26)
    expect(events.map(({ attempts, duration, state }) => [state, attempts, duration])).toEqual([
      ["solving", 0, 0],
      ["solving", 10, 1000],
      ["solving", 20, 2000],
      ["abandoned", 25, 2550],
    ])
    expect(events[0]).toMatchObject({ effort: 10_000, expectedAttempts: 5000, destination: undefined })
    expect(pow.unsolved()?.message).toMatch(/effort 10000, was not solved in time/)
    // The service has come for an earlier introduction.
    pow.answered()
    expect(pow.unsolved()).toBeUndefined()
  }),
)

it.effect("names the service only with logDestinations", () =>
  Effect.gen(function* () {
    const { events, introduce, pow } = yield* client({ logDestinations: true })
    yield* introduce(offer(1))
    expect(events.at(-1)).toMatchObject({ state: "solved", attempts: 1, destination: "example.onion" })
    expect(pow.unsolved()).toBeUndefined()
  }),
)

it.effect("goes on without a solution if the solver fails", () =>
  Effect.gen(function* () {
    const { events, introduce } = yield* client({}, new SolverError({ message: "It broke." }))
    expect(yield* introduce(offer(1))).toBeUndefined()
    expect(events.at(-1).state).toBe("abandoned")
  }),
)
