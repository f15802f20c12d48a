import { readFileSync } from "node:fs"
import { describe, expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import type { Side } from "../../../../src/protocol/path/Vanguards.ts"
import * as VanguardPaths from "../../../../src/runtime/client/VanguardPaths.ts"
import { StorageError } from "../../../../src/runtime/errors.ts"
import { Entropy } from "../../../../src/runtime/services/Entropy.ts"
import { memoryStorage, Storage, type StorageService } from "../../../../src/runtime/services/Storage.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import {
  DAY,
  indexOf,
  many,
  MINUTE,
  right,
  SECOND,
  seen,
  selectorOf,
  START,
} from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

const FILE = "vanguards.json"
const SAMPLE = readFileSync("test/fixtures/stored/vanguards-1.json")
const LATER = Bytes.fromUtf8('{"version":2}')
const rng = rngOf("vanguard paths")
const bridge: any = { rsaIdentity: new Uint8Array(20), endpoints: [] }

/** A client's vanguards on a network of 200 relays, with a clock that the test moves. */
const open = (storage: StorageService, vanguards?: "lite" | "full", params = {}) =>
  Effect.gen(function* () {
    let elapsed = 0
    const viewNow = () => {
      const selector = selectorOf(many(200), { params, validAfter: START + elapsed })
      return { selector, netDir: selector.netDir }
    }
    let view = viewNow()
    const world = { rng, now: () => START + elapsed, monotonic: () => elapsed }
    const paths = yield* VanguardPaths.make(world, { vanguards })
    const stem = (side: Side) => right(paths.stem(view, side, bridge))
    return {
      paths,
      stem,
      view: () => view,
      pass: (time: number) => ((elapsed += time), (view = viewNow())),
      /** The relays that are seen at each hop that is fixed. */
      layers: (side: Side) =>
        Effect.map(paths.maintain(view, side), () =>
          stem(side)
            .slice(0, -1)
            .map((_, at) => seen(() => indexOf(stem(side)[at]!), 100)),
        ),
    }
  }).pipe(Effect.provideService(Storage, storage), Effect.provideService(Entropy, { bytes: rng }))

const test = (
  name: string,
  body: (storage: StorageService, log: Array<string>) => Generator<any, void, any>,
) =>
  it.effect(name, () => {
    const log: Array<string> = []
    const logger = Logger.make(({ message }) => void log.push(String(message)))
    const run = Effect.gen(() => body(memoryStorage(), log)) as Effect.Effect<void>
    return Effect.provide(run, Logger.replace(Logger.defaultLogger, logger))
  })

const layersOnce = (storage: StorageService, side: Side = "service") =>
  Effect.flatMap(open(storage, "full"), ({ layers }) => layers(side))

describe("stored vanguards", () => {
  test("are not touched by lite ones, or before the first onion circuit", function* () {
    const untouchable = new Proxy({} as StorageService, { get: () => () => Effect.die("touched") })
    yield* open(untouchable, "full")
    const { layers } = yield* open(untouchable)
    expect([yield* layers("client"), yield* layers("service")].flat().map(({ length }) => length)).toEqual([
      4, 4,
    ])
  })

  test("in format 1 open, and are left as they are", function* (storage) {
    yield* storage.write(FILE, SAMPLE)
    expect(yield* layersOnce(storage, "client")).toEqual([
      [1, 2, 3, 4],
      [5, 6, 7, 8, 9, 10, 11, 12],
    ])
    expect((yield* layersOnce(storage))[0]).toEqual([21, 22, 23, 24])
    expect(Bytes.toUtf8(yield* storage.read(FILE))).toBe(String(SAMPLE))
  })

  test("are the same for processes that start together, and that renew them together", function* (storage) {
    const slow = { ...storage, read: (name) => Effect.zipLeft(storage.read(name), Effect.yieldNow()) }
    const [a, b] = [yield* open(slow, "full"), yield* open(slow, "full")]
    const both = (side: Side) => Effect.all([a.layers(side), b.layers(side)], { concurrency: 2 })
    const [first, second] = yield* both("service")
    expect(second).toEqual(first)
    for (const one of [a, b]) one.pass(13 * DAY)
    const visits = yield* a.layers("client")
    const [third, fourth] = yield* both("service")
    expect(third).not.toEqual(first)
    expect([fourth, yield* layersOnce(storage), yield* layersOnce(storage, "client")]).toEqual([
      third,
      third,
      visits,
    ])
  })

  test("come from the copy if the file is damaged, which is kept", function* (storage, log) {
    const before = yield* layersOnce(storage)
    const damaged = (yield* storage.read(FILE)).subarray(0, 100)
    yield* storage.write(FILE, damaged)
    expect(yield* layersOnce(storage)).toEqual(before)
    expect(yield* storage.read(/vanguards\.damaged-\w+\.json/.exec(log[0]!)![0])).toEqual(damaged)
  })

  test("of a later version are refused, and never written to", function* (storage, log) {
    const running = yield* open(storage, "full")
    yield* running.layers("service")
    yield* storage.write(FILE, LATER)
    expect((yield* Effect.flip(layersOnce(storage))).message).toMatch(/vanguards.json is from a later/)
    running.pass(13 * DAY)
    expect(yield* running.layers("service")).toHaveLength(2)
    expect([yield* storage.read(FILE), log]).toEqual([LATER, [expect.stringMatching(/could not be saved/)]])
  })

  test("are kept in memory until they can be written", function* (storage, log) {
    let isFull = true
    const update = (name, change) =>
      isFull ? Effect.fail(new StorageError({ message: "No space." })) : storage.update(name, change)
    const { layers, pass } = yield* open({ ...storage, update }, "full")
    const before = yield* layers("service")
    expect([yield* layers("service"), log]).toEqual([before, ["The vanguards could not be saved. No space."]])
    isFull = false
    pass(10 * MINUTE)
    yield* layers("service")
    expect(yield* layersOnce(storage)).toEqual(before)
  })
})

describe("a client that visits and hosts", () => {
  test("has other vanguards for each, and its service's mode for both", function* (storage) {
    const { layers, paths, stem, view } = yield* open(storage, undefined, { "vanguards-hs-service": 2 })
    expect(yield* layers("client")).toHaveLength(1)
    const lite = [bridge, ...stem("client")]
    const [service, client] = [yield* layers("service"), yield* layers("client")]
    expect([service.length, client.length, paths.isCurrent(view(), "client", lite)]).toEqual([2, 2, false])
    expect(client[0]).not.toEqual(service[0])
    expect(paths.finish(view(), "clientRendezvous", [bridge, ...stem("service")])._tag).toBe("Left")
  })

  test("gets new lite vanguards for its visits with a new identity, once in ten seconds", function* (storage) {
    const { layers, pass, paths } = yield* open(storage)
    const [service, first] = [yield* layers("service"), yield* layers("client")]
    paths.newIdentity()
    const second = yield* layers("client")
    expect(second).not.toEqual(first)
    paths.newIdentity()
    pass(10 * SECOND - 1)
    expect(yield* layers("client")).toEqual(second)
    pass(1)
    expect(yield* layers("service")).toEqual(service)
    expect(yield* layers("client")).not.toEqual(second)
  })

  test("keeps full vanguards through a new identity", function* (storage) {
    const { layers, paths } = yield* open(storage, "full")
    const both = Effect.all([layers("client"), layers("service")])
    const before = yield* both
    paths.newIdentity()
    expect(yield* both).toEqual(before)
  })
})

test("a vanguard of either layer is passed over after it has failed, and is back once it answers", function* (storage) {
  yield* storage.write(FILE, SAMPLE)
  const { layers, paths, view } = yield* open(storage, "full")
  const relay = (index: number): any => view().netDir.relays[index]
  const before = yield* layers("client")
  const steps = [
    [relay(1), 1, bridge],
    [relay(5), 2, relay(2)],
    [relay(5), 2, relay(3)],
  ] as const
  for (const [hop, position, from] of steps) paths.failed(hop, position, from)
  // As a last hop that someone named.
  paths.failed(relay(2), 4, relay(99))
  expect(yield* layers("client")).toEqual(before.map((layer) => layer.slice(1)))
  for (const [hop, position, from] of steps) paths.reached(hop, position, from)
  expect(yield* layers("client")).toEqual(before)
})
