import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Ed25519 from "../../../../src/protocol/crypto/Ed25519.ts"
import * as Blinding from "../../../../src/protocol/onion/Blinding.ts"
import * as Descriptors from "../../../../src/protocol/onion/Descriptors.ts"
import * as EstablishIntro from "../../../../src/protocol/onion/EstablishIntro.ts"
import type { Rate } from "../../../../src/protocol/onion/TokenBucket.ts"
import type { ClientCircuit } from "../../../../src/runtime/circuit/ClientCircuit.ts"
import * as OnionDirectory from "../../../../src/runtime/relay/OnionDirectory.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import { bytesOf } from "../../../../src/spec/layout/Wire.ts"
import { Introduce, IntroduceAck } from "../../../../src/spec/onion/Messages.ts"
import { ask, HOUR, run, twoHops, until } from "../../../support/relay-bench.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const rng = rngOf("onion roles")
const auth = Ed25519.fromSeed(rng(32))

type Question = "EstablishIntro" | "Introduce1" | "EstablishRendezvous"
const exchange = (circuit: ClientCircuit, _tag: Question, body: Uint8Array, answer: any) =>
  Effect.suspend(() => Effect.zipRight(circuit.send({ _tag, body }), circuit.expect(answer)))

const establish = (circuit: ClientCircuit, nonce = circuit.hops[1]!.nonce!, limit?: Rate) =>
  exchange(circuit, "EstablishIntro", EstablishIntro.build(suite, auth, nonce, limit), "IntroEstablished")

const introduction = (authKey = auth.publicKey, length = 200) =>
  bytesOf(Introduce, { authKey, extensions: [], clientKey: rng(32), encrypted: rng(length), mac: rng(32) })

const introduce = <E, R>(open: Effect.Effect<ClientCircuit, E, R>, body = introduction()) =>
  Effect.flatMap(open, (circuit) => exchange(circuit, "Introduce1", body, "IntroduceAck")).pipe(
    Effect.map((ack) => Either.getOrThrow(IntroduceAck.decode(ack.body)).status),
  )

const expectRefusal = <A>(attempt: Effect.Effect<A, { message: string }>) =>
  Effect.map(Effect.flip(attempt), ({ message }) => expect(message).toMatch(/relay closed the circuit/))

describe("an introduction point", () => {
  it("passes good introductions on unchanged, and answers the others", () =>
    run(
      Effect.gen(function* () {
        const { another, circuit, last } = yield* twoHops()
        const received: Array<Uint8Array> = []
        circuit.listen("Introduce2", ({ body }) => received.push(Bytes.copy(body)))
        yield* establish(circuit)
        const good = introduction()
        expect(yield* introduce(another, introduction(rng(32)))).toBe("UNKNOWN_SERVICE")
        expect(yield* introduce(another, good.subarray(0, 50))).toBe("BAD_FORMAT")
        expect(yield* introduce(another, introduction(auth.publicKey, 371))).toBe("BAD_FORMAT")
        expect(yield* introduce(another, good)).toBe("SUCCESS")
        expect(received).toEqual([good])
        circuit.close()
        yield* until(() => last.load().circuits === 4)
        expect(yield* introduce(another)).toBe("UNKNOWN_SERVICE")
      }),
    ))

  it("refuses an ESTABLISH_INTRO made for another circuit, and lets the key's owner move", () =>
    run(
      Effect.gen(function* () {
        const { another, circuit } = yield* twoHops()
        yield* establish(circuit)
        yield* expectRefusal(establish(yield* another, circuit.hops[1]!.nonce))
        expect(circuit.failure()).toBeUndefined()
        const moved = yield* another
        yield* establish(moved)
        yield* circuit.closed
        const arrival = moved.expect("Introduce2")
        expect(yield* introduce(another)).toBe("SUCCESS")
        yield* arrival
      }),
    ))

  it("holds introductions to the service's rate", () =>
    run(
      Effect.gen(function* () {
        const clock = yield* Effect.clock
        const frozen = clock.unsafeCurrentTimeMillis()
        const stopped = Object.assign(Object.create(clock), { unsafeCurrentTimeMillis: () => frozen })
        const { another, circuit } = yield* Effect.withClock(twoHops(), stopped)
        circuit.listen("Introduce2", () => {})
        yield* establish(circuit, undefined, { perSecond: 1, burst: 2 })
        expect(yield* Effect.replicateEffect(introduce(another), 3)).toEqual([
          "SUCCESS",
          "SUCCESS",
          "UNKNOWN_SERVICE",
        ])
      }),
    ))
})

describe("a rendezvous point", () => {
  const [cookie, handshake] = [rng(20), rng(148)]
  const wait = (circuit: ClientCircuit, body = cookie) =>
    exchange(circuit, "EstablishRendezvous", body, "RendezvousEstablished")
  const arrive = (circuit: ClientCircuit) =>
    circuit.send({ _tag: "Rendezvous1", body: Bytes.concat([cookie, handshake]) })

  it("joins a service to a client once, and ends both together", () =>
    run(
      Effect.gen(function* () {
        const { another, circuit: client } = yield* twoHops()
        const [service, late] = [yield* another, yield* another]
        yield* wait(client)
        const joined = client.expect("Rendezvous2")
        yield* arrive(service)
        expect((yield* joined).body).toEqual(handshake)
        yield* expectRefusal(Effect.zipRight(arrive(late), Effect.flip(late.closed)))
        expect(client.failure()).toBeUndefined()
        service.close()
        yield* expectRefusal(Effect.flip(client.closed))
      }),
    ))

  it("refuses a short cookie and one in use, and forgets one whose circuit has gone", () =>
    run(
      Effect.gen(function* () {
        const { another, circuit } = yield* twoHops()
        yield* expectRefusal(wait(yield* another, cookie.subarray(1)))
        yield* wait(circuit)
        yield* expectRefusal(wait(yield* another))
        circuit.close()
        yield* wait(yield* another)
      }),
    ))
})

describe("an HSDir", () => {
  const now = Date.now()
  const descriptor = (service: string, revision: bigint) => {
    const blinded = Blinding.blindSecret(suite, Ed25519.fromSeed(rngOf(service)(32)), {
      number: 1,
      minutes: 1440,
    })
    const draft = {
      revision,
      introductionPoints: [],
      sendmeIncrement: undefined,
      authorizedClients: undefined,
    }
    const body = Descriptors.build(suite, rng, blinded, draft, now)
    const { blindedKey } = Either.getOrThrow(Descriptors.verify(suite, body, now, Params.defaults))
    return {
      post: { method: "POST" as const, path: Descriptors.PUBLISH_PATH, headers: {}, body },
      get: {
        method: "GET" as const,
        path: Descriptors.fetchPath(blindedKey),
        headers: {},
        body: Bytes.empty,
      },
    }
  }
  const [first, second, other] = [descriptor("a", 1n), descriptor("a", 2n), descriptor("b", 1n)]
  const directory = (maxBytes = Infinity, time = { now }) =>
    OnionDirectory.make(
      { suite, rng, now: () => time.now, monotonic: () => 0, trace: undefined },
      () => Params.defaults,
      maxBytes,
    )

  it("keeps the latest revision, and nothing that is altered", () => {
    const answer = directory()
    const altered = {
      ...second.post,
      body: Bytes.fromUtf8(Bytes.toUtf8(second.post.body).replace("counter 2", "counter 3")),
    }
    const requests = [first.get, first.post, second.post, second.post, first.post, altered]
    expect(requests.map((request) => answer(request).status)).toEqual([404, 200, 200, 400, 400, 400])
    expect(answer(first.get).body).toEqual(second.post.body)
  })

  it("forgets a descriptor after its lifetime, or for want of room", () => {
    const time = { now }
    const answer = directory(1.5 * first.post.body.length, time)
    const requests = [first.post, other.post, first.get, other.get]
    expect(requests.map((request) => answer(request).status)).toEqual([200, 200, 404, 200])
    time.now += 3 * HOUR
    expect(answer(other.get).status).toBe(404)
  })

  it("serves no first hop", () =>
    run(
      Effect.gen(function* () {
        const { circuit, client, last } = yield* twoHops()
        const direct = yield* client.build([last])
        expect((yield* ask(direct, first.post)).status).toBe(503)
        expect((yield* ask(circuit, first.post)).status).toBe(200)
        expect((yield* ask(direct, { path: first.get.path })).status).toBe(503)
        expect((yield* ask(circuit, { path: first.get.path })).body).toEqual(first.post.body)
      }),
    ))
})
