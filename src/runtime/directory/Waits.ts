/** The deadlines of those who wait for the directory. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Deadline from "../../protocol/directory/Deadline.ts"
import type { TorError } from "../errors.ts"
import type { World } from "../services/World.ts"
import { ALLOWANCE, PATIENCE } from "./Download.ts"

/** Bytes that count as progress before any document has passed its checks: one source may waste its share. */
const AT_FIRST = 2 * ALLOWANCE

/** What each document that passes adds to that. A microdescriptor is about a third of this on the wire. */
const EARNED = { consensus: ALLOWANCE, microdescriptor: 2000 }

export interface Waits {
  readonly isAnyoneWaiting: () => boolean
  readonly received: (bytes: number) => void
  readonly verified: (kind: keyof typeof EARNED, count: number) => void
  /** Holds a wait to a deadline of its own. `late` is given a sentence that says how it passed. */
  readonly within: <A>(
    wait: Effect.Effect<A, TorError>,
    late: (why: string) => Effect.Effect<A, TorError>,
  ) => Effect.Effect<A, TorError>
}

/** With a `total`, in ms, progress puts no deadline off. */
export const make = (world: World, total: number | undefined): Waits => {
  const waits = new Set<{ deadline: Deadline.Deadline }>()
  const update = (change: (deadline: Deadline.Deadline) => Deadline.Deadline): void => {
    if (total === undefined) for (const wait of waits) wait.deadline = change(wait.deadline)
  }
  const why = ({ allowance }: Deadline.Deadline): string => {
    if (total !== undefined) return `No directory came within ${total / 1000} s.`
    return allowance === 0
      ? "The sources sent far more than a directory takes, and yet no usable one."
      : `No directory came: for ${PATIENCE / 1000} s or more, less than ${Deadline.MIN_RATE / 1000} kB/s arrived.`
  }

  return {
    isAnyoneWaiting: () => waits.size > 0,
    received: (bytes) => update((deadline) => Deadline.received(deadline, world.monotonic(), bytes)),
    verified: (kind, count) => update((deadline) => Deadline.allow(deadline, count * EARNED[kind])),
    within: (wait, late) =>
      Effect.suspend(() => {
        const own = { deadline: Deadline.start(world.monotonic(), total ?? PATIENCE, AT_FIRST) }
        const watch = Effect.gen(function* () {
          for (let left; (left = Math.round(own.deadline.at - world.monotonic())) > 0;) {
            const result = yield* Effect.timeoutOption(wait, left)
            if (Option.isSome(result)) return result.value
          }
          return yield* late(why(own.deadline))
        })
        waits.add(own)
        return Effect.ensuring(
          watch,
          Effect.sync(() => waits.delete(own)),
        )
      }),
  }
}
