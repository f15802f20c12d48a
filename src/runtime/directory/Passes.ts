/** Asks for each missing microdescriptor once, in batches, as `Batches` decides. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import * as Batches from "../../protocol/directory/Batches.ts"
import type { TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { World } from "../services/World.ts"
import { type Meter, TICK } from "./Meter.ts"

export interface Job {
  /** In the order in which to ask. */
  readonly missing: ReadonlyArray<string>
  /** How many of them, from the first on, will make the directory usable. */
  readonly needed: number
  readonly meter: Meter
  /** Whether anything waits for them. If not, they give way to other traffic. */
  readonly isUrgent: () => boolean
  /** Gives how many came. */
  readonly fetch: (digests: ReadonlyArray<string>) => Effect.Effect<number, TorError>
  readonly onChange: (pass: Batches.Pass) => void
}

/** Fails if none came at all. */
export const run = (world: World, job: Job): Effect.Effect<void, TorError> =>
  Effect.gen(function* () {
    const fibers = yield* FiberSet.make<void, never>()
    const changed = Signal.make()
    const errors: Array<TorError> = []
    let pass = Batches.start(world.monotonic(), job.missing.length, job.needed)
    let hasAny = false

    const batch = (digests: ReadonlyArray<string>, askedAt: number) =>
      Effect.map(Effect.either(job.fetch(digests)), (result) => {
        if (Either.isLeft(result)) errors.push(result.left)
        else hasAny = true
        const found = Either.getOrElse(result, () => 0)
        job.onChange(
          (pass = Batches.ended(pass, world.monotonic(), { askedAt, size: digests.length, found })),
        )
        changed.notify()
      })

    const schedule = Effect.gen(function* () {
      while (!Batches.isOver(pass)) {
        const size = Batches.next(pass, job.meter(), world.monotonic(), job.isUrgent())
        if (size > 0) {
          const digests = job.missing.slice(pass.asked, pass.asked + size)
          job.onChange((pass = Batches.asked(pass, size)))
          yield* FiberSet.run(fibers, batch(digests, world.monotonic()))
        } else {
          const seen = pass
          const ended = changed.until(() => (pass === seen ? undefined : Effect.void))
          yield* Effect.timeoutOption(ended, TICK)
        }
      }
    })
    // Joining lets a batch's defect end the pass.
    yield* Effect.raceFirst(schedule, FiberSet.join(fibers))
    if (!hasAny) yield* Effect.fail(errors[0]!)
  }).pipe(Effect.scoped)
