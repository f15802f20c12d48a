/** A client is ready before it has all microdescriptors, and its ring of HSDirs then has gaps. */
import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import * as Microdescriptors from "../../src/protocol/document/Microdescriptors.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { hosted, small, visit } from "../support/onion-scenario.ts"
import { echo, timed } from "../support/scenario.ts"
import { suite } from "../support/suites.ts"

const NO_HSDIR = ["Fast", "Stable", "V2Dir", "Guard", "Exit"]
const LIGHT_HSDIR = { flags: ["Fast", "Stable", "V2Dir", "HSDir"], weight: 1, exitPolicy: "reject *:*" }
const network = { relays: [...Array(8).fill({ flags: NO_HSDIR }), ...Array(20).fill(LIGHT_HSDIR)] }

/** A machine whose cache lacks the light HSDirs. */
const lacking = (sim) =>
  Effect.gen(function* () {
    const relays: Array<any> = yield* Effect.scoped(
      Effect.flatMap(sim.client({ prebuild: false }), (tor: any) => tor.relays()),
    )
    const kept = new Set(
      relays.filter(({ bandwidth }) => bandwidth > 1).map((it) => it.microdescriptorDigest),
    )
    const withholding = ({ path }, answer) => {
      if (!path.startsWith("/tor/micro/d/")) return answer
      const some = [...Microdescriptors.readWanted(suite, answer.body, (digest) => kept.has(digest))]
      return { ...answer, body: Bytes.concat(some.flatMap((one) => (one ? [one.bytes] : []))) }
    }
    const everyone = [...sim.authorities, ...sim.relays]
    const machine = sim.addMachine()
    for (const relay of everyone) relay.set({ directory: withholding })
    yield* Effect.scoped(Effect.flatMap(sim.client({ machine, prebuild: false }), (tor: any) => tor.ready))
    for (const relay of everyone) relay.set({ directory: undefined })
    return machine
  })

it("a visitor that finds no descriptor looks again once the ring is whole", () =>
  small(network, function* (sim) {
    const { address } = yield* hosted(sim)
    const machine = yield* lacking(sim)
    const tor = yield* sim.client({ machine, prebuild: false })
    const [took] = yield* timed(sim, tor.ready)
    expect([took < 5, yield* echo(tor, {}, address)]).toEqual([true, "ping"])
  }))

it("a service is reachable when it says so", () =>
  small({ relays: [...network.relays, ...Array(2).fill({ ...LIGHT_HSDIR, weight: 2 })] }, function* (sim) {
    const machine = yield* lacking(sim)
    // Its guards take a while over the rest.
    const guards = (directory) =>
      Effect.sync(() =>
        [...sim.authorities, ...sim.relays.slice(0, 8)].forEach((relay) => relay.set({ directory })),
      )
    yield* guards("silent")
    yield* Effect.forkScoped(Effect.delay(guards(undefined), "4 seconds"))
    const { address, service } = yield* hosted(sim, {}, machine)
    expect(yield* service.status).toMatchObject({ reachable: true, responsible: 3 })
    expect(yield* visit(sim, address)).toBe("ping")
  }))
