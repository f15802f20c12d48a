import { it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { expect } from "vitest"
import * as DirectoryHttp from "../../src/runtime/directory/DirectoryHttp.ts"
import * as Download from "../../src/runtime/directory/Download.ts"
import * as World from "../../src/runtime/services/World.ts"
import { loopbackNetwork, loopbackServices } from "../support/loopback.ts"
import { describeWithTor, eventually } from "./network/index.ts"

describeWithTor("C tor's directory", ({ definition }) => {
  it.scopedLive("sends the consensus in LZMA and microdescriptors in zstd, and both pass their checks", () =>
    Effect.gen(function* () {
      const world = yield* World.current
      const { dirPort, endpoints } = definition.authorities[0]!
      const encodings: Array<string | undefined> = []
      const source: Download.Source = {
        clockOffset: undefined,
        get: (request) =>
          loopbackNetwork.dial({ address: endpoints[0]!.address, port: dirPort }).pipe(
            Effect.flatMap((connection) => DirectoryHttp.exchange(connection, request)),
            Effect.map(({ body, headers }) => (encodings.push(headers["content-encoding"]), body)),
            Effect.scoped,
          ),
      }
      // C tor compresses a consensus a moment after it has made it.
      const fetch = Effect.gen(function* () {
        encodings.length = 0
        const { entries } = yield* Download.consensus(world, definition, source, { certificates: [] })
        const digests = entries.map(({ microdescriptorDigest }) => microdescriptorDigest)
        const found = yield* Download.microdescriptors(world, source, digests)
        return found.filter(({ value }) => value).length === digests.length && encodings[0] === "x-tor-lzma"
      })
      yield* eventually(
        "a directory in LZMA",
        Effect.orElseSucceed(fetch, () => false),
      )
      expect(encodings).toEqual(["x-tor-lzma", "x-zstd", "x-zstd"])
    }).pipe(Effect.provide(loopbackServices)),
  )
})
