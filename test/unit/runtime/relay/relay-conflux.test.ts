import * as Effect from "effect/Effect"
import { expect, it } from "vitest"
import { PROTOCOLS } from "../../../../src/protocol/relay/Protover.ts"
import * as ConfluxSet from "../../../../src/runtime/circuit/ConfluxSet.ts"
import * as ClientCircuit from "../../../../src/runtime/circuit/ClientCircuit.ts"
import { defaults } from "../../../../src/spec/document/Params.ts"
import { run, startRelay, twoHops } from "../../../support/relay-bench.ts"

/** Whether a hop takes the circuit as a leg, or else how the circuit ends. */
const link = ({ world }, circuit: ClientCircuit.ClientCircuit, hop = circuit.hops.length - 1) => {
  const terms = { params: defaults, destination: "exit", sendmeIncrement: 31 } as const
  const set = ConfluxSet.make(world, { ...terms, nonce: world.rng(32), onEnded: () => {} })
  return Effect.match(circuit.hops[hop]!.tunnel.link(set), {
    onSuccess: () => "linked",
    onFailure: ({ reason }: any) => reason,
  })
}

it("a relay takes a leg where the circuit ends, and then does not extend it", () =>
  run(
    Effect.gen(function* () {
      const { another, circuit, client } = yield* twoHops()
      const { target } = yield* startRelay("third")
      expect(yield* link(client, circuit)).toBe("linked")
      expect(yield* Effect.flip(circuit.extend(target))).toMatchObject({ reason: "destroyed" })
      const longer = yield* another
      yield* longer.extend(target)
      expect(yield* link(client, longer, 1)).toBe("destroyed")
    }),
  ))

it("a relay takes no leg of one hop", () =>
  run(
    Effect.gen(function* () {
      const { client, last } = yield* twoHops()
      const channel = yield* client.pool.get(last.target)
      const options = { congestionControl: true }
      const circuit = yield* ClientCircuit.create(client.world, channel, defaults, last.target, options)
      expect([circuit.hops[0]!.congestionControl, yield* link(client, circuit)]).toEqual([true, "destroyed"])
    }),
  ))

it("a relay that does not list conflux takes no leg", () =>
  run(
    Effect.gen(function* () {
      const { circuit, client } = yield* twoHops({ protocols: { ...PROTOCOLS, Conflux: [] } })
      expect(yield* link(client, circuit)).toBe("destroyed")
    }),
  ))
