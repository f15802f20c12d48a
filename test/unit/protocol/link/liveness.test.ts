import { describe, expect, it } from "vitest"
import * as Blame from "../../../../src/protocol/guard/Blame.ts"
import * as Liveness from "../../../../src/protocol/link/Liveness.ts"

/** Looks at a link every 5 s from `from` on, and gives each action with its second. */
const watched = (start: Liveness.State, seconds: number, at: (second: number) => object, from = 0) => {
  let state = start
  const actions: Array<[number, string]> = []
  for (let second = from + 5; second <= seconds && actions.at(-1)?.[1] !== "Dead"; second += 5) {
    const quiet = { received: 0, sent: 0, unacknowledged: 0, circuits: 1 }
    const [next, taken] = Liveness.step(state, { _tag: "Check", now: 1000 * second, ...quiet, ...at(second) })
    state = next
    for (const action of taken) actions.push([second, action])
  }
  return { state, actions }
}

const unanswered = (isSilent: boolean) =>
  Liveness.step(Liveness.start, { _tag: "Unanswered", now: 0, received: 0, isSilent })[0]

describe("a link", () => {
  it("that is lost under a CREATE counts against its guard only if it has never answered one", () => {
    const [answered] = Liveness.step(Liveness.start, { _tag: "Answered", now: 0, received: 0 })
    const later = watched(answered, 60, () => ({})).state
    expect([Liveness.start, later].map(({ hasAnswered }) => Blame.ofLostLink(hasAnswered))).toEqual([
      "guard",
      "link",
    ])
  })

  it("that is idle, or only sends and is acknowledged, lives", () => {
    expect(watched(Liveness.start, 3600, () => ({})).actions).toEqual([])
    const sending = (second) => ({ sent: 1000 * second, unacknowledged: 4000 })
    expect(watched(Liveness.start, 3600, sending).actions).toEqual([])
  })

  it("gets no new circuit after a week, and closes after its last", () => {
    const week = 7 * 86_400
    const { state } = watched(Liveness.start, 5, () => ({}))
    const unused = () => ({ circuits: 0 })
    expect(watched(state, week + 5, unused, week - 10).actions).toEqual([[week + 5, "Unused"]])
    expect(watched(state, week + 5, () => ({}), week).actions).toEqual([])
  })

  it("whose bytes are not acknowledged is silent after 10 s, and dead 3 minutes later", () => {
    const stuck = (second) => ({ sent: 100 * second, unacknowledged: 100 * second })
    const isSilentAt = (second) => Liveness.isSilent(watched(Liveness.start, second, stuck).state, 0)
    expect([isSilentAt(10), isSilentAt(15)]).toEqual([false, true])
    expect(watched(Liveness.start, 600, stuck).actions).toEqual([[195, "Dead"]])
  })

  it("resumes after a pause, and may have new circuits", () => {
    const { actions, state } = watched(Liveness.start, 600, (second) => ({
      sent: 514,
      unacknowledged: second < 180 ? 514 : 0,
    }))
    expect([actions, state.isBadForNewCircuits]).toEqual([[[180, "Resumed"]], false])
  })

  it("that owes a CREATED is not kept alive by TCP's acknowledgements", () =>
    expect(watched(unanswered(true), 600, (second) => ({ sent: second })).actions).toEqual([[180, "Dead"]]))

  it("that left a CREATE unanswered is closed once it talks and has no circuit", () => {
    const at = (second) => ({ received: second < 50 ? 0 : 514, circuits: second < 100 ? 1 : 0 })
    expect(watched(unanswered(true), 100, at).actions).toEqual([
      [50, "Resumed"],
      [100, "Unused"],
    ])
    expect(watched(unanswered(false), 45, at).actions).toEqual([])
  })
})

describe("a first hop", () => {
  it("is waited for three times at most, and only behind real traffic", () =>
    expect([Blame.waitsOn(1, 2000), Blame.waitsOn(2, 50_000), Blame.waitsOn(3, 50_000)]).toEqual([
      false,
      true,
      false,
    ]))

  it("that is slow on a quiet link gives its build no more time", () => {
    expect(Blame.allowance(3, Blame.queueing(900, 100, 514))).toBe(0)
    expect(Blame.allowance(3, Blame.queueing(900, 100, 50_000))).toBe(4800)
  })
})
