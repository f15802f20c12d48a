/** Joins the latest consensus to the microdescriptors as they come, and publishes a view when they are enough. */
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Readiness from "../../protocol/directory/Readiness.ts"
import * as Renewal from "../../protocol/directory/Renewal.ts"
import type * as Microdescriptors from "../../protocol/document/Microdescriptors.ts"
import * as NetDir from "../../protocol/path/NetDir.ts"
import type { Relay } from "../../protocol/path/Relay.ts"
import * as Selector from "../../protocol/path/Selector.ts"
import { yieldToEventLoop } from "../io/EventLoop.ts"
import type { World } from "../services/World.ts"
import type { Cache } from "./Cache.ts"
import { type Consensus, SLICE } from "./Download.ts"
import type { Options } from "./Sources.ts"

/** The network at one time. */
export interface View {
  readonly netDir: NetDir.NetDir
  readonly selector: Selector.Selector
}

export interface Views {
  /** The published view, while circuits may be built from it. */
  readonly current: () => View | undefined
  /** The view of the latest consensus, while that is usable. It is published when it has enough. */
  readonly latest: () => View | undefined
  /** How many microdescriptors are here. */
  readonly described: () => number
  /** The digests that the latest view lacks. */
  readonly missing: () => ReadonlyArray<string>
  /** The same in the order in which to ask, and how many of them, from the first on, it needs. */
  readonly plan: Effect.Effect<{ readonly missing: ReadonlyArray<string>; readonly needed: number }>
  readonly adopt: (consensus: Consensus) => Effect.Effect<void>
  /** Stores a batch. A view is costly, so one is made only if it is the first with enough. */
  readonly add: (batch: ReadonlyArray<Microdescriptors.Vouched>) => Effect.Effect<void>
  /** Makes a view of all that has been added, if anything has. */
  readonly refresh: Effect.Effect<void>
  /** For when every source has been asked: publishes without waiting for a guard's microdescriptor. */
  readonly settle: Effect.Effect<void>
  readonly tidyCache: Effect.Effect<void>
}

export const make = (
  world: World,
  { guards, network, rules }: Options,
  cache: Cache,
  onPublished: (view: View, isFirst: boolean) => void,
): Views => {
  const turn = Effect.unsafeMakeSemaphore(1).withPermits(1)
  const descriptors = new Map<string, Microdescriptors.Usable>()
  /** Microdescriptors that do not decode. Their relays are left out. */
  const unusable = new Set<string>()
  let listed: ReadonlySet<string> = new Set()
  let latest: View | undefined
  let published: View | undefined

  const usable = (view: View | undefined): View | undefined =>
    view && Renewal.isUsable(view.netDir.header, world.now()) ? view : undefined
  const needs = Effect.map(guards.primaries, (primaryGuards) => ({ rules, primaryGuards }))
  const take = (some: ReadonlyArray<Microdescriptors.Vouched>): void => {
    for (const { digest, value } of some) {
      if (value) descriptors.set(digest, value)
      else unusable.add(digest)
    }
  }

  const publish = (view: View) =>
    Effect.gen(function* () {
      const isFirst = !usable(published)
      // Guards follow the view that circuits use, or before there is one, the consensus alone.
      if (!isFirst) yield* guards.update(view.netDir)
      onPublished((published = view), isFirst)
    })

  const setLatest = (joined: NetDir.NetDir) =>
    Effect.gen(function* () {
      const netDir = NetDir.without(joined, unusable)
      const pause = netDir.relays.length > SLICE ? yieldToEventLoop : Effect.void
      yield* pause
      if (!usable(published)) yield* guards.update(netDir)
      const isEnough = Readiness.isEnough(netDir, yield* needs)
      yield* pause
      // The last view's rules, in which a nickname keeps the relay that it first stood for.
      latest = { netDir, selector: Selector.make(netDir, latest?.selector.rules ?? rules) }
      if (isEnough) yield* publish(latest)
    })

  const refresh = Effect.suspend(() => {
    const { netDir } = latest!
    const hasNews = NetDir.missing(netDir).some((digest) => descriptors.has(digest) || unusable.has(digest))
    return hasNews ? setLatest(NetDir.withDescriptors(netDir, descriptors)) : Effect.void
  })

  const publishIfEnough = Effect.gen(function* () {
    const isHere = ({ microdescriptorDigest }: Relay): boolean => descriptors.has(microdescriptorDigest)
    if (latest !== published && Readiness.isEnough(latest!.netDir, yield* needs, isHere)) yield* refresh
  })

  const missing = (): ReadonlyArray<string> => (usable(latest) ? NetDir.missing(latest!.netDir) : [])

  return {
    current: () => usable(published),
    latest: () => usable(latest),
    described: () => descriptors.size,
    missing,
    plan: Effect.map(needs, (given) => {
      const { netDir } = latest!
      // Once we are ready, the order need say nothing of the guards at all.
      const isReady = usable(published) !== undefined
      const ordered = Readiness.order(
        netDir,
        isReady ? { rules, primaryGuards: [] } : given,
        missing(),
        world.rng,
      )
      return { missing: ordered, needed: isReady ? 0 : Readiness.needed(netDir, given, ordered) }
    }),
    adopt: ({ entries, verified }) =>
      Effect.gen(function* () {
        listed = new Set(entries.map((entry) => entry.microdescriptorDigest))
        if (!latest) yield* cache.microdescriptors(listed, take)
        for (const held of [descriptors, unusable])
          for (const digest of held.keys()) if (!listed.has(digest)) held.delete(digest)
        let netDir = NetDir.make(verified, [], descriptors, network)
        for (const slice of Arr.chunksOf(entries, SLICE)) {
          if (slice.length === SLICE) yield* yieldToEventLoop
          netDir = NetDir.withEntries(netDir, slice, descriptors)
        }
        yield* setLatest(netDir)
      }),
    add: (batch) =>
      // Saved even if the client closes now, as a program that makes one request does. Nobody waits for that.
      Effect.uninterruptible(
        Effect.suspend(() => {
          take(batch)
          return Effect.zipRight(turn(publishIfEnough), cache.saveMicrodescriptors(batch, listed))
        }),
      ),
    refresh,
    settle: Effect.suspend(() =>
      usable(latest) && latest !== published && NetDir.hasEnoughPaths(latest!.netDir, rules)
        ? publish(latest!)
        : Effect.void,
    ),
    tidyCache: Effect.suspend(() => cache.tidy(listed, [...descriptors.keys(), ...unusable])),
  }
}
