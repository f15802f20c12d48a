/** Proposal 324 §3.3, with the default parameters and 31 cells to a SENDME. */
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as Vegas from "../../../../src/protocol/stream/Vegas.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { check } from "../../../support/property.ts"

/** A round trip in ms, with a full window and a free link unless said. */
type Sendme = number | Partial<Vegas.Sample>

/** The cwnd after each SENDME. */
const trace = (sendmes: ReadonlyArray<Sendme>, params = {}, destination: Vegas.Destination = "exit") => {
  let state = Vegas.start({ ...defaults, ...params }, destination, 31)
  return sendmes.map((sendme) => {
    const sample = typeof sendme === "number" ? { rtt: sendme } : sendme
    state = Vegas.acknowledge(state, { rtt: 100, inFlight: state.cwnd, blocked: false, ...sample })
    return state.cwnd
  })
}
const quiet = (count: number): Array<Sendme> => Array(count).fill(100)
const BLOCKED = { blocked: true }

describe("slow start", () => {
  it("adds 31 cells for each SENDME up to the cap of 600, and then round(31 * 600 / (2 * cwnd))", () => {
    const cwnds = trace(quiet(20))
    expect(cwnds.slice(0, 3)).toEqual([155, 186, 217])
    expect(cwnds.slice(14)).toEqual([589, 620, 635, 650, 664, 678])
  })

  it("ends at BDP + gamma once gamma cells are queued", () => {
    // At cwnd 434: RTT = (2 * 250 + 100) / 3 = 200, BDP = 434 * 100 / 200 = 217, and 217 are queued.
    expect(trace([...quiet(10), 250]).at(-1)).toBe(217 + 186)
    // An onion service's gamma is 248.
    expect(trace([...quiet(10), 250], {}, "onion").at(-1)).toBe(434 + 31)
    // At cwnd 372, just gamma are queued, and the next SENDME finds the steady state.
    expect(trace([...quiet(8), 250, 200]).slice(-2)).toEqual([372, 372])
  })

  it("ends when our own link is blocked", () =>
    expect(trace([BLOCKED, BLOCKED, 100])).toEqual([124 + 186, 309, 310]))

  it("ends at cc_ss_max", () =>
    expect(trace(quiet(14), { cc_ss_max: 500 }).slice(11)).toEqual([496, 500, 501]))

  it("does not grow a window that is not used", () =>
    // 31 in flight are within four SENDMEs of 155, and under a quarter of 186.
    expect(trace(Array(4).fill({ inFlight: 31 }))).toEqual([155, 186, 186, 186]))
})

describe("the steady state", () => {
  it("follows the queue: alpha is 186, beta 248 and delta 310", () => {
    const steps = [
      [200, 403], // RTT 200, BDP 201, 202 queued: between alpha and beta.
      [350, 402], // RTT 300, BDP 134, 269 queued: over beta.
      [600, 389], // RTT 500, BDP 80, 322 queued: over delta, so BDP + delta - 1.
      [50, 389], // RTT 200, BDP 194, 195 queued.
      [125, 390], // RTT 150, BDP 259, 130 queued: under alpha.
    ]
    expect(trace([...quiet(10), 250, ...steps.map(([rtt]) => rtt)]).slice(11)).toEqual(
      steps.map(([, cwnd]) => cwnd),
    )
  })

  it("stays between cc_cwnd_min and cc_cwnd_max", () => {
    expect(trace(Array(4).fill(BLOCKED), { cc_cwnd_min: 308 })).toEqual([310, 309, 308, 308])
    expect(trace(quiet(14), { cc_cwnd_max: 500 }).slice(11)).toEqual([496, 500, 500])
  })

  it("passes over a round trip of 0, or of over 5,000 times the usual (§2.1.1)", () => {
    expect(trace([0, 100])).toEqual([124, 155])
    expect(trace([BLOCKED, 0, 500_001, 100])).toEqual([310, 310, 310, 311])
    // RTT 333,367, so BDP is 0 and all 310 are queued.
    expect(trace([BLOCKED, 500_000])).toEqual([310, 309])
    // In slow start nothing is usual yet.
    expect(trace([100, 500_001])).toEqual([155, 186])
  })
})

/** The proposal's rules in its own order, with two departures that are marked. It gives the cwnd after each SENDME. */
const proposal = (p: typeof defaults, path: Vegas.Destination) => {
  const [alpha, beta, gamma, delta] = ["alpha", "beta", "gamma", "delta"].map(
    (it) => p[`cc_vegas_${it}_${path}`],
  )
  const [inc, cap] = [p.cc_sendme_inc, p[`cc_sscap_${path}`]]
  let [cwnd, isSlowStart, isFull, wasBlocked] = [p.cc_cwnd_init, true, false, false]
  let [ewma, rttMin, nextUpdate, nextCwnd] = [0, Infinity, 1, 0]
  const acksPer = (cells: number) => Math.floor((cwnd + cells / 2) / cells)
  const updateRate = () => (isSlowStart ? 1 : acksPer(p.cc_cwnd_inc_rate * inc))

  return ({ blocked, inFlight, rtt }: Vegas.Sample) => {
    if (nextUpdate > 0) nextUpdate--
    if (nextCwnd > 0) nextCwnd--
    // C tor adds this: a link that blocks or unblocks is acted on at once.
    if (blocked !== wasBlocked) [nextUpdate, wasBlocked] = [0, blocked]

    const share = Math.floor((updateRate() * p.cc_ewma_cwnd_pct) / 100)
    const n = isSlowStart ? p.cc_ewma_ss : Math.max(Math.min(share, p.cc_ewma_max), 2)
    ewma = ewma ? (2 * rtt + (n - 1) * ewma) / (n + 1) : rtt
    const [low, high] = [Math.min(rttMin, ewma), Math.max(rttMin, ewma)]
    rttMin = !isSlowStart && cwnd === p.cc_cwnd_min ? low + (p.cc_rtt_reset_pct / 100) * (high - low) : low
    const bdp = Math.floor((cwnd * rttMin) / ewma)
    const queued = Math.max(0, cwnd - bdp)

    if (inFlight + p.cc_cwnd_full_gap * inc >= cwnd) isFull = true
    else if (100 * inFlight < p.cc_cwnd_full_minpct * cwnd) isFull = false

    if (isSlowStart) {
      if (queued >= gamma || blocked) [cwnd, isSlowStart] = [bdp + gamma, false]
      else if (isFull) {
        const limited = Math.max(Math.round((inc * cap) / (2 * cwnd)), 1)
        const step = cwnd <= cap ? Math.round((p.cc_cwnd_inc_pct_ss * inc) / 100) : limited
        cwnd += step
        if (step * acksPer(inc) <= p.cc_cwnd_inc * p.cc_cwnd_inc_rate) isSlowStart = false
      }
      if (cwnd >= p.cc_ss_max) [cwnd, isSlowStart] = [p.cc_ss_max, false]
    } else if (nextUpdate === 0) {
      if (queued > delta) cwnd = bdp + delta - p.cc_cwnd_inc
      else if (queued > beta || blocked) cwnd -= p.cc_cwnd_inc
      else if (isFull && queued < alpha) cwnd += p.cc_cwnd_inc
      cwnd = Math.max(cwnd, p.cc_cwnd_min)
    }

    // The proposal tests for a counter that equals its period. That is also so in the middle of a round, if
    // cwnd has just shrunk to match. We reset only at the round's end, which is what its prose asks for.
    if ((p.cc_cwnd_full_per_cwnd ? nextCwnd : nextUpdate) === 0) isFull = false
    nextUpdate ||= updateRate()
    nextCwnd ||= acksPer(inc)
    return cwnd
  }
}

it("follows the proposal for any SENDMEs, under other parameters too", () => {
  const params = fc.record({
    cc_cwnd_inc: fc.constantFrom(1, 31),
    cc_cwnd_inc_rate: fc.constantFrom(31, 1, 4),
    cc_cwnd_inc_pct_ss: fc.constantFrom(100, 50),
    cc_cwnd_min: fc.constantFrom(124, 310),
    cc_cwnd_full_per_cwnd: fc.constantFrom(1, 0),
    cc_sscap_exit: fc.constantFrom(600, 155),
    cc_ss_max: fc.constantFrom(5000, 527),
    cc_ewma_ss: fc.constantFrom(2, 5),
    cc_ewma_max: fc.constantFrom(10, 3),
    cc_rtt_reset_pct: fc.constantFrom(100, 50),
  })
  const phase = fc.record({
    count: fc.integer({ min: 1, max: 40 }),
    rtt: fc.oneof(fc.constant(100), fc.integer({ min: 80, max: 900 })),
    used: fc.constantFrom(1, 1, 0.5, 0.25, 0.1),
    blocked: fc.constantFrom(false, false, false, false, true),
  })
  check(
    fc.property(
      params,
      fc.constantFrom("exit", "onion"),
      fc.array(phase, { minLength: 4 }),
      (some, path, phases) => {
        const expected = proposal({ ...defaults, ...some }, path)
        let state = Vegas.start({ ...defaults, ...some }, path, 31)
        const [ours, theirs] = [[] as Array<number>, [] as Array<number>]
        for (const { blocked, count, rtt, used } of phases) {
          for (let i = 0; i < count; i++) {
            const sample = { blocked, rtt, inFlight: Math.ceil(used * state.cwnd) }
            state = Vegas.acknowledge(state, sample)
            ours.push(state.cwnd)
            theirs.push(expected(sample))
          }
        }
        expect(ours).toEqual(theirs)
      },
    ),
    300,
  )
})
