import * as Effect from "effect/Effect"
import { expect, it, vi } from "vitest"
import { loopbackNetwork } from "../../../../support/loopback.ts"
import { tlsCredentials } from "../../../../support/tls.ts"

vi.mock("node:tls", async (original) => {
  const tls = await original<typeof import("node:tls")>()
  return {
    ...tls,
    createServer: (options, accept) => tls.createServer({ ...options, handshakeTimeout: 50 }, accept),
  }
})

it("a peer that never begins TLS is dropped at the deadline", () =>
  Effect.gen(function* () {
    const at = yield* loopbackNetwork.listenTls(
      { address: "127.0.0.1", port: 0 },
      tlsCredentials(),
      () => Effect.void,
    )
    const silent = yield* loopbackNetwork.dial(at)
    expect(yield* Effect.timeout(silent.read, "20 seconds")).toBeUndefined()
  }).pipe(Effect.scoped, Effect.runPromise))
