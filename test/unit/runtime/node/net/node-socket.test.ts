import * as Effect from "effect/Effect"
import { once } from "node:events"
import { connect, createServer } from "node:net"
import { expect, it } from "vitest"
import { reset } from "../../../../../src/runtime/node/net/NodeSocket.ts"
import * as Bytes from "../../../../../src/spec/Bytes.ts"
import { loopbackNetwork } from "../../../../support/loopback.ts"
import { tlsCredentials } from "../../../../support/tls.ts"

const PIECE = 2 ** 20
const PIECES = 64

it.each([
  ["directly", undefined],
  ["over a socket that was used first", () => Effect.void],
])(
  "a TLS socket dialled %s holds its sender back while unread, then gives all and a clean end",
  (_, before) =>
    Effect.gen(function* () {
      const piece = (n: number) => Buffer.alloc(PIECE, `piece ${n} `)
      let sent = 0
      const at = yield* loopbackNetwork.listenTls(
        { address: "127.0.0.1", port: 0 },
        tlsCredentials(),
        (socket) =>
          Effect.gen(function* () {
            for (; sent < PIECES; sent++) yield* socket.write(piece(sent))
            yield* socket.end
          }).pipe(Effect.orDie),
      )
      const socket = yield* loopbackNetwork.dialTls(at, { serverName: "www.abcd.com", before })
      for (let seen = -1; seen < sent || sent === 0; yield* Effect.sleep(300)) seen = sent
      expect(sent).toBeLessThan(PIECES / 2)

      const received: Array<Uint8Array> = []
      for (let bytes; (bytes = yield* socket.read);) received.push(bytes)
      const expected = Bytes.concat(Array.from({ length: PIECES }, (_, n) => piece(n)))
      expect(Buffer.concat(received).equals(expected)).toBe(true)
    }).pipe(Effect.scoped, Effect.runPromise),
)

it.runIf(process.platform === "linux")(
  "a socket tells what the kernel holds, until its peer has taken it",
  () =>
    Effect.gen(function* () {
      const server = createServer({ pauseOnConnect: true }).listen(0, "127.0.0.1")
      yield* Effect.addFinalizer(() => Effect.sync(() => server.close()))
      yield* Effect.promise(() => once(server, "listening"))
      const accepted = once(server, "connection")
      const socket = yield* loopbackNetwork.dial({
        address: "127.0.0.1",
        port: (server.address() as any).port,
      })
      expect(yield* socket.unacknowledged!(0)).toBe(0)
      // More than the peer's kernel takes in, and less than ours does.
      yield* socket.write(new Uint8Array(PIECE))
      expect(yield* socket.unacknowledged!(50)).toBeGreaterThan(PIECE / 2)
      const [peer] = yield* Effect.promise(() => accepted)
      peer.on("error", () => {}).resume()
      while ((yield* socket.unacknowledged!(10)) > 0);
      expect(peer.bytesRead).toBeGreaterThan(0)
    }).pipe(Effect.scoped, Effect.runPromise),
)

// One that stayed open would keep the process from exiting.
it("a socket that is reset while it sends its FIN is closed", async () => {
  const server = createServer({ allowHalfOpen: true }, (peer) => peer.on("error", () => {}).resume())
  await once(server.listen(0, "127.0.0.1"), "listening")
  const socket = connect((server.address() as any).port, "127.0.0.1")
  await once(socket, "connect")
  socket.end()
  await new Promise((resolve) => process.nextTick(resolve))
  reset(socket)
  expect(await once(socket, "close")).toEqual([false])
  server.close()
})
