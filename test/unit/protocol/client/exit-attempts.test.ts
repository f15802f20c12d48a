import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as ExitAttempts from "../../../../src/protocol/client/ExitAttempts.ts"
import type { Failure } from "../../../../src/protocol/Failure.ts"
import { DESTROYED, LINK_LOST, refused, SILENCE, VIOLATED } from "../../../support/failures.ts"
import { check } from "../../../support/property.ts"

/** A request whose tries meet these failures, for as long as it goes on. Exits are numbers. */
const request = (
  failures: ReadonlyArray<Failure>,
  { ipv4 = [1, 2, 3, 4, 5, 6], ipv6 = [] as Array<number>, wasSent = true } = {},
) => {
  const tries: Array<{ exit: number; family: string; timeout: number; isRetired: boolean }> = []
  const exitFor = (family: ExitAttempts.Family, otherThan: ReadonlyArray<unknown>): any =>
    ({ ipv4, ipv6 })[family].find((exit) => !otherThan.includes(exit))
  let state = ExitAttempts.start(["ipv4", "ipv6"])
  const step = (event: ExitAttempts.Event<Failure>): any => {
    const [next, [action]] = ExitAttempts.step(state, event)
    state = next
    return action
  }
  for (const failure of failures) {
    const next = step({ _tag: "Next", hasExit: (...asked) => exitFor(...asked) !== undefined })
    if (next._tag === "GiveUp")
      return { tries, error: next.failure, goesOn: ExitAttempts.goesOn(state, next.failure) }
    const { family, otherThan, timeout } = next
    const exit = exitFor(family, otherThan)
    const isRetired = step({ _tag: "Failed", exit, failure, wasSent })?._tag === "Retire"
    tries.push({ exit, family, timeout, isRetired })
    if (!ExitAttempts.goesOn(state, failure)) return { tries, error: failure }
  }
  return { tries }
}
const always = (failure: Failure) => Array(5).fill(failure)
const exits = ({ tries }: ReturnType<typeof request>) => tries.map(({ exit }) => exit)

it("exits can make a request try again by refusing or cutting it only twice", () => {
  const chosen = [refused("MISC"), refused("EXITPOLICY"), refused("HIBERNATING"), DESTROYED, VIOLATED]
  const failures = fc.array(fc.constantFrom(...chosen, SILENCE, LINK_LOST), { maxLength: 12, size: "max" })
  check(
    fc.property(failures, (met) => {
      const third = met.flatMap((failure, i) => (chosen.includes(failure) ? [i] : []))[2]
      const { error, tries } = request(met)
      expect([tries.length, error]).toEqual(
        third === undefined ? [met.length, undefined] : [third + 1, met[third]],
      )
    }),
  )
})

it.each([
  ["CONNECTREFUSED", [1], false],
  ["CONNRESET", [1], false],
  ["DONE", [1], false],
  ...["EXITPOLICY", "RESOLVEFAILED", "NOROUTE", "TIMEOUT", "MISC"].map(
    (it) => [it, [1, 2, 3], false] as const,
  ),
  ...["HIBERNATING", "INTERNAL", "RESOURCELIMIT"].map((it) => [it, [1, 2, 3], true] as const),
])("after END %s, the exits tried are %j, and the circuit is retired: %s", (reason, tried, isRetired) =>
  expect(request(always(refused(reason))).tries).toMatchObject(tried.map((exit) => ({ exit, isRetired }))),
)

it("each silent exit gives the next more time, and they all get another turn", () =>
  expect(request(always(SILENCE), { ipv4: [1, 2] }).tries).toMatchObject(
    [10, 10, 15, 30, 30].map((seconds, i) => ({
      exit: 1 + (i % 2),
      timeout: 1000 * seconds,
      isRetired: true,
    })),
  ))

it("an exit is not blamed for a lost link, or for a circuit that ended before the request left", () => {
  expect(exits(request(always(LINK_LOST)))).toEqual([1, 1, 1, 1, 1])
  expect(exits(request(always(DESTROYED), { wasSent: false }))).toEqual([1, 1, 1, 1, 1])
  expect(exits(request(always(DESTROYED)))).toEqual([1, 2, 3])
})

it("the last refusal stands once every exit has refused", () =>
  expect(request([refused("MISC"), refused("NOROUTE"), SILENCE], { ipv4: [1, 2] })).toMatchObject({
    tries: { length: 2 },
    error: refused("NOROUTE"),
    goesOn: false,
  }))

it("a failure that no try can mend is final", () =>
  expect(exits(request(always({ ...LINK_LOST, retryable: false })))).toEqual([1]))

it("IPv6 is tried when the name may have no other address, or when no exit serves IPv4", () => {
  const families = (reason: string, ipv4: Array<number>) =>
    request(always(refused(reason)), { ipv4, ipv6: [9] }).tries.map(({ family }) => family)
  expect(families("RESOLVEFAILED", [1, 2, 3])).toEqual(["ipv4", "ipv6", "ipv4"])
  expect(families("EXITPOLICY", [1, 2, 3])).toEqual(["ipv4", "ipv6", "ipv4"])
  expect(families("MISC", [1, 2, 3])).toEqual(["ipv4", "ipv4", "ipv4"])
  expect(families("MISC", [])).toEqual(["ipv6"])
})
