import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Stream from "effect/Stream"
import { Storage } from "effect-tor"
import { describe, expect, it } from "vitest"
import * as Microdescriptors from "../../src/protocol/document/Microdescriptors.ts"
import { TorClient } from "../../src/runtime/TorClient.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { publicNetwork } from "../../src/spec/PublicNetwork.ts"
import { echo, guardsInUse, scenario, timed } from "../support/scenario.ts"
import { suite } from "../support/suites.ts"

const SHARDS = [..."0123456789abcdef", "recent"]
const DAY = 86_400_000
const everyone = (sim) => [...sim.authorities, ...sim.relays]
const setAll = (machines, faults) => machines.forEach((machine) => machine.set(faults))
const isConsensus = ({ path }) => path.includes("consensus")

/** Notes what directories are asked and what they answer. */
const listen = (sim, change = (_request, answer) => answer) => {
  const log: Array<any> = []
  const directory = (request, answer) => (log.push({ ...request, ...answer }), change(request, answer))
  setAll(everyone(sim), { directory })
  return log
}

const editConsensus = (edit: (text: string) => string) => (request, answer) =>
  isConsensus(request) && answer.body
    ? { ...answer, body: Bytes.fromUtf8(edit(Bytes.toUtf8(answer.body))) }
    : answer

const storageOf = (sim, machine) => Effect.provide(Storage, sim.services(machine))
const folderOf = (sim) => {
  const identities = sim.network.authorities.map(({ v3Identity }) => v3Identity).sort()
  return `private-${Bytes.toHex(suite.sha256(Bytes.fromUtf8(identities.join(" "))))
    .slice(0, 16)
    .toLowerCase()}`
}

describe("bad sources", () => {
  const wrongBase = `network-status-diff-version 1\nhash ${"A".repeat(64)} ${"B".repeat(64)}\n1d\n`
  it.each([
    ["answer 503", { directory: "busy" }],
    ["answer nothing", { directory: "silent" }],
    ["answer HTML", { directory: "rubbish" }],
    ["send a diff against the wrong base", { directory: editConsensus(() => wrongBase) }],
    ["refuse connections", { down: true }],
    ["are silent", { offline: true }],
  ])("are passed over quietly and soon when 80%% of the fallbacks %s", (_, faults) =>
    scenario(
      {
        relays: Array.from({ length: 30 }, (_, i) => (i < 16 ? { flags: ["V2Dir"], faults } : {})) as any,
        fallbacks: 20,
      },
      function* (sim) {
        const logged: Array<unknown> = []
        const logger = Logger.replace(
          Logger.defaultLogger,
          Logger.make(({ message }) => logged.push(message)),
        )
        for (let client = 0; client < 4; client++) {
          const [took] = yield* timed(
            sim,
            Effect.scoped(Effect.flatMap(sim.client(), (tor) => tor.ready)).pipe(Effect.provide(logger)),
          )
          expect(took).toBeLessThan(20_000)
        }
        expect(logged).toEqual([])
      },
    ),
  )

  it("are summed up in one error when all fail, and a later call tries again", () =>
    scenario({ fallbacks: 6 }, function* (sim) {
      setAll(sim.authorities, { down: true })
      setAll(sim.relays.slice(0, 4), { directory: "busy" })
      setAll(sim.relays.slice(4, 6), { directory: "rubbish" })
      const tor = yield* sim.client()
      const error = yield* Effect.flip(tor.ready)
      expect(error).toMatchObject({ _tag: "DirectoryError", origin: "network", retryable: true })
      for (const part of [
        /any of the 9 sources/,
        /and 3 more: the directory answered 503/,
        /and 2 more: could not connect/,
      ])
        expect(error.message).toMatch(part)
      setAll(everyone(sim), { down: undefined, directory: undefined })
      expect(yield* echo(tor)).toBe("ping")
    }))

  it("cannot hold the bootstrap past its deadline", () =>
    scenario({}, function* (sim) {
      setAll(everyone(sim), { directory: "silent" })
      const tor = yield* sim.client({ timeouts: { bootstrap: 5000 } })
      const [took, error] = yield* timed(sim, Effect.flip(tor.ready))
      expect([took, error._tag]).toEqual([5000, "TimeoutError"])
    }))

  it.each([
    [
      "an altered consensus",
      editConsensus((text) => text.replace("Bandwidth=10000", "Bandwidth=99999")),
      /good signatures from 0 of 3/,
    ],
    [
      "too few signatures",
      editConsensus((text) => text.split("directory-signature").slice(0, 2).join("directory-signature")),
      /good signatures from 1 of 3/,
    ],
    [
      "a compression bomb",
      (request, answer) =>
        isConsensus(request) ? { status: 200, body: new Uint8Array(40_000_000) } : answer,
      /inflates to over/,
    ],
  ])("cannot pass off %s", (_, directory, why) =>
    scenario({}, function* (sim) {
      setAll(everyone(sim), { directory })
      expect((yield* Effect.flip((yield* sim.client()).ready)).message).toMatch(why)
    }),
  )

  it("cannot pass off a microdescriptor that was not asked for", () =>
    scenario({}, function* (sim) {
      const forged = Microdescriptors.build(suite, { ntorOnionKey: new Uint8Array(32).fill(9) })
      let alone = true
      listen(sim, (request, answer) =>
        request.path.includes("/micro/")
          ? { status: 200, body: alone ? forged.bytes : Bytes.concat([forged.bytes, answer.body]) }
          : answer,
      )
      const machine = sim.addMachine()
      const tor = yield* sim.client({ machine })
      expect((yield* Effect.flip(tor.ready)).message).toMatch(
        /none of the microdescriptors that were asked for/,
      )
      alone = false
      const relays = yield* tor.relays()
      expect(
        relays.filter(({ ntorKey }) => ntorKey && ntorKey[0] + ntorKey[1] + ntorKey[2] !== 27),
      ).toHaveLength(13)
      const storage = yield* storageOf(sim, machine)
      for (const shard of SHARDS) {
        const stored = yield* storage.read(`${folderOf(sim)}/directory-1/microdescriptors-${shard}`)
        expect(Bytes.toUtf8(stored ?? Bytes.empty)).not.toContain(Bytes.toUtf8(forged.bytes))
      }
    }))

  it("cannot roll a client back to an older consensus", () =>
    scenario({}, function* (sim) {
      const log = listen(sim)
      yield* Effect.scoped(Effect.flatMap(sim.client(), (tor) => tor.ready))
      const old = log.find(isConsensus).body
      sim.relays[9].set({ unlisted: true })
      yield* Effect.sleep("2 hours")
      const tor = yield* sim.client()
      expect(yield* tor.relays()).toHaveLength(12)
      const later = listen(sim, (request, answer) =>
        isConsensus(request) ? { status: 200, body: old } : answer,
      )
      yield* Effect.sleep("3 hours")
      expect(later.some(isConsensus)).toBe(true)
      expect(yield* tor.relays()).toHaveLength(12)
    }))
})

describe("a wrong clock", () => {
  it.each([
    [3 * DAY, /3\.0 days ahead/],
    [-3 * DAY, /3\.0 days behind/],
    [400 * DAY, /400\.0 days ahead/],
  ])("%i ms off gives an error with the offset", (clockOffset, words) =>
    scenario({ fallbacks: 5 }, function* (sim) {
      const machine = sim.addMachine()
      machine.set({ clockOffset })
      const error = yield* Effect.flip((yield* sim.client({ machine })).ready)
      expect(error).toMatchObject({
        _tag: "ClockSkewError",
        origin: "local",
        message: expect.stringMatching(words),
      })
      expect(Math.abs(error.offset - clockOffset)).toBeLessThan(5000)
    }),
  )

  it("of a few hours is borne", () =>
    scenario({}, function* (sim) {
      for (const clockOffset of [-DAY / 4, DAY / 4]) {
        const machine = sim.addMachine()
        machine.set({ clockOffset })
        expect(yield* echo(yield* sim.client({ machine }))).toBe("ping")
      }
    }))
})

describe("the directory", () => {
  it("reports its progress in order, up to ready", () =>
    scenario({}, function* (sim) {
      const steps: Array<any> = [...(yield* Stream.runCollect((yield* sim.client()).progress))]
      expect([...new Set(steps.map(({ phase }) => phase))].slice(-3)).toEqual([
        "consensus",
        "descriptors",
        "ready",
      ])
      expect(steps.map(({ fraction }) => fraction)).toEqual(steps.map(({ fraction }) => fraction).sort())
    }))

  it("is fetched in batches when it is large", () =>
    scenario({ listed: 1100 }, function* (sim) {
      const log = listen(sim)
      expect(yield* (yield* sim.client()).relays()).toHaveLength(1100)
      const sizes = log
        .filter(({ path }) => path.includes("/micro/"))
        .map(({ path }) => path.split("-").length)
      expect([sizes.reduce((sum, size) => sum + size), Math.max(...sizes)]).toEqual([1100, 500])
    }))

  it("stays fresh by diffs from its guards, with only the missing microdescriptors fetched", () =>
    scenario(
      { relays: [...Array(9).fill({}), { nickname: "late", faults: { unlisted: true } }] },
      function* (sim) {
        const machine = sim.addMachine()
        const tor = yield* sim.client({ machine, prebuild: false })
        expect(yield* tor.relays({ nickname: "late" })).toHaveLength(0)
        const atFirst = machine
          .dialled()
          .filter(({ address }) => sim.authorities.some(({ addresses }) => addresses.includes(address)))
        const log = listen(sim)
        sim.machine("late").set({ unlisted: undefined })
        yield* Effect.sleep("1 day")
        expect((yield* tor.relays({ nickname: "late" }))[0].ntorKey).toBeDefined()
        const renewals = log.filter(isConsensus)
        expect(renewals.length).toBeGreaterThanOrEqual(8)
        expect(renewals.length).toBeLessThanOrEqual(24)
        for (const { body } of renewals) expect(Bytes.toUtf8(body)).toMatch(/^network-status-diff-version/)
        expect(log.filter((entry) => !isConsensus(entry)).map(({ path }) => path.split("-").length)).toEqual([
          1,
        ])
        expect(machine.dialled()).toEqual(expect.arrayContaining(atFirst))
      },
    ))

  it("is fetched whole after a diff that does not apply", () =>
    scenario({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      yield* tor.ready
      sim.relays[9].set({ unlisted: true })
      const log = listen(
        sim,
        editConsensus((text) => text.replace(/^hash \w{8}/m, "hash 00000000")),
      )
      yield* Effect.sleep("3 hours")
      expect(log.slice(0, 2).map(({ body }) => Bytes.toUtf8(body).split(" ")[0])).toEqual([
        "network-status-diff-version",
        "network-status-version",
      ])
      expect(yield* tor.relays()).toHaveLength(12)
    }))
})

describe("a restart", () => {
  const visit = (sim, machine) =>
    Effect.scoped(
      Effect.gen(function* () {
        const tor = yield* sim.client({
          machine,
          paths: {
            exit: { only: [sim.relays[0].fingerprint] },
            entry: { exclude: [sim.relays[0].fingerprint] },
          },
        })
        yield* echo(tor)
        return yield* guardsInUse(tor)
      }),
    )

  it("asks no directory, and keeps the guards", () =>
    scenario({}, function* (sim) {
      const machine = sim.addMachine()
      const guards = yield* visit(sim, machine)
      const log = listen(sim)
      for (let i = 0; i < 3; i++) expect(yield* visit(sim, machine)).toEqual(guards)
      expect(log).toEqual([])
    }))

  it.each(["consensus", "certificates", "microdescriptors"])(
    "with a corrupt cache of the %s fetches again, and keeps the guards",
    (part) =>
      scenario({}, function* (sim) {
        const machine = sim.addMachine()
        const guards = yield* visit(sim, machine)
        const storage = yield* storageOf(sim, machine)
        for (const name of part === "microdescriptors" ? SHARDS.map((shard) => `${part}-${shard}`) : [part]) {
          const file = `${folderOf(sim)}/directory-1/${name}`
          const text = Bytes.toUtf8((yield* storage.read(file)) ?? Bytes.empty)
          // Each stays well-formed, so that only its signature or digest shows the damage.
          yield* storage.write(
            file,
            Bytes.fromUtf8(
              text
                .replace(/Bandwidth=10000/, "Bandwidth=99999")
                .replace(/(dir-key-expires )20/g, "$121")
                .replace(/^ntor-onion-key/gm, "x 1\n$&"),
            ),
          )
        }
        const log = listen(sim)
        expect(yield* visit(sim, machine)).toEqual(guards)
        expect(
          log.some(({ path }) =>
            path.includes(part === "microdescriptors" ? "/micro/" : part === "consensus" ? part : "/keys/"),
          ),
        ).toBe(true)
      }),
  )

  it("after a month goes to its old guards", () =>
    scenario({}, function* (sim) {
      const machine = sim.addMachine()
      const guards = yield* visit(sim, machine)
      yield* Effect.sleep("30 days")
      expect(yield* visit(sim, machine)).toEqual(guards)
    }))
})

it("without a network of its own, a client dials the built-in fallbacks and authorities, and nothing else", () =>
  scenario({ relays: 0 }, function* (sim) {
    const machine = sim.addMachine()
    const error = yield* Effect.flip(Effect.flatMap(TorClient.make(), (tor) => tor.ready)).pipe(
      Effect.provide(sim.services(machine)),
    )
    expect(error.message).toMatch(/Could not get the consensus/)
    const { authorities, fallbacks } = publicNetwork()
    const dialled = machine.dialled().map(({ address, port }) => `${address} ${port}`)
    const among = (sources) =>
      dialled.filter((one) =>
        sources.some(({ endpoints }) => endpoints.some(({ address, port }) => one === `${address} ${port}`)),
      )
    expect([authorities.length, fallbacks.length]).toEqual([9, 200])
    expect(among([...authorities, ...fallbacks])).toEqual(dialled)
    expect(among(authorities).length).toBeGreaterThan(0)
    expect(among(fallbacks).length).toBeGreaterThan(2 * among(authorities).length)
  }))
