import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as LinkCertificates from "../../../../src/protocol/link/LinkCertificates.ts"
import * as RelayKeys from "../../../../src/protocol/relay/RelayKeys.ts"
import * as ClientCircuit from "../../../../src/runtime/circuit/ClientCircuit.ts"
import { pump } from "../../../../src/runtime/io/Connection.ts"
import type { Faults } from "../../../../src/runtime/relay/Faults.ts"
import { Network, type NetworkService } from "../../../../src/runtime/services/Network.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import * as Protocols from "../../../../src/spec/document/Protocols.ts"
import { loopbackNetwork } from "../../../support/loopback.ts"
import * as Bench from "../../../support/relay-bench.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const { cacheOf, makeClient, run, startRelay, twoHops, until } = Bench
const exitPolicy = Bench.policyOf("accept *:*")
const failure = <A, R>(effect: Effect.Effect<A, { message: string }, R>) =>
  Effect.map(Effect.flip(effect), ({ message }) => message)

describe("extending", () => {
  it("fails if the next hop proves another identity, or is not there", () =>
    run(
      Effect.gen(function* () {
        const { client, guard, last } = yield* twoHops()
        const { target: gone } = yield* Effect.scoped(startRelay("gone"))
        const through = (target: typeof gone) => failure(client.build([guard, { target }]))
        expect(yield* through({ ...last.target, rsaIdentity: gone.rsaIdentity })).toContain("OR_IDENTITY")
        expect(yield* through({ ...last.target, ed25519Identity: gone.ed25519Identity })).toContain(
          "OR_IDENTITY",
        )
        expect(yield* through(gone)).toContain("CONNECTFAILED")
      }),
    ))

  it("uses one link between two relays, whichever of them opened it", () =>
    run(
      Effect.gen(function* () {
        const { another, client, guard, last } = yield* twoHops()
        yield* another
        yield* client.build([last, guard])
        expect([guard.load(), last.load()]).toMatchObject([0, 1].map(() => ({ links: 2, circuits: 3 })))
      }),
    ))

  it("ends the circuit at the other hops when a link is lost", () =>
    run(
      Effect.gen(function* () {
        const [guard, last] = [yield* startRelay("guard"), yield* startRelay("last")]
        const client = yield* makeClient
        const scope = yield* Effect.scope
        const circuit = yield* Effect.scoped(
          Effect.flatMap(startRelay("middle"), (middle) =>
            Scope.extend(client.build([guard, middle, last]), scope),
          ),
        )
        expect((yield* circuit.closed).message).toMatch(/CHANNEL_CLOSED|DESTROYED/)
        yield* until(() => guard.load().circuits + last.load().circuits === 0)
      }),
    ))

  it("declines congestion control without FlowCtrl=2", () =>
    run(
      Effect.gen(function* () {
        const { client, guard, last } = yield* twoHops({ protocols: Protocols.of("FlowCtrl=1 Relay=2-4") })
        const circuit = yield* client.build([guard, { target: { ...last.target, supports: () => true } }])
        expect(circuit.hops[1]!.congestionControl).toBe(false)
      }),
    ))
})

describe("a relay's limits", () => {
  it.each([{ circuits: 1 }, { circuitsPerLink: 1 }])("refuse a circuit beyond %o", (limits) =>
    run(
      Effect.gen(function* () {
        const relay = yield* startRelay("a", { limits })
        const build = (yield* makeClient).build([relay])
        const first = yield* build
        expect(yield* failure(build)).toContain("RESOURCELIMIT")
        first.close()
        yield* build
      }),
    ),
  )

  it("refuse a link too many", () =>
    run(
      Effect.gen(function* () {
        const relay = yield* startRelay("a", { limits: { links: 1 } })
        const connect = Effect.flatMap(makeClient, ({ pool }) => pool.get(relay.target))
        yield* connect
        expect((yield* Effect.flip(connect))._tag).toBe("LinkError")
      }),
    ))

  it("refuse an extension too many", () =>
    run(
      Effect.gen(function* () {
        let dialled = false
        const silent = yield* Bench.listen(() => Effect.suspend(() => ((dialled = true), Effect.never)))
        const guard = yield* startRelay("guard", { limits: { pendingExtends: 1 } })
        const last = yield* startRelay("last")
        const client = yield* makeClient
        yield* Effect.forkScoped(client.build([guard, { target: { ...last.target, endpoints: [silent] } }]))
        yield* until(() => dialled)
        expect(yield* failure(client.build([guard, last]))).toContain("RESOURCELIMIT")
      }),
    ))

  it.each(["circ_max_cell_queue_size", "circ_max_cell_queue_size_out"])(
    "close a circuit that is over %s",
    (name) =>
      run(
        Effect.gen(function* () {
          const inward = name === "circ_max_cell_queue_size"
          const cache = cacheOf({ params: { circ_max_cell_queue_size: 5000, [name]: 50 } })
          let stalled = false
          const stalling = <S extends { write: (bytes: Uint8Array) => Effect.Effect<void, unknown> }>(
            socket: S,
          ): S => ({
            ...socket,
            write: (bytes) => (stalled ? Effect.never : socket.write(bytes)),
          })
          const network: NetworkService = inward
            ? {
                ...loopbackNetwork,
                listenTls: (at, keys, serve) =>
                  loopbackNetwork.listenTls(at, keys, (socket) => serve(stalling(socket))),
              }
            : {
                ...loopbackNetwork,
                dialTls: (to, options) => Effect.map(loopbackNetwork.dialTls(to, options), stalling),
              }
          const guard = yield* Effect.provideService(
            startRelay("guard", { directory: () => cache }),
            Network,
            network,
          )
          const last = yield* startRelay("last", { exitPolicy })
          const circuit = yield* (yield* makeClient).build([guard, last], false)
          const trickle = (write: (bytes: Uint8Array) => Effect.Effect<void, unknown>) =>
            Effect.ignore(
              Effect.forever(
                Effect.delay(
                  Effect.suspend(() => write(new Uint8Array(5000))),
                  1,
                ),
              ),
            )
          const { port } = yield* Bench.listen((socket) =>
            Effect.zipRight(
              until(() => stalled && inward),
              trickle(socket.write),
            ),
          )
          const stream = yield* Bench.connect(circuit, "127.0.0.1", port)
          stalled = true
          if (!inward) yield* Effect.forkScoped(trickle(stream.write))
          yield* until(() => guard.load().circuits === 0)
          expect(guard.load().links).toBe(2)
        }),
      ),
  )
})

describe("link padding", () => {
  it("starts once a client's link carries a whole circuit, and stops when the client asks", () =>
    run(
      Effect.gen(function* () {
        const cache = cacheOf({ params: { nf_ito_low: 5, nf_ito_high: 10 } })
        const guard = yield* startRelay("guard", { directory: () => cache })
        const client = yield* makeClient
        const channel = yield* client.pool.get(guard.target)
        let padding = 0
        channel.observe((cell) => void (padding += Number(cell._tag === "Padding")))
        const roundTrip = ClientCircuit.create(client.world, channel, Params.defaults, "fast")
        const quietly = Effect.all([roundTrip, Effect.sleep(100), roundTrip])
        yield* quietly
        expect(padding).toBe(0)
        yield* client.build([guard, yield* startRelay("last")])
        yield* until(() => padding >= 3)
        channel.send({ _tag: "PaddingNegotiate", command: "STOP", lowMs: 0, highMs: 0 })
        yield* quietly
        const before = padding
        yield* quietly
        expect(padding).toBe(before)
      }),
    ))
})

describe("link certificates", () => {
  it("are renewed before they expire, for the TLS certificate that the listener has", () => {
    const [keys, rng, day] = [Bench.keysOf("a"), rngOf("renewal"), 86_400_000]
    const start = Date.UTC(2027, 0, 1)
    const first = RelayKeys.certify(suite, rng, keys, start)
    const holds = ({ credentials }: typeof first, at: number) =>
      Either.isRight(
        LinkCertificates.verifyResponder(
          suite,
          credentials.asResponder,
          first.credentials.tlsCertificate,
          at,
        ),
      ) && Either.isRight(LinkCertificates.verifyInitiator(suite, credentials.asInitiator, at))
    expect(RelayKeys.certify(suite, rng, keys, start + 20 * day, first)).toBe(first)
    for (let [now, current] = [start, first]; now < start + 100 * day; now += 11 * day) {
      current = RelayKeys.certify(suite, rng, keys, now, current)
      expect(holds(current, now + 6 * day)).toBe(true)
    }
    expect(holds(first, start + 31 * day)).toBe(false)
  })
})

describe("faults", () => {
  const cases: Array<[string, Faults, RegExp]> = [
    ["a replayed cell", { cell: (cell) => [cell, cell] }, /digest of no hop/],
    ["an injected message", { message: (message) => [{ _tag: "Drop" }, message] }, /unexpected Drop/],
  ]
  it.each(cases)("can be turned on in a running relay: %s", (_, hooks, problem) =>
    run(
      Effect.gen(function* () {
        const faults = {}
        const { circuit } = yield* twoHops({ exitPolicy, faults })
        const { port } = yield* Bench.listen((socket) => Effect.ignore(pump(socket, socket)))
        const stream = yield* Bench.connect(circuit, "127.0.0.1", port)
        Object.assign(faults, hooks)
        yield* stream.write(Uint8Array.of(1))
        expect((yield* circuit.closed).message).toMatch(problem)
      }),
    ),
  )
})
