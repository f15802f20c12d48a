import * as Arbitrary from "effect/Arbitrary"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as CircuitIds from "../../../../src/protocol/channel/CircuitIds.ts"
import { Cell } from "../../../../src/spec/Cell.ts"
import { check } from "../../../support/property.ts"
import { rngOf } from "../../../support/suites.ts"

/** An end with a modulus is a relay. */
const rulesOf = (role: "initiator" | "responder", version: number, ours?: bigint, theirs?: bigint) =>
  CircuitIds.rulesFor({ role, modulus: ours, takesCircuits: ours !== undefined }, {
    version,
    peer: theirs && { rsaKey: { n: theirs } },
  } as any)

const NONE = new Set<number>()
const CREATES = ["Create", "CreateFast", "Create2"]
const create = (circuitId: number, _tag = "Create2") => ({ _tag, circuitId }) as Cell
const versions = fc.constantFrom(3, 4, 5)

describe("choosing a CircID", () => {
  it.each([
    ["the initiator sets the top bit of four bytes", ["initiator", 4, 1n, 2n], 2 ** 31, 2 ** 32],
    ["the responder clears it", ["responder", 5, 2n, 1n], 0, 2 ** 31],
    ["on version 3, the lower modulus clears the top bit of two", ["initiator", 3, 1n, 2n], 0, 2 ** 15],
    ["and the higher sets it", ["responder", 3, 2n, 1n], 2 ** 15, 2 ** 16],
    ["a client on version 3 sets it", ["initiator", 3, undefined, 1n], 2 ** 15, 2 ** 16],
    ["and its relay clears it", ["responder", 3, 1n], 0, 2 ** 15],
  ])("%s", (_, end, above, below) => {
    const [rules, rng] = [rulesOf(...(end as Parameters<typeof rulesOf>)), rngOf("ids")]
    const ids = Array.from({ length: 50 }, () => CircuitIds.choose(rules, NONE, rng)!)
    expect(ids.filter((id) => id <= above || id >= below)).toEqual([])
    expect(Math.max(...ids) - Math.min(...ids)).toBeGreaterThan((below - above) / 2)
  })

  it("keeps to its half at both edges, and never gives 0", () => {
    const rules = { ...rulesOf("responder", 5, 1n), half: 4 }
    const rng = rngOf("edges")
    const ids = new Set(Array.from({ length: 50 }, () => CircuitIds.choose(rules, NONE, rng)))
    expect(ids).toEqual(new Set([1, 2, 3]))
  })

  it("passes over those in use, and gives up after 64", () => {
    const asked: Array<number> = []
    const takenFor = (tries: number) => ({ has: (id: number) => asked.push(id) <= tries })
    const rules = rulesOf("initiator", 5)
    expect(CircuitIds.choose(rules, takenFor(63), rngOf("full"))).toBe(asked[63])
    asked.length = 0
    expect(CircuitIds.choose(rules, takenFor(64), rngOf("full"))).toBeUndefined()
  })
})

describe("a CREATE", () => {
  it("closes a client's link, whatever its kind and CircID", () =>
    check(
      fc.property(
        versions,
        fc.constantFrom(...CREATES),
        fc.integer({ min: 1, max: 2 ** 32 - 1 }),
        fc.boolean(),
        (version, kind, id, isInUse) => {
          const rules = rulesOf("initiator", version, undefined, 1n)
          expect(CircuitIds.route(rules, { has: () => isInUse }, create(id, kind))).toEqual({
            _tag: "Violation",
            problem: expect.stringMatching(/circuit to a client/),
          })
        },
      ),
    ))

  it("between relays is taken from the peer's half, and refused from our own", () =>
    check(
      fc.property(
        versions,
        fc.boolean(),
        fc.constantFrom(...CREATES),
        fc.string(),
        (v, lower, kind, seed) => {
          const [a, b] = lower ? [1n, 2n] : [2n, 1n]
          const ends = [rulesOf("initiator", v, a, b), rulesOf("responder", v, b, a)]
          for (const [ours, theirs] of [ends, ends.toReversed()]) {
            const circuitId = CircuitIds.choose(theirs, NONE, rngOf(seed))!
            const cell = create(circuitId, kind)
            expect(CircuitIds.route(ours, NONE, cell)).toEqual({ _tag: "Create", cell })
            expect(CircuitIds.route(ours, new Set([circuitId]), cell)).toEqual({ _tag: "Drop" })
            expect(CircuitIds.route(theirs, NONE, cell)).toEqual({
              _tag: "Transmit",
              cell: { _tag: "Destroy", circuitId, reason: "PROTOCOL" },
            })
          }
        },
      ),
      40,
    ))

  it("from a client may have any CircID on version 3, and later only one with the top bit set", () => {
    const verdict = (version: number, id: number) =>
      CircuitIds.route(rulesOf("responder", version, 1n), NONE, create(id))._tag
    expect([verdict(3, 1), verdict(3, 2 ** 15)]).toEqual(["Create", "Create"])
    expect([verdict(4, 2 ** 31 - 1), verdict(4, 2 ** 31)]).toEqual(["Transmit", "Create"])
  })
})

it("any other cell reaches its circuit if it has one, and is else dropped", () => {
  const OF_CIRCUITS = ["Created", "CreatedFast", "Created2", "Relay", "RelayEarly", "Destroy"]
  const cells = Arbitrary.make(Cell).filter(({ _tag }) => !CREATES.includes(_tag))
  check(
    fc.property(cells, (cell) => {
      const route = (isInUse: boolean) =>
        CircuitIds.route(rulesOf("initiator", 5), { has: () => isInUse }, cell)
      expect(route(true)).toEqual(
        OF_CIRCUITS.includes(cell._tag) ? { _tag: "Deliver", cell } : { _tag: "Drop" },
      )
      expect(route(false)).toEqual({ _tag: "Drop" })
    }),
  )
})

it("a cell with an unknown command is dropped, though its CircID has a circuit", () => {
  for (const _tag of ["Unknown", "UnknownVariable"])
    expect(CircuitIds.route(rulesOf("initiator", 5), new Set([1]), create(1, _tag))).toEqual({ _tag: "Drop" })
})
