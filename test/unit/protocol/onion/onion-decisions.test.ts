import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as ClientAttempts from "../../../../src/protocol/onion/ClientAttempts.ts"
import * as IntroPoints from "../../../../src/protocol/onion/IntroPoints.ts"
import * as Period from "../../../../src/protocol/onion/Period.ts"
import * as Publication from "../../../../src/protocol/onion/Publication.ts"
import * as Rendezvous from "../../../../src/protocol/onion/Rendezvous.ts"
import * as Revision from "../../../../src/protocol/onion/Revision.ts"
import * as Ring from "../../../../src/protocol/onion/Ring.ts"
import type { Hop } from "../../../../src/protocol/path/Relay.ts"
import * as Rings from "../../../../src/runtime/onion/circuits/Rings.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import { blindedOf, pointOf, timingAt } from "../../../support/onion.ts"
import { DAY, HOUR, many, MIDDLE, MINUTE, netDirOf, SECOND, START } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("decisions")
const HSDIR = { flags: `HSDir ${MIDDLE}`, protocols: "HSDir=2" }
const relays = netDirOf(many(40, HSDIR)).relays as ReadonlyArray<Hop>

describe("time periods", () => {
  const [previous, current] = [rng(32), rng(32)]
  const values = {
    sharedRandPrevious: { reveals: 3, value: previous },
    sharedRandCurrent: { reveals: 3, value: current },
  }

  it("take a new shared random value at noon, twelve hours after it is published", () => {
    const [morning, evening] = [11, 12].map((hour) => Period.of(suite, timingAt(START + hour * HOUR, values)))
    expect([morning!.current.sharedRandom, evening!.current.sharedRandom]).toEqual([previous, current])
    expect(morning!.published).toEqual(evening!.published)
    expect(morning!.published.map(({ runStart }) => runStart)).toEqual([START - DAY, START])
  })

  it("are both sought while consensuses from either side of noon are valid", () => {
    const sought = (hour: number) => Period.of(suite, timingAt(START + hour * HOUR, values)).sought
    expect([0, 9, 10, 13, 14, 23].map((hour) => sought(hour).map((it) => it.sharedRandom))).toEqual([
      [previous],
      [previous],
      [previous, current],
      [previous, current],
      [current],
      [current],
    ])
  })

  it("fall back on the disaster value", () => {
    const { current } = Period.of(suite, timingAt(START))
    expect(current.sharedRandom).toEqual(Period.disasterRandom(suite, current))
  })

  it("last 24 votes on a testing network", () => {
    expect(Period.of(suite, timingAt(START, { freshUntil: START + 20 * SECOND }, true)).current.minutes).toBe(
      8,
    )
  })

  it("count revisions upward when the clock stands still or goes back", () => {
    const seconds = [0]
    for (const now of [5000, 5000, -HOUR, 60_000])
      seconds.push(Revision.nextSecond({ runStart: 0 }, now, seconds.at(-1)))
    expect(seconds.slice(1)).toEqual([6, 7, 8, 61])
  })
})

describe("the ring", () => {
  const { current } = Period.of(suite, timingAt(START))
  const responsible = (listed: typeof relays, use: "store" | "fetch") =>
    Ring.responsible(
      suite,
      Ring.make(current, Ring.place(suite, current, listed)),
      blindedOf("a").blindedKey,
      Params.defaults,
      use,
    )

  it("stores at eight HSDirs, of which clients ask six", () => {
    expect(responsible(relays, "store")).toHaveLength(8)
    expect(responsible(relays, "fetch")).toHaveLength(6)
    expect(responsible(relays, "store")).toEqual(expect.arrayContaining([...responsible(relays, "fetch")]))
  })

  it("of 9,000 relays is worked out once, with turns for the event loop", async () => {
    const [netDir, rings] = [netDirOf(many(9000, HSDIR)), Rings.make({ suite })]
    let turns = 0
    const timer = setInterval(() => turns++)
    const [ring, again] = await Effect.runPromise(
      Effect.all([rings(netDir, current), rings(netDir, current)], { concurrency: 2 }),
    )
    clearInterval(timer)
    expect([ring.places.length, ring === again]).toEqual([9000, true])
    expect(turns).toBeGreaterThan(5)
  })

  it("has only described relays with the flag and the protocol, however few", () => {
    const listed = netDirOf([
      HSDIR,
      { ...HSDIR, flags: MIDDLE },
      { ...HSDIR, protocols: "HSDir=1" },
      { ...HSDIR, described: false },
    ])
    expect(responsible(listed.relays as typeof relays, "store")).toEqual([listed.relays[0]])
    expect(responsible([], "fetch")).toEqual([])
  })
})

describe("introduction points", () => {
  const service = () => {
    let state = IntroPoints.start(3, START)
    const send = (event: IntroPoints.Event) => {
      const [next, actions] = IntroPoints.step(state, event)
      state = next
      return actions.map(({ _tag, point }) => `${_tag} ${point.id}`)
    }
    const tick = (now: number, more: Partial<IntroPoints.Tick> = {}) =>
      send({
        ...{ _tag: "Tick", now, suite, rng, params: Params.resolve({ hs_intro_num_extra: 0 }) },
        choose: (otherThan) => relays.find((relay) => !otherThan.includes(relay)),
        isListed: () => true,
        introductions: () => 0,
        ...more,
      })
    const establish = (now: number, ...ids: Array<number>) =>
      ids.forEach((id) => send({ _tag: "Established", id, now }))
    const advertised = () => IntroPoints.advertised(state).map(({ id }) => id)
    return { send, tick, establish, advertised, state: () => state }
  }
  const running = () => {
    const it = service()
    it.tick(START)
    it.establish(START, 0, 1, 2)
    return it
  }

  it("are published when all are established, or after a wait for the rest", () => {
    const { establish, state, tick } = service()
    expect(tick(START)).toEqual(["Establish 0", "Establish 1", "Establish 2"])
    expect(IntroPoints.isSettled(state(), START + HOUR)).toBe(false)
    establish(START, 0, 1)
    expect([1, 10].map((seconds) => IntroPoints.isSettled(state(), START + seconds * SECOND))).toEqual([
      false,
      true,
    ])
    establish(START, 2)
    expect(IntroPoints.isSettled(state(), START)).toBe(true)
  })

  it("are the quickest of two more than are wanted, when there are none at all", () => {
    const { advertised, establish, send, tick } = service()
    const usual = { params: Params.defaults }
    expect(tick(START, usual)).toHaveLength(5)
    establish(START, 4, 1, 3, 0)
    expect([tick(START, usual), advertised()]).toEqual([
      ["Drop 0", "Drop 2"],
      [1, 3, 4],
    ])
    for (let n = 0; n < 3; n++) send({ _tag: "Lost", id: 1, now: START, local: false })
    expect(tick(START, usual)).toEqual(["Drop 1", "Establish 5"])
  })

  it("keep their relay and keys through any number of our own outages", () => {
    const { advertised, send, tick } = running()
    for (let now = START; now < START + 20 * MINUTE; now += MINUTE) {
      send({ _tag: "Lost", id: 1, now, local: true })
      expect([tick(now), tick(now + MINUTE)]).toEqual([[], ["Establish 1"]])
    }
    expect(advertised()).toEqual([0, 1, 2])
  })

  it.each([0, HOUR])("leave a relay that keeps closing the circuit after %d ms", (lasts) => {
    const { establish, send, state, tick } = running()
    const actions = [1, 2, 3].map((round) => {
      const now = START + round * (lasts + MINUTE)
      establish(now - lasts, 1)
      send({ _tag: "Lost", id: 1, now, local: false })
      return tick(now + MINUTE)
    })
    expect(actions).toEqual([["Establish 1"], ["Establish 1"], ["Drop 1", "Establish 3"]])
    expect(state().points.at(-1)!.relay).toBe(relays[3])
  })

  it("are dialled by a single onion service unless their circuits keep ending", () => {
    const { establish, send, state } = running()
    const afterLoss = (from: number, lasting: number) => {
      establish(from, 0)
      send({ _tag: "Lost", id: 0, now: from + lasting, local: true })
      return IntroPoints.mayDial(state().points[0]!)
    }
    expect([afterLoss(START, 0), afterLoss(START, MINUTE), afterLoss(START, HOUR)]).toEqual([
      true,
      false,
      true,
    ])
  })

  it("are not replaced faster than a limit", () => {
    const { state, tick } = running()
    for (let second = 0; second < 300; second++) tick(START + second * SECOND, { isListed: () => false })
    expect(state().nextId).toBeLessThanOrEqual(9 + 10)
  })

  it("rotate within a day, and serve until the descriptors that list them have expired", () => {
    const { advertised, establish, tick } = running()
    expect(tick(START + 17 * HOUR)).toEqual([])
    expect(tick(START + DAY)).toEqual(["Establish 3", "Establish 4", "Establish 5"])
    establish(START + DAY, 3, 4, 5)
    expect(advertised()).toEqual([3, 4, 5])
    expect(tick(START + DAY + 2 * HOUR)).toEqual([])
    expect(tick(START + DAY + 3 * HOUR)).toEqual(["Drop 0", "Drop 1", "Drop 2"])
  })

  it("are retired and then dropped as the replay cache fills", () => {
    const { tick } = running()
    const used = (times: number) =>
      tick(START, { introductions: (point) => (point.id === 0 ? times * point.maxIntroductions : 0) })
    expect([used(0.9), used(1), used(2)]).toEqual([[], ["Establish 3"], ["Drop 0"]])
  })
})

describe("publication", () => {
  const [first, second] = [
    { id: "1", points: [0], generation: 0 },
    { id: "2", points: [1], generation: 0 },
  ]
  const [sent] = Publication.plan(Publication.empty, ["A", "B"], first, rng, START)
  const answered = Publication.finish(
    Publication.finish(sent, "A", first, "accepted", START),
    "B",
    first,
    "failed",
    START,
  )
  const due = (state: Publication.Publication, after: number, edition = first, responsible = ["A", "B"]) =>
    Publication.plan(state, responsible, edition, rng, START + after)[1]

  it("sends one descriptor at a time to each HSDir", () => {
    expect(due(sent, DAY, second)).toEqual([])
  })

  it("tries again after a failure, and refreshes within two hours", () => {
    expect([0, SECOND, 59 * MINUTE, 2 * HOUR].map((after) => due(answered, after))).toEqual([
      [],
      ["B"],
      ["B"],
      ["A", "B"],
    ])
    expect(due(answered, -DAY)).toEqual(["A", "B"])
  })

  it("waits up to 10 minutes after an HSDir's failures, and 30 s after our own link's", () => {
    const wait = (outcome: Publication.Outcome) => {
      let state = sent
      for (let n = 0; n < 20; n++) state = Publication.finish(state, "A", first, outcome, START)
      return Publication.deadlines(state)[0]! - START
    }
    expect([wait("failed"), wait("local")]).toEqual([10 * MINUTE, 30 * SECOND])
  })

  it("sends at once when the content or the HSDirs change", () => {
    expect(due(answered, 0, second)).toEqual(["A", "B"])
    expect(due(answered, 0, first, ["A", "C"])).toEqual(["C"])
  })

  it("counts on an HSDir only for the descriptor's lifetime", () => {
    const held = (name: string, after: number) => Publication.heldBy(answered, name, START + after)
    expect([held("A", HOUR), held("B", 0), held("A", 3 * HOUR)]).toEqual([first, undefined, undefined])
  })
})

describe("a rendezvous", () => {
  it("gets one more circuit from the service than the parameter says, none of them after 30 s", () => {
    const params = Params.resolve({ hs_service_max_rdv_failures: 1 })
    expect([0, 1, 2].map((failures) => Rendezvous.mayBuild(params, failures, 0))).toEqual([true, true, false])
    expect([29_999, 30_000].map((age) => Rendezvous.mayBuild(params, 1, age))).toEqual([true, false])
  })

  it("is asked for again after three build timeouts and a second, and then ever more slowly", () => {
    const waits = (learned?: number) =>
      [0, 1, 2, 3].map((count) => Rendezvous.patience(learned, count) / SECOND)
    expect([waits(1000), waits(20_000), waits()]).toEqual([
      [4, 8, 16, 30],
      [30, 30, 30, 30],
      [10, 20, 30, 30],
    ])
  })

  it("waits for a point's answer by the build timeout, and 15 s at most", () => {
    expect([600, 20_000, undefined].map(Rendezvous.answerTimeout)).toEqual([2400, 15_000, 15_000])
  })
})

describe("a client's attempts", () => {
  const blinded = blindedOf("service")
  const descriptor: ClientAttempts.Fetched = {
    ...blinded,
    introductionPoints: ["a", "b"].map(pointOf),
    ...{
      sendmeIncrement: 31,
      suggestedEffort: 0,
      revision: 5n,
      lifetime: 3 * HOUR,
      expires: START + DAY,
      fetchedAt: START,
      failedAt: new Map(),
    },
  }
  const start = (directories: typeof relays, held: ClientAttempts.Fetched | undefined, now = START) =>
    ClientAttempts.start(directories, held, now)
  const moves = (from: ClientAttempts.State, verdict: ClientAttempts.Verdict): string => {
    const move = ClientAttempts.next(from, rng)
    return move ? move._tag[0] + moves(ClientAttempts.made(from, move, verdict), verdict) : ""
  }

  it("tries each point, then each HSDir, and again those that gave no clear answer", () => {
    expect(moves(start(relays.slice(0, 3), descriptor), "final")).toBe("IIFFF")
    expect(moves(start(relays.slice(0, 3), descriptor), "unclear")).toBe("IIFFFIIFFF")
    expect(moves(start(relays.slice(0, 3), undefined), "final")).toBe("FFF")
  })

  it("keeps trying points that were not at fault, but looks for a newer descriptor in between", () => {
    expect(moves(start(relays.slice(0, 1), descriptor), "excused")).toBe("IIFIIFIIIIII")
  })

  it("makes a limited number of introductions", () => {
    const introductionPoints = Array.from({ length: 20 }, (_, n) => pointOf(`${n}`))
    expect(moves(start([], { ...descriptor, introductionPoints }), "unclear")).toBe("I".repeat(10))
  })

  const afterTwo = (verdict: ClientAttempts.Verdict) =>
    [1, 2].reduce(
      (attempts) => {
        const move = ClientAttempts.next(attempts, rng)!
        return ClientAttempts.blame(ClientAttempts.made(attempts, move, verdict), move, START)
      },
      start(relays.slice(0, 3), descriptor),
    )

  it("asks no more HSDirs once one that is up to date has no other point", () => {
    const after = (revision: bigint, ...names: Array<string>) => {
      const introductionPoints = names.map(pointOf)
      return moves(
        ClientAttempts.found(afterTwo("final"), { ...descriptor, revision, introductionPoints }, START),
        "final",
      )
    }
    expect([after(5n, "a", "b"), after(6n, "a", "b")]).toEqual(["", ""])
    expect([after(4n, "a", "b"), after(6n, "a", "c")]).toEqual(["FFF", "IFFF"])
  })

  it("leaves out for two minutes the points that used up their tries, also under a new revision", () => {
    const later = (attempts: ClientAttempts.State, wait: number) =>
      moves(start(relays.slice(0, 1), attempts.descriptor, START + wait), "final")
    const failed = afterTwo("final")
    expect([later(failed, MINUTE), later(failed, 2 * MINUTE)]).toEqual(["F", "IIF"])
    expect(later(ClientAttempts.found(failed, { ...descriptor, revision: 6n }, START), MINUTE)).toBe("F")
    expect(later(afterTwo("unclear"), MINUTE)).toBe("IIF")
  })

  it("is not rolled back to an older descriptor", () => {
    const after = (revision: bigint) =>
      ClientAttempts.found(start([], descriptor), { ...descriptor, revision }, START)
    expect([after(4n), after(6n)].map((attempts) => attempts.descriptor!.revision)).toEqual([5n, 6n])
  })

  it("takes a descriptor as stale after its lifetime, its certificate or its period", () => {
    expect(ClientAttempts.isFresh(descriptor, blinded.blindedKey, START + 2 * HOUR)).toBe(true)
    expect(ClientAttempts.isFresh(descriptor, blinded.blindedKey, START + 3 * HOUR)).toBe(false)
    expect(ClientAttempts.isFresh({ ...descriptor, expires: START }, blinded.blindedKey, START + 1)).toBe(
      false,
    )
    expect(ClientAttempts.isFresh(descriptor, blindedOf("service", 1).blindedKey, START)).toBe(false)
  })
})
