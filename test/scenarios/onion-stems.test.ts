/** What becomes of onion circuits that were built ahead, when the world changes around them. */
import * as Effect from "effect/Effect"
import { expect, it, vi } from "vitest"
import { Storage } from "../../src/runtime/services/Storage.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { hosted, small } from "../support/onion-scenario.ts"
import { destroyed, EARLY, start, STRICT, until } from "../support/path-bias.ts"
import { HOUR, MINUTE } from "../support/relays.ts"
import { echo, echoOn } from "../support/scenario.ts"

const NOBODY = "2gzyxa5ihm7nsggfxnu52rck2vv4rvmdlkiu3zzui5du4xyclen53wid.onion"

/** A service, and a client that has its three stems. */
const ready = (sim, options = {}) =>
  Effect.gen(function* () {
    const { address } = yield* hosted(sim)
    const machine = sim.addMachine()
    const client = yield* start(sim, machine, { prebuild: true, ...options })
    yield* Effect.sleep(MINUTE)
    /** The path of a new visit's rendezvous circuit. */
    const visit = Effect.zipRight(echo(client.tor, { isolation: "visit" }, address), client.seen.lastPath)
    return { ...client, address, machine, visit, guard: yield* client.guard }
  }) as Effect.Effect<any>

it.each([1, 2])("no visit begins at a guard that has been dropped, seed %d", (seed) =>
  small({ seed, relays: 12, params: { ...EARLY, pb_dropguards: 1 } }, function* (sim) {
    const client = yield* ready(sim)
    const guard = sim.machine(client.guard)
    const created = new Map<number, number>()
    guard.set({
      cells: (cell) => {
        if (cell._tag === "Created2") created.set(cell.circuitId, 0)
        else if (created.has(cell.circuitId)) created.set(cell.circuitId, created.get(cell.circuitId)! + 1)
        return created.get(cell.circuitId) === 2 ? destroyed(cell) : [cell]
      },
    })
    yield* until(() => client.reports().some(({ dropped }) => dropped), client.request)
    guard.set({ cells: undefined })
    expect((yield* client.visit)[0]).not.toBe(client.guard)
  }),
)

it("no visit uses a link that has left a CREATE unanswered", () =>
  small({ relays: 12, params: EARLY }, function* (sim) {
    const client = yield* ready(sim)
    // Ids count up, so the stems have lower ones than the last circuit.
    const before = Math.max(...client.seen.those("Circuit", "built").map(({ id }) => id))
    const guard = sim.machine(client.guard)
    // The link goes on carrying cells, so it is not silent.
    const stream = yield* client.tor.connect("example.org", 7)
    guard.set({ cells: (cell) => (cell._tag === "Created2" ? [] : [cell]) })
    yield* Effect.race(
      Effect.either(client.tor.circuit({ hops: 1 })),
      Effect.forever(Effect.delay(echoOn(stream), 1000)),
    )
    guard.set({ cells: undefined })
    yield* client.visit
    expect((yield* client.seen.circuits).at(-1)).toBeGreaterThan(before)
  }))

it("a visitor cannot close a service's stems by naming a rendezvous point that its rules forbid", () => {
  let destroys = 0
  const trace = ({ cell, direction, on }: any) =>
    void (on === "host" && direction === "sent" && cell?._tag === "Destroy" && destroys++)
  return small({ relays: [{ flags: ["Fast", "Stable"] }, ...Array(8).fill({})], trace }, function* (sim) {
    const forbidden = sim.relays[0]!.fingerprint
    const options = { prebuild: true, conflux: false, paths: { exclude: [forbidden] } }
    const { address } = yield* hosted(sim, {}, sim.addMachine("host"), options)
    const { seen, tor } = yield* start(sim, sim.addMachine())
    yield* Effect.sleep(MINUTE)
    const isForbidden = () =>
      seen.those("Circuit", "built").some(({ path }) => path.length === 3 && path[2] === forbidden)
    const visit = Effect.suspend(() => ((destroys = 0), Effect.timeoutOption(echo(tor, {}, address), 2000)))
    yield* until(isForbidden, Effect.delay(Effect.zipRight(tor.newIdentity(), visit), 2000), 60)
    expect(destroys).toBe(0)
  })
})

it("stems obey the user's rules, and make no event until they are used", () => {
  const reached = new Set<string>()
  const trace = ({ cell, direction, on }: any) =>
    void (direction === "received" && cell?._tag === "Create2" && reached.add(on))
  return small({ relays: 12, trace }, function* (sim) {
    const excluded = sim.relays.slice(0, 7)
    const paths = { exclude: excluded.map(({ fingerprint }) => fingerprint) }
    const { seen, tor } = yield* start(sim, sim.addMachine(), { prebuild: true, paths })
    yield* Effect.sleep(MINUTE)
    yield* Effect.zipRight(Effect.scoped(tor.circuit()), Effect.sleep(1))
    const ids = new Set<number>(seen.events.flatMap(({ _tag, id }) => (_tag === "Circuit" ? [id] : [])))
    expect(Math.max(...ids) - ids.size).toBe(3)
    expect(reached.size).toBeGreaterThan(2)
    expect(excluded.filter(({ name }) => reached.has(name))).toEqual([])
  })
})

it("a service's visitors cannot add to its guards' path-bias counts", () =>
  small({ relays: 8 }, function* (sim) {
    const machine = sim.addMachine()
    const storage = yield* Effect.provide(Storage, sim.services(machine))
    const { calls } = vi.spyOn(storage, "update").mock
    const { address } = yield* hosted(sim, {}, machine, { prebuild: true, conflux: false })
    const stored = Effect.suspend(() =>
      storage.read(calls.find(([name]) => name.endsWith("/guards.json"))![0]),
    )
    const counts = Effect.map(stored, (bytes) => Bytes.toUtf8(bytes!).match(/"build":\{.*?\}/g))
    // By then no more circuits to exits are built ahead, and all have been closed.
    const before = yield* Effect.delay(counts, 2.5 * HOUR)
    expect(before).not.toBeNull()
    const tor = yield* sim.client({ prebuild: false })
    for (const isolation of "abc") yield* echo(tor, { isolation }, address)
    expect(yield* Effect.delay(counts, 20 * MINUTE)).toEqual(before)
  }))

it.each([1, 2])("a layer-3 guard that is down counts for nothing against the guard, seed %d", (seed) => {
  // No guard or directory can be a vanguard, so its death touches nothing else.
  const middles = Array(8).fill({ flags: ["Fast", "Running", "Stable", "Valid"] })
  const params = { ...STRICT, "guard-hs-l2-number": 1, "guard-hs-l3-number": 3 }
  return small({ seed, relays: [{}, {}, {}, ...middles], params }, function* (sim) {
    const only = sim.relays.slice(3).map(({ fingerprint }) => fingerprint)
    const client = yield* start(sim, sim.addMachine(), { vanguards: "full", paths: { middle: { only } } })
    const search = Effect.zipRight(client.tor.newIdentity(), Effect.flip(echo(client.tor, {}, NOBODY)))
    yield* search
    const [, layer2, layer3] = client.seen.those("Circuit", "built")[0].path.map((hop) => sim.machine(hop))
    // To the one layer-2 guard it is down. It can still be a later hop.
    layer3.set({ blocked: [layer2] })
    layer2.set({ blocked: [layer3] })
    layer3.cut({ peer: layer2 })
    yield* Effect.replicateEffect(Effect.delay(search, 5 * MINUTE), 8)
    expect(client.reports()).toEqual([])
  })
})

it("vanguards that expire while a client runs are replaced, and so are the stems through them", () => {
  const params = { "guard-hs-l3-number": 1, "guard-hs-l3-lifetime-min": 300, "guard-hs-l3-lifetime-max": 300 }
  return small({ relays: 20, params }, function* (sim) {
    const client = yield* ready(sim, { vanguards: "full" })
    const rounds = Effect.zipRight(client.tor.newIdentity(), Effect.delay(client.visit, 2 * MINUTE))
    const [first, ...later] = (yield* Effect.replicateEffect(rounds, 3)).map((path: any) => path[2])
    expect(later.map((hop) => hop === first)).toEqual([true, false])
  })
})

it.each([
  [{}, [/^WARN The consensus has turned lite vanguards off/]],
  [{ vanguards: "lite" }, []],
])("a consensus that turns vanguards off is told of once, unless the user has chosen: %o", (options, log) =>
  small({ params: { "vanguards-enabled": 0 } }, function* (sim) {
    const client = yield* start(sim, sim.addMachine(), options)
    yield* Effect.flip(echo(client.tor, {}, NOBODY))
    expect(client.log).toEqual(log.map((line) => expect.stringMatching(line)))
  }),
)
