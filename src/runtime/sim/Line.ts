/** One direction of a machine's line. The segments that are on it get equal shares of its bandwidth. */
import type { Timeline } from "./Timeline.ts"

interface Passage {
  /** The bytes that have yet to pass. */
  left: number
  readonly done: () => void
}

export interface Line {
  /** In bytes a second. `Infinity` if it has no limit. */
  readonly bandwidth: () => number
  /** Applies at once, also to what is passing. */
  readonly setBandwidth: (bandwidth: number) => void
  /** Calls back when `length` bytes have passed. Gives the function that takes them off the line. */
  readonly carry: (length: number, done: () => void) => () => void
  /** Tells it that more bytes wait behind those that are passing, so that time moves on for them. */
  readonly expect: () => void
}

export const make = (timeline: Timeline): Line => {
  const passages = new Set<Passage>()
  let bandwidth = Infinity
  let countedAt = 0
  let cancel: (() => void) | undefined
  // One event serves all passages, so it is wanted as soon as one of them is.
  let wanted = false

  const pass = (share: number): void => {
    for (const passage of passages) passage.left -= share
    countedAt = timeline.now()
  }

  const plan = (): void => {
    cancel?.()
    cancel = undefined
    wanted = passages.size > 0 && (wanted || timeline.isWanted())
    if (passages.size === 0) return
    let least = Infinity
    for (const { left } of passages) least = Math.min(least, left)
    const due = countedAt + (least * passages.size * 1000) / bandwidth
    cancel = timeline.at(due, wanted ? "wanted" : "background", () => {
      pass(least)
      const passed = [...passages].filter(({ left }) => left <= 0)
      for (const passage of passed) passages.delete(passage)
      plan()
      for (const { done } of passed) done()
    })
  }

  /** Counts what has passed at the old shares, before they change. */
  const change = (apply: () => void): void => {
    const elapsed = timeline.now() - countedAt
    pass(bandwidth === Infinity ? 0 : (elapsed * bandwidth) / 1000 / passages.size)
    apply()
    plan()
  }

  return {
    bandwidth: () => bandwidth,
    setBandwidth: (next) => change(() => (bandwidth = next)),
    carry: (length, done) => {
      const passage = { left: length, done }
      change(() => passages.add(passage))
      return () => change(() => passages.delete(passage))
    },
    expect: () => {
      if (!wanted) change(() => {})
    },
  }
}
