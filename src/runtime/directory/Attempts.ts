/** Tries sources until one serves: the next starts as soon as the others have failed or stalled. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import { DirectoryError, type TorError } from "../errors.ts"
import * as Signal from "../Signal.ts"
import type { World } from "../World.ts"
import { clockSkew, type Source } from "./Download.ts"

/** All but a few of them are silent, and cost only a socket. */
const MAX_AT_ONCE = 32
const MAX_ATTEMPTS = 64
const TICK = 250

/** A source that sends a trickle never stalls, so after this long it gets a rival all the same. */
const MAX_ALONE = 30_000

/** The trickle may be our own line's, which more downloads at once would only make worse. */
const MAX_RIVALS = 2

/** Sources that must agree that our clock is wrong. One alone could be lying. */
const SKEW_WITNESSES = 3

/** A source that is yet to be tried. */
export interface Candidate {
  /** For the summary. */
  readonly name: string
  /** After how many ms without a sign of life the next source is tried beside it. */
  readonly patience: number
  /** `lastHeard` is the World's time. */
  readonly open: Effect.Effect<Source & { readonly lastHeard: () => number }, TorError, Scope.Scope>
}

interface Failure {
  readonly name: string
  readonly error: TorError
}

const skews = (failures: ReadonlyArray<Failure>): Array<number> =>
  failures
    .flatMap(({ error }) =>
      error._tag === "ClockSkewError"
        ? [error.offset]
        : error._tag === "LinkError"
          ? (error.clockOffset ?? [])
          : [],
    )
    .sort((a, b) => a - b)

/** One error for all attempts, with those that failed alike counted together. */
const summarize = (what: string, failures: ReadonlyArray<Failure>): TorError => {
  const offsets = skews(failures)
  const reached = failures.filter(({ error }) => error._tag !== "LinkError" || error.reason === "handshake")
  if (offsets.length > reached.length / 2) return clockSkew(offsets[offsets.length >> 1]!)
  if (failures.length > 0 && failures.every(({ error }) => error._tag === "InputError"))
    return failures[0]!.error

  const kinds = new Map<string, { readonly first: Failure; count: number }>()
  for (const failure of failures) {
    const kind = failure.error.message.replace(/\S+:\d+/g, "")
    kinds.set(kind, { first: kinds.get(kind)?.first ?? failure, count: (kinds.get(kind)?.count ?? 0) + 1 })
  }
  const told = [...kinds.values()].slice(0, 6).map(({ count, first: { error, name } }) => {
    const why = error.message.replace(/\.$/, "").replace(/^\w/, (letter) => letter.toLowerCase())
    return `${name}${count > 1 ? ` and ${count - 1} more` : ""}: ${why}`
  })
  const sources =
    failures.length === 1 ? "the one source tried" : `any of the ${failures.length} sources tried`
  const message =
    failures.length === 0
      ? `There is no source to get ${what} from.`
      : `Could not get ${what} from ${sources} (${told.join("; ")}).`
  return new DirectoryError({ message, retryable: true })
}

/** What is being asked for. */
export interface Job<A> {
  /** As in "the consensus". */
  readonly what: string
  /** The next source, or `undefined` when none is left. */
  readonly next: Effect.Effect<Candidate | undefined, never, Scope.Scope>
  readonly use: (source: Source) => Effect.Effect<A, TorError>
  /** Told of each failure, with the summary so far. */
  readonly onFailure?: ((summary: () => TorError) => void) | undefined
}

/** The first result that any source gives. */
export const first = <A>(world: World, job: Job<A>): Effect.Effect<A, TorError> =>
  Effect.gen(function* () {
    const stalled = new Set<() => boolean>()
    const failures: Array<Failure> = []
    const finished = Signal.make()
    const results: Array<A> = []
    let exhausted = false

    const launch = ({ name, open, patience }: Candidate) => {
      const started = world.now()
      let lastHeard = (): number => started
      const isStalled = (): boolean =>
        world.now() - Math.max(started, lastHeard()) >= patience ||
        (world.now() - started >= MAX_ALONE && stalled.size <= MAX_RIVALS)
      stalled.add(isStalled)
      return open.pipe(
        Effect.flatMap((source) => ((lastHeard = source.lastHeard), job.use(source))),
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
          stalled.delete(isStalled)
          if (Either.isRight(result)) results.push(result.right)
          else if (failures.push({ name, error: result.left }))
            job.onFailure?.(() => summarize(job.what, failures))
          finished.notify()
        }),
        Effect.forkScoped,
      )
    }

    while (results.length === 0) {
      const tried = failures.length + stalled.size
      exhausted ||= tried >= MAX_ATTEMPTS || skews(failures).length >= SKEW_WITNESSES
      if (exhausted && stalled.size === 0) return yield* Effect.fail(summarize(job.what, failures))
      if (!exhausted && stalled.size < MAX_AT_ONCE && [...stalled].every((isStalled) => isStalled())) {
        const candidate = yield* job.next
        if (candidate) yield* launch(candidate)
        else exhausted = true
      } else {
        const running = stalled.size
        yield* Effect.timeoutOption(
          finished.until(() => (stalled.size < running ? Effect.void : undefined)),
          TICK,
        )
      }
    }
    return results[0]!
  }).pipe(Effect.scoped)
