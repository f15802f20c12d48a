import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as Rsa from "../../src/protocol/crypto/Rsa.ts"
import * as ConsensusBuilder from "../../src/protocol/document/ConsensusBuilder.ts"
import * as KeyCertificates from "../../src/protocol/document/KeyCertificates.ts"
import * as Download from "../../src/runtime/directory/Download.ts"
import { HOUR, NOW, right } from "../support/documents.ts"
import { echo, scenario } from "../support/scenario.ts"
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
