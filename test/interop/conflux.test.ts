import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { Http, memoryStorage, Network, Storage, TorClient } from "effect-tor"
import { createHash } from "node:crypto"
import { expect } from "vitest"
import { fetchOver } from "../../src/runtime/node/http/NodeHttp.ts"
import { Trace } from "../../src/runtime/services/Trace.ts"
import { loopbackNetwork, loopbackServices } from "../support/loopback.ts"
import { describeWithTor, eventually, pattern, patternSha256 } from "./network/index.ts"

const services = Layer.merge(loopbackServices, Layer.succeed(Http, { fetchOver }))
const bodyOf = (response: Response) => Effect.promise(async () => Buffer.from(await response.arrayBuffer()))

const DOWNLOAD = 5_000_000
const UPLOAD = 200_000

describeWithTor("conflux, with C tor's exit", ({ definition, origin }) => {
  it.scopedLive.each([true, false])("carries a download and an upload on both legs, with cgo: %s", (cgo) =>
    Effect.gen(function* () {
      /** The circuits on which each kind of message went, as in "sent Data". */
      const seen = new Map<string, Set<number>>()
      const circuitsWith = (kind: string) => seen.get(kind) ?? new Set<number>()
      const note = ({ circuitId, direction, hop, message }: any) => {
        const kind = `${direction} ${message?._tag}`
        if (hop === 2) seen.set(kind, circuitsWith(kind).add(circuitId))
      }
      let lag = 0
      const lagging: typeof loopbackNetwork = {
        ...loopbackNetwork,
        dialTls: (to, options) =>
          Effect.map(loopbackNetwork.dialTls(to, options), (socket) => ({
            ...socket,
            write: (bytes) => Effect.suspend(() => Effect.delay(socket.write(bytes), lag)),
          })),
      }
      const tor = yield* TorClient.make({ network: definition, cgo }).pipe(
        Effect.provideService(Storage, memoryStorage()),
        Effect.provideService(Trace, note),
        Effect.provideService(Network, lagging),
      )
      yield* tor.ready
      // There are three sets, so four legs make at least one whole.
      yield* eventually(
        "a linked set",
        Effect.sync(() => circuitsWith("sent ConfluxLinkedAck").size >= 4),
      )

      const response = yield* tor.fetch(`${origin.http}/bytes/${DOWNLOAD}`)
      const digest = createHash("sha256").update(yield* bodyOf(response))
      expect(digest.digest("hex")).toBe(patternSha256(DOWNLOAD))
      const legs = circuitsWith("received Data")
      expect([legs.size, tor.circuitOf(response)!.legs!.length]).toEqual([2, 2])
      expect(circuitsWith("received ConfluxSwitch").size).toBeGreaterThan(0)

      // The exit asks for the quickest leg alone. The one in use must seem slower than the other, to be left.
      for (lag = 20; circuitsWith("sent Data").size < 2 || lag === 20; lag *= 2) {
        const answer = yield* bodyOf(yield* tor.fetch(origin.http, { method: "POST", body: pattern(UPLOAD) }))
        expect(String(answer).trim()).toBe(patternSha256(UPLOAD))
      }
      expect(circuitsWith("sent Data")).toEqual(legs)
      expect(circuitsWith("sent ConfluxSwitch").size).toBeGreaterThan(0)
    }).pipe(Effect.provide(services)),
  )
})
