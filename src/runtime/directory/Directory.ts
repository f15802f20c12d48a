/** Keeps a client's view of the network: from the cache or from nothing, and then fresh for as long as it runs. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ExecutionStrategy from "effect/ExecutionStrategy"
import * as Scope from "effect/Scope"
import { backoff } from "../../protocol/Backoff.ts"
import type * as Batches from "../../protocol/directory/Batches.ts"
import * as Renewal from "../../protocol/directory/Renewal.ts"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import type * as KeyCertificates from "../../protocol/document/KeyCertificates.ts"
import * as NetDir from "../../protocol/path/NetDir.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import { Pool } from "../../spec/document/Pool.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import { ClosedError, DirectoryError, TimeoutError, type TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import { Storage } from "../services/Storage.ts"
import type { World } from "../services/World.ts"
import * as Attempts from "./Attempts.ts"
import * as Cache from "./Cache.ts"
import * as Download from "./Download.ts"
import * as Meter from "./Meter.ts"
import * as Passes from "./Passes.ts"
import * as Progress from "./Progress.ts"
import * as Sources from "./Sources.ts"
import * as Views from "./Views.ts"
import * as Waits from "./Waits.ts"

/** What this client speaks (tor-spec §9). */
const SUPPORTED =
  "Conflux=1 Cons=1-2 Desc=1-2 DirCache=1-2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=1-2 Link=3-5 Microdesc=1-3 Padding=2 Relay=2-6"

/** How many sources in turn are asked for what the one before lacked. */
const PASSES = 3

/** Timers stand still while the machine sleeps, so the wall clock is looked at this often. */
const MAX_SLEEP = 60_000

/** Bounds on the wait after a failed round. */
const MIN_RETRY = 1000
const MAX_RETRY = 600_000

export type View = Views.View

export interface Directory {
  /** The latest view that circuits may be built from, if there is one. */
  readonly current: () => View | undefined
  /** Waits for a usable view. After a failed round it starts another, and fails if that does. */
  readonly ready: Effect.Effect<View, TorError>
  /** The same, but if the consensus has expired, first gives its renewal one round, unless one has just failed. */
  readonly live: Effect.Effect<View, TorError>
  /** As `ready`, but also waits for the microdescriptors that are on their way, which then give way to nothing. */
  readonly complete: Effect.Effect<View, TorError>
  /** Waits for a view other than this one. */
  readonly after: (view: View | undefined) => Effect.Effect<View>
}

export interface Options extends Sources.Options {
  /** The deadline of `ready` as a total, in ms. Without one, time without progress counts. */
  readonly timeout: number | undefined
  /** Counts the bytes that have come on all links. */
  readonly received: () => number
  readonly onProgress: (progress: Progress.Progress) => void
}

/** What the downloads of one round share. */
interface Shared {
  readonly meter: Meter.Meter
  readonly circuits: Sources.Circuits
}

/** Starts at once, in the background. */
export const make = (
  world: World,
  options: Options,
): Effect.Effect<Directory, never, Storage | Scope.Scope> =>
  Effect.gen(function* () {
    const { guards, network } = options
    const lifetime = yield* Scope.fork(yield* Effect.scope, ExecutionStrategy.sequential)
    const pool = new Pool()
    const cache = Cache.make(world, network, yield* Storage, pool)
    const changed = Signal.make()
    const waits = Waits.make(world, options.timeout)
    const progress = Progress.make(world, options.onProgress)
    const views = Views.make(world, options, cache, ({ netDir }, isFirst) => {
      if (isFirst) progress.ready(netDir.relays.length)
      changed.notify()
    })

    let certificates: ReadonlyArray<KeyCertificates.Verified> = []
    let renewAt = 0
    let askForDiff = true
    /** Rounds that have ended, how the last one failed if no other is likely to do better, and what has gone wrong since a download last served. */
    let rounds = 0
    let failure: TorError | undefined
    let trouble: (() => TorError) | undefined
    let hasGained = false
    /** When the wait after a failed round ends. */
    let retryAt = 0
    /** Set when no round can help any more. */
    let final: TorError | undefined
    let isResting = false
    let hurry = false

    const current = (): View | undefined => (final ? undefined : views.current())

    const adopt = (consensus: Download.Consensus): Effect.Effect<void, TorError> =>
      Effect.suspend(() => {
        const spoken = ConsensusTrust.ensureProtocols(consensus.verified, "client", Protocols.of(SUPPORTED))
        if (Either.isLeft(spoken)) {
          const message = `Upgrade effect-tor: ${spoken.left.message}.`
          return Effect.fail((final = new DirectoryError({ message, retryable: false })))
        }
        certificates = consensus.certificates
        renewAt = Renewal.renewAt(world.rng, consensus.verified.header)
        return views.adopt(consensus)
      })

    const attempt = <A>(
      { circuits, meter }: Shared,
      what: string,
      tried: Array<LinkTarget>,
      use: Attempts.Job<A>["use"],
    ) => {
      const round = { selector: views.latest()?.selector, needed: !current(), tried, circuits }
      return Attempts.first(world, {
        what,
        use,
        meter,
        next: Sources.candidates(world, options, round),
        onBytes: (count) => (waits.received(count), progress.received(count)),
        onFailure: (summary) => (trouble = summary),
      }).pipe(Effect.tap(() => (trouble = undefined)))
    }

    const fetchConsensus = (shared: Shared) =>
      Effect.gen(function* () {
        if (!current()) progress.consensus()
        const held = views.latest()?.netDir
        const validAfter = held?.header.validAfter
        const base =
          held && Renewal.isDiffBase(held.header, held.params, world.now()) ? yield* cache.base : undefined
        const consensus = yield* attempt(shared, "the consensus", [], (source) =>
          Download.consensus(world, network, source, {
            certificates,
            validAfter,
            base: askForDiff ? base : undefined,
            onBadDiff: () => (askForDiff = false),
          }),
        )
        askForDiff = true
        waits.verified("consensus", 1)
        // The round goes on meanwhile, and does not end before the file is written.
        yield* Effect.uninterruptible(Effect.forkScoped(cache.saveConsensus(consensus)))
        yield* adopt(consensus)
      })

    /** One pass, among sources other than those that are `lacking`. It adds those that leave some out. */
    const fetchDescriptors = (shared: Shared, lacking: Array<LinkTarget>) =>
      Effect.gen(function* () {
        const before = [...lacking]
        const listed = views.latest()?.netDir.relays.length ?? 0
        const onChange = (pass: Batches.Pass): void => {
          if (!current()) progress.descriptors(views.described(), listed, pass)
        }
        const fetch = (digests: ReadonlyArray<string>) =>
          Effect.gen(function* () {
            const tried = [...before]
            const found = yield* attempt(shared, "microdescriptors", tried, (source) =>
              Download.microdescriptors(world, source, digests, pool),
            )
            if (found.length < digests.length) lacking.push(...tried.filter((one) => !lacking.includes(one)))
            waits.verified("microdescriptor", found.length)
            hasGained = true
            yield* views.add(found)
            return found.length
          })
        const isUrgent = (): boolean => !current() || waits.isAnyoneWaiting()
        const { missing, needed } = yield* views.plan
        yield* Passes.run(world, { missing, needed, meter: shared.meter, isUrgent, fetch, onChange })
        yield* views.refresh
      })

    const completeDescriptors = (shared: Shared) =>
      Effect.gen(function* () {
        const lacking: Array<LinkTarget> = []
        for (let pass = 0; pass < PASSES && views.missing().length > 0; pass++)
          yield* fetchDescriptors(shared, lacking)
      })

    const round = Effect.gen(function* () {
      // Guards that were dialled during a pause are not to blame.
      const meter = yield* Meter.make(world, options.received, guards.retryAll)
      const shared = { meter, circuits: yield* Sources.circuits(lifetime) }
      const isDue = !views.latest() || world.now() >= renewAt
      const renewal = isDue ? yield* Effect.either(fetchConsensus(shared)) : Either.void
      if (isDue && Either.isRight(renewal)) yield* views.tidyCache
      const completion = yield* Effect.either(completeDescriptors(shared))
      yield* views.settle
      yield* Either.all([renewal, completion])
      const missing = views.missing().length
      if (views.latest() !== current() || missing > 0) {
        const message = `The directories describe too few relays: ${missing} of ${views.latest()?.netDir.relays.length} are missing.`
        yield* new DirectoryError({ message, retryable: true })
      }
    }).pipe(Effect.scoped, Effect.withSpan("tor.directory", { captureStackTrace: false }))

    const sleepUntil = (time: number) =>
      Effect.gen(function* () {
        const wasUsable = current() !== undefined
        while (!hurry && world.now() < time && (!wasUsable || current())) {
          yield* Effect.timeoutOption(
            changed.until(() => (hurry ? Effect.void : undefined)),
            Math.min(MAX_SLEEP, time - world.now()),
          )
        }
      })

    const run = Effect.gen(function* () {
      progress.starting()
      certificates = yield* cache.certificates
      yield* Effect.ignore(
        Effect.flatMap(cache.consensus(certificates), (cached) => (cached ? adopt(cached) : Effect.void)),
      )
      for (let wait = 0; !final;) {
        isResting = hasGained = false
        const error = Either.getOrUndefined(Either.flip(yield* Effect.either(round)))
        // After a round that gained something or met only silence, the deadline decides how long to go on.
        const mayMend = hasGained || error?._tag === "TimeoutError"
        failure = mayMend ? undefined : error
        rounds++
        isResting = true
        hurry = false
        const header = views.latest()?.netDir.header
        const interval = header ? header.freshUntil - header.validAfter : MAX_RETRY
        const isAwaited = mayMend && !current() && waits.isAnyoneWaiting()
        wait = error
          ? backoff(world.rng, isAwaited ? 0 : wait, MIN_RETRY, Math.min(MAX_RETRY, interval / 2))
          : 0
        retryAt = error ? world.now() + Math.ceil(wait) : 0
        changed.notify()
        if (error) yield* Effect.logDebug(error.message)
        yield* sleepUntil(error ? retryAt : Math.max(renewAt, world.now() + MIN_RETRY))
      }
    })
    yield* run.pipe(
      Effect.tapDefect(Effect.logError),
      Effect.ensuring(
        Effect.sync(
          () => ((final ??= new ClosedError({ message: "The client is closed." })), changed.notify()),
        ),
      ),
      Effect.interruptible,
      Effect.forkScoped,
    )

    const late = (why: string): Effect.Effect<View, TorError> => {
      const view = current()
      if (view) return Effect.succeed(view)
      const bytes = progress.bytes()
      const soFar =
        bytes > 0 ? `So far ${Math.ceil(bytes / 1000)} kB have come.` : "No source has answered yet."
      const message = `${why} ${trouble?.().message ?? soFar}`
      // Every source has been tried and none was reached, so more time would not have helped.
      const isUnreachable = bytes === 0 && rounds > 0
      return Effect.fail(
        isUnreachable ? new DirectoryError({ message, retryable: true }) : new TimeoutError({ message }),
      )
    }

    /** Gives a view that is good, or else after a round or the deadline any that is usable. */
    const awaitView = (isGood: (view: View) => boolean): Effect.Effect<View, TorError> =>
      Effect.suspend(() => {
        const before = rounds
        const outcome = (): Effect.Effect<View, TorError> | undefined => {
          const view = current()
          if (view) return isGood(view) || rounds > before ? Effect.succeed(view) : undefined
          const error = final ?? (rounds > before ? failure : undefined)
          return error && Effect.fail(error)
        }
        const atOnce = outcome()
        if (atOnce) return atOnce
        hurry = true
        changed.notify()
        return waits.within(changed.until(outcome), late)
      })

    return {
      current,
      ready: awaitView(() => true),
      live: awaitView(({ netDir }) => world.now() <= netDir.header.validUntil || world.now() < retryAt),
      complete: awaitView(({ netDir }) => isResting || NetDir.missing(netDir).length === 0),
      after: (view) =>
        changed.until(() => {
          const next = current()
          return next && next !== view ? Effect.succeed(next) : undefined
        }),
    }
  })
