import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as Rsa from "../../src/protocol/crypto/Rsa.ts"
import * as ConsensusBuilder from "../../src/protocol/document/ConsensusBuilder.ts"
import * as KeyCertificates from "../../src/protocol/document/KeyCertificates.ts"
import * as Core from "../../src/runtime/client/Core.ts"
import * as Options from "../../src/runtime/client/Options.ts"
import * as Download from "../../src/runtime/directory/Download.ts"
import { HOUR, NOW, right } from "../support/documents.ts"
import { echo, scenario, timed } from "../support/scenario.ts"
import { rngOf, suite } from "../support/suites.ts"

it("a clock that is hours ahead does not send a client past its guards for a newer consensus", () =>
  scenario({ fallbacks: 10 }, function* (sim) {
    const machine = sim.addMachine()
    machine.set({ clockOffset: 6 * HOUR })
    const tor = yield* sim.client({ machine, prebuild: false })
    yield* tor.ready
    yield* Effect.sleep("10 minutes")
    // The first source, and three guards.
    expect(new Set(machine.dialled().map(({ address }) => address)).size).toBeLessThanOrEqual(4)
    expect(yield* echo(tor)).toBe("ping")
  }))

it("a consensus that is older than the network wants diffs from is not named", () =>
  scenario({ params: { "try-diff-for-consensus-newer-than": 1 } }, function* (sim) {
    yield* (yield* sim.client({ prebuild: false })).ready
    const bases: Array<string | undefined> = []
    for (const relay of sim.relays)
      relay.set({
        directory: ({ headers }, answer) => (bases.push(headers["x-or-diff-from-consensus"]), answer),
      })
    yield* Effect.sleep("3 hours")
    expect(new Set(bases)).toEqual(new Set([undefined]))
  }))

describe("with a consensus that has expired but is usable, a client", () => {
  /** A client whose consensus has expired while every directory answered 304. */
  const stranded = (body: (sim, client: { machine; core: Core.Core; asked }) => Generator<any, any, any>) =>
    scenario({ relays: 20, fallbacks: 10 }, function* (sim) {
      const machine = sim.addMachine()
      const core = yield* Effect.provide(
        Effect.flatMap(Options.resolve({ network: sim.network }), Core.make),
        sim.services(machine),
      )
      const { netDir } = yield* core.directory.ready
      const asked = { times: 0 }
      for (const relay of [...sim.authorities, ...sim.relays])
        relay.set({ directory: () => (asked.times++, { status: 304 }) })
      yield* Effect.sleep(netDir.header.validUntil + HOUR - sim.now())
      expect(core.directory.current().netDir).toBe(netDir)
      yield* body(sim, { machine, core, asked })
    })

  it("stays with its guards", () =>
    stranded(function* (_, { machine, core }) {
      const guards = (yield* core.guards.primaries).map(({ endpoints }) => endpoints[0].address)
      // The first is where it bootstrapped.
      const others = machine.dialled().filter(({ address }, i) => i > 0 && !guards.includes(address))
      expect(others).toEqual([])
    }))

  it("does not ask again for each search for an onion service", () =>
    stranded(function* (sim, { core, asked }) {
      yield* core.directory.live
      const before = asked.times
      const [took] = yield* timed(sim, Effect.repeatN(core.directory.live, 20))
      expect([took, asked.times]).toEqual([0, before])
    }))

  it("renews it through other guards if all that it has used are dead", () =>
    stranded(function* (sim, { machine, core }) {
      for (const relay of [...sim.authorities, ...sim.relays]) relay.set({ directory: undefined })
      const dead = new Set<any>(machine.dialled().map(({ address }) => sim.machine(address)))
      // More than one round tries.
      for (const relay of sim.relays) if (dead.size < 12) dead.add(relay)
      for (const relay of dead) relay.set({ down: true })
      yield* Effect.sleep("1 hour")
      expect(core.directory.current().netDir.header.validUntil).toBeGreaterThan(sim.now())
    }))
})

it("a signing key that has been certified anew has its new certificate fetched", async () => {
  const rng = rngOf("renewal")
  const keys = { identity: Rsa.generate(suite, rng), signing: Rsa.generate(suite, rng) }
  const until = (expires: number) => KeyCertificates.build(suite, { ...keys, published: 0, expires })
  const old = right(KeyCertificates.verifyAll(suite, until(NOW - 100 * HOUR), 0)[0]!)
  const consensus = right(
    ConsensusBuilder.microdesc(
      suite,
      [{ ...keys, nickname: "a", address: "192.0.2.1", orPort: 1, dirPort: 2 }],
      {
        validAfter: NOW,
        freshUntil: NOW + HOUR,
        validUntil: NOW + 3 * HOUR,
        entries: [],
      },
    ),
  )
  const get = ({ path }) => Effect.succeed(path.includes("/keys/") ? until(NOW + HOUR) : consensus)
  const { certificates } = await Effect.runPromise(
    Download.consensus(
      { suite, now: () => NOW } as any,
      { authorities: [{ v3Identity: old.identity }] } as any,
      { get, clockOffset: 0 },
      { certificates: [old] },
    ),
  )
  expect(certificates.map(({ expires }) => expires)).toEqual([NOW + HOUR])
})
