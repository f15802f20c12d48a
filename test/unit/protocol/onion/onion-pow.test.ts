/** The decisions of proof of work, at the client and at the service. */
import * as Either from "effect/Either"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Introduce2 from "../../../../src/protocol/onion/Introduce2.ts"
import * as Introduction from "../../../../src/protocol/onion/Introduction.ts"
import * as ClientEffort from "../../../../src/protocol/onion/pow/ClientEffort.ts"
import * as IntroQueue from "../../../../src/protocol/onion/pow/IntroQueue.ts"
import * as Nonces from "../../../../src/protocol/onion/pow/Nonces.ts"
import * as Seeds from "../../../../src/protocol/onion/pow/Seeds.ts"
import * as SuggestedEffort from "../../../../src/protocol/onion/pow/SuggestedEffort.ts"
import * as VerifyBudget from "../../../../src/protocol/onion/pow/VerifyBudget.ts"
import { agreementKey, blindedOf, flipped, namedRelay, pointOf } from "../../../support/onion.ts"
import { powAnswers } from "../../../support/pow.ts"
import { check } from "../../../support/property.ts"
import { HOUR, MINUTE, problem, right, SECOND, START } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("pow")
const { puzzle, solution } = powAnswers.find(({ solution }) => solution.effort === 1000)!

/** A generator whose first seeds are these. */
const giving =
  (...seeds: Array<Uint8Array>) =>
  (length: number) =>
    (length === 32 && seeds.shift()) || rng(length)

describe("a client's effort", () => {
  const efforts = (suggested: number, least: number, counts: Array<number>) =>
    counts.map((count) => ClientEffort.next(suggested, least, { count, at: 0 }, 0))

  it("rises by C tor's steps, up to 10,000", () => {
    expect(efforts(0, 0, [0, 1, 2, 8, 9, 10, 13, 14, 1e9])).toEqual([
      0, 8, 16, 1024, 1536, 2304, 7776, 10_000, 10_000,
    ])
    expect(efforts(3, 0, [0, 1])).toEqual([3, 8])
    expect([efforts(999, 0, [1]), efforts(1000, 0, [1]), efforts(1001, 0, [1])]).toEqual([
      [1998],
      [1500],
      [1501],
    ])
    expect(efforts(2 ** 32 - 1, 0, [0, 1])).toEqual([10_000, 10_000])
  })

  it("starts at the suggested or the least, whichever is higher", () => {
    expect([efforts(5, 50, [0, 1]), efforts(70, 50, [0, 1])]).toEqual([
      [50, 100],
      [70, 140],
    ])
  })

  it("forgets unanswered introductions two minutes after the last", () => {
    const twice = ClientEffort.missed(ClientEffort.missed(ClientEffort.none, 0), MINUTE)
    expect([2.9, 3].map((at) => ClientEffort.next(0, 0, twice, at * MINUTE))).toEqual([16, 0])
    expect(ClientEffort.missed(twice, 3 * MINUTE).count).toBe(1)
  })
})

describe("seeds", () => {
  const start = () => Seeds.start(giving(puzzle.seed), START)
  const after = (seeds: Seeds.Seeds) => Seeds.rotate(seeds, rng, seeds.expires)
  const redeem = (seeds: Seeds.Seeds, changes = {}) =>
    Seeds.redeem(seeds, puzzle.blindedKey, { ...solution, ...changes }, () => true)

  it("last from 105 to 120 minutes, to a whole second", () => {
    const lifetimes = Array.from({ length: 200 }, () => Seeds.start(rng, START + 1).expires - START)
    expect(lifetimes.filter((ms) => ms < 105 * MINUTE || ms > 120 * MINUTE || ms % SECOND !== 0)).toEqual([])
    expect(new Set(lifetimes).size).toBeGreaterThan(100)
  })

  it("change at their expiry, or when the clock has gone far back", () => {
    const seeds = start()
    const changes = (now: number) => Seeds.rotate(seeds, rng, now) !== seeds
    expect([START, seeds.expires - 1, seeds.expires, START - HOUR].map(changes)).toEqual([
      false,
      false,
      true,
      true,
    ])
  })

  it("never begin like the one before", () => {
    const [seeds, other] = [start(), rng(32)]
    const next = Seeds.rotate(seeds, giving(flipped(puzzle.seed, 4), other), seeds.expires)
    expect(next.current.seed).toEqual(other)
  })

  it("take a solution until the second rotation", () => {
    expect([right(redeem(start())), right(redeem(after(start())))]).toEqual([1000, 1000])
    expect(problem(redeem(after(after(start()))))).toMatch(/unknown seed/)
  })

  it("refuse a nonce again, also after a rotation", () => {
    const seeds = start()
    right(redeem(seeds))
    for (const later of [seeds, after(seeds)]) expect(problem(redeem(later))).toMatch(/replay/)
  })

  it("refuse work for another service, and keep no nonce of a bad solution", () => {
    const seeds = start()
    expect(problem(Seeds.redeem(seeds, rng(32), solution, () => true))).toMatch(/effort/)
    expect(problem(redeem(seeds, { effort: 1 }))).toMatch(/sum/)
    expect(right(redeem(seeds))).toBe(1000)
  })
})

describe("the budget for Equi-X", () => {
  it("covers all that one period's points let in", () =>
    expect(VerifyBudget.full(3, { perSecond: 250, burst: 1000 }, 0)).toMatchObject({
      rate: { perSecond: 750, burst: 3000 },
      tokens: 3000,
    }))

  it("is not spent on a hash that is too large, and without it a solution counts for nothing", () => {
    const seeds = Seeds.start(giving(puzzle.seed), START)
    let asked = 0
    const redeem = (effort: number) =>
      Seeds.redeem(seeds, puzzle.blindedKey, { ...solution, effort }, () => (asked++, false))
    expect([problem(redeem(9999)), asked]).toEqual([expect.stringMatching(/effort/), 0])
    expect([right(redeem(1000)), asked]).toEqual([0, 1])
  })
})

describe("a full cache of nonces", () => {
  it("still credits higher efforts, and no longer the lowest", () => {
    const nonces = Nonces.make(3)
    const credits = [1, 1, 1, 1, 50, 1, 2].map((effort, n) => nonces.add(Uint8Array.of(n), effort))
    expect(credits).toEqual([1, 1, 1, 0, 50, 0, 2])
  })

  it("never credits a nonce twice, nor grows", () => {
    const solutions = fc.array(
      fc.nat(2 ** 31).map((n) => (2 * n + 1) >>> (n % 32)),
      { minLength: 1, maxLength: 20 },
    )
    check(
      fc.property(solutions, fc.array(fc.nat(), { minLength: 40, maxLength: 80 }), (efforts, picks) => {
        const [nonces, credited] = [Nonces.make(4), [] as Array<number>]
        for (const n of picks.map((pick) => pick % efforts.length)) {
          if (!nonces.has(Uint8Array.of(n)) && nonces.add(Uint8Array.of(n), efforts[n]!) > 0) credited.push(n)
          expect(nonces.size()).toBeLessThanOrEqual(4)
        }
        expect(credited).toEqual([...new Set(credited)])
      }),
    )
  })
})

describe("the queue", () => {
  const FAST = { perSecond: 250, burst: 2500 }
  const EMPTY = { free: 16, total: 16 }
  const queueOf = (efforts: Array<number>, rate = FAST) => {
    const queue = IntroQueue.make<number>(rate, 0)
    efforts.forEach((effort, n) => queue.add(n, effort, 0))
    return queue
  }
  const drain = (queue: IntroQueue.IntroQueue<number>, now = 0, room = EMPTY, suggested = 0) => {
    const taken: Array<number> = []
    for (let next; (next = queue.take(room, suggested, now)) !== undefined;) taken.push(next)
    return taken
  }

  it("gives the highest effort first, and of equals the oldest", () =>
    check(
      fc.property(fc.array(fc.nat(5), { maxLength: 60 }), (efforts) => {
        const expected = efforts.map((_, n) => n).sort((a, b) => efforts[b]! - efforts[a]! || a - b)
        expect(drain(queueOf(efforts))).toEqual(expected)
      }),
    ))

  it("keeps to its rate", () => {
    const queue = queueOf([0, 0, 0, 0, 0], { perSecond: 1, burst: 2 })
    expect([0, 999, 1001].map((now) => drain(queue, now))).toEqual([[0, 1], [], [2]])
  })

  it("gives nothing without room, and the last half of it only to the suggested effort", () => {
    const queue = queueOf([9, 10])
    expect([0, 8, 9].map((free) => drain(queue, 0, { free, total: 16 }, 10))).toEqual([[], [1], [0]])
  })

  it("keeps that half from those who pay nothing, even while nothing is suggested", () =>
    expect(drain(queueOf([0, 1]), 0, { free: 8, total: 16 })).toEqual([1]))

  it("drops what has waited over 15 s", () => {
    expect(drain(queueOf([7]), 15 * SECOND)).toEqual([0])
    const queue = queueOf([7])
    queue.add(1, 0, SECOND)
    expect(drain(queue, 15 * SECOND + 1)).toEqual([1])
    expect(queue.review(16 * SECOND)).toMatchObject({ maxTrimmedEffort: 7, hadQueue: true, handled: 1 })
  })

  it("keeps the better half when it holds a burst and a minute", () => {
    const queue = queueOf(
      Array.from({ length: 61 }, (_, n) => n),
      { perSecond: 1, burst: 2 },
    )
    expect(queue.length()).toBe(61)
    queue.add(61, 61, 0)
    expect([queue.length(), drain(queue), queue.review(0).maxTrimmedEffort]).toEqual([31, [61, 60], 30])
  })

  it("is bounded at any rate", () => {
    const efforts = Array.from({ length: 32_768 }, (_, n) => n)
    expect(queueOf(efforts, { perSecond: 1e6, burst: 1e6 }).length()).toBe(16_384)
  })

  it("tells of each period anew, and not of what is too old to be served", () => {
    const [short, long] = [62, 63].map((length) => queueOf(Array(length).fill(2)))
    for (const queue of [short!, long!]) queue.take(EMPTY, 0, 0)
    expect(short!.review(0).hadQueue).toBe(false)
    expect(long!.review(0)).toEqual({
      totalEffort: 126,
      handled: 1,
      hadQueue: true,
      maxTrimmedEffort: 0,
      topEffort: 2,
    })
    expect(long!.review(MINUTE)).toMatchObject({ totalEffort: 0, handled: 0, topEffort: undefined })
    expect(long!.review(2 * MINUTE)).toMatchObject({ hadQueue: false, maxTrimmedEffort: 0 })
  })
})

describe("the suggested effort", () => {
  const idle = { totalEffort: 0, handled: 0, hadQueue: false, maxTrimmedEffort: 0, topEffort: undefined }

  it.each([
    ["rises by one under a flood that pays nothing", 0, { hadQueue: true, topEffort: 0, handled: 9 }, 1],
    ["stays once it is above all that waits", 1, { hadQueue: true, topEffort: 0 }, 1],
    ["stays after a queue that has emptied", 30, { hadQueue: true }, 30],
    [
      "rises to the effort for each one served",
      5,
      { hadQueue: true, maxTrimmedEffort: 50, totalEffort: 905, handled: 10 },
      90,
    ],
    [
      "rises to twice the highest dropped at most",
      5,
      { maxTrimmedEffort: 20, totalEffort: 905, handled: 10 },
      40,
    ],
    [
      "is not driven up by one costly solution",
      0,
      { hadQueue: true, topEffort: 0, totalEffort: 200_000, handled: 9 },
      1,
    ],
    ["rises when a higher one was dropped", 5, { hadQueue: true, maxTrimmedEffort: 6 }, 6],
    ["stays when an equal one was", 5, { hadQueue: true, maxTrimmedEffort: 5 }, 5],
    ["falls by a third without a queue", 100, { topEffort: 500, totalEffort: 500 }, 66],
    ["falls to nothing", 1, {}, 0],
    ["fits a descriptor", 2 ** 32 - 1, { hadQueue: true, topEffort: 2 ** 32 - 1 }, 2 ** 32 - 1],
  ])("%s", (_, before, load, after) =>
    expect(SuggestedEffort.adjusted(before, { ...idle, ...load })).toBe(after),
  )

  it("is published when it has changed by over 15%", () => {
    const worth = (published: number, efforts: Array<number>) =>
      efforts.filter((effort) => SuggestedEffort.isWorthPublishing(effort, published))
    expect([worth(100, [84, 85, 115, 116]), worth(0, [0, 1]), worth(1, [0, 1])]).toEqual([
      [84, 116],
      [1],
      [0],
    ])
  })
})

describe("an introduction to a service with proof of work", () => {
  const { subcredential } = blindedOf("service")
  const introduction = (pow?: typeof solution, rendezvousPoint = namedRelay()) => {
    const invitation = { cookie: rng(20), rendezvousPoint, congestionControl: true, pow }
    return right(Introduction.begin(suite, rng, { ...pointOf("a"), subcredential }, invitation)).request
  }
  const service = (takesPow = true) => {
    const seeds = Seeds.start(giving(puzzle.seed), START)
    const keys = { authKey: pointOf("a").authKey, encryption: agreementKey("encryption a") }
    const { admit, count } = Introduce2.gate(suite, keys, { perSecond: 1, burst: 5 }, new Map())
    const redeem = takesPow ? (pow) => Seeds.redeem(seeds, puzzle.blindedKey, pow, () => true) : undefined
    const arrive = (body: Uint8Array, now = START) =>
      admit({ body, now, testing: false, subcredentials: [subcredential], redeem })
    return { arrive, count }
  }

  it("has C tor's 310 bytes with a solution as without, however the rendezvous point is named", () => {
    const { linkSpecifiers, ntorKey } = namedRelay()
    const more = [
      { _tag: "Ed25519Identity", identity: rng(32) },
      { _tag: "Ipv6", address: "2a01:4f8::1", port: 9001 },
    ] as const
    const longest = { ntorKey, linkSpecifiers: [...linkSpecifiers, ...more] }
    expect([introduction(), introduction(solution, longest)].map(({ length }) => length)).toEqual([310, 310])
  })

  it("has the effort of its solution, or none", () => {
    const { arrive } = service()
    expect([solution, undefined].map((pow) => right(arrive(introduction(pow))).effort)).toEqual([1000, 0])
  })

  it("is refused with a solution that is false, or was in another introduction", () => {
    const { arrive } = service()
    expect(problem(arrive(introduction({ ...solution, effort: 9999 })))).toMatch(/effort/)
    right(arrive(introduction(solution)))
    expect(problem(arrive(introduction(solution)))).toMatch(/proof of work is a replay/)
  })

  it("is not verified beyond the point's rate", () => {
    const { arrive } = service()
    for (let n = 0; n < 5; n++) arrive(introduction())
    expect(problem(arrive(introduction(solution)))).toMatch(/faster/)
    expect(right(arrive(introduction(solution), START + SECOND)).effort).toBe(1000)
  })

  it("wears its point only when it is answered, and is answered once", () => {
    const [{ arrive, count }, body] = [service(), introduction()]
    const copies = [0, 6].map((at) => right(arrive(body, START + at * MINUTE)))
    expect(count()).toBe(0)
    expect([copies.map(({ claim }) => Either.isRight(claim())), count()]).toEqual([[true, false], 1])
    expect(Either.isRight(copies[0]!.claim())).toBe(true)
    expect(problem(arrive(body, START + HOUR))).toMatch(/introduction is a replay/)
  })

  it("gains nothing by a solution where none is asked for", () =>
    expect(right(service(false).arrive(introduction({ ...solution, effort: 9999 }))).effort).toBe(0))
})
