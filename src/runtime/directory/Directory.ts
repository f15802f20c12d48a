/** Keeps a client's view of the network: from the cache or from nothing, and then fresh for as long as it runs. */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import * as Renewal from "../../protocol/directory/Renewal.ts"
import * as ConsensusTrust from "../../protocol/document/ConsensusTrust.ts"
import type * as KeyCertificates from "../../protocol/document/KeyCertificates.ts"
import type * as Microdescriptors from "../../protocol/document/Microdescriptors.ts"
import * as NetDir from "../../protocol/path/NetDir.ts"
import * as Selector from "../../protocol/path/Selector.ts"
import type { LinkTarget } from "../../protocol/Target.ts"
import { Pool } from "../../spec/document/Pool.ts"
import * as Protocols from "../../spec/document/Protocols.ts"
import { ClosedError, DirectoryError, TimeoutError, type TorError } from "../errors.ts"
import { backoff, breathe } from "../Pacing.ts"
import * as Signal from "../Signal.ts"
import { Storage } from "../Storage.ts"
import type { World } from "../World.ts"
import * as Attempts from "./Attempts.ts"
import * as Cache from "./Cache.ts"
import * as Download from "./Download.ts"
import * as Sources from "./Sources.ts"

/** What this client speaks (tor-spec §9). */
const SUPPORTED =
  "Cons=1-2 Desc=1-2 DirCache=1-2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=1-2 Link=3-5 Microdesc=1-3 Relay=2-4"

const PARALLEL_BATCHES = 4

/** How many sources in turn are asked for what the one before lacked. */
const PASSES = 3

/** Timers stand still while the machine sleeps, so the wall clock is looked at this often. */
const MAX_SLEEP = 60_000

/** Bounds on the wait after a failed round. */
const MIN_RETRY = 1000
const MAX_RETRY = 600_000

/** The network at one time. */
export interface View {
  readonly netDir: NetDir.NetDir
  readonly selector: Selector.Selector
}

/** How far the bootstrap has come. */
export interface Progress {
  readonly phase: "starting" | "consensus" | "descriptors" | "ready"
  /** From 0 to 1. */
  readonly fraction: number
  /** For people. */
  readonly message: string
}

export interface Directory {
  /** The latest view that circuits may be built from, if there is one. */
  readonly current: () => View | undefined
  /** Waits for a usable view. After a failed round it starts another, and fails if that does. */
  readonly ready: Effect.Effect<View, TorError>
  /** The same, but if the consensus has expired, first gives its renewal one round, unless one has just failed. */
  readonly live: Effect.Effect<View, TorError>
  /** Waits for a view other than this one. */
  readonly after: (view: View | undefined) => Effect.Effect<View>
}

export interface Options extends Sources.Options {
  /** The deadline of `ready`, in ms. */
  readonly timeout: number
  readonly onProgress: (progress: Progress) => void
}

const digestsOf = (netDir: NetDir.NetDir): Set<string> =>
  new Set(netDir.relays.map((relay) => relay.microdescriptorDigest))

/** Starts at once, in the background. */
export const make = (
  world: World,
  options: Options,
): Effect.Effect<Directory, never, Storage | Scope.Scope> =>
  Effect.gen(function* () {
    const { guards, network, rules } = options
    const pool = new Pool()
    const cache = Cache.make(world, network, yield* Storage, pool)
    const changed = Signal.make()

    let certificates: ReadonlyArray<KeyCertificates.Verified> = []
    let descriptors = new Map<string, Microdescriptors.Usable>()
    /** The latest consensus, which becomes `published` when enough of its relays are described. */
    let latest: View | undefined
    let published: View | undefined
    let renewAt = 0
    let askForDiff = true
    /** Rounds that have ended, how the last one failed, and what has gone wrong in the one under way. */
    let rounds = 0
    let failure: TorError | undefined
    let trouble: (() => TorError) | undefined
    /** When the wait after a failed round ends. */
    let retryAt = 0
    /** Set when no round can help any more. */
    let final: TorError | undefined
    let hurry = false

    const usable = (view: View | undefined): View | undefined =>
      view && !final && Renewal.isUsable(view.netDir.header, world.now()) ? view : undefined
    const current = (): View | undefined => usable(published)
    const progress = (phase: Progress["phase"], fraction: number, message: string): void => {
      if (!current()) options.onProgress({ phase, fraction, message })
    }

    const setLatest = (netDir: NetDir.NetDir) =>
      Effect.gen(function* () {
        const pause = netDir.relays.length > Download.SLICE ? breathe : Effect.void
        yield* pause
        const enough = NetDir.hasEnoughPaths(netDir, rules)
        yield* pause
        latest = { netDir, selector: Selector.make(netDir, rules) }
        // Guards follow the view that circuits use, or before there is one, the consensus alone.
        if (enough || !current()) yield* guards.update(netDir)
        if (!enough) return
        progress("ready", 1, `Ready, with ${netDir.relays.length} relays`)
        published = latest
        changed.notify()
      })

    const adopt = ({ certificates: used, entries, verified }: Download.Consensus) =>
      Effect.gen(function* () {
        const spoken = ConsensusTrust.ensureProtocols(verified, "client", Protocols.of(SUPPORTED))
        if (Either.isLeft(spoken)) {
          return yield* (final = new DirectoryError({
            message: `Upgrade effect-tor: ${spoken.left.message}.`,
            retryable: false,
          }))
        }
        certificates = used
        renewAt = Renewal.renewAt(world.rng, verified.header)
        const listed = new Set(entries.map((entry) => entry.microdescriptorDigest))
        const kept = latest
          ? [...descriptors].filter(([digest]) => listed.has(digest))
          : yield* cache.microdescriptors(listed)
        descriptors = new Map(kept)
        let netDir = NetDir.make(verified, [], descriptors, network)
        for (const slice of Arr.chunksOf(entries, Download.SLICE)) {
          if (slice.length === Download.SLICE) yield* breathe
          netDir = NetDir.withEntries(netDir, slice, descriptors)
        }
        return yield* setLatest(netDir)
      })

    const attempt = <A>(what: string, tried: Array<LinkTarget>, use: Attempts.Job<A>["use"]) => {
      const round = { selector: usable(latest)?.selector, needed: !current(), tried }
      return Attempts.first(world, {
        what,
        use,
        next: Sources.candidates(world, options, round),
        onFailure: (summary) => (trouble = summary),
      })
    }

    const fetchConsensus = Effect.gen(function* () {
      progress("consensus", 0.1, "Fetching the consensus")
      const validAfter = usable(latest)?.netDir.header.validAfter
      const base = validAfter === undefined ? undefined : yield* cache.base
      const consensus = yield* attempt("the consensus", [], (source) =>
        Download.consensus(world, network, source, {
          certificates,
          validAfter,
          base: askForDiff ? base : undefined,
          onBadDiff: () => (askForDiff = false),
        }),
      )
      askForDiff = true
      yield* Effect.zip(adopt(consensus), Effect.uninterruptible(cache.saveConsensus(consensus)), {
        concurrent: true,
      })
    })

    /** Asks for every missing microdescriptor once, of sources other than those that have `served`. */
    const fetchDescriptors = (
      netDir: NetDir.NetDir,
      missing: ReadonlyArray<string>,
      served: Array<LinkTarget>,
    ) =>
      Effect.gen(function* () {
        const before = [...served]
        const added: Array<Microdescriptors.Digested> = []
        const report = (): void =>
          progress(
            "descriptors",
            0.3 + (0.65 * descriptors.size) / netDir.relays.length,
            `Fetching relays: ${descriptors.size} of ${netDir.relays.length}`,
          )
        const batch = (digests: ReadonlyArray<string>) => {
          const tried = [...before]
          return Effect.map(
            attempt("microdescriptors", tried, (source) =>
              Download.microdescriptors(world, source, digests, pool),
            ),
            (found) => {
              served.push(...tried.filter((target) => !served.includes(target)))
              for (const { digest, value } of found) descriptors.set(digest, value)
              added.push(...found)
              report()
            },
          )
        }
        report()
        // Sorted, so that the order does not tell which relays matter to us.
        const batches = Arr.chunksOf([...missing].sort(), Download.BATCH_SIZE)
        const [errors] = yield* Effect.partition(batches, batch, { concurrency: PARALLEL_BATCHES })
        if (added.length === 0) return yield* Effect.fail(errors[0]!)
        // Saved even if the client closes now, as a program that makes one request does.
        return yield* Effect.uninterruptible(
          Effect.zipRight(
            setLatest(NetDir.withDescriptors(netDir, descriptors)),
            cache.saveMicrodescriptors(added, digestsOf(netDir)),
          ),
        )
      })

    const missing = (): ReadonlyArray<string> => (usable(latest) ? NetDir.missing(latest!.netDir) : [])

    const completeDescriptors = Effect.gen(function* () {
      const served: Array<LinkTarget> = []
      for (let pass = 0; pass < PASSES && missing().length > 0; pass++)
        yield* fetchDescriptors(latest!.netDir, missing(), served)
    })

    const round = Effect.gen(function* () {
      const renewal =
        !usable(latest) || world.now() >= renewAt ? yield* Effect.either(fetchConsensus) : Either.void
      const completion = yield* Effect.either(completeDescriptors)
      yield* Either.all([renewal, completion])
      if (latest !== published || missing().length > 0) {
        const message = `The directories describe too few relays: ${missing().length} of ${latest?.netDir.relays.length} are missing.`
        yield* new DirectoryError({ message, retryable: true })
      }
    }).pipe(Effect.withSpan("tor.directory", { captureStackTrace: false }))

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
      progress("starting", 0, "Reading the cache")
      certificates = yield* cache.certificates
      yield* Effect.ignore(
        Effect.flatMap(cache.consensus(certificates), (cached) => (cached ? adopt(cached) : Effect.void)),
      )
      for (let wait = 0; !final;) {
        trouble = undefined
        failure = Either.getOrUndefined(Either.flip(yield* Effect.either(round)))
        rounds++
        hurry = false
        const interval = latest
          ? latest.netDir.header.freshUntil - latest.netDir.header.validAfter
          : MAX_RETRY
        wait = failure ? backoff(world.rng, wait, MIN_RETRY, Math.min(MAX_RETRY, interval / 2)) : 0
        retryAt = failure ? world.now() + Math.ceil(wait) : 0
        changed.notify()
        if (failure) yield* Effect.logDebug(failure.message)
        yield* sleepUntil(failure ? retryAt : Math.max(renewAt, world.now() + MIN_RETRY))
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

    const awaitView = (isGood: (view: View) => boolean): Effect.Effect<View, TorError> =>
      Effect.suspend(() => {
        const good = (): View | undefined => (current() && isGood(published!) ? published : undefined)
        if (good()) return Effect.succeed(published!)
        const before = rounds
        hurry = true
        changed.notify()
        const outcome = changed.until((): Effect.Effect<View, TorError> | undefined => {
          const view = good() ?? (rounds > before ? current() : undefined)
          const error = final ?? (rounds > before ? failure : undefined)
          return view ? Effect.succeed(view) : error && Effect.fail(error)
        })
        const late = (): TorError =>
          new TimeoutError({
            message: `No directory came within ${options.timeout / 1000} s. ${trouble?.().message ?? "No source has answered yet."}`,
          })
        return Effect.timeoutFail(outcome, { duration: options.timeout, onTimeout: late })
      })

    return {
      current,
      ready: awaitView(() => true),
      live: awaitView(({ netDir }) => world.now() <= netDir.header.validUntil || world.now() < retryAt),
      after: (view) =>
        changed.until(() => (current() && published !== view ? Effect.succeed(published!) : undefined)),
    }
  })
