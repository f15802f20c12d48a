/** Proof of work between our client and our service, under a flood and over time. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { describe, expect, it } from "vitest"
import * as Blinding from "../../src/protocol/onion/Blinding.ts"
import * as Descriptors from "../../src/protocol/onion/Descriptors.ts"
import * as Introduction from "../../src/protocol/onion/Introduction.ts"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { hosted, small } from "../support/onion-scenario.ts"
import { HOUR, MINUTE, right, SECOND } from "../support/relays.ts"
import { echo, timed, watch } from "../support/scenario.ts"
import { rngOf, suite } from "../support/suites.ts"

const everyone = (sim) => [...sim.authorities, ...sim.relays]

const readyClient = (sim, options = {}) =>
  Effect.tap(sim.client({ prebuild: false, ...options }), (tor: any) => tor.ready)

/** A service, with the descriptors that it has uploaded, and a flood to turn on. */
const target = (sim, options, machine = sim.addMachine()) =>
  Effect.gen(function* () {
    const uploads = new Map<string, Descriptors.Verified>()
    const directory = ({ body, method, path }: any, answer) => {
      if (method === "POST" && path === Descriptors.PUBLISH_PATH)
        uploads.set(Bytes.toLatin1(body), right(Descriptors.verify(suite, body, sim.now(), Params.defaults)))
      return answer
    }
    for (const relay of everyone(sim)) relay.set({ directory })
    const { address, service } = yield* hosted(sim, options, machine)
    const { identity } = right(OnionAddress.parse(address))
    const today = Math.floor(sim.now() / (24 * HOUR))
    const periods = [-1, 0, 1].map((n) =>
      Blinding.blind(suite, identity, { number: today + n, minutes: 1440 }),
    )
    const descriptors = () =>
      [...uploads.values()].map((verified) => {
        const blinded = periods.find(({ blindedKey }) => Bytes.equal(blindedKey, verified.blindedKey))!
        return right(Descriptors.open(suite, verified, blinded, sim.now()))
      })

    /** From now on each introduction arrives behind so many that pay nothing, or pretend to, and that nobody waits for. */
    const flood = (count: number, isForged = false) => {
      const rng = rngOf(`flood ${sim.now()}`)
      const seedHead = descriptors().at(-1)!.powParams?.seed.subarray(0, 4) as Uint8Array
      // Any hash meets an effort of 1.
      const forged = () => ({ scheme: 1, effort: 1, seedHead, nonce: rng(16), solution: rng(16) })
      const points = descriptors().flatMap(({ introductionPoints, subcredential }) =>
        introductionPoints.map((point) => ({ ...point, subcredential })),
      )
      const messages = (message) => {
        if (message._tag !== "Introduce2") return [message]
        const authKey = right(Introduction.addressee(message.body))
        const point = points.find((it) => Bytes.equal(it.authKey, authKey))!
        const unpaid = Array.from({ length: count }, () => {
          const pow = isForged ? forged() : undefined
          const invitation = { cookie: rng(20), rendezvousPoint: point, congestionControl: false, pow }
          return { ...message, body: right(Introduction.begin(suite, rng, point, invitation)).request }
        })
        return [...unpaid, message]
      }
      for (const relay of everyone(sim)) relay.set({ messages })
    }
    const status = Effect.map(service.status, ({ pow }: any) => pow)
    return { address, service, descriptors, flood, status }
  })

const paid = ({ those }) => those("ProofOfWork", "solved").map(({ effort }) => effort)

/** Its two guards then hold the service to two circuits a second, which keeps these tests quick. */
const PACED = { DoSCircuitCreationMinConnections: 1, DoSCircuitCreationRate: 1, DoSCircuitCreationBurst: 10 }

describe.each([
  { seed: 1, line: {} },
  { seed: 2, line: { latency: 200, bandwidth: 100_000 } },
])("in a flood, with seed $seed and the service's line $line,", ({ line, seed }) => {
  const visit = (pow: boolean, powEffort: number) =>
    small({ seed, params: PACED }, function* (sim) {
      const machine = sim.addMachine()
      const { address, flood } = yield* target(sim, { pow }, machine)
      machine.set(line)
      const tor = yield* readyClient(sim, { powEffort, timeouts: { connect: 45 * SECOND } })
      const seen = yield* watch(tor)
      flood(260)
      const answer = yield* Effect.catchAll(echo(tor, {}, address), ({ reason }: any) =>
        Effect.succeed(reason),
      )
      return [answer, paid(seen)]
    })

  it("a visitor is shut out of a service without the puzzle", async () =>
    expect(await visit(false, 2)).toEqual(["rendezvousFailed", []]))

  it("a visitor who pays gets through", async () => {
    const [answer, [first]] = await visit(true, 2)
    expect([answer, first]).toEqual(["ping", 2])
  })

  it("a visitor who did not pay gets through when it tries again, and pays", async () => {
    const [answer, [first]] = await visit(true, 0)
    expect([answer, first]).toEqual(["ping", 8])
  })
})

it("a visitor who pays gets through as many false solutions as its point lets in", () =>
  small({ params: PACED }, function* (sim) {
    const { address, flood } = yield* target(sim, { pow: true })
    const tor = yield* readyClient(sim, { powEffort: 2 })
    const seen = yield* watch(tor)
    flood(700, true)
    expect([yield* echo(tor, {}, address), paid(seen)]).toEqual(["ping", [2]])
  }))

it("the suggested effort rises under a flood, is paid by new visitors, and falls afterwards", () =>
  small({}, function* (sim) {
    const start = sim.now()
    const { address, descriptors, flood, service, status } = yield* target(sim, {
      pow: { queueRate: 1, queueBurst: 5 },
    })
    const until = (time: number) => Effect.sleep(start + time - sim.now())
    const visit = (options = {}) =>
      Effect.gen(function* () {
        const tor = yield* readyClient(sim, options)
        const seen = yield* watch(tor)
        expect(yield* echo(tor, {}, address)).toBe("ping")
        return paid(seen)
      }).pipe(Effect.scoped)
    expect([yield* visit(), yield* status]).toEqual([[], { suggestedEffort: 0, queued: 0 }])

    yield* until(5 * MINUTE - 10 * SECOND)
    flood(40)
    yield* visit({ powEffort: 1 })
    flood(0)
    expect((yield* status).queued).toBeGreaterThan(25)
    yield* until(6 * MINUTE)
    expect((yield* service.status).message).toMatch(/effort of 1,/)
    expect(yield* visit()).toEqual([1])

    yield* until(16 * MINUTE)
    expect([yield* visit(), yield* status]).toEqual([[], { suggestedEffort: 0, queued: 0 }])
    const published = descriptors().map(({ suggestedEffort }) => suggestedEffort)
    expect(published.filter((effort, n) => effort !== published[n - 1])).toEqual([0, 1, 0])
  }))

it("a new seed is published, and a client whose seed has expired fetches it", () => {
  let fetches = 0
  const trace = ({ message, on }: any) =>
    void (on === "visitor" && message?._tag === "Data" && isFetch(message) && fetches++)
  const isFetch = ({ data }) => Bytes.toLatin1(data).startsWith("GET /tor/hs/")
  return small({ trace }, function* (sim) {
    const { address, descriptors } = yield* target(sim, { pow: true })
    const first = descriptors()[0]!.powParams!
    const tor = yield* readyClient(sim, { machine: sim.addMachine("visitor"), powEffort: 1 })
    const fetchesBy = (time: number) =>
      Effect.sleep(time - sim.now()).pipe(
        Effect.zipRight(echo(tor, {}, address)),
        Effect.map(() => fetches),
      )
    const times = [-30, -15, 1].map((minutes) => first.expires + minutes * MINUTE)
    expect(yield* Effect.forEach(times, fetchesBy)).toEqual([1, 1, 2])
    expect(descriptors().at(-1)!.powParams!.seed).not.toEqual(first.seed)
  })
})

it.each([
  { seed: 1, pow: { queueRate: 1, queueBurst: 1 } },
  { seed: 2, pow: false },
])("a client that is revoked while its introductions wait is not met (pow: $pow)", ({ pow, seed }) => {
  const seen: Array<string> = []
  const trace = ({ message, on }: any) => void (on === "service" && seen.push(message?._tag))
  const count = (tag: string) => seen.filter((it) => it === tag).length
  return small({ seed, trace }, function* (sim) {
    const [machine, tor] = [sim.addMachine("service"), (yield* readyClient(sim)) as any]
    const { privateKey, publicKey } = yield* tor.generateOnionClientKey
    const { address, service } = yield* hosted(sim, { pow, authorizedClients: [publicKey] }, machine)
    machine.set({ latency: 200 })
    yield* tor.addOnionClientKey(address, privateKey)
    for (let n = 0; n < 5; n++) yield* Effect.fork(Effect.ignore(echo(tor, { isolation: `${n}` }, address)))
    while (count("Introduce2") < 5) yield* Effect.sleep(10)
    const met = count("Rendezvous1")
    yield* service.setAuthorizedClients([])
    yield* Effect.sleep(MINUTE)
    expect([met < 5, count("Rendezvous1")]).toEqual([true, met])
  })
})

describe("work on a puzzle that is too hard", () => {
  const hard = (sim, options = {}) =>
    Effect.gen(function* () {
      const { address } = yield* hosted(sim, { pow: true })
      const tor: any = yield* readyClient(sim, { powEffort: 10_000, ...options })
      return { tor, address, seen: yield* watch(tor) }
    })

  it("ends with the request's time, and the error says why", () =>
    small({}, function* (sim) {
      const { address, seen, tor } = yield* hard(sim, { timeouts: { connect: 1500 } })
      const [took, error] = yield* timed(sim, Effect.flip(echo(tor, {}, address)))
      expect([took, error.message]).toEqual([1500, expect.stringMatching(/effort 10000, was not solved/)])
      yield* Effect.sleep(SECOND)
      expect(seen.those("ProofOfWork", "abandoned")).toHaveLength(1)

      // A later request, which has to fetch the descriptor again, does not get that far.
      yield* Effect.sleep(2 * HOUR)
      for (const relay of everyone(sim)) relay.set({ directory: "silent" })
      expect((yield* Effect.flip(echo(tor, {}, address))).message).not.toMatch(/proof of work/)
    }))

  it("ends when the client closes", () =>
    small({}, function* (sim) {
      const request = yield* Effect.gen(function* () {
        const { address, seen, tor } = yield* hard(sim)
        const waiting = yield* Effect.forkDaemon(Effect.flip(echo(tor, {}, address)))
        while (seen.those("ProofOfWork", "solving").length === 0) yield* Effect.sleep(10)
        return waiting
      }).pipe(Effect.scoped)
      const [took, error] = yield* timed(sim, Fiber.join(request))
      expect([took, error._tag]).toEqual([0, "ClosedError"])
    }))

  it("is shared by requests, and ends when the last has left", () =>
    small({}, function* (sim) {
      const { address, seen, tor } = yield* hard(sim)
      const requests = yield* Effect.replicateEffect(Effect.fork(echo(tor, {}, address)), 2)
      while (seen.those("ProofOfWork", "solving").length === 0) yield* Effect.sleep(10)
      const abandoned = yield* Effect.forEach(requests, (request) =>
        Fiber.interrupt(request).pipe(
          Effect.zipRight(Effect.sleep(50)),
          Effect.map(() => seen.those("ProofOfWork", "abandoned").length),
        ),
      )
      expect([abandoned, seen.those("ProofOfWork", "solving").length]).toEqual([[0, 1], 1])
    }))
})
