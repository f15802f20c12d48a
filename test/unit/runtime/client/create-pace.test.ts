import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as TestClock from "effect/TestClock"
import { readFileSync } from "node:fs"
import { expect } from "vitest"
import * as CreatePace from "../../../../src/runtime/client/CreatePace.ts"
import { CircuitError, StorageError } from "../../../../src/runtime/errors.ts"
import { layerCrypto, layerEntropy } from "../../../../src/runtime/node/NodeServices.ts"
import { memoryStorage, Storage, type StorageService } from "../../../../src/runtime/services/Storage.ts"
import * as World from "../../../../src/runtime/services/World.ts"
import { publicParams } from "../../../../src/runtime/sim/PublicParams.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Params from "../../../../src/spec/document/Params.ts"

const FILE = "circuit-rates-1.json"
const params = Params.resolve(publicParams)
const guard = {
  endpoints: [],
  rsaIdentity: Bytes.fromHex("2411507DF1C3DED79922CB085DE6F208A2D293E5"),
  ed25519Identity: undefined,
}

const paceOn = (storage: StorageService, current = params) =>
  Effect.flatMap(World.current, (world) => CreatePace.make(world, () => current)).pipe(
    Effect.provideService(Storage, storage),
    Effect.provide([layerCrypto, layerEntropy]),
  )

/** The ms that an Effect takes on the test clock. */
const duration = (effect: Effect.Effect<unknown, unknown, any>) =>
  Effect.gen(function* () {
    const start = yield* TestClock.currentTimeMillis
    const end = yield* Effect.fork(Effect.zipRight(effect, TestClock.currentTimeMillis))
    yield* TestClock.adjust("100 seconds")
    return (yield* Fiber.join(end)) - start
  })

const creates = (link, count: number) =>
  Effect.all(Array(count).fill(link.create(params, Effect.void)), { concurrency: 32 })

it.scoped("the stored sample opens: a link waits out the burst that it tells of", () =>
  Effect.gen(function* () {
    const storage = memoryStorage()
    yield* storage.write(FILE, readFileSync(`test/fixtures/stored/${FILE}`))
    yield* TestClock.setTime(1798128901000)
    expect(yield* duration((yield* paceOn(storage)).admit(guard))).toBe(4500)
  }),
)

const damaged = () => {
  const storage = memoryStorage()
  Effect.runSync(storage.write(FILE, Bytes.fromUtf8('{"version":1,"guards":{"')))
  return storage
}
const readOnly = () => ({
  ...memoryStorage(),
  update: () => Effect.fail(new StorageError({ message: "No." })),
})

it.scoped.each([damaged, readOnly])("two links are paced although the file is of no use (%#)", (storage) =>
  Effect.gen(function* () {
    const pace = yield* paceOn(storage())
    const [, second] = [yield* pace.admit(guard), yield* pace.admit(guard)]
    // The first holds 25 of the 51.
    expect(yield* duration(creates(second, 26 + 20))).toBe(10_000)
  }),
)

it.scoped("a link that is alone writes rarely, and not at all where relays have no limit", () =>
  Effect.gen(function* () {
    let writes = 0
    const inner = memoryStorage()
    const storage = { ...inner, update: (name, change) => (writes++, inner.update(name, change)) }
    const unlimited = Params.resolve({})
    yield* (yield* (yield* paceOn(storage, unlimited)).admit(guard)).create(unlimited, Effect.void)
    expect(writes).toBe(0)
    const link = yield* (yield* paceOn(storage)).admit(guard)
    yield* creates(link, 25)
    expect(writes).toBe(1)
    expect(yield* duration(creates(link, 1000))).toBe(0)
    expect(writes).toBeLessThan(6)
  }),
)

it.scoped("a link that is alone gets on although each write outlasts its free run", () =>
  Effect.gen(function* () {
    const inner = memoryStorage()
    const storage = {
      ...inner,
      update: (name, change) => Effect.zipLeft(inner.update(name, change), Effect.sleep(2100)),
    }
    const burst = Effect.flatMap((yield* paceOn(storage)).admit(guard), (link) => creates(link, 120))
    expect(yield* duration(Effect.scoped(burst))).toBeLessThan(20_000)
  }),
)

it.scoped("CREATEs that have timed out count for as long as they may still arrive", () =>
  Effect.gen(function* () {
    const pace = yield* paceOn(memoryStorage())
    const paused = yield* pace.admit(guard)
    const timeout = Effect.fail(new CircuitError({ reason: "linkLost", message: "No answer." }))
    yield* Effect.all(Array(25).fill(Effect.ignore(paused.create(params, timeout))))
    yield* TestClock.adjust("130 seconds")
    expect(yield* duration(Effect.flatMap(pace.admit(guard), (link) => creates(link, 30)))).toBe(2000)
  }),
)
