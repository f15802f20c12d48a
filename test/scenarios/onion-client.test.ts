/** What a client and a service promise each other, and refuse. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { describe, expect, it } from "vitest"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import { CircuitError } from "../../src/runtime/errors.ts"
import * as Rings from "../../src/runtime/onion/circuits/Rings.ts"
import * as KeptCircuits from "../../src/runtime/onion/circuits/KeptCircuits.ts"
import * as OnionConnect from "../../src/runtime/onion/client/OnionConnect.ts"
import * as PowClient from "../../src/runtime/onion/client/PowClient.ts"
import * as Solver from "../../src/runtime/services/Solver.ts"
import { flipped, signingKey } from "../support/onion.ts"
import { echoing, hosted, small, visit } from "../support/onion-scenario.ts"
import { HOUR, MINUTE } from "../support/relays.ts"
import { echo, echoOn, timed, watch } from "../support/scenario.ts"

const NOBODY = OnionAddress.fromIdentity(signingKey("nobody").publicKey).hostname
const setAll = (sim, faults) => [...sim.authorities, ...sim.relays].forEach((relay) => relay.set(faults))
const isFetch = ({ method, path }) => method === "GET" && path.startsWith("/tor/hs/3/")
const reasonOf = (effect) => Effect.map(Effect.flip(effect), (error: any) => error.reason ?? error._tag)

/** Keeps the relay messages of a simulation. */
const tap = () => {
  const log: Array<any> = []
  const count = (on: string | undefined, direction: string, tag: string) =>
    log.filter(
      (entry) => (on ?? entry.on) === entry.on && entry.direction === direction && entry.message._tag === tag,
    ).length
  return { log, count, trace: (entry: any) => void (entry._tag === "Message" && log.push(entry)) }
}

/** Has every relay change the messages of one kind that it sends. */
const tamper = (sim, tag: string, change: (message: any) => Array<any>) =>
  setAll(sim, { messages: (message) => (message._tag === tag ? change(message) : [message]) })

describe("names", () => {
  it("may have subdomains, capitals and a dot, and none is told to a relay or the service", () => {
    const { log, trace } = tap()
    return small({ trace }, function* (sim) {
      const { address } = yield* hosted(sim)
      const tor = yield* sim.client({ prebuild: false })
      for (const name of [`www.${address}`, address.toUpperCase(), `${address}.`])
        expect(yield* echo(tor, {}, name)).toBe("ping")
      expect(yield* reasonOf(tor.resolve(address))).toBe("InputError")
      expect(yield* reasonOf(echo(tor, {}, NOBODY))).toBe("notFound")
      const requests = log.filter(({ message }) => message._tag === "Begin" || message._tag === "Resolve")
      expect(requests.map(({ message }) => message.target?.host)).toEqual(Array(6).fill(""))
    })
  })

  it("that are wrong fail at once, even before the bootstrap", () =>
    small({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const mistyped = (NOBODY[0] === "a" ? "b" : "a") + NOBODY.slice(1)
      expect(yield* timed(sim, reasonOf(echo(tor, {}, mistyped)))).toEqual([0, "invalidAddress"])
      expect(yield* timed(sim, reasonOf(echo(tor, {}, "abcdefghij234567.onion")))).toEqual([
        0,
        "retiredVersion",
      ])
    }))
})

describe("isolation", () => {
  it("gives each key its own descriptor and circuit, until a new identity or until they are stale", () =>
    small({}, function* (sim) {
      let fetches = 0
      setAll(sim, { directory: (request, answer) => ((fetches += Number(isFetch(request))), answer) })
      const circuits = new Set()
      const { address } = yield* hosted(sim, {
        ports: { 7: (connection, { circuit }) => (circuits.add(circuit), echoing(connection)) },
      })
      const tor = yield* sim.client({ prebuild: false })
      const after = (...keys: Array<string | undefined>) =>
        Effect.map(
          Effect.forEach(keys, (isolation) => echo(tor, { isolation }, address), {
            concurrency: "unbounded",
          }),
          () => [fetches, circuits.size],
        )

      expect(yield* after("a", "a", "a")).toEqual([1, 1])
      expect(yield* after("a", "b", undefined)).toEqual([3, 3])
      const open = yield* tor.connect(address, 7, { isolation: "a" })
      yield* tor.newIdentity("a")
      expect(yield* after("a", "b")).toEqual([4, 4])
      yield* Effect.sleep(15 * MINUTE)
      expect(yield* echoOn(open)).toBe("ping")
      expect(yield* after("b")).toEqual([4, 5])
      yield* Effect.sleep(3 * HOUR)
      expect(yield* after("b")).toEqual([5, 6])
    }))

  it("does not give up a search while another request waits for it", () =>
    small({}, function* (sim) {
      const { address } = yield* hosted(sim)
      const tor = yield* Effect.tap(sim.client({ prebuild: false }), (it: any) => it.ready)
      const impatient = Effect.timeoutOption(echo(tor, {}, address), 50)
      const [first, second] = yield* Effect.all([impatient, echo(tor, {}, address)], { concurrency: 2 })
      expect([first._tag, second]).toEqual(["None", "ping"])
    }))
})

it("both ends take the second hop from four vanguards", () =>
  small({ relays: 12 }, function* (sim) {
    const { address, service, tor: host } = yield* hosted(sim, { wait: false })
    const tor = yield* sim.client({ prebuild: false })
    const ends = [yield* watch(host), yield* watch(tor)]
    yield* service.reachable
    for (let n = 0; n < 12; n++) yield* echo(tor, { isolation: `${n}` }, address)
    const [atService, atClient] = ends.map(({ those }) => those("Circuit", "built").map(({ path }) => path))
    for (const paths of [atService, atClient]) {
      expect(paths.length).toBeGreaterThan(20)
      expect(new Set(paths.map((path) => path[1])).size).toBeLessThanOrEqual(4)
    }
    expect(atService.filter((path) => path.length !== 4)).toEqual([])
    expect(atClient.filter((path) => path.length === 3)).toHaveLength(12)
  }))

it.each([
  [true, true],
  [true, false],
  [false, true],
])("congestion control is used if the service (%s) and the client (%s) have it", (atService, atClient) => {
  const { count, trace } = tap()
  return small({ trace }, function* (sim) {
    const ports = { 19: (connection) => connection.write(new Uint8Array(600_000)) }
    const { address } = yield* hosted(sim, { ports }, undefined, { congestionControl: atService })
    const connection = yield* (yield* sim.client({ prebuild: false, congestionControl: atClient })).connect(
      address,
      19,
    )
    let length = 0
    for (let bytes; (bytes = yield* connection.read);) length += bytes.length
    expect(length).toBe(600_000)
    // Under congestion control, streams have no SENDMEs.
    expect(count(undefined, "sent", "StreamSendme") === 0).toBe(atService && atClient)
  })
})

describe("client authorization", () => {
  it("takes keys that are added, removed and scoped", () =>
    small({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const [good, bad] = [yield* tor.generateOnionClientKey, yield* tor.generateOnionClientKey]
      const { address } = yield* hosted(sim, { authorizedClients: [good.publicKey] })
      const attempt = Effect.catchAll(echo(tor, {}, address), (error: any) => Effect.succeed(error.reason))

      expect(yield* attempt).toBe("keyMissing")
      yield* tor.addOnionClientKey(address, bad.privateKey)
      expect(yield* attempt).toBe("keyWrong")
      expect(
        yield* Effect.scoped(Effect.zipRight(tor.useOnionClientKey(address, good.privateKey), attempt)),
      ).toBe("ping")
      expect(yield* attempt).toBe("keyWrong")
      yield* tor.addOnionClientKey(`www.${address}`, good.privateKey)
      expect(yield* attempt).toBe("ping")
      yield* tor.removeOnionClientKey(address)
      expect(yield* attempt).toBe("keyMissing")
      expect(yield* reasonOf(tor.addOnionClientKey(address, Redacted.make("short")))).toBe("InputError")
    }))

  it("shuts out a revoked client, though it holds the last descriptor", () =>
    small({}, function* (sim) {
      const [alice, bob] = [yield* sim.client({ prebuild: false }), yield* sim.client({ prebuild: false })]
      const [a, b] = [yield* alice.generateOnionClientKey, yield* bob.generateOnionClientKey]
      const { address, service } = yield* hosted(sim, { authorizedClients: [a.publicKey, b.publicKey] })
      yield* alice.addOnionClientKey(address, a.privateKey)
      yield* bob.addOnionClientKey(address, b.privateKey)
      for (const tor of [alice, bob]) expect(yield* echo(tor, {}, address)).toBe("ping")

      yield* Effect.sleep(15 * MINUTE)
      yield* service.setAuthorizedClients([a.publicKey])
      expect([yield* echo(alice, {}, address), yield* reasonOf(echo(bob, {}, address))]).toEqual([
        "ping",
        "keyWrong",
      ])
      yield* service.setAuthorizedClients(undefined)
      expect([yield* echo(bob, {}, address), yield* visit(sim, address)]).toEqual(["ping", "ping"])
    }))
})

describe("a client", () => {
  const damaged = (answer) => ({ ...answer, body: flipped(answer.body, 5000) })
  const fetches = (change) => (sim) =>
    setAll(sim, { directory: (request, answer) => (isFetch(request) ? change(answer) : answer) })
  const faults: Array<[string, string, (sim, change: (spoilt: any, sound: any) => any) => void]> = [
    ["HSDirs deny", "notFound", (sim, either) => fetches((answer) => either({ status: 404 }, answer))(sim)],
    [
      "HSDirs forge",
      "invalidDescriptor",
      (sim, either) => fetches((answer) => either(damaged(answer), answer))(sim),
    ],
    [
      "introduction points refuse",
      "introductionFailed",
      (sim, either) =>
        tamper(sim, "IntroduceAck", (ack) => [either({ ...ack, body: Uint8Array.of(0, 1, 0) }, ack)]),
    ],
    [
      "introduction points are silent",
      "introductionTimeout",
      (sim, either) => tamper(sim, "IntroduceAck", (ack) => either([], [ack])),
    ],
    [
      "introductions are changed",
      "rendezvousFailed",
      (sim, either) =>
        tamper(sim, "Introduce2", (it) => [either({ ...it, body: flipped(it.body, 100) }, it)]),
    ],
    [
      "rendezvous points pose as the service",
      "rendezvousFailed",
      (sim, either) =>
        tamper(sim, "Rendezvous2", (it) => [either({ ...it, body: flipped(it.body, 40) }, it)]),
    ],
  ]

  it.each(faults)("goes on when two %s, and says %s when all do", (_, reason, inject) =>
    small({}, function* (sim) {
      const { address } = yield* hosted(sim)
      let left = 2
      inject(sim, (spoilt, sound) => (left-- > 0 ? spoilt : sound))
      expect([yield* visit(sim, address), left]).toEqual(["ping", -1])
      left = Infinity
      expect(yield* reasonOf(visit(sim, address))).toBe(reason)
    }),
  )

  it.each([
    ["clientIntroduction", "timeout", "last", 4, "reached"],
    ["clientIntroduction", "linkLost", "last", 4, "reached"],
    ["clientIntroduction", "destroyed", "second", 4, "reached"],
    ["clientRendezvous", "destroyed", "last", 12, "reached"],
    ["clientIntroduction", "timeout", "last", Infinity, "gave up after 10"],
    ["clientIntroduction", "destroyed", "last", Infinity, "gave up after 2"],
  ] as const)(
    "whose %s circuits end in %s at the %s hop %d times has %s",
    (failing, reason, hop, times, expected) =>
      small({}, function* (sim) {
        const { identity } = yield* OnionAddress.parse(
          (yield* hosted(sim, { introductionPoints: 1 })).address,
        )
        const settings = yield* Options.resolve({ network: sim.network })
        const core = yield* Effect.provide(Core.make(settings), sim.services(sim.addMachine()))
        let failed = 0
        const onion: typeof core.builder.onion = (purpose, last, onLastHop) => {
          if (purpose !== failing || failed >= times) return core.builder.onion(purpose, last, onLastHop)
          failed++
          const progress = hop === "last" && onLastHop ? onLastHop({} as any) : Effect.void
          return Effect.zipRight(progress, new CircuitError({ reason, message: "It failed." }))
        }
        const faulty = { ...core, builder: { ...core.builder, onion } }
        const known = OnionConnect.unknown(
          identity,
          undefined,
          PowClient.make(core, yield* Solver.current, ""),
        )
        const isReached = yield* Effect.isSuccess(
          OnionConnect.reach(faulty, Rings.make(core.world), known, KeptCircuits.never),
        )
        expect(isReached ? "reached" : `gave up after ${failed}`).toBe(expected)
      }),
  )

  it("does not take one service's descriptor for another's", () =>
    small({}, function* (sim) {
      const { address } = yield* hosted(sim)
      let kept
      fetches((answer) => (kept ??= answer))(sim)
      yield* visit(sim, address)
      expect(yield* reasonOf(visit(sim, NOBODY))).toBe("invalidDescriptor")
    }))
})

describe("a service", () => {
  it("meets a client once, however often the introduction is replayed", () => {
    const { count, trace } = tap()
    return small({ trace }, function* (sim) {
      const { address, machine } = yield* hosted(sim)
      tamper(sim, "Introduce2", (message) => [message, message, message])
      yield* visit(sim, address)
      yield* Effect.sleep(MINUTE)
      expect([
        count(machine.name, "received", "Introduce2"),
        count(machine.name, "sent", "Rendezvous1"),
      ]).toEqual([3, 1])
    })
  })

  it("has its introduction points enforce its rate", () => {
    const { count, trace } = tap()
    return small({ trace }, function* (sim) {
      const { address, machine } = yield* hosted(sim, {
        introductionPoints: 1,
        introductionRate: { perSecond: 1, burst: 2 },
      })
      const tor = yield* sim.client({ prebuild: false })
      const outcomes = yield* Effect.forEach(
        [..."abcdefgh"],
        (isolation) => Effect.either(echo(tor, { isolation }, address)),
        { concurrency: 8 },
      )
      expect(outcomes.filter(({ _tag }) => _tag === "Right")).toHaveLength(2)
      expect(count(machine.name, "received", "Introduce2")).toBe(2)
    })
  })

  it("limits the streams of a circuit in number and in rate", () =>
    small({}, function* (sim) {
      const tor = yield* sim.client({ prebuild: false })
      const opened = (address: string) =>
        Effect.forEach(
          [1, 2, 3, 4],
          () =>
            Effect.match(tor.connect(address, 7), {
              onSuccess: () => "open",
              onFailure: (error: any) => error.reason,
            }),
          { concurrency: 4 },
        )
      const few = yield* hosted(sim, { maxStreams: 3 })
      expect(yield* opened(few.address)).toEqual(["open", "open", "open", "RESOURCELIMIT"])
      const slow = yield* hosted(sim, { streamRate: { perSecond: 1, burst: 2 } })
      expect(yield* opened(slow.address)).toEqual(["open", "open", "RESOURCELIMIT", "RESOURCELIMIT"])
      yield* Effect.sleep(1000)
      expect(yield* echo(tor, {}, slow.address)).toBe("ping")
    }))

  it("forwards ports, refuses others, and resets a stream whose handler fails", () =>
    small({}, function* (sim) {
      const [backend] = sim.machine("example.org").addresses
      const { address } = yield* hosted(sim, {
        ports: { 7: `${backend}:7`, 8: `${backend}:8`, 9: () => Effect.fail("no") },
      })
      const tor = yield* sim.client({ prebuild: false })
      const refusal = (port: number) =>
        reasonOf(Effect.flatMap(tor.connect(address, port), (connection: any) => connection.read))
      expect(yield* echo(tor, { optimistic: true }, address)).toBe("ping")
      expect([yield* refusal(8), yield* refusal(9), yield* refusal(10)]).toEqual([
        "CONNECTREFUSED",
        "CONNRESET",
        "DONE",
      ])
    }))

  it("closes a circuit on which it is asked to act as a directory or an exit", () =>
    small({}, function* (sim) {
      const { identity } = yield* OnionAddress.parse((yield* hosted(sim)).address)
      const settings = yield* Options.resolve({ network: sim.network })
      const core = yield* Effect.provide(Core.make(settings), sim.services(sim.addMachine()))
      const known = OnionConnect.unknown(identity, undefined, PowClient.make(core, yield* Solver.current, ""))
      const streams = Effect.map(
        OnionConnect.reach(core, Rings.make(core.world), known, KeptCircuits.never),
        (circuit) => circuit.tunnel(),
      )
      expect(yield* reasonOf((yield* streams).resolve("example.org"))).toBe("destroyed")
      expect(yield* reasonOf((yield* (yield* streams).open({ _tag: "BeginDir" })).connected)).toBe(
        "destroyed",
      )
    }))

  it("does not count on an introduction point whose consent is malformed", () =>
    small({}, function* (sim) {
      tamper(sim, "IntroEstablished", (message) => [{ ...message, body: Uint8Array.of(1) }])
      const error = yield* Effect.flip(hosted(sim, { introductionPoints: 1 }))
      expect(error).toMatchObject({ reason: "publishFailed", message: expect.stringContaining("malformed") })
    }))

  it("refuses bad options", () =>
    small({}, function* (sim) {
      const cases: Array<[object, RegExp]> = [
        [{ ports: {} }, /at least one port/],
        [{ ports: { 0: "80" } }, /from 1 to 65535/],
        [{ ports: { 80: "example.org:80" } }, /not looked up/],
        [{ key: Redacted.make("ED25519-V3:AAAA") }, /service's key/],
        [{ authorizedClients: ["alice"] }, /authorized client 1/],
        [{ authorisedClients: [] }, /no option .*authorizedClients/],
        [{ introductionPoints: 21 }, /from 1 to 20/],
        [{ streamRate: { perSecond: 5, burst: 1 } }, /streamRate.burst/],
        [{ authorizedClients: Array(369).fill("") }, /room for 368/],
      ]
      const tor = yield* sim.client({ prebuild: false })
      for (const [options, message] of cases) {
        const error = yield* Effect.flip(tor.hostOnion({ ports: { 7: echoing }, ...options }))
        expect(error).toMatchObject({ _tag: "InputError", message: expect.stringMatching(message) })
      }
    }))

  it("is hosted once by one client", () =>
    small({}, function* (sim) {
      const { service, tor } = yield* hosted(sim, { wait: false })
      expect(yield* reasonOf(tor.hostOnion({ key: service.key, ports: { 7: echoing } }))).toBe("InputError")
    }))
})
