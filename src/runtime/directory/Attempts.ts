/** Tries sources until one serves, as `Race` decides. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Fiber from "effect/Fiber"
import type * as Scope from "effect/Scope"
import * as Line from "../../protocol/directory/Line.ts"
import * as Race from "../../protocol/directory/Race.ts"
import { DirectoryError, type TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { World } from "../services/World.ts"
import type { Source } from "./Download.ts"
import * as Failures from "./Failures.ts"
import { type Meter, TICK } from "./Meter.ts"

const MAX_ATTEMPTS = 64

/** A source that is yet to be tried. */
export interface Candidate {
  /** For the summary. */
  readonly name: string
  /** After how many ms without a sign of life the next source is tried beside it. */
  readonly patience: number
  /** A rival makes a circuit of its own, which shows that the line works before anything is asked. */
  readonly open: (isRival: boolean) => Effect.Effect<Source, TorError, Scope.Scope>
}

/** What is being asked for. */
export interface Job<A> {
  /** As in "the consensus". */
  readonly what: string
  /** The next source, or `undefined` when none is left. */
  readonly next: Effect.Effect<Candidate | undefined, never, Scope.Scope>
  readonly use: (source: Source) => Effect.Effect<A, TorError>
  readonly meter: Meter
  /** Told of each piece of any answer. */
  readonly onBytes: (count: number) => void
  /** Told of each failure, with the summary so far. */
  readonly onFailure: (summary: () => TorError) => void
}

/** The first result that any source gives. */
export const first = <A>(world: World, job: Job<A>): Effect.Effect<A, TorError> =>
  Effect.gen(function* () {
    const running = new Map<number, { readonly candidate: Candidate; readonly fiber: Fiber.Fiber<void> }>()
    const asked = new Set<number>()
    const dropped: Array<Candidate> = []
    const failures: Array<Failures.Failure> = []
    const results: Array<A> = []
    const changed = Signal.make()
    let race = Race.start(world.monotonic())
    let attempts = 0
    let hasNews = false
    let isExhausted = false

    const step = (event: Race.Input): ReadonlyArray<Race.Action> => {
      const [next, actions] = Race.step(race, { ...event, now: world.monotonic() })
      race = next
      return actions
    }
    const announce = (event: Race.Input): void => {
      step(event)
      hasNews = true
      changed.notify()
    }

    const metered = (id: number, source: Source): Source => {
      const onBytes = (bytes: number): void => {
        step({ _tag: "Received", id, bytes })
        job.onBytes(bytes)
      }
      return { ...source, get: (request) => source.get({ ...request, onBytes }) }
    }

    const attempt = (id: number, { name, open }: Candidate, isRival: boolean) =>
      Effect.gen(function* () {
        const source = yield* open(isRival)
        announce({ _tag: "Opened", id })
        yield* changed.until(() => (asked.has(id) ? Effect.void : undefined))
        return yield* job.use(metered(id, source))
      }).pipe(
        Effect.scoped,
        Effect.tapError((error) => Effect.logDebug(`${name} did not serve ${job.what}. ${error.message}`)),
        Effect.catchAllDefect(
          (cause) =>
            new DirectoryError({
              message: `Its answer could not be handled (${String(cause)}).`,
              retryable: true,
              cause,
            }),
        ),
        Effect.either,
        Effect.map((result) => {
          if (Either.isRight(result)) results.push(result.right)
          else if (failures.push({ name, error: result.left }))
            job.onFailure(() => Failures.summarize(job.what, failures))
          announce({ _tag: "Ended", id })
        }),
      )

    const dial = Effect.gen(function* () {
      const isRival = !Race.isEmpty(race)
      const mayDial = attempts < MAX_ATTEMPTS && !Failures.showSkew(failures)
      const fresh = mayDial && !isExhausted ? yield* job.next : undefined
      isExhausted = !fresh
      const candidate = fresh ?? (mayDial ? dropped.shift() : undefined)
      if (!candidate)
        return isRival || results.length > 0
          ? undefined
          : yield* Effect.fail(Failures.summarize(job.what, failures))
      const id = attempts++
      step({ _tag: "Dialled", id, patience: candidate.patience })
      running.set(id, { candidate, fiber: yield* Effect.forkScoped(attempt(id, candidate, isRival)) })
    })

    const perform = (action: Race.Action): Effect.Effect<unknown, TorError, Scope.Scope> => {
      if (action._tag === "Dial") return dial
      if (action._tag === "Ask") return Effect.sync(() => (asked.add(action.id), changed.notify()))
      const { candidate, fiber } = running.get(action.id)!
      dropped.push(candidate)
      return Fiber.interrupt(fiber)
    }

    while (results.length === 0) {
      hasNews = false
      yield* Effect.forEach(step({ _tag: "Tick", hasRoom: Line.hasRoom(job.meter()) }), perform)
      yield* Effect.timeoutOption(
        changed.until(() => (hasNews ? Effect.void : undefined)),
        TICK,
      )
    }
    return results[0]!
  }).pipe(Effect.scoped)
