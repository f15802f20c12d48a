import { describe, expect, it } from "vitest"
import * as Stems from "../../../../src/protocol/client/Stems.ts"
import * as Rng from "../../../../src/protocol/Rng.ts"
import * as Params from "../../../../src/spec/document/Params.ts"

const [SECOND, MINUTE] = [1000, 60_000]
const params = Params.defaults

/** Runs the machine with its timer, from a clock that is not on a whole second. */
const machine = (seed: number, settings: Partial<Stems.Settings> = {}) => {
  const rng = Rng.seeded(new Uint8Array(32).fill(seed))
  let state = Stems.start({ prebuild: true, padding: "normal", ...settings })
  let [now, due] = [300, Infinity]
  const it = {
    builds: [] as Array<{ at: number; id: number; side: string }>,
    closed: [] as Array<number>,
    stale: [] as Array<number>,
    isOnline: true,
    /** How far the wall clock is ahead, and how early the timer fires. */
    offset: 0,
    haste: 0,
    onBuild: (_id: number) => {},
    held: () => state.stems.map(({ side }) => side),
    isIdle: () => due === Infinity,
    send: (event: Stems.Event) => {
      const [next, actions] = Stems.step(state, event, { now: now + it.offset, monotonic: now, rng })
      state = next
      for (const action of actions) {
        if (action._tag === "Build") it.builds.push({ at: now, ...action })
        else if (action._tag === "Close") it.closed.push(action.id)
        else due = now + Math.max(1, action.delay - it.haste)
      }
      for (const action of actions) if (action._tag === "Build") it.onBuild(action.id)
    },
    wait: (duration: number) => {
      const end = now + duration
      while (due <= end) {
        ;[now, due] = [due, Infinity]
        it.send({
          _tag: "Tick",
          params: it.isOnline ? params : undefined,
          isStale: (id) => it.stale.includes(id),
        })
      }
      now = end
    },
  }
  it.send({ _tag: "Ready", params })
  return it
}

describe.each([1, 2, 3])("stems, seed %d", (seed) => {
  it("are built one a second from the start, and given up within two hours if nobody visits", () => {
    const pool = machine(seed)
    pool.wait(29 * MINUTE)
    expect(pool.builds.map(({ at, side }) => [at, side])).toEqual(
      [3000, 4000, 5000].map((at) => [at, "client"]),
    )
    pool.wait(93 * MINUTE)
    expect([pool.held(), pool.isIdle()]).toEqual([[], true])
    expect(pool.closed).toHaveLength(pool.builds.length)
  })

  it("are replaced on the next whole second, and kept again after a visit", () => {
    const pool = machine(seed)
    pool.wait(180 * MINUTE)
    pool.builds.length = 0
    pool.send({ _tag: "Visit", params, fetches: 0 })
    pool.wait(10 * SECOND)
    pool.send({ _tag: "Taken", id: pool.builds[0]!.id })
    pool.wait(10 * SECOND)
    expect(pool.builds.map(({ at }) => at - 180 * MINUTE)).toEqual([1000, 2000, 3000, 11_000])
  })

  it("are built at once for visits that fetch descriptors, up to a limit, and for nothing else without prebuild", () => {
    const pool = machine(seed, { prebuild: false })
    pool.send({ _tag: "Hosting", change: 1 })
    const after = (fetches: number) => (
      pool.send({ _tag: "Visit", params, fetches }),
      pool.wait(MINUTE),
      pool.builds.length
    )
    expect([0, 1, 1, 2, 500].map(after)).toEqual([0, 2, 2, 4, Stems.MAX_STEMS])
  })

  it("are three in all for a client that only hosts, for as long as it does", () => {
    const pool = machine(seed)
    pool.send({ _tag: "Hosting", change: 1 })
    pool.wait(MINUTE)
    expect(pool.held()).toEqual(["service", "service", "service"])
    pool.wait(600 * MINUTE + 30 * SECOND)
    expect(pool.held()).toEqual(["service", "service", "service"])
    pool.send({ _tag: "Hosting", change: -1 })
    pool.wait(62 * MINUTE)
    expect(pool.held()).toEqual([])
  })

  it("cannot be drawn from us quickly by a relay that closes each", () => {
    const pool = machine(seed)
    pool.send({ _tag: "Hosting", change: 1 })
    pool.onBuild = (id) => pool.send({ _tag: "Lost", id })
    pool.wait(60 * MINUTE)
    expect(pool.builds.length).toBeGreaterThan(10)
    expect(pool.builds.length).toBeLessThan(120)
  })

  it("are not built for visits either while they keep failing", () => {
    const pool = machine(seed, { prebuild: false })
    pool.onBuild = (id) => pool.send({ _tag: "Lost", id })
    for (let visits = 0; visits < 50; visits++) pool.send({ _tag: "Visit", params, fetches: 1 })
    expect(pool.builds).toHaveLength(2)
  })

  it("are replaced within seconds if they are lost together, and seldom", () => {
    const pool = machine(seed)
    pool.send({ _tag: "Hosting", change: 1 })
    pool.wait(MINUTE)
    for (let times = 0; times < 30; times++) {
      for (const { id } of pool.builds.splice(0)) pool.send({ _tag: "Lost", id })
      pool.wait(5 * SECOND)
      expect(pool.held()).toHaveLength(3)
      pool.wait(20 * MINUTE)
    }
  })

  it("are begun a second apart by a timer that fires early", () => {
    const pool = machine(seed)
    pool.haste = 1
    pool.wait(MINUTE)
    expect(pool.builds.map(({ at }) => Math.round(at / SECOND))).toEqual([3, 4, 5])
  })

  it.each([
    { hours: -24, minutes: 122 },
    { hours: 24, minutes: 1 },
  ])("are given up $minutes minutes after the clock jumps by $hours hours", ({ hours, minutes }) => {
    const pool = machine(seed)
    pool.wait(MINUTE)
    pool.offset = hours * 60 * MINUTE
    pool.wait(minutes * MINUTE)
    expect([pool.held(), pool.isIdle()]).toEqual([[], true])
  })

  it("wait while the line is down, and replace those that are stale", () => {
    const pool = machine(seed)
    pool.isOnline = false
    pool.wait(5 * MINUTE)
    expect(pool.builds).toEqual([])
    pool.isOnline = true
    pool.wait(20 * SECOND)
    pool.stale = [2]
    pool.wait(MINUTE)
    expect([pool.closed, pool.builds.length]).toEqual([[2], 4])
  })
})

it.each([
  ["fit fit", 0, []],
  ["building fit", 1, []],
  ["stale building", 1, [0]],
  ["unfit fit unfit", 1, []],
  ["stale unfit unfit fit", 3, [0, 2]],
  ["unfit unfit unfit", undefined, [1, 2]],
])("of the stems %s, number %s is taken and %j are closed", (words, taken, closed) => {
  const choice = Stems.choose(
    words.split(" ").map((word, id) => ({
      id,
      isBuilt: word !== "building",
      isStale: word === "stale",
      suits: word !== "unfit",
    })),
  )
  expect([choice.taken?.id, choice.closed.map(({ id }) => id)]).toEqual([taken, closed])
})
