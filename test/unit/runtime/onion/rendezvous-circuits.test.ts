/** A service's limits on its visitors, with circuits that cost nothing to build. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import * as Queue from "effect/Queue"
import * as TestClock from "effect/TestClock"
import * as TestContext from "effect/TestContext"
import { expect, it } from "vitest"
import * as RendezvousCircuits from "../../../../src/runtime/onion/service/RendezvousCircuits.ts"
import { echoing } from "../../../support/onion-scenario.ts"
import { MINUTE } from "../../../support/relays.ts"

/** `build` is how far the circuit to a visitor's rendezvous point gets. */
const service = Effect.gen(function* () {
  const run = yield* FiberSet.makeRuntime<never>()
  const time = { now: 0 }
  const now = () => time.now
  const all: Array<any> = []
  const rate = { perSecond: 100, burst: 100 }
  /** While it is shut, the queue holds on to what it is given. */
  const queue = { isShut: false, held: [] as Array<() => void> }
  const host = {
    run: (effect) => run(Effect.interruptible(effect)),
    settings: { ports: new Map([[7, echoing]]), streamRate: rate, maxStreams: 100 },
    core: {
      world: { now, monotonic: now },
      directory: { current: () => undefined },
      builder: { onion: (_, visitor, onLastHop) => visitor.build(onLastHop) },
    },
  }
  const rendezvousCircuits = RendezvousCircuits.make(host as any, (_, start) =>
    queue.isShut ? queue.held.push(start) : start(),
  )
  const settle = Effect.repeatN(Effect.yieldNow({ priority: 1 }), 10)

  const arrive = (build: "all" | "allButLast" | "none", withStream: boolean) => {
    const [closed, inbox] = [Effect.unsafeMakeLatch(), Effect.runSync(Queue.unbounded())]
    const connection = { read: inbox.take, write: () => Effect.void }
    const request = { _tag: "Begin", target: { port: 7 } }
    const circuit = {
      send: () => Effect.void,
      join: ({ onRequest }) => withStream && onRequest({ request, accept: () => Effect.succeed(connection) }),
      tunnel: () => ({ count: () => Number(withStream) }),
      closed: closed.await,
      close: () => ((visitor.isClosed = true), closed.unsafeOpen()),
    }
    const visitor = {
      isClosed: false,
      isStarted: false,
      fail: Effect.zipRight(closed.open, settle),
      speak: Effect.zipRight(inbox.offer(Uint8Array.of(1)), settle),
      build: (onLastHop) =>
        Effect.suspend(() => {
          visitor.isStarted = true
          if (build === "none") return Effect.never
          const last =
            build === "all"
              ? Effect.succeed(circuit)
              : Effect.zipRight(
                  closed.await,
                  Effect.failSync(() => ({ retryable: queue.isShut })),
                )
          return Effect.zipRight(onLastHop?.(circuit) ?? Effect.void, last)
        }),
    }
    all.push(visitor)
    const admitted = { target: visitor, answer: () => Effect.succeed({}), claim: () => Either.void }
    rendezvousCircuits.launch(admitted as any, undefined)
  }
  return {
    all,
    queue,
    time,
    rendezvousCircuits,
    /** So many visitors, 16 at a time. */
    come: (count: number, build: Parameters<typeof arrive>[0], withStream = true) =>
      Effect.gen(function* () {
        for (let left = count - 1; left >= 0; left--) {
          arrive(build, withStream)
          if (left % 16 === 0) yield* settle
        }
      }),
    /** The numbers of the visitors of whom this holds. */
    who: (field: string) => all.flatMap((visitor, index) => (visitor[field] ? [index] : [])),
  }
})

/** The test clock keeps track of every fiber, which is too slow for thousands. */
const scene = (
  body: (it: Effect.Effect.Success<typeof service>) => Generator<any, void, any>,
  withTestClock = false,
) =>
  Effect.runPromise(
    Effect.flatMap(service, (it) => Effect.gen(() => body(it))).pipe(
      Effect.scoped,
      withTestClock ? Effect.provide(TestContext.TestContext) : (effect) => effect,
    ) as Effect.Effect<void>,
  )

it("past 4,096 circuits, one without a stream goes first, and then the one that has been quiet longest", () =>
  scene(function* ({ all, come, time, rendezvousCircuits, who }) {
    yield* come(4095, "all")
    yield* come(1, "all", false)
    expect([rendezvousCircuits.count(), who("isClosed")]).toEqual([4096, []])
    time.now += MINUTE
    yield* all[0].speak
    yield* come(1, "all")
    expect(who("isClosed")).toEqual([4095])
    yield* come(1, "all", false)
    // That one has had no time to open a stream.
    yield* come(1, "all")
    expect([rendezvousCircuits.count(), who("isClosed")]).toEqual([4096, [1, 2, 4095]])
  }))

it("16 circuits are built at once, a visitor is turned away while 512 wait, and none is met after 30 s", () =>
  scene(function* ({ come, time, rendezvousCircuits, who }) {
    const pass = (duration: number) => ((time.now += duration), TestClock.adjust(duration))
    yield* come(511, "none")
    expect(who("isStarted")).toHaveLength(16)
    yield* pass(100_000)
    yield* come(2, "all")
    yield* pass(25_000)
    yield* come(1, "all")
    expect([rendezvousCircuits.count(), who("isStarted").slice(16)]).toEqual([2, [511, 513]])
  }, true))

it("of more than 512 rendezvous points that have not answered, the oldest are given up", () =>
  scene(function* ({ come, rendezvousCircuits, who }) {
    yield* come(1, "all")
    yield* come(514, "allButLast")
    expect(who("isClosed")).toEqual([1, 2])
    yield* come(1, "all")
    expect(rendezvousCircuits.count()).toBe(2)
  }))

it("a second try waits in the queue like a first, so that points that fail together take no turns", () =>
  scene(function* ({ all, come, queue, who }) {
    yield* come(40, "allButLast")
    queue.isShut = true
    for (const visitor of all) visitor.isStarted = false
    for (const visitor of all) yield* visitor.fail
    expect([queue.held.length, who("isStarted")]).toEqual([40, []])
    queue.held[7]!()
    yield* all[7].fail
    expect(who("isStarted")).toEqual([7])
  }))
