import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as CircuitPool from "../../../../src/protocol/client/CircuitPool.ts"
import { DESTROYED, NO_LINK } from "../../../support/failures.ts"
import { invariant } from "../../../support/model.ts"
import { check } from "../../../support/property.ts"
import {
  EXIT,
  GUARD,
  HOUR,
  indexOf,
  many,
  MINUTE,
  SECOND,
  selectorOf,
  START,
} from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

/** Exits 0 and 1 serve only port 443, and 2 and 3 serve 80 too. */
const network = (flags = EXIT) =>
  selectorOf([
    ...many(2, { flags, policy: "accept 443" }),
    ...many(2, { flags: EXIT, policy: "accept 80,443" }),
    ...many(6, { flags: GUARD }),
  ])
const selector = network()

const CONFLUX = "Conflux=1 FlowCtrl=1-2 Relay=2-4"

/** The same, where the first so many exits speak conflux. */
const withConflux = (count = 4, params = {}) =>
  selectorOf(
    [
      ...["443", "443", "80,443", "80,443"].map((ports, index) => ({
        flags: EXIT,
        policy: `accept ${ports}`,
        ...(index < count && { protocols: CONFLUX }),
      })),
      ...many(6, { flags: GUARD }),
    ],
    { params },
  )

const poolOf = (settings: Partial<CircuitPool.Settings> = {}, seed = "pool", selector = network()) => {
  const rng = rngOf(seed)
  const primaries = selector.netDir.relays.slice(4, 7)
  let state = CircuitPool.start({
    hops: 3,
    bridges: [],
    prebuild: true,
    padding: "normal",
    conflux: true,
    congestionControl: true,
    ...settings,
  })
  const pool = {
    time: 0,
    step: (event: CircuitPool.Event): ReadonlyArray<any> => {
      const moment = { now: START + pool.time, monotonic: pool.time, rng }
      const [next, actions] = CircuitPool.step(state, event, moment)
      state = next
      return actions
    },
    request: (need: Partial<CircuitPool.Need> = {}, more = {}) =>
      pool.step({
        _tag: "Request",
        selector,
        need: { port: 443, family: "ipv4", isolation: undefined, otherThan: [], ...need },
        isSilent: () => false,
        ...more,
      }),
    attach: (need: Partial<CircuitPool.Need> = {}, more = {}) => pool.request(need, more).at(-1),
    ready: () => pool.step({ _tag: "Ready", selector, primaries }),
    built: (id: number) => pool.step({ _tag: "Built", id, hops: [] }),
    sweep: (wait: number, isLearningTimeout = false) => {
      pool.time += wait
      return pool.step({ _tag: "Sweep", selector, primaries, isLearningTimeout })
    },
  }
  return pool
}
const ids = (actions: ReadonlyArray<any>, kind: string) =>
  actions.filter(({ _tag }) => _tag === kind).map(({ id }) => id)

it("no circuit serves two isolation keys, a key after its new identity, or anyone after ten minutes", () => {
  const key = fc.constantFrom(undefined, "", "a", "b")
  const command = fc.oneof(
    { weight: 4, arbitrary: fc.tuple(fc.constant("request"), key, fc.constantFrom(80, 443)) },
    {
      weight: 4,
      arbitrary: fc.tuple(fc.constantFrom("Built", "Built", "Failed", "Closed", "Retired"), fc.nat()),
    },
    { weight: 2, arbitrary: fc.tuple(fc.constant("release"), fc.nat()) },
    { weight: 2, arbitrary: fc.tuple(fc.constant("sweep"), fc.constantFrom(500, 31 * SECOND, 6 * MINUTE)) },
    fc.tuple(fc.constant("newIdentity"), fc.uniqueArray(key)),
  )
  check(
    fc.property(
      fc.string(),
      fc.boolean(),
      fc.array(command, { maxLength: 80, size: "max" }),
      (seed, hasSets, commands) => {
        const pool = poolOf({}, seed, hasSets ? withConflux() : selector)
        const live = new Map<
          number,
          { user?: { key: unknown; identity: number; since: number }; isRetired?: true }
        >()
        const identities = new Map<unknown, number>()
        const streams: Array<number> = []
        const perform = (actions: ReadonlyArray<any>) => {
          for (const id of [...ids(actions, "Build"), ...ids(actions, "BuildSet")]) live.set(id, {})
          for (const id of ids(actions, "Close"))
            invariant("only a circuit without streams is closed", live.delete(id) && !streams.includes(id))
          return actions.at(-1)
        }
        perform(pool.ready())
        for (const [kind, argument, port] of commands as Array<[any, any, number]>) {
          if (kind === "request") {
            const { exit, id } = perform(pool.request({ isolation: argument, port }))
            const [circuit, identity] = [live.get(id)!, identities.get(argument) ?? 0]
            const user = (circuit.user ??= { key: argument, identity, since: pool.time })
            invariant("a circuit serves one key", user.key === argument)
            invariant("a circuit serves one identity", user.identity === identity)
            invariant("a circuit takes streams for ten minutes", pool.time - user.since < 10 * MINUTE)
            invariant("a retired circuit takes none", !circuit.isRetired)
            invariant("the exit allows the port", port === 443 || indexOf(exit) >= 2)
            streams.push(id)
          } else if (kind === "newIdentity") {
            for (const it of argument) identities.set(it, (identities.get(it) ?? 0) + 1)
            pool.step({ _tag: "NewIdentity", covers: (it) => argument.includes(it) })
          } else if (kind === "sweep") perform(pool.sweep(argument, true))
          else if (kind === "release") {
            for (const id of streams.splice(argument % streams.length, 1)) pool.step({ _tag: "Released", id })
          } else if (live.size > 0) {
            const id = [...live.keys()][argument % live.size]
            pool.step({ _tag: kind, id, hops: [], failure: DESTROYED })
            if (kind === "Retired") live.get(id)!.isRetired = true
            else if (kind !== "Built") live.delete(id)
          }
        }
        for (const id of streams.splice(0)) pool.step({ _tag: "Released", id })
        for (const id of live.keys()) pool.built(id)
        perform(pool.sweep(2 * HOUR))
        invariant("an idle client is left with no circuit", live.size === 0)
      },
    ),
  )
})

describe("a request", () => {
  it("shares its key's circuit, also after another key's new identity, until ten minutes are over", () => {
    const pool = poolOf()
    const { id } = pool.attach({ isolation: "a" })
    pool.step({ _tag: "NewIdentity", covers: (key) => key === "b" })
    pool.time = 10 * MINUTE - 1
    expect(pool.request({ isolation: "a" })).toMatchObject([{ _tag: "Attach", id }])
    pool.time++
    expect(pool.attach({ isolation: "a" }).id).not.toBe(id)
  })

  it("takes its key's circuit before a clean one, and a built one before one that is not", () => {
    const pool = poolOf()
    pool.ready()
    const [first, second] = ids(pool.sweep(500), "Build")
    pool.built(second)
    expect(pool.attach().id).toBe(second)
    pool.built(first)
    expect([pool.attach().id, pool.attach({ isolation: "b" }).id]).toEqual([second, first])
  })

  it("avoids a silent link, an exit that has failed it, and one that has become a BadExit", () => {
    const pool = poolOf()
    const others = [2, 3].map((index) => selector.netDir.relays[index])
    const { exit, id } = pool.attach({ otherThan: others as any })
    expect(pool.attach({}, { isSilent: () => true }).id).not.toBe(id)
    expect(indexOf(pool.attach({ otherThan: [exit] }).exit)).not.toBe(indexOf(exit))
    expect(indexOf(pool.attach({}, { selector: network(`BadExit ${EXIT}`) }).exit)).toBeGreaterThan(1)
    expect(pool.attach().id).toBe(id)
  })

  it("is told when no exit serves its port", () =>
    expect(poolOf().request({ port: 25 })).toMatchObject([{ _tag: "NoPath" }]))

  it("beyond 1,024 circuits takes the place of an idle one, or fails", () => {
    const pool = poolOf()
    for (let i = 0; i < 1024; i++) expect(pool.attach({ isolation: `${i}` })._tag).toBe("Attach")
    expect(pool.request()).toEqual([{ _tag: "Full" }])
    pool.built(7)
    pool.step({ _tag: "Released", id: 7 })
    const actions = pool.request()
    expect([ids(actions, "Close"), ids(actions, "Attach")]).toEqual([[7], [1025]])
  })
})

describe("a sweep", () => {
  it("closes a retired circuit 30 s after its last stream, and then stops the timer", () => {
    const pool = poolOf({ prebuild: false })
    const { id } = pool.attach()
    pool.built(id)
    pool.step({ _tag: "Retired", id })
    expect(pool.sweep(2 * HOUR)).toEqual([{ _tag: "SetTimer", delay: 10_500 }])
    pool.step({ _tag: "Released", id })
    expect(ids(pool.sweep(30 * SECOND - 1), "Close")).toEqual([])
    expect(pool.sweep(1)).toEqual([{ _tag: "Close", id }])
  })

  it("keeps two clean circuits for port 443, and replaces one that is used", () => {
    const pool = poolOf()
    expect(pool.ready()).toEqual([{ _tag: "SetTimer", delay: 500 }])
    expect([ids(pool.sweep(500), "Build"), ids(pool.sweep(10_500), "Build")]).toEqual([[1, 2], []])
    expect(pool.request()).toMatchObject([{ _tag: "SetTimer", delay: 500 }, { id: 1 }])
    expect(ids(pool.sweep(500), "Build")).toEqual([3])
  })

  it("builds nothing for 10 s after a guard could not be reached", () => {
    const pool = poolOf()
    pool.ready()
    for (const id of ids(pool.sweep(500), "Build")) pool.step({ _tag: "Failed", id, failure: NO_LINK })
    expect([ids(pool.sweep(9999), "Build"), ids(pool.sweep(2), "Build")]).toEqual([[], [3, 4]])
  })
})

describe("conflux sets", () => {
  const setsOf = (actions: ReadonlyArray<any>) => ids(actions, "BuildSet")
  const started = (selector = withConflux(), settings = {}) => {
    const pool = poolOf(settings, "sets", selector)
    return { pool, sets: setsOf([...pool.ready(), ...pool.sweep(500)]) }
  }

  it.each([
    [4, {}, {}, 3],
    [4, { cfx_max_prebuilt_set: 5 }, {}, 5],
    [2, { cfx_low_exit_threshold: 5000 }, {}, 3],
    [2, { cfx_low_exit_threshold: 5001 }, {}, 1],
    [0, {}, {}, 0],
    [4, { cfx_enabled: 0 }, {}, 0],
    [4, { cc_alg: 0 }, {}, 0],
    [4, { cfx_num_legs_set: 0 }, {}, 0],
    [4, { cfx_num_legs_set: 4 }, {}, 0],
    [4, { cfx_num_legs_set: 9 }, { bridges: [{ endpoints: [] }] }, 0],
    [4, {}, { conflux: false }, 0],
    [4, {}, { congestionControl: false }, 0],
    [4, {}, { prebuild: false }, 0],
  ])("with %i exits for them, %o and %o: %i are built ahead", (exits, params, settings, count) =>
    expect(started(withConflux(exits, params), settings).sets).toHaveLength(count),
  )

  it("whose exit is a primary guard keep the other two for their legs, and need both", () => {
    const selector = withConflux(1)
    const [exit, , , , ...guards] = selector.netDir.relays
    const lastFor = (primaries) =>
      poolOf({}, "sets", selector).step({ _tag: "Ready", selector, primaries }).at(-1)
    expect(lastFor([exit, guards[0], guards[1]]).guards.map(indexOf)).toEqual([4, 5])
    expect(lastFor([exit, guards[0]])._tag).toBe("SetTimer")
  })

  it("are not waited for, and once linked come before a clean circuit", () => {
    const { pool, sets } = started()
    expect(sets).not.toContain(pool.attach().id)
    for (const id of [2, 3, sets[2]]) pool.built(id)
    expect(pool.attach({ isolation: "b" }).id).toBe(sets[2])
  })

  it("that are being built give a first request its exit, and then take over from its circuit", () => {
    const pool = poolOf({}, "sets", withConflux())
    const set = pool.ready().at(-1)
    const first = pool.attach()
    expect([first.id === set.id, first.exit]).toEqual([false, set.exit])
    pool.built(first.id)
    expect(pool.attach().id).toBe(first.id)
    pool.built(set.id)
    expect(pool.attach({ isolation: "b" }).id).not.toBe(set.id)
    pool.time = 10 * MINUTE - 1
    expect(pool.attach().id).toBe(set.id)
    pool.time++
    expect(pool.attach().id).not.toBe(set.id)
  })

  it.each([
    { _tag: "Retired", id: 2 },
    { _tag: "NewIdentity", covers: () => true },
  ] as const)("that are reserved are given up with their key's circuit: $_tag", (event) => {
    const pool = poolOf({}, "sets", withConflux())
    const set = pool.ready().at(-1)
    for (const id of [pool.attach().id, set.id]) pool.built(id)
    pool.step(event)
    expect(pool.attach().id).toBe(3)
  })

  it("leave a key at one exit for ten minutes from its first request, however spare ones come and go", () => {
    const command = fc.oneof(
      fc.tuple(fc.constant("request"), fc.constantFrom("a", "b", "c"), fc.constantFrom(80, 443)),
      fc.tuple(fc.constantFrom("Built", "Built", "Failed", "Closed"), fc.nat()),
      fc.tuple(fc.constant("sweep"), fc.constantFrom(500, 11 * SECOND, MINUTE)),
    )
    let moves = 0
    check(
      fc.property(fc.string(), fc.array(command, { maxLength: 60, size: "max" }), (seed, commands) => {
        const pool = poolOf({}, seed, withConflux())
        const live = new Set<number>(setsOf(pool.ready()))
        /** What each key last had for each port. */
        const had = new Map<string, { id: number; exit: unknown }>()
        const used = new Set<number>()
        for (const [kind, argument, port] of commands as Array<[any, any, number]>) {
          if (kind === "request") {
            const actions = pool.request({ isolation: argument, port })
            for (const id of ids(actions, "Build")) live.add(id)
            const [now, before] = [actions.at(-1), had.get(`${argument} ${port}`) ?? actions.at(-1)]
            invariant("a key keeps its exit", now.exit === before.exit)
            moves += Number(now.id !== before.id)
            had.set(`${argument} ${port}`, now)
            used.add(now.id)
          } else if (kind === "sweep") {
            if (pool.time + argument >= 10 * MINUTE) return
            const actions = pool.sweep(argument)
            for (const id of [...setsOf(actions), ...ids(actions, "Build")]) live.add(id)
          } else if (live.size > 0) {
            const id = [...live][argument % live.size]!
            if (kind !== "Built" && used.has(id)) continue
            pool.step({ _tag: kind, id, hops: [], failure: DESTROYED })
            if (kind !== "Built") live.delete(id)
          }
        }
      }),
    )
    expect(moves).toBeGreaterThan(0)
  })

  it("are replaced when used, but not while a request waits for a circuit", () => {
    const { pool, sets } = started()
    pool.built(sets[0])
    pool.attach()
    const { id } = pool.attach({ isolation: "b" })
    expect(pool.sweep(500).filter(({ _tag }) => _tag !== "Build")).toEqual([{ _tag: "SetTimer", delay: 500 }])
    pool.built(id)
    expect(setsOf(pool.sweep(500))).toHaveLength(1)
  })

  it("are not replaced beyond cfx_max_linked_set", () => {
    const { pool, sets } = started(withConflux(4, { cfx_max_linked_set: 3 }))
    for (const id of sets) pool.built(id)
    pool.attach()
    expect(setsOf(pool.sweep(500))).toEqual([])
  })

  it("count towards cfx_max_linked_set once they are reserved", () => {
    const { pool } = started(withConflux(4, { cfx_max_linked_set: 3 }))
    // Two keys take the clean circuits, and three reserve the sets.
    for (const isolation of "abcde") pool.built(pool.attach({ isolation }).id)
    expect(setsOf(pool.sweep(500))).toEqual([])
  })

  it("get no further streams once the consensus turns conflux off", () => {
    const { pool, sets } = started()
    for (const id of sets) pool.built(id)
    expect(sets).toContain(pool.attach().id)
    expect(sets).not.toContain(pool.attach({}, { selector: withConflux(4, { cfx_enabled: 0 }) }).id)
  })

  it("wait after a failure, while other circuits are still built ahead", () => {
    const { pool, sets } = started()
    for (const id of sets) pool.step({ _tag: "Failed", id, failure: NO_LINK })
    pool.built(pool.attach().id)
    const actions = pool.sweep(9999)
    expect([setsOf(actions).length, ids(actions, "Build").length]).toEqual([0, 1])
    expect(setsOf(pool.sweep(2))).toHaveLength(3)
  })

  it("are closed if they stay unused, as other spare circuits are", () => {
    const { pool, sets } = started()
    for (const id of sets) pool.built(id)
    expect(ids(pool.sweep(29 * MINUTE), "Close")).toEqual([])
    expect(ids(pool.sweep(32 * MINUTE), "Close")).toEqual(sets)
  })
})
