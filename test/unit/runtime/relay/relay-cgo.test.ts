/** Arti asks each hop for Counter Galois Onion, whose cells hold less. The longest messages must still fit. */
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as Ed25519 from "../../../../src/protocol/crypto/Ed25519.ts"
import * as EstablishIntro from "../../../../src/protocol/onion/EstablishIntro.ts"
import { MAX_INTRODUCE_LENGTH } from "../../../../src/protocol/onion/Introduction.ts"
import * as ExitStreams from "../../../../src/protocol/relay/ExitStreams.ts"
import * as ClientCircuit from "../../../../src/runtime/circuit/ClientCircuit.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import { bytesOf } from "../../../../src/spec/layout/Wire.ts"
import { Introduce } from "../../../../src/spec/onion/Messages.ts"
import { type RelayMessage, RelayMessageV1 } from "../../../../src/spec/RelayMessage.ts"
import { makeClient, run, startRelay } from "../../../support/relay-bench.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("every hop")

/** Two circuits through the same two relays. */
const circuits = Effect.gen(function* () {
  const [guard, last] = [yield* startRelay("guard"), yield* startRelay("last")]
  const { pool, world } = yield* makeClient
  const options = { congestionControl: true, cgo: true }
  const build = Effect.gen(function* () {
    const link = yield* pool.get(guard.target)
    const circuit = yield* ClientCircuit.create(world, link, Params.defaults, guard.target, options)
    yield* circuit.extend(last.target, options)
    expect(circuit.hops.map(({ cipher }) => cipher)).toEqual(["cgo", "cgo"])
    return circuit
  })
  return [yield* build, yield* build] as const
})

describe("with Counter Galois Onion at every hop", () => {
  it("an introduction point checks KH, and passes on the longest introduction", () =>
    run(
      Effect.gen(function* () {
        const [service, client] = yield* circuits
        const auth = Ed25519.fromSeed(rng(32))
        const established = service.expect("IntroEstablished")
        const proof = EstablishIntro.build(suite, auth, service.hops[1]!.nonce!, undefined)
        yield* service.send({ _tag: "EstablishIntro", body: proof })
        yield* established

        const parts = { authKey: auth.publicKey, extensions: [], clientKey: rng(32), mac: rng(32) }
        const body = bytesOf(Introduce, { ...parts, encrypted: rng(370) })
        expect(body).toHaveLength(MAX_INTRODUCE_LENGTH)
        const arrival = service.expect("Introduce2")
        yield* client.send({ _tag: "Introduce1", body })
        expect((yield* arrival).body).toEqual(body)
      }),
    ))

  it("a rendezvous point passes on the longest handshake", () =>
    run(
      Effect.gen(function* () {
        const [service, client] = yield* circuits
        const [cookie, handshake] = [rng(20), rng(470)]
        const established = client.expect("RendezvousEstablished")
        yield* client.send({ _tag: "EstablishRendezvous", body: cookie })
        yield* established
        const joined = client.expect("Rendezvous2")
        yield* service.send({ _tag: "Rendezvous1", body: Bytes.concat([cookie, handshake]) })
        expect((yield* joined).body).toEqual(handshake)
      }),
    ))

  const name = `${"a".repeat(63)}.`.repeat(4).slice(0, 253)
  const addresses = Array.from({ length: 100 }, (_, i) => `2001:db8::${i + 1}`)

  it.each<RelayMessage>([
    { _tag: "Begin", streamId: 1, target: { host: "a".repeat(255), port: 65535 }, flags: 7 },
    { _tag: "Resolved", streamId: 1, answers: ExitStreams.addressAnswers(addresses) },
    { _tag: "Resolved", streamId: 1, answers: ExitStreams.nameAnswers(name) },
  ])("the longest $_tag fits a cell", (message) =>
    expect(RelayMessageV1.decode(bytesOf(RelayMessageV1, message))).toMatchObject({ right: message }),
  )
})
