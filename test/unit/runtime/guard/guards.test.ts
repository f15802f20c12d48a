import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { describe, expect, it, onTestFinished } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Logger from "effect/Logger"
import * as Option from "effect/Option"
import * as TestClock from "effect/TestClock"
import { StorageError } from "../../../../src/runtime/errors.ts"
import * as BiasReports from "../../../../src/runtime/guard/BiasReports.ts"
import * as Guards from "../../../../src/runtime/guard/Guards.ts"
import * as NodeStorage from "../../../../src/runtime/node/storage/NodeStorage.ts"
import { Entropy } from "../../../../src/runtime/services/Entropy.ts"
import { memoryStorage, Storage, type StorageService } from "../../../../src/runtime/services/Storage.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { GUARD, indexOf, many, netDirOf, rulesOf, SECOND } from "../../../support/relays.ts"
import { rngOf } from "../../../support/suites.ts"

const netDir = netDirOf(many(300, { flags: GUARD }), { validAfter: 0 })
const data = { usage: "data" } as const
const entropy = { bytes: rngOf("guard runtime") }

const open = (storage: StorageService, options?: Guards.Options) =>
  Guards.make(options).pipe(Effect.provideService(Storage, storage), Effect.provideService(Entropy, entropy))
const start = (storage = memoryStorage(), options?: Guards.Options) =>
  Effect.tap(open(storage, options), (guards) => guards.update(netDir))
const primaries = (guards: Guards.Guards) => Effect.map(guards.primaries, (targets) => targets.map(indexOf))
const text = (storage: StorageService, name = "guards.json") =>
  Effect.map(storage.read(name), (content) => content && Bytes.toUtf8(content))

/** A test that is given the log. */
const test = (name: string, body: (log: Array<string>) => Generator<any, void, any>) =>
  it.effect(name, () => {
    const log: Array<string> = []
    const logger = Logger.make(({ message }) => void log.push(String(message)))
    const run = Effect.gen(() => body(log)) as Effect.Effect<void>
    return Effect.provide(run, Logger.replace(Logger.defaultLogger, logger))
  })

describe("stored guards", () => {
  test("are not there on a first start", function* () {
    const guards = yield* open(memoryStorage())
    const error = yield* Effect.flip(guards.select({ usage: "directory" }))
    expect([error._tag, error.message]).toEqual([
      "NoPathError",
      expect.stringMatching(/before the first consensus/),
    ])
  })

  test("serve directory requests after a restart, before any consensus", function* () {
    const storage = memoryStorage()
    const before = yield* (yield* start(storage)).primaries
    const guards = yield* open(storage)
    const { target } = yield* guards.select({ usage: "directory" })
    expect(before).toContainEqual(expect.objectContaining(target))
    expect(target.ed25519Identity).toHaveLength(32)
    expect((yield* Effect.flip(guards.select(data))).retryable).toBe(true)
    yield* guards.update(netDir)
    expect((yield* guards.select(data)).target).toBe(before[0])
  })

  test("in format 1 open", function* () {
    const storage = memoryStorage()
    yield* storage.write("guards.json", readFileSync("test/fixtures/stored/guards-1.json"))
    const targets = yield* (yield* open(storage)).primaries
    expect(targets.map(({ endpoints }) => endpoints[0]!.port)).toEqual([21102, 21101, 21106])
    expect(Bytes.toHex(targets[0]!.rsaIdentity!)).toBe("16FDA81A6FF2EFDDD35D8AE99DCE5023F7776B8F")
  })

  it("are the same for clients that start at once on one directory", async () => {
    const dir = mkdtempSync(join(tmpdir(), "guards-"))
    onTestFinished(() => rmSync(dir, { recursive: true }))
    const current = netDirOf(many(300, { flags: GUARD }), { validAfter: Date.now() })
    const race = Effect.gen(function* () {
      const clients = yield* Effect.forEach([1, 2, 3, 4], () => Effect.flatMap(NodeStorage.make(dir), open))
      yield* Effect.forEach(clients, (guards) => guards.update(current), { concurrency: "unbounded" })
      return yield* Effect.forEach(clients, primaries)
    })
    const [first, ...others] = await Effect.runPromise(race)
    expect(first).toHaveLength(3)
    expect(others).toEqual([first, first, first])
  })

  test("keep what each of two clients confirmed", function* () {
    const storage = memoryStorage()
    const [a, b] = [yield* start(storage), yield* start(storage)]
    const first = yield* a.select(data)
    const second = yield* b.select({ ...data, excluding: (guard) => guard === first.target })
    yield* Effect.all([first.succeeded, second.succeeded])
    expect((yield* text(storage))!.match(/confirmedAt/g)).toHaveLength(2)
  })

  test("are written only when they change", function* () {
    const memory = memoryStorage()
    let writes = 0
    const guards = yield* start({
      ...memory,
      update: (name, change) => (name === "guards.json" && writes++, memory.update(name, change)),
    })
    for (let i = 0; i < 10; i++) {
      yield* (yield* guards.select(data)).succeeded
      yield* guards.update(netDir)
    }
    expect(writes).toBe(2)
  })

  for (const damage of ["", '{"version":1,"restr', '{"version":1}', "null"]) {
    test(`come back from their copy when the file is ${JSON.stringify(damage)}`, function* (log) {
      const storage = memoryStorage()
      const [before, good] = [yield* primaries(yield* start(storage)), yield* text(storage)]
      yield* storage.write("guards.json", Bytes.fromUtf8(damage))
      expect(yield* primaries(yield* open(storage))).toEqual(before)
      expect(yield* text(storage)).toBe(good)
      expect(yield* text(storage, /kept as (\S+);/.exec(log[0]!)![1])).toBe(damage)
    })
  }

  test("start afresh, with the damaged file kept, when there is no copy", function* (log) {
    const storage = memoryStorage()
    yield* storage.write("guards.json", Bytes.fromUtf8("damaged"))
    const fresh = yield* primaries(yield* start(storage))
    expect(yield* primaries(yield* open(storage))).toEqual(fresh)
    expect(log).toHaveLength(1)
    expect(yield* text(storage, /kept as (\S+);/.exec(log[0]!)![1])).toBe("damaged")
  })

  test("of a later version are refused at the start, and never overwritten", function* (log) {
    const storage = memoryStorage()
    const running = yield* start(storage)
    const later = '{"version":2,"new":true}'
    for (const name of ["guards.json", "guards.backup.json"])
      yield* storage.write(name, Bytes.fromUtf8(later))
    expect((yield* Effect.flip(open(storage))).message).toMatch(/later effect-tor/)
    expect(yield* (yield* running.select(data)).succeeded).toBe(true)
    expect([yield* text(storage), yield* text(storage, "guards.backup.json")]).toEqual([later, later])
    expect(log).toEqual([expect.stringMatching(/could not be saved/)])
    yield* storage.remove("guards.json")
    yield* start(storage)
    expect(yield* text(storage, "guards.backup.json")).toBe(later)
  })

  test("outlast a full disk, and are saved when there is room", function* (log) {
    const memory = memoryStorage()
    let full = true
    const failure = Effect.fail(new StorageError({ message: "The disk is full." }))
    const guards = yield* start({ ...memory, update: (...all) => (full ? failure : memory.update(...all)) })
    const before = yield* primaries(guards)
    expect(log).toEqual([expect.stringMatching(/disk is full/)])
    full = false
    yield* guards.update(netDir)
    expect(yield* primaries(yield* open(memory))).toEqual(before)
  })

  test("are the ones in use even if only their copy could not be written", function* () {
    const memory = memoryStorage()
    const guards = yield* start({
      ...memory,
      update: (name, change) =>
        name === "guards.json"
          ? memory.update(name, change)
          : Effect.fail(new StorageError({ message: "No room." })),
    })
    expect(yield* primaries(yield* open(memory))).toEqual(yield* primaries(guards))
  })
})

describe("a ticket", () => {
  /** Two attempts beyond the primary guards, the worse of which has answered. */
  const contest = Effect.gen(function* () {
    const guards = yield* start()
    yield* (yield* guards.select(data)).succeeded
    for (let i = 0; i < 3; i++) yield* (yield* guards.select(data)).failed
    const [better, worse] = [yield* guards.select(data), yield* guards.select(data)]
    const waiting = yield* Effect.fork(worse.succeeded)
    yield* TestClock.adjust(14 * SECOND)
    expect(Option.isNone(yield* Fiber.poll(waiting))).toBe(true)
    return { guards, better, worse, waiting }
  })

  test("is refused when a better guard answers", function* () {
    const { better, waiting } = yield* contest
    expect([yield* better.succeeded, yield* Fiber.join(waiting)]).toEqual([true, false])
  })

  test("is granted when the better guard fails", function* () {
    const { better, waiting } = yield* contest
    yield* better.failed
    expect(yield* Fiber.join(waiting)).toBe(true)
  })

  test("is granted when the better guard stays silent", function* () {
    const { waiting } = yield* contest
    yield* TestClock.adjust(SECOND)
    expect(yield* Fiber.join(waiting)).toBe(true)
  })

  test("can be interrupted while it waits", function* () {
    const { worse, waiting } = yield* contest
    yield* Fiber.interrupt(waiting)
    expect(yield* worse.succeeded).toBe(false)
  })

  test("counts only its first outcome, and retryAll undoes a failure", function* () {
    const guards = yield* start()
    const first = yield* guards.select(data)
    yield* Effect.all([first.succeeded, first.failed])
    const second = yield* guards.select(data)
    expect(second.fingerprint).toBe(first.fingerprint)
    yield* second.failed
    expect(yield* second.succeeded).toBe(false)
    expect((yield* guards.select(data)).fingerprint).not.toBe(first.fingerprint)
    yield* guards.retryAll
    expect((yield* guards.select(data)).fingerprint).toBe(first.fingerprint)
  })
})

describe("with the user's options", () => {
  const bridges = [1, 2, 3, 4].map((port) => ({
    endpoints: [{ address: "192.0.2.1", port }],
    rsaIdentity: undefined,
    ed25519Identity: undefined,
  }))

  test("only bridges are selected, though they all fail and there are stored guards", function* () {
    const storage = memoryStorage()
    const before = yield* primaries(yield* start(storage))
    const guards = yield* open(storage, { bridges })
    const first = yield* guards.primaries
    for (let i = 0; i < 20; i++) {
      const ticket = yield* guards.select({ usage: i % 2 ? "data" : "directory" })
      expect(bridges).toContain(ticket.target)
      yield* Effect.all([ticket.failed, guards.update(netDir)])
    }
    expect(yield* (yield* open(storage, { bridges: bridges.toReversed() })).primaries).toEqual(first)
    expect(yield* primaries(yield* open(storage))).toEqual(before)
  })

  test("a bridge that the user has removed is not selected", function* () {
    const storage = memoryStorage()
    yield* open(storage, { bridges: bridges.slice(1) })
    expect(yield* (yield* open(storage, { bridges: bridges.slice(0, 1) })).primaries).toEqual([bridges[0]])
  })

  test("a rule that leaves no guard or bridge is named", function* (log) {
    const guards = yield* start(memoryStorage(), { rules: rulesOf({ entry: { minBandwidth: 5000 } }) })
    expect((yield* Effect.flip(guards.select(data))).message).toMatch(
      /entry.minBandwidth leaves none of the 300/,
    )
    expect(log).toEqual([expect.stringMatching(/very few guards/)])
    const bridged = yield* open(memoryStorage(), { bridges, rules: rulesOf({ exclude: ["192.0.2.0/24"] }) })
    expect((yield* Effect.flip(bridged.select(data))).message).toMatch(/^No bridge .* the rule exclude/)
  })
})

describe("stored path-bias counts", () => {
  const sample = readFileSync("test/fixtures/stored/guards-1-path-bias.json", "utf8")
  const FIRST = "16FDA81A6FF2EFDDD35D8AE99DCE5023F7776B8F"
  const holding = (content: string) =>
    Effect.tap(Effect.sync(memoryStorage), (storage) => storage.write("guards.json", Bytes.fromUtf8(content)))
  const entry = (guard: string, _tag: "Attempt" | "Failure") =>
    ({ _tag, stage: "build", guard, open: 0 }) as const

  test("open, and are written back as they were", function* () {
    const storage = yield* holding(sample)
    const guards = yield* open(storage)
    expect(guards.pathBias().countsOf(FIRST)).toEqual({
      build: { attempts: 187.5, failures: 140.25 },
      use: { attempts: 31, failures: 2 },
    })
    yield* guards.count([entry(FIRST, "Attempt")])
    expect(JSON.parse((yield* text(storage))!)).toEqual(JSON.parse(sample.replace("187.5", "188.5")))
  })

  test("take those of conflux legs beside the others", function* () {
    const storage = yield* holding(sample)
    yield* (yield* open(storage)).count([{ ...entry(FIRST, "Attempt"), stage: "legUse" }])
    expect((yield* open(storage)).pathBias().countsOf(FIRST)).toMatchObject({
      use: { attempts: 31, failures: 2 },
      legUse: { attempts: 1, failures: 0 },
    })
  })

  for (const bad of ["-1", "140", "1e99", '"many"', "null"]) {
    test(`cost no guard when one is ${bad}`, function* (log) {
      const [good, guards] = [
        yield* open(yield* holding(sample)),
        yield* open(yield* holding(sample.replace("187.5", bad))),
      ]
      expect(yield* guards.primaries).toEqual(yield* good.primaries)
      expect([guards.pathBias().countsOf(FIRST), log]).toEqual([undefined, []])
    })
  }

  test("add up between two clients", function* () {
    const storage = memoryStorage()
    const [a, b] = [yield* start(storage), yield* start(storage)]
    const { id } = yield* a.select(data)
    yield* a.count([entry(id, "Attempt"), entry(id, "Failure")])
    yield* b.count([entry(id, "Attempt")])
    yield* a.count([entry(id, "Attempt")])
    expect((yield* open(storage)).pathBias().countsOf(id)!.build).toEqual({ attempts: 3, failures: 1 })
  })

  test("are saved ten minutes after a change and at the close, not for each circuit", function* () {
    const storage = memoryStorage()
    const guards = yield* start(storage)
    const { id } = yield* guards.select(data)
    const saved = Effect.map(open(storage), (it) => it.pathBias().countsOf(id)?.build.attempts)
    const clock = yield* Effect.clock
    const world: any = { monotonic: () => clock.unsafeCurrentTimeMillis() }
    yield* Effect.gen(function* () {
      const count = yield* BiasReports.make(world, guards, () => {})
      const attempt = () => count({ id, fingerprint: id }, { _tag: "Attempt", stage: "build" })
      for (let i = 0; i < 9; i++) yield* Effect.zipRight(Effect.sync(attempt), TestClock.adjust(60 * SECOND))
      expect(yield* saved).toBeUndefined()
      yield* TestClock.adjust(61 * SECOND)
      expect(yield* saved).toBe(9)
      attempt()
    }).pipe(Effect.scoped)
    expect(yield* saved).toBe(10)
  })

  test("drop a guard only while the consensus asks for that, and leave it in the sample", function* () {
    const guards = yield* start()
    const { id, target } = yield* guards.select(data)
    yield* guards.count(
      Array(151)
        .fill([entry(id, "Attempt"), entry(id, "Failure")])
        .flat(),
    )
    expect((yield* primaries(guards))[0]).toBe(indexOf(target))
    yield* guards.update(
      netDirOf(many(300, { flags: GUARD }), { validAfter: 0, params: { pb_dropguards: 1 } }),
    )
    expect(yield* primaries(guards)).not.toContain(indexOf(target))
    expect(guards.pathBias().countsOf(id)!.build.failures).toBe(151)
    yield* guards.update(netDir)
    const others = yield* guards.select({ ...data, excluding: (guard) => indexOf(guard) !== indexOf(target) })
    expect(others.id).toBe(id)
  })
})
