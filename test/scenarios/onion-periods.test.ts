/** A service's two time periods, and whose subcredentials its introduction points take. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as KeyText from "../../src/protocol/onion/KeyText.ts"
import { toHex } from "../../src/spec/Bytes.ts"
import { signingKey } from "../support/onion.ts"
import { addressOf, tapDirectories } from "../support/onion-descriptors.ts"
import { hosted, small, visit, watchPoints } from "../support/onion-scenario.ts"
import { HOUR, MINUTE, START } from "../support/relays.ts"
import { echo, watch } from "../support/scenario.ts"

const identity = signingKey("service")
const key = KeyText.formatServiceKey(identity)
const refused = { reason: "rendezvousFailed" }

describe("the two time periods", () => {
  it("share no key, and a point takes only the subcredential of its own", () =>
    small({}, function* (sim) {
      const { published, serve } = tapDirectories(sim)
      const { address, service } = yield* hosted(sim, { key })
      const [current, next] = published(address)
      const points = [...current.introductionPoints, ...next.introductionPoints]
      expect(new Set(points.flatMap((it) => [it.authKey, it.encryptionKey].map(toHex))).size).toBe(12)
      expect([current.singleOnion, (yield* service.status).introductionPoints]).toEqual([false, 3])

      serve(identity, current)
      expect(yield* visit(sim, address)).toBe("ping")
      serve(identity, next)
      expect(yield* Effect.flip(visit(sim, address))).toMatchObject(refused)
    }))

  it("lose the points of the one that ends, and keep those of the other", () => {
    const { points, trace } = watchPoints()
    return small({ trace, startTime: START + 23 * HOUR, params: { hs_intro_num_extra: 0 } }, function* (sim) {
      const { published } = tapDirectories(sim)
      const { address, tor } = yield* hosted(sim)
      const [, staying] = published(address)
      const { events } = yield* watch(tor)
      yield* Effect.sleep(3 * HOUR)
      expect(published(address)[0].introductionPoints).toEqual(staying.introductionPoints)
      expect(points.size).toBe(9)
      const wasBuiltSince = (id: number) => events.some((it) => it.id === id && it.state === "built")
      const ended = events.filter(
        ({ id, path, state }) => state === "closed" && path.length === 4 && !wasBuiltSince(id),
      )
      expect(ended).toHaveLength(3)
    })
  })

  // Clients move on at noon, and the service at midnight. Each learns of it up to two hours late.
  it.each([
    [1, 11],
    [2, 23],
  ])("keep a service on a slow line reachable (seed %d, from %d:00)", (seed, hour) =>
    small({ seed, startTime: START + hour * HOUR }, function* (sim) {
      const machine = sim.addMachine()
      machine.set({ bandwidth: 20_000, latency: 300 })
      const { address, service } = yield* hosted(sim, {}, machine)
      const tor = yield* sim.client({ prebuild: false })
      for (let minute = 0; minute <= 180; minute++) {
        expect([minute, (yield* service.status).reachable]).toEqual([minute, true])
        if (minute % 45 === 0) {
          yield* tor.newIdentity()
          expect([yield* echo(tor, {}, address), yield* visit(sim, address)]).toEqual(["ping", "ping"])
        }
        yield* Effect.sleep(MINUTE)
      }
    }),
  )
})

it("an Onionbalance instance is reached under its own address and its frontends', and under no other", () =>
  small({}, function* (sim) {
    const { published, serve } = tapDirectories(sim)
    const [first, second, stranger] = [signingKey("first"), signingKey("second"), signingKey("stranger")]
    const { address, service, tor } = yield* hosted(sim, {
      onionbalanceFrontends: [first, second].map(addressOf),
    })
    const [current, next] = published(address)
    serve(first, current)
    // The balancer's consensus may be in another period than the client's.
    serve(second, next)
    serve(stranger, current)
    for (const name of [address, addressOf(first), addressOf(second)])
      expect(yield* visit(sim, name)).toBe("ping")
    expect(yield* Effect.flip(visit(sim, addressOf(stranger)))).toMatchObject(refused)

    const { publicKey } = yield* tor.generateOnionClientKey
    expect(yield* Effect.flip(service.setAuthorizedClients([publicKey]))).toMatchObject({
      _tag: "InputError",
    })
  }))
