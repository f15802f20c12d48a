/** Counter Galois Onion in whole clients: where it is used, and what it stops. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { circuitOf } from "../../src/runtime/io/CircuitOf.ts"
import { download, echoOn, scenario, watch } from "../support/scenario.ts"

const pathOf = (sim, ...places: Array<number>) => places.map((at) => sim.relays[at].fingerprint)

describe("the last hop's cipher", () => {
  it.each([
    ["cgo", "by default", {}, {}, {}],
    ["tor1", "with cgo: false", { cgo: false }, {}, {}],
    ["tor1", "without congestion control", { congestionControl: false }, {}, {}],
    ["tor1", "if the exit lacks the new one", {}, { cgo: false }, {}],
    ["tor1", "if the consensus turns congestion control off", {}, {}, { cc_alg: 0 }],
  ])("is %s %s", (cipher, _, options, relay, params) =>
    scenario({ relays: Array(6).fill(relay), params }, function* (sim) {
      const tor: any = yield* sim.client({ ...options, prebuild: false })
      const { those } = yield* watch(tor)
      const connection: any = yield* tor.connect("example.org", 19)
      // Enough for several SENDMEs, whose digests differ in length between the two.
      yield* download(connection, 300_000)
      const { cipher: used, id } = circuitOf(connection)!
      expect([used, those("Circuit", "built").find((event) => event.id === id).cipher]).toEqual([
        cipher,
        cipher,
      ])
    }),
  )

  it("decides how much a DATA cell holds", () => {
    const sizes: Array<number> = []
    const trace = ({ message, on }: any) =>
      on === "client" && message?._tag === "Data" && sizes.push(message.data.length)
    return scenario({ trace }, function* (sim) {
      const machine = sim.addMachine("client")
      for (const [cgo, most] of [[true, 488] as const, [false, 498] as const]) {
        const tor: any = yield* sim.client({ machine, cgo, prebuild: false })
        const connection = yield* tor.connect("example.org", 7)
        sizes.length = 0
        yield* echoOn(connection, "x".repeat(5000))
        expect(Math.max(...sizes)).toBe(most)
      }
    })
  })

  it("may be that of a hop in the middle, on a circuit that its owner extends", () =>
    scenario({}, function* (sim) {
      const tor: any = yield* sim.client({ prebuild: false })
      const circuit = yield* tor.circuit({ path: pathOf(sim, 0, 1) })
      for (const fingerprint of pathOf(sim, 2, 3)) yield* circuit.extend(fingerprint)
      yield* download(yield* circuit.connect("example.org", 19), 100_000)
      expect(circuitOf(yield* circuit.connect("example.org", 7))!.cipher).toBe("cgo")
    }))
})

// In the tag, in the message and in the padding.
describe.each([
  [1, 3],
  [2, 22],
  [3, 500],
])("tagging, with seed %i and at byte %i", (seed, at) => {
  const flipNext = (way: string) => {
    let isDone = false
    return (cell, { direction }) => {
      if (isDone || !cell.body || direction !== way) return [cell]
      isDone = true
      cell.body[at] ^= 0x10
      return [cell]
    }
  }

  /** What a guard and an exit achieve, around an honest middle. */
  const attack = (sim, tor, hopsAtFirst: number) =>
    Effect.gen(function* () {
      const [guard, , exit] = sim.relays
      const text = "a".repeat(470)
      const isEchoed = (...faults: Array<[any, object]>) =>
        Effect.gen(function* () {
          const circuit: any = yield* tor.circuit({ path: pathOf(sim, 0, 1, 2).slice(0, hopsAtFirst) })
          if (hopsAtFirst === 2) yield* circuit.extend(exit.fingerprint)
          const connection = yield* circuit.connect("example.org", 7)
          for (const [relay, fault] of faults) relay.set(fault)
          const result: any = yield* Effect.either(echoOn(connection, text))
          for (const [relay] of faults) relay.set({ cells: undefined, decrypted: undefined })
          return result.right === text
        })
      const back = (relay): [any, object] => [relay, { cells: flipNext("backward") }]
      const seen: Array<string> = []
      const decrypted = (body) => seen.push(Buffer.from(body).toString("latin1"))

      expect(yield* isEchoed()).toBe(true)
      expect(yield* isEchoed(back(guard))).toBe(false)
      expect(yield* isEchoed(back(exit))).toBe(false)
      expect(yield* isEchoed([guard, { cells: flipNext("forward") }], [exit, { decrypted }])).toBe(false)
      expect(seen).toHaveLength(1)
      return { isLegible: seen[0].includes("aaaaaaaa"), isUndone: yield* isEchoed(back(guard), back(exit)) }
    })

  it("works under the old cipher and with the new one at the exit alone, and fails at a middle that has it", () =>
    scenario({ seed }, function* (sim) {
      const [old, tor] = yield* Effect.forEach([false, true], (cgo) => sim.client({ cgo, prebuild: false }))
      expect(yield* attack(sim, old, 3)).toEqual({ isLegible: true, isUndone: true })
      // Plain decryption gives the exit noise. But the middle's old cipher passes a change on as it is, to be undone.
      expect(yield* attack(sim, tor, 3)).toEqual({ isLegible: false, isUndone: true })
      expect(yield* attack(sim, tor, 2)).toEqual({ isLegible: false, isUndone: false })
    }))
})

it("a guard cannot pass a RELAY_EARLY cell on as RELAY unnoticed", () =>
  scenario({}, function* (sim) {
    const results: Array<string> = []
    for (const cgo of [false, true]) {
      const tor: any = yield* sim.client({ cgo, prebuild: false })
      const circuit = yield* tor.circuit({ path: pathOf(sim, 0, 1, 2) })
      sim.relays[0].set({ cells: (cell) => [cell._tag === "RelayEarly" ? { ...cell, _tag: "Relay" } : cell] })
      results.push((yield* Effect.either(circuit.connect("example.org", 7)))._tag)
      sim.relays[0].set({ cells: undefined })
    }
    expect(results).toEqual(["Right", "Left"])
  }))
