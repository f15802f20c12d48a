/** Full vanguards, in whole clients and services. */
import * as Effect from "effect/Effect"
import { expect, it, vi } from "vitest"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import { Storage } from "../../src/runtime/services/Storage.ts"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { signingKey } from "../support/onion.ts"
import { echoing, hosted, small } from "../support/onion-scenario.ts"
import { DAY, HOUR, MINUTE, right } from "../support/relays.ts"
import { echo, watch } from "../support/scenario.ts"

const FULL = { vanguards: "full" } as const
const SEEDS = [1, 2, 3]

/** Layers that a few circuits cover, and that leave most of a small network out. */
const FEW = { "guard-hs-l2-number": 2, "guard-hs-l3-number": 3, hs_intro_num_extra: 0 }

type Path = ReadonlyArray<string>
const at = (paths: ReadonlyArray<Path>, hop: number) =>
  [...new Set(paths.map((path) => path.at(hop)!))].sort()
const pathsOf = ({ those }): Array<Path> => those("Circuit", "built").map(({ path }) => path)

/** Has a service build so many rendezvous circuits, as any visitor can. */
const force = (tor, address: string, count: number) =>
  Effect.forEach(Array(count).keys(), () =>
    Effect.zipRight(tor.newIdentity(""), echo(tor, { isolation: "" }, address)),
  )

const NOBODY = OnionAddress.fromIdentity(signingKey("nobody").publicKey).hostname

/** Has a client build a circuit to each of three HSDirs, as any web page can. */
const search = (tor) =>
  Effect.zipRight(
    tor.newIdentity(""),
    Effect.zipRight(Effect.flip(echo(tor, { isolation: "" }, NOBODY)), Effect.sleep(1)),
  )

/** The paths of a service that is started on a machine, until it can be reached. */
const run = (sim, machine) =>
  Effect.gen(function* () {
    const { service, tor } = yield* hosted(sim, { wait: false }, machine, FULL)
    const watcher = yield* watch(tor)
    yield* service.reachable
    return pathsOf(watcher)
  }).pipe(Effect.scoped)

it.each(SEEDS)(
  "a visitor who forces many rendezvous meets any relay, and then only the layers (%i)",
  (seed) =>
    small({ seed, relays: 15, params: { ...FEW, "vanguards-hs-service": 2 } }, function* (sim) {
      const { address, service, tor: host } = yield* hosted(sim, { wait: false })
      const tor = yield* sim.client({ prebuild: false })
      const [atService, atClient] = [yield* watch(host), yield* watch(tor)]
      yield* service.reachable
      yield* force(tor, address, 4)
      yield* host.newIdentity()
      yield* force(tor, address, 4)
      const paths = pathsOf(atService)
      expect(at(paths, 1).length).toBeLessThanOrEqual(2)
      expect(at(paths, 2).length).toBeLessThanOrEqual(3)
      expect(paths.filter(({ length }) => length < 4)).toEqual([])
      expect(at(paths, 3).length).toBeGreaterThan(3)
      // The consensus asks nothing of a mere visitor.
      expect(Math.min(...pathsOf(atClient).map(({ length }) => length))).toBe(3)
    }),
)

it.each([1, 2])(
  "restarts keep the layers, and days renew first the third and then the second (%i)",
  (seed) => {
    const lifetimes = { "guard-hs-l2-lifetime-min": 60 * 3600, "guard-hs-l2-lifetime-max": 72 * 3600 }
    return small({ seed, params: { ...FEW, ...lifetimes } }, function* (sim) {
      const machine = sim.addMachine()
      const storage = yield* Effect.provide(Storage, sim.services(machine))
      const { calls } = vi.spyOn(storage, "update").mock
      /** Runs the service once more, and gives the stored layers that its circuits went through. */
      const after = (pause: number) =>
        Effect.gen(function* () {
          const paths = yield* Effect.delay(run(sim, machine), pause)
          const [name] = calls.find(([name]) => name.endsWith("/vanguards.json"))!
          const { client, service } = JSON.parse(Bytes.toUtf8((yield* storage.read(name))!))
          expect(client).toEqual({ layer2: [], layer3: [] })
          for (const hop of [1, 2])
            expect(service[`layer${hop + 1}`].map(({ fingerprint }) => fingerprint)).toEqual(
              expect.arrayContaining(at(paths, hop)),
            )
          return service
        })
      const first = yield* after(0)
      const left = (layers) =>
        ["layer2", "layer3"].map(
          (name) =>
            layers[name].filter((one) => first[name].some((old) => old.expiresAt === one.expiresAt)).length,
        )
      expect(yield* after(50 * MINUTE)).toEqual(first)
      expect(left(yield* after(2 * DAY))).toEqual([2, 0])
      expect(left(yield* after(28 * HOUR))).toEqual([0, 0])
    })
  },
)

it("a clock that jumps 20 hours ahead ends no term", () => {
  const params = { ...FEW, "guard-hs-l3-lifetime-min": 4 * 3600, "guard-hs-l3-lifetime-max": 5 * 3600 }
  return small({ relays: 15, params }, function* (sim) {
    const machine = sim.addMachine()
    const tor = yield* sim.client({ machine, prebuild: false, ...FULL })
    const watcher = yield* watch(tor)
    yield* Effect.repeatN(search(tor), 1)
    const before = pathsOf(watcher).length
    machine.set({ clockOffset: 20 * HOUR })
    yield* Effect.repeatN(search(tor), 1)
    expect(pathsOf(watcher).length).toBeGreaterThan(before + 2)
    expect(at(pathsOf(watcher), 2).length).toBeLessThanOrEqual(3)
  })
})

it.each([
  [1, 1],
  [2, 2],
])(
  "a dead vanguard at position %i is tried ever more seldom, is kept, and comes back (%i)",
  (position, seed) => {
    const params = {
      ...FEW,
      "guard-hs-l3-lifetime-min": DAY / 1000,
      "guard-n-primary-guards-to-use": 1,
    }
    // No guard or directory can be a vanguard, so its death touches nothing else.
    const middles = Array.from({ length: 8 }, () => ({ flags: ["Fast", "Running", "Stable", "Valid"] }))
    return small({ seed, relays: [{}, {}, {}, ...middles], params }, function* (sim) {
      const only = sim.relays.slice(3).map(({ fingerprint }) => fingerprint)
      const tor = yield* sim.client({ prebuild: false, paths: { middle: { only } }, ...FULL })
      const watcher = yield* watch(tor)
      /** The paths that are tried in one search. */
      const round = (pause: number) =>
        Effect.gen(function* () {
          const known = new Set(watcher.events.map(({ id }) => id))
          yield* Effect.delay(search(tor), pause)
          const latest = new Map(
            watcher.events.map((event) => [event._tag === "Circuit" && event.id, event.path]),
          )
          return [...latest].flatMap(([id, path]) => (id !== false && !known.has(id) ? [path as Path] : []))
        })
      const dead = (yield* round(0))[0]![position]!
      sim.machine(dead).set({ down: true })
      const rounds = yield* Effect.replicateEffect(round(2.5 * MINUTE), 12)
      const tried = (from: string) =>
        rounds.flatMap((paths, n) =>
          paths.some((it) => it[position - 1] === from && it[position] === dead) ? [n] : [],
        )
      const tries = at(rounds.flat(), position - 1).map(tried)
      expect(tries.flat().length).toBeGreaterThanOrEqual(2)
      for (const times of tries)
        times.slice(1).forEach((n, k) => expect((n - times[k]!) * 2.6).toBeGreaterThanOrEqual(2 * 2 ** k))
      expect(at(rounds.flat(), position).length).toBeLessThanOrEqual(FEW[`guard-hs-l${position + 1}-number`])

      sim.machine(dead).set({ down: false })
      yield* Effect.sleep(HOUR)
      const isBack = Effect.map(round(0), (paths) => at(paths, position).includes(dead))
      expect(yield* Effect.repeat(isBack, { until: (it) => it, times: 10 })).toBe(true)
    })
  },
)

it("path rules that leave no third layer are an error, and no shorter path is taken", () =>
  small({}, function* (sim) {
    const { address } = yield* hosted(sim)
    const paths = {
      middle: { only: [sim.relays[0]!.fingerprint] },
      entry: { exclude: [sim.relays[0]!.fingerprint] },
    }
    const tor = yield* sim.client({ prebuild: false, paths, ...FULL })
    const watcher = yield* watch(tor)
    const error: any = yield* Effect.flip(echo(tor, {}, address))
    expect(error.message).toMatch(/Full vanguards need a layer-3 guard .* middle\.only/)
    expect(pathsOf(watcher)).toEqual([])
    const refusal: any = yield* Effect.flip(tor.hostOnion({ ports: { 7: echoing } }))
    expect(refusal.message).toMatch(/Full vanguards need a layer-3 guard/)
  }))

it("a bridge takes the guard's place, before both layers", () =>
  small({ bridges: 1 }, function* (sim) {
    const { address } = yield* hosted(sim)
    const [{ fingerprint, line }] = sim.bridges as any
    const tor = yield* sim.client({ prebuild: false, bridges: [right(Bridge.parse(line))], ...FULL })
    const watcher = yield* watch(tor)
    expect(yield* echo(tor, {}, address)).toBe("ping")
    const paths = pathsOf(watcher)
    expect([at(paths, 0), Math.min(...paths.map(({ length }) => length))]).toEqual([[fingerprint], 4])
  }))

it("a service does not start on the vanguards of a later release", () =>
  small({}, function* (sim) {
    const machine = sim.addMachine()
    const storage = yield* Effect.provide(Storage, sim.services(machine))
    const { read } = storage
    vi.spyOn(storage, "read").mockImplementation((name) =>
      name.endsWith("/vanguards.json") ? Effect.succeed(Bytes.fromUtf8('{"version":2}')) : read(name),
    )
    const error: any = yield* Effect.flip(hosted(sim, {}, machine, FULL))
    expect(error.message).toMatch(/vanguards.json is from a later/)
  }))
