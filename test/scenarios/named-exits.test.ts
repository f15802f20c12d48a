/** Exits that the user names, and wrong arguments to `circuit`, `extend` and `relays`. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { echo, guardsInUse, scenario, watch } from "../support/scenario.ts"

const pathOf = (tor, options) =>
  Effect.scoped(Effect.map(tor.circuit(options), (circuit: any) => circuit.path() as Array<string>))
const failure = (effect) => Effect.map(Effect.flip(effect), (error: any) => `${error._tag}: ${error.message}`)
const plain = (count: number) => Array.from({ length: count }, () => ({}))

describe("circuit({ exit })", () => {
  it.each([1, 2])("ends at each exit in turn, behind the guards in use (seed %i)", (seed) =>
    scenario({ seed }, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const guards = yield* guardsInUse(tor)
      const middles = new Set()
      for (const [at, { fingerprint }] of sim.relays.entries()) {
        const circuit = yield* tor.circuit({ exit: at % 2 ? `$${fingerprint.toLowerCase()}` : `RELAY${at}` })
        const [guard, middle, ...rest] = circuit.path()
        expect([guards.includes(guard), rest, yield* echo(circuit)]).toEqual([true, [fingerprint], "ping"])
        expect(new Set(circuit.path()).size).toBe(3)
        middles.add(middle)
      }
      expect(middles.size).toBeGreaterThan(1)
      for (const hops of [2, 5]) {
        const path = yield* pathOf(tor, { exit: "relay4", hops, port: 7 })
        expect([path.length, path.at(-1)]).toEqual([hops, sim.relays[4].fingerprint])
      }
    }),
  )

  it("is held to the rules for exits, but for speed", () =>
    scenario(
      {
        relays: [
          { exitPolicy: "accept *:22" },
          { exitPolicy: "reject *:*" },
          { flags: ["BadExit", "Exit", "Fast", "Running", "Stable", "Valid"] },
          {},
          { flags: ["Running", "Valid"] },
          { nickname: "twin" },
          { nickname: "TWIN", exitPolicy: "reject *:*" },
          ...plain(4),
        ],
      },
      function* (sim) {
        const fingerprints = sim.relays.map(({ fingerprint }) => fingerprint)
        const tor = yield* sim.client({ prebuild: false, paths: { exit: { exclude: [fingerprints[3]] } } })
        for (const [options, why] of [
          [{ exit: "relay0", port: 80 }, "allows port 80"],
          [{ exit: "relay1" }, "allows some port"],
          [{ exit: "relay2" }, "BadExit"],
          [{ exit: "relay3" }, "the rule exit.exclude"],
          [{ exit: "twin" }, `2 relays have the nickname twin.*${fingerprints[5]}`],
          [{ exit: "nobody" }, "has the nickname nobody"],
          [{ exit: "A".repeat(40) }, "not in the consensus"],
        ] as const)
          expect(yield* failure(tor.circuit(options))).toMatch(new RegExp(`^NoPathError: .*${why}`))
        expect((yield* pathOf(tor, { exit: "relay4", port: 22 }))[2]).toBe(fingerprints[4])
      },
    ))

  it("brings no guard beyond the primary ones into use", () =>
    scenario({ relays: [...Array(4).fill({ family: "big" }), ...plain(3)] }, function* (sim) {
      const [exit, outsiders] = [sim.relays[0].fingerprint, sim.relays.slice(4)]
      // The primary guards are chosen while only the exit's family is on offer.
      for (const relay of outsiders) relay.set({ unlisted: true })
      yield* Effect.sleep("2 hours")
      const exclude = sim.authorities.map(({ fingerprint }) => fingerprint)
      const tor = yield* sim.client({ prebuild: false, paths: { entry: { exclude } } })
      yield* guardsInUse(tor)
      for (const relay of outsiders) relay.set({ unlisted: undefined })
      yield* Effect.sleep("4 hours")
      expect(yield* pathOf(tor, { exit: outsiders[0].fingerprint })).toHaveLength(3)
      expect(yield* failure(tor.circuit({ exit }))).toMatch(/^NoPathError: .*a primary guard/)
    }))

  it("gives an exit that fails its circuits three middles to see, and no more", () =>
    scenario({}, function* (sim) {
      const exit = sim.relays[0]
      const tor = yield* sim.client({ prebuild: false, paths: { entry: { exclude: [exit.fingerprint] } } })
      yield* tor.ready
      const seen = yield* watch(tor)
      exit.set({ down: true })
      expect(yield* failure(tor.circuit({ exit: exit.fingerprint }))).toMatch(/^CircuitError/)
      yield* Effect.sleep(1)
      expect(seen.those("Circuit", "failed")).toHaveLength(3)
    }))

  it("reaches an exit that is slower than the learned timeout", () =>
    scenario({ params: { cbtmincircs: 10, nf_ito_low: 0, nf_ito_high: 0 } }, function* (sim) {
      const exit = sim.relays[0]
      const tor = yield* sim.client({ prebuild: false, paths: { entry: { exclude: [exit.fingerprint] } } })
      yield* Effect.replicateEffect(pathOf(tor, {}), 15)
      exit.set({ latency: 1500 })
      expect((yield* pathOf(tor, { exit: exit.fingerprint }))[2]).toBe(exit.fingerprint)
    }))
})

describe("a nickname in exit.only", () => {
  const relays = [{ nickname: "mine" }, { nickname: "twin" }, { nickname: "Twin" }, ...plain(5)]

  it("stands for its one relay, and for none if two have it", () =>
    scenario({ relays }, function* (sim) {
      const tor = yield* sim.client({ paths: { exit: { only: ["Mine"] } } })
      const seen = yield* watch(tor)
      yield* echo(tor)
      expect((yield* seen.lastPath)[2]).toBe(sim.relays[0].fingerprint)
      const other = yield* sim.client({ paths: { exit: { only: ["mine", "twin"] } } })
      expect(yield* failure(echo(other))).toMatch(/^NoPathError: .*2 relays have the nickname twin/)
    }))

  it("is not taken over by a relay that is listed later", () =>
    scenario({ relays }, function* (sim) {
      const [, meant, impostor] = sim.relays
      impostor.set({ unlisted: true })
      yield* Effect.sleep("2 hours")
      const tor = yield* sim.client({ prebuild: false, paths: { exit: { only: ["twin"] } } })
      expect((yield* pathOf(tor, {}))[2]).toBe(meant.fingerprint)
      impostor.set({ unlisted: undefined })
      meant.set({ unlisted: true })
      yield* Effect.sleep("4 hours")
      expect(yield* tor.relays({ nickname: "twin" })).toMatchObject([{ fingerprint: impostor.fingerprint }])
      expect(yield* failure(echo(tor))).toMatch(/^NoPathError: .*exit.only/)
    }))
})

it("an argument of the wrong type is an InputError", () =>
  scenario({}, function* (sim) {
    const tor = yield* sim.client({ prebuild: false })
    const { fingerprint } = sim.relays[0]
    const circuit = yield* tor.circuit({ hops: 2 })
    const odd = [
      null,
      true,
      Symbol(),
      1n,
      Object.create(null),
      [undefined, fingerprint],
      Array(1),
      [[fingerprint]],
    ]
    const keyed = (key: string, ...more: Array<unknown>) =>
      [...odd, ...more].map((value) => ({ [key]: value }))
    const circuits = [
      ...[null, 3, fingerprint, [fingerprint]],
      ...keyed("path", fingerprint, "", [], [{ fingerprint }]).filter(({ path }) => path !== null),
      ...keyed("exit", "", "de", "10.0.0.1", fingerprint.slice(1), 7, { fingerprint }, [fingerprint]),
      ...keyed("hops", "3"),
      ...keyed("port", "80"),
      { exit: fingerprint, path: [fingerprint] },
      { exit: fingerprint, hops: 1 },
    ]
    const filters = [
      ...[null, 3, "Exit", ["Exit"]],
      ...keyed("nickname", 7),
      ...["flags", "port", "only", "exclude", "minBandwidth", "countries"].flatMap((key) => keyed(key, "80")),
    ]
    for (const call of [
      ...circuits.map((options) => tor.circuit(options)),
      ...filters.map((filter) => tor.relays(filter)),
      ...[...odd, 7].map((given) => circuit.extend(given)),
    ])
      expect(yield* failure(call)).toMatch(/^InputError/)
    expect(yield* failure(tor.circuit({ path: [undefined, fingerprint] }))).toBe(
      "InputError: path[0] must be a string, not undefined.",
    )
    // The first release took this for no path.
    expect((yield* tor.circuit({ path: null })).path()).toHaveLength(3)
  }))
