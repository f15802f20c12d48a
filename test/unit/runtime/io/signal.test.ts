import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { constant } from "effect/Function"
import { expect, it } from "vitest"
import * as Signal from "../../../../src/runtime/io/Signal.ts"

const run = (body) => Effect.runPromise(Effect.gen(body) as any)

/** Lets every other fiber run until it waits. */
const settle = Effect.sleep(1)

it("waiters look again only when notified, in the order in which they came", () =>
  run(function* () {
    const signal = Signal.make()
    const looked: Array<number> = []
    let open = false
    const wait = (n: number) => signal.until(() => (looked.push(n), open ? Effect.succeed(n) : undefined))
    const fibers = yield* Effect.forEach([0, 1, 2], (n) => Effect.fork(wait(n)))
    yield* settle
    signal.notify()
    yield* settle
    open = true
    yield* settle
    expect(looked).toEqual([0, 1, 2, 0, 1, 2])
    signal.notify()
    expect(yield* Fiber.joinAll(fibers)).toEqual([0, 1, 2])
  }))

it.each([0, 1, 2])(
  "waiter %i of three can be interrupted, and the others and a later one still wake",
  (gone) =>
    run(function* () {
      const signal = Signal.make()
      const woken: Array<number> = []
      let open = false
      const wait = (n: number) =>
        Effect.fork(signal.until(() => (open ? (woken.push(n), Effect.void) : undefined)))
      const fibers = yield* Effect.forEach([0, 1, 2], wait)
      yield* settle
      yield* Fiber.interrupt(fibers[gone]!)
      yield* wait(3)
      yield* settle
      open = true
      signal.notify()
      yield* settle
      expect(woken).toEqual([0, 1, 2, 3].filter((n) => n !== gone))
    }),
)

it("a change is not missed, wherever the waiter is preempted", () =>
  run(function* () {
    for (let steps = 0; steps < 40; steps++) {
      const signal = Signal.make()
      let open = false
      const change = () => ((open = true), signal.notify())
      let waiter = signal.until(() => (open ? Effect.succeed("seen") : void queueMicrotask(change)))
      for (let i = 0; i < steps; i++) waiter = Effect.suspend(constant(waiter))
      expect(yield* waiter.pipe(Effect.withMaxOpsBeforeYield(16), Effect.timeout(5000))).toBe("seen")
    }
  }))
