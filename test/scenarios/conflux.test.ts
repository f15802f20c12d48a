import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Bridge from "../../src/spec/Bridge.ts"
import { download, echo, page, scenario, timed, watch } from "../support/scenario.ts"
import { drain } from "../support/simulation.ts"

const NETWORK = { authorities: 1, relays: 8, latency: 40 }

/** A client that has had time to link its spare sets. */
const settled = function* (sim, options = {}) {
  const tor = yield* sim.client(options)
  const watched = yield* watch(tor)
  yield* tor.ready
  yield* Effect.sleep(5000)
  /** The paths of each set's built legs. */
  const sets = () => {
    const legs = watched.those("Circuit", "built").filter(({ conflux }) => conflux !== undefined)
    const ids = [...new Set(legs.map(({ conflux }) => conflux))]
    return ids.map((id) => legs.filter(({ conflux }) => conflux === id).map(({ path }) => path))
  }
  return { tor, sets, ...watched }
}

const infoOf = (tor, options = {}) =>
  Effect.scoped(Effect.map(tor.connect("example.org", 7, options), (it) => tor.circuitOf(it))) as any

describe.each([1, 2, 3])("with seed %i", (seed) => {
  it("two legs are half again as fast as one, whether the guard or the middle is slow", () =>
    scenario({ ...NETWORK, seed }, function* (sim) {
      const timeWith = function* (conflux: boolean, slowHop: number) {
        const { tor } = yield* settled(sim, { conflux, cgo: false })
        const info = yield* infoOf(tor)
        const slow = (info.legs ?? [info]).map(({ path }) => sim.machine(path[slowHop]))
        for (const relay of slow) relay.set({ bandwidth: 100_000 })
        const connection = yield* tor.connect("example.org", 19)
        const [time] = yield* timed(sim, download(connection, 600_000))
        for (const relay of slow) relay.set({ bandwidth: undefined })
        return time
      }
      const time = (conflux: boolean) => Effect.scoped(Effect.gen(() => timeWith(conflux, seed % 2)) as any)
      expect((yield* time(false)) / (yield* time(true))).toBeGreaterThan(1.5)
    }))

  it("three sets are built ahead, whose legs share an exit and nothing else, from the two guards in use", () =>
    scenario({ ...NETWORK, seed }, function* (sim) {
      const excluded = sim.relays[seed].fingerprint
      const { sets } = yield* settled(sim, { paths: { exclude: [excluded] } })
      expect(sets().map((legs) => legs.length)).toEqual([2, 2, 2])
      for (const [one, other] of sets()) {
        expect([one[2], new Set([...one, ...other]).size]).toEqual([other[2], 5])
        expect([...one, ...other]).not.toContain(excluded)
      }
      expect(new Set(sets().flatMap((legs) => legs.map(([guard]) => guard))).size).toBe(2)
    }))

  it("what follows the first page has a set, at the same exit for ten minutes, even if that set is lost", () =>
    scenario({ ...NETWORK, seed }, function* (sim) {
      const tor = yield* sim.client()
      const { exit, legs, path } = tor.circuitOf(yield* tor.fetch("http://example.org/"))!
      expect(legs).toBeUndefined()
      for (const wait of [500, 20_000, 500_000]) {
        yield* Effect.sleep(wait)
        expect(yield* infoOf(tor)).toMatchObject({ exit, legs: { length: 2 } })
      }
      const only = (relay: string) => !path.includes(relay)
      for (const relay of (yield* infoOf(tor)).legs.flatMap((leg) => leg.path).filter(only))
        sim.machine(relay).cut()
      yield* Effect.sleep(20_000)
      expect(yield* infoOf(tor)).toMatchObject({ exit })
    }))

  it("a leg that is lost in a download fails it after a true prefix, and the next request has another set", () =>
    scenario({ ...NETWORK, seed }, function* (sim) {
      const { those, tor } = yield* settled(sim)
      const connection = yield* tor.connect("example.org", 19)
      const from = yield* download(connection, 100_000)
      const { legs } = tor.circuitOf(connection)
      sim.machine(legs[seed % 2].path[1]).cut()
      const { bytes, error } = yield* drain(connection)
      expect(bytes.every((byte, at) => byte === (from + at) % 251)).toBe(true)
      expect(error).toMatchObject({ _tag: "CircuitError" })
      expect(yield* echo(tor)).toBe("ping")
      expect(those("Circuit", "closed").map(({ id }) => id)).toEqual(
        expect.arrayContaining(legs.map(({ id }) => id)),
      )
    }))
})

it("each isolation key has a set of its own, until a new identity", () =>
  scenario(NETWORK, function* (sim) {
    const { pathOf, tor } = yield* settled(sim)
    const legsOf = (isolation: string) => Effect.map(infoOf(tor, { isolation }), ({ legs }) => legs)
    const [a, b] = [yield* legsOf("a"), yield* legsOf("b")]
    expect(yield* legsOf("a")).toEqual(a)
    yield* tor.newIdentity("a")
    expect(yield* legsOf("b")).toEqual(b)
    const all = [...a, ...b, ...(yield* legsOf("a"))]
    expect(new Set(all.map(({ id }) => id)).size).toBe(6)
    for (const { id, path } of all) expect(path).toEqual(pathOf(id))
  }))

it("keys that start at once share no circuit or leg, and leave theirs after ten minutes", () =>
  scenario(NETWORK, function* (sim) {
    const tor = yield* sim.client()
    const { those } = yield* watch(tor)
    const round = Effect.forEach(
      [undefined, "", "a", "b"],
      (isolation) =>
        Effect.map(infoOf(tor, { isolation }), (it: any) => (it.legs ?? [it]).map(({ id }) => id)),
      { concurrency: "unbounded" },
    )
    const [first, second] = [yield* round, yield* Effect.delay(round, "9 minutes")]
    const byKey = first.flatMap((ids, key) => [...new Set([...ids, ...second[key]])])
    expect([new Set(byKey).size, second.flat().length > 4]).toEqual([byKey.length, true])
    expect((yield* Effect.delay(round, "2 minutes")).flat().filter((id) => byKey.includes(id))).toEqual([])
    expect(those("Circuit", "closed").map(({ id }) => id)).toEqual(expect.arrayContaining(byKey))
  }))

it("legs never begin beyond the primary guards", () =>
  scenario(NETWORK, function* (sim) {
    const machine = sim.addMachine()
    const { sets, those, tor } = yield* settled(sim, { machine })
    const guardsOfLegs = () => [...new Set(sets().flatMap((legs) => legs.map(([guard]) => guard)))]
    const block = (guards: Array<string>) => {
      const blocked = guards.map((guard) => sim.machine(guard))
      machine.set({ blocked })
      for (const peer of blocked) machine.cut({ peer })
      return Effect.replicateEffect(Effect.delay(Effect.zipRight(tor.newIdentity(), echo(tor)), 15_000), 5)
    }
    const inUse = guardsOfLegs()
    yield* block(inUse.slice(0, 1))
    expect(guardsOfLegs()).toHaveLength(3)
    yield* block(inUse)
    expect([guardsOfLegs().length, (yield* infoOf(tor)).legs?.length ?? 1]).toEqual([3, 1])
    expect(those("Circuit", "failed").some(({ reason }) => reason.startsWith("No guard"))).toBe(true)
  }))

it("a crowd of new identities is no slower for the sets", () =>
  scenario(NETWORK, function* (sim) {
    const times: Array<number> = []
    for (const conflux of [false, true]) {
      const { tor } = yield* settled(sim, { conflux })
      const crowd = Array.from({ length: 20 }, (_, key) => echo(tor, { isolation: `${key}` }))
      times.push((yield* timed(sim, Effect.all(crowd, { concurrency: "unbounded" })))[0])
    }
    expect(times[1]).toBeLessThan(times[0]! + 100)
  }))

it("a set goes on without a leg that had carried nothing, and says so", () =>
  scenario(NETWORK, function* (sim) {
    const machine = sim.addMachine()
    const { sets, tor } = yield* settled(sim, { machine })
    const [lost, kept] = sets()[0]!.map(([guard]) => guard)
    machine.cut({ peer: sim.machine(lost) })
    yield* Effect.sleep(1000)
    const connection = yield* tor.connect("example.org", 19)
    yield* download(connection, 100_000)
    const { id, legs, path } = tor.circuitOf(connection)
    expect([path[0], legs]).toEqual([kept, [{ id, path }]])
  }))

it("an upload that has ended arrives whole, although the client closes at once", () => {
  const results: Array<unknown> = []
  const raw = (socket) =>
    Effect.map(drain(socket), ({ bytes, error }) => void results.push([bytes.length, error]))
  return scenario({ ...NETWORK, hosts: { "sink.example": { ports: { 9: { raw } } } } }, function* (sim) {
    const upload = function* () {
      const { tor } = yield* settled(sim, { cgo: false })
      // After a download the exit has sent on both legs.
      const first = yield* tor.connect("example.org", 19)
      yield* download(first, 200_000)
      yield* Effect.zipRight(first.abort, Effect.sleep(5000))
      const connection = yield* tor.connect("sink.example", 9)
      const middles = tor.circuitOf(connection).legs.map(({ path }) => sim.machine(path[1]))
      for (const middle of middles) middle.set({ bandwidth: 100_000 })
      yield* Effect.zipRight(connection.write(new Uint8Array(30_000)), connection.end)
    }
    yield* Effect.scoped(Effect.gen(upload))
    yield* Effect.sleep(5000)
    expect(results).toEqual([[30_000, undefined]])
  })
})

it("an exit whose own line is full does not take its many SWITCHes for an overflow", () =>
  scenario({ ...NETWORK, params: { circ_max_cell_queue_size: 100 } }, function* (sim) {
    const { tor } = yield* settled(sim, { cgo: false })
    const exit = sim.machine((yield* infoOf(tor)).exit)
    let switches = 0
    exit.set({
      bandwidth: 100_000,
      messages: (it) => ((switches += Number(it._tag === "ConfluxSwitch")), [it]),
    })
    yield* download(yield* tor.connect("example.org", 19), 1_800_000)
    expect(switches).toBeGreaterThan(220)
  }))

it("with one bridge, both legs begin there", () =>
  scenario({ ...NETWORK, bridges: 1 }, function* (sim) {
    const [{ fingerprint, line }] = sim.bridges as any
    const [one, other] = (yield* infoOf(
      (yield* settled(sim, { bridges: [Either.getOrThrow(Bridge.parse(line))] })).tor,
    )).legs
    expect([one.path[0], other.path[0], one.path[1] === other.path[1]]).toEqual([
      fingerprint,
      fingerprint,
      false,
    ])
  }))

it("there are no sets without the settings for them, or with one guard", () =>
  scenario(NETWORK, function* (sim) {
    const paths = { entry: { only: [sim.relays[0]!.fingerprint] } }
    for (const options of [
      { conflux: false },
      { congestionControl: false },
      { prebuild: false },
      { paths },
    ]) {
      const { events, tor } = yield* settled(sim, options)
      expect([(yield* infoOf(tor)).legs, events.some(({ conflux }) => conflux)]).toEqual([undefined, false])
    }
  }))

it("while few exits speak conflux, one set is kept, to one of them", () =>
  scenario({ ...NETWORK, relays: [{}, ...Array(7).fill({ conflux: false })] }, function* (sim) {
    const { sets } = yield* settled(sim)
    expect(sets().map((legs) => legs.map((path) => path[2]))).toEqual([
      Array(2).fill(sim.relays[0]!.fingerprint),
    ])
  }))

describe("a lying exit", () => {
  const lie = (sim, messages) => sim.relays.forEach((relay) => relay.set({ messages }))

  it("that forges a SWITCH fails the stream", () =>
    scenario(NETWORK, function* (sim) {
      const { tor } = yield* settled(sim)
      lie(sim, (it) => [it._tag === "ConfluxSwitch" ? { ...it, seqnum: it.seqnum + 1 } : it])
      const { bytes, error } = yield* drain(yield* tor.connect("example.org", 19))
      expect(bytes.every((byte, at) => byte === at % 251)).toBe(true)
      expect(error).toMatchObject({ _tag: "CircuitError", reason: "protocol" })
    }))

  it("that never answers LINK holds up no page, and its legs are closed", () =>
    scenario(NETWORK, function* (sim) {
      lie(sim, (it) => (it._tag === "ConfluxLinked" ? [] : [it]))
      const tor = yield* sim.client()
      const { those } = yield* watch(tor)
      yield* tor.ready
      for (const isolation of ["a", "b"])
        expect((yield* timed(sim, page(tor, { isolation })))[0]).toBeLessThan(2000)
      yield* Effect.sleep("4 minutes")
      const ofFirstSet = (state: string) =>
        those("Circuit", state).filter(({ conflux }) => conflux === 1).length
      expect([ofFirstSet("built") > 2, ofFirstSet("closed")]).toEqual([true, ofFirstSet("built")])
    }))

  it("that spoils each LINKED gets at most five legs for a set, and ever fewer sets, while requests go on", () =>
    scenario(NETWORK, function* (sim) {
      lie(sim, (it) => [it._tag === "ConfluxLinked" ? { ...it, nonce: new Uint8Array(32) } : it])
      const { sets, tor } = yield* settled(sim)
      yield* Effect.sleep(120_000)
      // The fifth is given up if the fourth fails first.
      expect([4, 5]).toContain(Math.max(...sets().map((legs) => legs.length)))
      // Without a growing pause there would be three every ten seconds.
      expect(sets().length).toBeLessThan(30)
      expect((yield* infoOf(tor)).legs).toBeUndefined()
    }))
})
