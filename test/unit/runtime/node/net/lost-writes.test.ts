/** A program that only writes must learn that its stream has failed. */
import { it } from "@effect/vitest"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import { connect } from "node:net"
import { expect } from "vitest"
import { splice } from "../../../../../src/runtime/io/Connection.ts"
import { toDuplex } from "../../../../../src/runtime/node/net/TorSocket.ts"
import { loopbackNetwork } from "../../../../support/loopback.ts"

/** A stream whose circuit is lost at the first write. */
const doomed = Effect.map(Deferred.make<never, Error>(), (lost) => {
  const fail = Effect.zipRight(Deferred.fail(lost, new Error("lost")), Deferred.await(lost))
  return { read: Deferred.await(lost), write: () => fail, end: fail, abort: Effect.void }
})

it.scopedLive("through the callbacks of a Node stream", () =>
  Effect.gen(function* () {
    const socket = (yield* toDuplex(yield* doomed)).on("error", () => {})
    const write = () => new Promise((resolve) => socket.write("x", (error) => resolve(error?.message)))
    expect(yield* Effect.promise(() => Promise.all([write(), write(), write()]))).toEqual(
      Array(3).fill("lost"),
    )
  }),
)

it.scopedLive("through a splice, which does not swallow the rest of an upload", () =>
  Effect.gen(function* () {
    const stream = yield* doomed
    const { port } = yield* loopbackNetwork.listen({ address: "127.0.0.1", port: 0 }, (socket) =>
      Effect.ignore(splice(stream, { ...socket, drained: Effect.sleep(1000) })),
    )
    const client = connect(port, "127.0.0.1").on("error", () => {})
    const outcome = yield* Effect.promise(
      () => new Promise((resolve) => client.end(Buffer.alloc(15e6), resolve as any)),
    )
    expect(outcome).toBeInstanceOf(Error)
  }),
)
