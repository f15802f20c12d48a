/** An onion service of ours for the origin, which writes down what its visitors tell it. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type { Suite } from "../../../../src/protocol/crypto/Suite.ts"
import { nodeSuite } from "../../../../src/runtime/node/crypto/NodeSuite.ts"
import { fetchOver } from "../../../../src/runtime/node/http/NodeHttp.ts"
import { Crypto } from "../../../../src/runtime/services/Crypto.ts"
import { Http } from "../../../../src/runtime/services/Http.ts"
import { memoryStorage, Storage } from "../../../../src/runtime/services/Storage.ts"
import { Trace, type TraceEvent } from "../../../../src/runtime/services/Trace.ts"
import { TorClient } from "../../../../src/runtime/TorClient.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { Introduce } from "../../../../src/spec/onion/Messages.ts"
import type { RelayMessage } from "../../../../src/spec/RelayMessage.ts"
import { loopbackServices } from "../../../support/loopback.ts"
import type { MixedNetwork } from "../network.ts"

/** What the service has had from visitors. */
export interface Heard {
  /** The part of each introduction that only the service can read. */
  readonly introductions: Array<Uint8Array>
  readonly messages: Array<RelayMessage>
}

/** The hop that a rendezvous adds to the service's circuit of four. */
const VISITOR = 4

export type Service = Effect.Effect.Success<ReturnType<typeof startService>>

export const startService = ({ network, ours }: MixedNetwork, exclude: ReadonlyArray<string>) =>
  Effect.gen(function* () {
    let heard: Heard = { introductions: [], messages: [] }
    const circuitIds = new Set<number>()
    const encrypted: Array<Uint8Array> = []

    const trace = (event: TraceEvent) => {
      if (event._tag === "Cell" && "circuitId" in event.cell) circuitIds.add(event.cell.circuitId)
      if (event._tag !== "Message" || event.direction === "sent") return
      const { hop, message } = event
      if (hop === VISITOR) heard.messages.push(structuredClone(message))
      if (message._tag === "Introduce2")
        encrypted.push(Bytes.copy(Either.getOrThrow(Introduce.decode(message.body)).encrypted))
    }

    // The service gives its keys to nobody, so an introduction is read as it leaves the cipher.
    const aesCtr: Suite["aesCtr"] = (key, iv) => {
      const stream = nodeSuite.aesCtr(key, iv)
      return {
        apply: (bytes) => {
          const isIntroduction = encrypted.some((one) => Bytes.equal(one, bytes))
          stream.apply(bytes)
          if (isIntroduction) heard.introductions.push(Bytes.copy(bytes))
        },
      }
    }

    const services = Layer.mergeAll(
      Layer.succeed(Crypto, { ...nodeSuite, aesCtr }),
      Layer.succeed(Http, { fetchOver }),
      Layer.succeed(Storage, memoryStorage()),
      Layer.succeed(Trace, trace),
    )
    const definition = { ...network.definition, fallbacks: ours }
    const tor = yield* TorClient.make({ network: definition, paths: { exclude }, prebuild: false }).pipe(
      Effect.provide(services),
      Effect.provide(loopbackServices),
    )
    const { address } = yield* tor.hostOnion({
      ports: { 80: { address: "127.0.0.1", port: network.origin.httpPort } },
    })
    /** Starts a new page. */
    const listen = (): Heard => (heard = { introductions: [], messages: [] })
    return { address, listen, owns: (circuitId: number) => circuitIds.has(circuitId) }
  })
