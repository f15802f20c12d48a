/** A C tor as the only guard: one that defends itself, and one behind a line that pauses. */
import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { createHash } from "node:crypto"
import { expect } from "vitest"
import { layerOn } from "../../src/runtime/node/NodeClient.ts"
import { TorClient } from "../../src/runtime/TorClient.ts"
import { scratchFolder } from "../support/folders.ts"
import { slowLine } from "../support/forwarder.ts"
import { loopbackServices } from "../support/loopback.ts"
import { describeWithTor, patternSha256, startTor } from "./network/index.ts"
import { eventually, freeRange, read, run } from "./network/system.ts"
import * as Torrc from "./network/torrc.ts"

describeWithTor("a C tor as the guard", (network) => {
  const clientOf = (bridge: string, dataDir: string) =>
    Layer.build(
      Layer.provide(layerOn({ network: network.torrc, bridges: [bridge], dataDir }), loopbackServices),
    ).pipe(Effect.flatMap((context) => Effect.provide(TorClient, context)))

  it.scopedLive("bans clients that make circuits too fast, and not those that share a data directory", () =>
    Effect.gen(function* () {
      // Unlisted, so that no other client counts against our one address. Its limits are the consensus's.
      const port = yield* freeRange(2)
      const guard = yield* startTor(network, [
        ...Torrc.relay("defended", port, false, network.resolvConf),
        "ExitRelay 0",
        "PublishServerDescriptor 0",
        "DoSCircuitCreationEnabled auto",
        `MetricsPort 127.0.0.1:${port + 1}`,
        "MetricsPortPolicy accept 127.0.0.1",
      ])
      const line = `127.0.0.1:${port} ${read(guard.dataDirectory, "fingerprint").trim().split(" ")[1]}`
      const rejected = Effect.map(
        run("curl", ["-qsf", "--noproxy", "*", `http://127.0.0.1:${port + 1}/metrics`]),
        (text) => Number(/type="circuit_rejected"\} (\d+)/.exec(text)![1]),
      )
      const burst = (tor) =>
        Effect.all(Array(20).fill(tor.circuit({ hops: 1 })), { concurrency: "unbounded" })

      const shared = scratchFolder()
      const clients = yield* Effect.all(Array.from({ length: 4 }, () => clientOf(line, shared)))
      yield* Effect.forEach(clients, burst, { concurrency: "unbounded" })
      expect(yield* rejected).toBe(0)

      const stranger = yield* clientOf(line, scratchFolder())
      const refusal = yield* stranger.events.pipe(
        Stream.filter((event) => event._tag === "Circuit" && event.state === "failed"),
        Stream.runHead,
        Effect.flatten,
        Effect.fork,
      )
      yield* stranger.ready
      yield* Effect.forkScoped(Effect.ignore(Effect.forever(burst(stranger))))
      expect(yield* Fiber.join(refusal)).toMatchObject({ reason: expect.stringContaining("RESOURCELIMIT") })
      expect(yield* rejected).toBeGreaterThan(0)
    }),
  )

  it.scopedLive("keeps a download through a pause in which a CREATE times out", () =>
    Effect.gen(function* () {
      const line = slowLine({ delay: 20, rate: 500_000 })
      const port = yield* line.forward(network.bridge.orPort)
      const tor = yield* clientOf(`127.0.0.1:${port} ${network.bridge.fingerprint}`, scratchFolder())
      const failures: Array<string | undefined> = []
      yield* Stream.runForEach(tor.events, (event) =>
        Effect.sync(
          () => event._tag === "Circuit" && event.state === "failed" && failures.push(event.reason),
        ),
      ).pipe(Effect.forkScoped)
      const response = yield* tor.fetch(`${network.origin.http}/bytes/3000000`)
      line.set({ paused: true })
      const circuit = yield* Effect.fork(Effect.scoped(tor.circuit({ hops: 1 })))
      yield* eventually(
        "a CREATE to time out",
        Effect.sync(() => failures.includes("The first hop did not answer.")),
      )
      line.set({ paused: false })
      const body = yield* Effect.promise(() => response.arrayBuffer())
      expect(createHash("sha256").update(new Uint8Array(body)).digest("hex")).toBe(patternSha256(3_000_000))
      yield* Fiber.join(circuit)
    }),
  )
})
