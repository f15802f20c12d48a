/** What onion services and their clients meet on a real network: wrong clocks, curious HSDirs, hostile visitors. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as FiberSet from "effect/FiberSet"
import { expect, it } from "vitest"
import * as Descriptors from "../../src/protocol/onion/Descriptors.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import * as RendezvousCircuits from "../../src/runtime/onion/service/RendezvousCircuits.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { hosted, small, visit } from "../support/onion-scenario.ts"
import { HOUR, MINUTE, right } from "../support/relays.ts"
import { echo, timed } from "../support/scenario.ts"
import { suite } from "../support/suites.ts"

it.each([-5 * HOUR, 5 * HOUR])("a client whose clock is off by %d ms reaches a service", (clockOffset) =>
  small({}, function* (sim) {
    const [{ address }, machine] = [yield* hosted(sim), sim.addMachine()]
    machine.set({ clockOffset })
    const tor = yield* sim.client({ machine, prebuild: false })
    const [took, answer] = yield* timed(sim, echo(tor, {}, address))
    expect([answer, took < 10_000]).toEqual(["ping", true])
  }),
)

it("an HSDir gets the headers that C tor sends, and no others", () =>
  small({}, function* (sim) {
    const seen = new Set<string>()
    for (const relay of [...sim.authorities, ...sim.relays]) {
      const directory = ({ headers, method, path }: any, answer) => {
        const isNamed = headers.host?.startsWith(`${relay.addresses[0]}:`)
        if (path.startsWith("/tor/hs/")) seen.add([method, ...Object.keys(headers), isNamed].join(" "))
        return answer
      }
      relay.set({ directory })
    }
    yield* visit(sim, (yield* hosted(sim)).address)
    expect([...seen]).toEqual(["POST host content-length true", "GET host true"])
  }))

it("an HSDir sees one signing key in a period, certified for 54 hours and up to the next full one", () =>
  small({}, function* (sim) {
    const uploads: Array<Descriptors.Verified & { left: number }> = []
    const directory = ({ body, method, path }: any, answer) => {
      if (method !== "POST" || path !== Descriptors.PUBLISH_PATH) return answer
      const verified = right(Descriptors.verify(suite, body, sim.now(), Params.defaults))
      uploads.push({ ...verified, left: verified.expires - sim.now() })
      return answer
    }
    for (const relay of [...sim.authorities, ...sim.relays]) relay.set({ directory })
    yield* Effect.sleep(10 * MINUTE)
    yield* (yield* hosted(sim)).service.setAuthorizedClients([])
    const distinct = (field: string) => new Set(uploads.map((upload) => String(upload[field]))).size
    expect.soft(["blindedKey", "signingKey", "revision"].map(distinct)).toEqual([2, 2, 4])
    expect(new Set(uploads.map(({ left }) => Math.floor(left / HOUR)))).toEqual(new Set([54]))
  }))

/** A relay that is in no directory, and whose address never answers. */
const silentLike = (sim, relay) => {
  const hole = sim.addMachine()
  hole.set({ offline: true })
  const endpoints = [{ address: hole.addresses[0], port: 9001 }]
  return { ...relay, rsaIdentity: new Uint8Array(20).fill(1), ed25519Identity: undefined, endpoints }
}

it("rendezvous points that never answer neither hold up other circuits nor undo the learned timeout", () =>
  small({ params: { nf_ito_low: 0, nf_ito_high: 0, cbtmincircs: 5 } }, function* (sim) {
    const settings = yield* Options.resolve({ network: sim.network })
    const { builder, directory } = yield* Effect.provide(Core.make(settings), sim.services(sim.addMachine()))
    const view = yield* directory.ready
    const meetAt = (point) => Effect.scoped(Effect.either(builder.onion("serviceRendezvous", point)))
    const [relay] = view.netDir.relays
    while (builder.isLearning(view)) yield* meetAt(relay)

    yield* Effect.forEach(Array(32).fill(silentLike(sim, relay)), meetAt, { concurrency: "unbounded" })
    expect(builder.isLearning(view)).toBe(false)
    const [took] = yield* timed(sim, meetAt(relay))
    expect(took).toBeLessThan(5000)
  }))

it("a visitor does not wait behind those whose rendezvous points never answer", () =>
  small({}, function* (sim) {
    const settings = yield* Options.resolve({ network: sim.network })
    const core = yield* Effect.provide(Core.make(settings), sim.services(sim.addMachine()))
    const [relay] = (yield* core.directory.ready).netDir.relays
    const run = yield* FiberSet.makeRuntime<never>()
    const rendezvousCircuits = RendezvousCircuits.make({ core, run } as any)
    const met = yield* Effect.makeLatch()
    const answer = () => Effect.zipRight(met.open, Effect.never)
    const claim = () => Either.void
    const nowhere = silentLike(sim, relay)
    // More than the service builds at once, and more than its client does.
    for (let n = 0; n < 40; n++) rendezvousCircuits.launch({ target: nowhere, claim } as any, undefined)
    rendezvousCircuits.launch({ target: relay, answer, claim } as any, undefined)
    expect(yield* Effect.isSuccess(Effect.timeout(met.await, 5000))).toBe(true)
  }))
