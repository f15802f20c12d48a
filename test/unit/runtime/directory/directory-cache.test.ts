import * as Effect from "effect/Effect"
import { memoryStorage } from "effect-tor"
import { readdirSync, readFileSync, statSync } from "node:fs"
import { join } from "node:path"
import { expect, it } from "vitest"
import * as Microdescriptors from "../../../../src/protocol/document/Microdescriptors.ts"
import * as Cache from "../../../../src/runtime/directory/Cache.ts"
import * as Views from "../../../../src/runtime/directory/Views.ts"
import * as NodeStorage from "../../../../src/runtime/node/storage/NodeStorage.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { Pool } from "../../../../src/spec/document/Pool.ts"
import { scratchFolder } from "../../../support/folders.ts"
import { fingerprint, rulesOf } from "../../../support/relays.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("directory cache")
const world: any = { suite, now: () => 0 }
const all = Array.from({ length: 320 }, () => Microdescriptors.build(suite, { ntorOnionKey: rng(32) }))
const digestsOf = (some) => new Set<string>(some.map(({ digest }) => digest))
const listed = digestsOf(all)
const sizeOf = (some) => some.reduce((sum, { bytes }) => sum + bytes.length, 0)
const cacheOn = (storage) => Cache.make(world, {} as any, storage, new Pool())
const test = (name: string, body: () => Generator<any, any, any>) =>
  it(name, () => Effect.runPromise(Effect.gen(body) as any))

const load = (cache: Cache.Cache, wanted = listed) => {
  const found: Array<Microdescriptors.Vouched> = []
  return Effect.map(
    cache.microdescriptors(wanted, (some) => found.push(...some)),
    () => digestsOf(found),
  )
}

/** A data directory that each `process` opens for itself. */
const shared = () => {
  const folder = join(scratchFolder(), "directory-1")
  const files = () => readdirSync(folder).map((name) => join(folder, name))
  return {
    process: Effect.map(NodeStorage.make(join(folder, "..")), cacheOn),
    size: () => files().reduce((sum, file) => sum + readFileSync(file).length, 0),
    inodes: () => files().map((file) => statSync(file).ino),
  }
}

test("a batch is added without rewriting a file", function* () {
  const { inodes, process, size } = shared()
  const cache = yield* process
  yield* cache.saveMicrodescriptors(all.slice(0, 300), listed)
  const before = inodes()
  yield* cache.saveMicrodescriptors(all.slice(300), listed)
  expect([inodes(), size()]).toEqual([before, sizeOf(all)])
})

test("processes that save at once lose nothing of each other's, and pile up no copies", function* () {
  const { process, size } = shared()
  const save = (some) => Effect.flatMap(process, (cache) => cache.saveMicrodescriptors(some, listed))
  const quarters = [0, 80, 160, 240].map((at) => all.slice(at, at + 80))
  yield* Effect.forEach([...quarters, ...quarters, ...quarters], save, { concurrency: "unbounded" })
  expect(yield* load(yield* process)).toEqual(listed)
  expect(size()).toBeLessThan(1.5 * sizeOf(all))
})

test("tidying drops what is no longer listed, and moves the recent ones to their files", function* () {
  const storage = memoryStorage()
  const [kept, recent] = [all.slice(0, 40), all.slice(40, 50)]
  yield* cacheOn(storage).saveMicrodescriptors([...kept, ...all.slice(50)], listed)
  yield* storage.write("directory-1/microdescriptors-recent", Bytes.concat(recent.map(({ bytes }) => bytes)))
  const cache = cacheOn(storage)
  const still = digestsOf([...kept, ...recent])
  yield* cache.tidy(still, yield* load(cache))
  expect(yield* storage.read("directory-1/microdescriptors-recent")).toBeUndefined()
  const again = cacheOn(storage)
  yield* load(again)
  yield* again.tidy(still, still)
  expect(yield* load(cacheOn(storage))).toEqual(still)
})

test("an addition that a crash tore costs two microdescriptors at most", function* () {
  const storage = memoryStorage()
  const cache = cacheOn(storage)
  const [torn, ...later] = all.slice(100)
  yield* cache.saveMicrodescriptors(
    [...all.slice(0, 100), { ...torn!, bytes: torn!.bytes.subarray(0, 30) }],
    listed,
  )
  yield* cache.saveMicrodescriptors(later, listed)
  expect((yield* load(cacheOn(storage))).size).toBe(318)
})

test("a relay whose microdescriptor does not decode is left out, and it is not asked for again", function* () {
  const bytes = Bytes.fromUtf8("onion-key\nntor-onion-key short\n")
  const [bad] = Microdescriptors.readWanted(suite, bytes, () => true)
  const batch = [bad!, ...all.slice(0, 9)]
  const entries = batch.map(({ digest }, index) => ({
    ...{ fingerprint: fingerprint(index), address: "192.0.2.1", orPort: 1, orAddresses: [] },
    ...{ microdescriptorDigest: digest, flags: ["Running"] },
  }))
  const storage = memoryStorage()
  const options: any = {
    network: {},
    rules: rulesOf(),
    guards: { update: () => Effect.void, primaries: Effect.succeed([]) },
  }
  const start = () => {
    const views = Views.make(world, options, cacheOn(storage), () => {})
    const verified = { header: { validAfter: 0, validUntil: 1 }, params: defaults }
    return Effect.as(views.adopt({ entries, verified } as any), views)
  }
  const first = yield* start()
  expect(first.missing()).toHaveLength(10)
  yield* first.add(batch)
  for (const views of [first, yield* start()])
    expect([views.missing().length, views.current().netDir.relays.length]).toEqual([0, 9])
})
