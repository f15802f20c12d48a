/** One machine's view of the timeline, as an Effect `Clock`. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Timeline } from "./Timeline.ts"

/** How a clock differs from true time. Both are read at each use. */
export interface Drift {
  /** What the wall clock is ahead by, in ms. */
  readonly offset: () => number
  /** The ms that the machine has spent, or is spending, asleep. Its timers do not count them. */
  readonly slept: () => number
}

const NO_DRIFT: Drift = { offset: () => 0, slept: () => 0 }

/** `start` is the time since the epoch at which the timeline began. */
export const make = (timeline: Timeline, start: number, drift: Drift = NO_DRIFT): Clock.Clock => {
  const millis = (): number => Math.floor(start + timeline.now() + drift.offset())
  // As on Node, this one is monotonic: it does not follow the wall clock's jumps.
  const origin = BigInt(Math.floor(start)) * 1_000_000n
  const nanos = (): bigint => origin + BigInt(Math.round(timeline.now() * 1e6))
  return {
    [Clock.ClockTypeId]: Clock.ClockTypeId,
    unsafeCurrentTimeMillis: millis,
    unsafeCurrentTimeNanos: nanos,
    currentTimeMillis: Effect.sync(millis),
    currentTimeNanos: Effect.sync(nanos),
    sleep: (duration) =>
      Effect.async((resume) => {
        let slept = drift.slept()
        const ring = (): void => {
          const behind = drift.slept() - slept
          slept += behind
          if (behind === 0) resume(Effect.void)
          else cancel = timeline.at(timeline.now() + behind, "background", ring)
        }
        let cancel = timeline.at(timeline.now() + Duration.toMillis(duration), "background", ring)
        return Effect.sync(() => cancel())
      }),
  }
}
