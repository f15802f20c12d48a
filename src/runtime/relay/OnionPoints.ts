/** The introduction and rendezvous points: two tables that pair a client's circuit with a service's (rend-spec §3 and §4). */
import * as Either from "effect/Either"
import * as EstablishIntro from "../../protocol/onion/EstablishIntro.ts"
import * as Introduction from "../../protocol/onion/Introduction.ts"
import * as TokenBucket from "../../protocol/onion/TokenBucket.ts"
import { decoded, ensure, reject, type Rejection } from "../../protocol/Rejection.ts"
import type { OnionMessage } from "../../protocol/relay/RelayCircuit.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import {
  EstablishRendezvous,
  IntroduceAck,
  IntroEstablished,
  Rendezvous1,
} from "../../spec/onion/Messages.ts"
import type { World } from "../services/World.ts"
import type { RelayedCircuit } from "./RelayedCircuit.ts"

interface Service {
  readonly circuit: RelayedCircuit
  bucket: TokenBucket.TokenBucket | undefined
}

/** A rejection ends the circuit that the message came on. */
type Handler = (circuit: RelayedCircuit, body: Uint8Array) => Either.Either<void, Rejection>

/** Gives what acts on the onion-service messages of one relay. Each entry goes with its circuit, which bounds the tables. */
export const make = (
  world: World,
  params: () => Params,
): ((circuit: RelayedCircuit, message: OnionMessage) => void) => {
  /** By authentication key. */
  const services = new Map<string, Service>()
  /** By cookie. */
  const clients = new Map<string, RelayedCircuit>()

  const establishIntro: Handler = (circuit, body) =>
    Either.map(
      EstablishIntro.verify(world.suite, body, circuit.hop.nonce, params()),
      ({ authKey, limit }) => {
        const key = Bytes.toHex(authKey)
        // As in C tor, the new circuit replaces the old, which the service may have lost before we could
        // notice. §3.1.1 would refuse the new one.
        services.get(key)?.circuit.close("FINISHED", "the service has established a new circuit")
        services.set(key, { circuit, bucket: limit && TokenBucket.full(limit, world.now()) })
        circuit.onClose(() => services.delete(key))
        circuit.send({ _tag: "IntroEstablished", body: bytesOf(IntroEstablished, { extensions: [] }) })
      },
    )

  const admits = (service: Service): boolean => {
    if (!service.bucket) return true
    const [bucket, allowed] = TokenBucket.take(service.bucket, world.now())
    service.bucket = bucket
    return allowed
  }

  const pass = (body: Uint8Array): IntroduceAck["status"] => {
    const authKey = Introduction.addressee(body)
    if (Either.isLeft(authKey)) return "BAD_FORMAT"
    const service = services.get(Bytes.toHex(authKey.right))
    // As in C tor, whoever floods a service does not learn that the limit has been reached.
    if (!service || !admits(service)) return "UNKNOWN_SERVICE"
    service.circuit.send({ _tag: "Introduce2", body })
    return "SUCCESS"
  }

  const introduce: Handler = (circuit, body) => {
    circuit.send({
      _tag: "IntroduceAck",
      body: bytesOf(IntroduceAck, { status: pass(body), extensions: [] }),
    })
    return Either.void
  }

  const establishRendezvous: Handler = (circuit, body) =>
    Either.gen(function* () {
      const cookie = Bytes.toHex((yield* decoded(EstablishRendezvous.decode(body))).cookie)
      yield* ensure(!clients.has(cookie), "the rendezvous cookie is in use")
      clients.set(cookie, circuit)
      circuit.onClose(() => clients.get(cookie) === circuit && clients.delete(cookie))
      circuit.send({ _tag: "RendezvousEstablished", body: Bytes.empty })
    })

  const rendezvous: Handler = (circuit, body) =>
    Either.flatMap(decoded(Rendezvous1.decode(body)), ({ cookie, handshake }) => {
      const key = Bytes.toHex(cookie)
      const client = clients.get(key)
      if (!client) return reject("no client waits with this rendezvous cookie")
      clients.delete(key)
      client.join(circuit)
      circuit.join(client)
      client.send({ _tag: "Rendezvous2", body: handshake })
      return Either.void
    })

  const handlers: Record<OnionMessage["_tag"], Handler> = {
    EstablishIntro: establishIntro,
    Introduce1: introduce,
    EstablishRendezvous: establishRendezvous,
    Rendezvous1: rendezvous,
  }
  return (circuit, { _tag, body }) => {
    const result = handlers[_tag](circuit, body)
    if (Either.isLeft(result)) circuit.close("PROTOCOL", result.left.message)
  }
}
