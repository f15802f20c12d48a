/** Times one circuit build from its CREATE on, and tells how much of that our own link caused. */
import * as Effect from "effect/Effect"
import * as Blame from "../../protocol/guard/Blame.ts"
import type { Created } from "../circuit/FirstHop.ts"
import type { World } from "../services/World.ts"

export interface BuildClock {
  /** In ms. */
  readonly elapsed: () => number
  /** Waits until the build is late: past `learned` and what its link's queue adds, or past `most`. */
  readonly expiry: (learned: number, most: number) => Effect.Effect<void>
  /** Whether our link's queue or a pause has held the build up, so that its time says nothing of other relays. */
  readonly isHeldUp: () => boolean
}

export const start = (
  world: World,
  { channel, queueing, took }: Pick<Created, "channel" | "queueing" | "took">,
  hops: number,
): BuildClock => {
  const started = world.monotonic() - took
  const elapsed = (): number => world.monotonic() - started
  let longestDelay = queueing
  let wasPaused = false
  const allowance = (): number =>
    Blame.allowance(hops, (longestDelay = Math.max(longestDelay, channel.sendDelay())))

  return {
    elapsed,
    expiry: (learned, most) =>
      Effect.gen(function* () {
        for (let left; (left = Math.min(learned + allowance(), most) - elapsed()) > 0;)
          yield* Effect.sleep(Math.ceil(left))
        wasPaused = yield* channel.isPausedFor(elapsed() / 2)
      }),
    isHeldUp: () => wasPaused || allowance() > 0,
  }
}
