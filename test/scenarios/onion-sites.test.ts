/** HTTP handlers behind an onion service, with Effect. */
import * as HttpApp from "@effect/platform/HttpApp"
import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as Effect from "effect/Effect"
import { expect, it, vi } from "vitest"
import { visitOf } from "../../src/entry/node.ts"
import { hosted, small } from "../support/onion-scenario.ts"

it("an HttpApp and a listener tell circuits apart, and the app is interrupted when its visitor leaves", () =>
  small({ seed: 1 }, function* (sim) {
    const interrupted = vi.fn()
    const app = Effect.flatMap(HttpServerRequest, (request) =>
      request.url === "/never"
        ? Effect.onInterrupt(Effect.interruptible(Effect.never), () => Effect.sync(interrupted))
        : HttpServerResponse.text(`${visitOf(request)?.circuit}`),
    )
    const http = (request, response) => response.end(`${visitOf(request)?.circuit}`)
    const { address } = yield* hosted(sim, {
      ports: { 80: { fetch: HttpApp.toWebHandler(app) }, 81: { http } },
    })
    const tor: any = yield* sim.client({ prebuild: false })
    const circuit = (port: number, isolation: string) =>
      Effect.flatMap(tor.fetch(`http://${address}:${port}/`, { isolation }), (response: Response) =>
        Effect.promise(() => response.text()),
      )
    const [first, same, other] = yield* Effect.all([circuit(80, "a"), circuit(81, "a"), circuit(80, "b")])
    expect([first, same, other]).toEqual([
      expect.stringMatching(/^\d+$/),
      first,
      expect.stringMatching(/^\d+$/),
    ])
    expect(other).not.toBe(first)

    yield* Effect.timeoutOption(tor.fetch(`http://${address}/never`, { isolation: "a" }), "10 seconds")
    yield* Effect.sleep("10 seconds")
    expect(interrupted).toHaveBeenCalledOnce()
  }))
