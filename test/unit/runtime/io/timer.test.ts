import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/TestClock"
import { expect } from "vitest"
import * as Timer from "../../../../src/runtime/io/Timer.ts"

it.effect.each([
  { name: "never runs out unless it is set", sets: [], expiries: [] },
  {
    name: "runs out once for each setting",
    sets: [
      [0, 100],
      [300, 0],
    ],
    expiries: [100, 300],
  },
  {
    name: "can be brought forward",
    sets: [
      [0, 500],
      [100, 50],
    ],
    expiries: [150],
  },
  {
    name: "can be put off",
    sets: [
      [0, 200],
      [100, 400],
    ],
    expiries: [500],
  },
  { name: "counts from the setting, not from the wait", waitsFrom: 60, sets: [[0, 100]], expiries: [100] },
  { name: "is not missed by one who waits late", waitsFrom: 400, sets: [[0, 100]], expiries: [400] },
])("a timer $name", ({ expiries, sets, waitsFrom = 0 }) =>
  Effect.gen(function* () {
    const clock = yield* Effect.clock
    const monotonic = () => clock.unsafeCurrentTimeMillis()
    const timer = Timer.make({ monotonic })
    const seen: Array<number> = []
    const watch = Effect.forever(Effect.map(timer.expired, () => seen.push(monotonic())))
    yield* Effect.fork(Effect.delay(watch, waitsFrom))
    for (const [at, delay] of sets) {
      yield* TestClock.setTime(at)
      timer.set(delay)
    }
    yield* TestClock.setTime(10_000)
    expect(seen).toEqual(expiries)
  }),
)
