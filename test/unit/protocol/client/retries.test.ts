import { expect, it } from "vitest"
import * as Retries from "../../../../src/protocol/client/Retries.ts"
import type { Failure } from "../../../../src/protocol/Failure.ts"
import { DESTROYED, NO_LINK, RESOURCELIMIT } from "../../../support/failures.ts"
import { rngOf } from "../../../support/suites.ts"

/** The wait after each failure, up to the one at which the request gives up. */
const waits = (failures: ReadonlyArray<Failure>, apart = 0, seed = "retries") => {
  const [rng, result] = [rngOf(seed), [] as Array<number>]
  let state = Retries.start
  for (const [i, failure] of failures.entries()) {
    const [next, [action]] = Retries.step(state, { failure, now: i * apart, rng })
    if (action._tag === "GiveUp") break
    state = next
    result.push(action.after)
  }
  return result
}
const times = (count: number, failure: Failure) => Array(count).fill(failure)

it.each(["a", "b", "c"])(
  "three tries come at once, and then waits grow from 50 ms to 3 s (seed %s)",
  (seed) => {
    const [first, second, ...later] = waits(times(100, DESTROYED), 0, seed)
    expect([first, second, later.length]).toEqual([0, 0, 98])
    expect(later[0]).toBeLessThanOrEqual(51)
    expect(Math.min(...later)).toBeGreaterThanOrEqual(50)
    expect(Math.max(...later)).toBe(3000)
  },
)

it("gives up at the eighth link that fails in a row", () => {
  expect(waits(times(20, NO_LINK))).toHaveLength(7)
  expect(waits([...times(7, NO_LINK), DESTROYED, ...times(20, NO_LINK)])).toHaveLength(15)
})

it("gives up after 30 s of nothing but RESOURCELIMIT", () => {
  expect(waits(times(20, RESOURCELIMIT), 10_000)).toHaveLength(3)
  expect(waits(times(20, RESOURCELIMIT), 9999)).toHaveLength(4)
  expect(waits([...times(3, RESOURCELIMIT), DESTROYED, ...times(20, RESOURCELIMIT)], 10_000)).toHaveLength(7)
})
