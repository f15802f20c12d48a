import { expect, it } from "vitest"
import * as Scheduler from "../../../../src/protocol/conflux/Scheduler.ts"

const leg = (rtt: number, windowLeft: number, isInSlowStart = false): Scheduler.Leg => ({
  rtt: () => rtt,
  hasRoom: () => windowLeft > 0,
  windowLeft: () => windowLeft,
  isInSlowStart: () => isInSlowStart,
})

it.each([
  ["both have room", [leg(90, 50), leg(30, 1)], [1, 1, 1]],
  ["the quicker is full", [leg(90, 3), leg(30, 0)], [-1, 0, 0]],
  ["the slower has less room than the ratio of their RTTs", [leg(90, 2), leg(30, 0)], [-1, 0, -1]],
  ["the same in slow start", [leg(90, 2, true), leg(30, 0)], [-1, 0, 0]],
  ["both are full", [leg(90, 0), leg(30, 0)], [-1, -1, -1]],
  ["the one with room is not measured yet", [leg(Infinity, 50), leg(30, 0)], [-1, -1, -1]],
  ["there is no leg", [], [-1, -1, -1]],
])("MinRTT, LowRTT and CWNDRTT when %s", (_, legs, picks) => {
  const schedulers = [Scheduler.minRtt, Scheduler.lowRtt, Scheduler.cwndRtt]
  expect(schedulers.map((schedule) => legs.indexOf(schedule(legs)!))).toEqual(picks)
})

it.each([
  ["NO_OPINION", Scheduler.lowRtt],
  ["HIGH_THROUGHPUT", Scheduler.lowRtt],
  ["MIN_LATENCY", Scheduler.minRtt],
  ["LOW_MEM_LATENCY", Scheduler.minRtt],
  ["LOW_MEM_THROUGHPUT", Scheduler.cwndRtt],
  [200, Scheduler.lowRtt],
] as const)("the wish %s has its scheduler", (ux, scheduler) => expect(Scheduler.forUx(ux)).toBe(scheduler))
