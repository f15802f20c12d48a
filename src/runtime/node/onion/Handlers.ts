/** Hands an onion service's streams to Node programs. */
import * as Effect from "effect/Effect"
import type { Duplex } from "node:stream"
import type { OnionHandler, OnionVisit } from "../../onion/ServiceOptions.ts"
import { toDuplex } from "../TorSocket.ts"

/** Takes one stream as a socket, which is open until either side ends or destroys it. */
export type SocketListener = (socket: Duplex, visit: OnionVisit) => unknown

/** A server, such as one of `node:http`. It need not listen. */
export interface SocketServer {
  emit(event: "connection", socket: Duplex): unknown
}

/** A handler that gives each stream to a server or a listener. If that throws or rejects, the stream is reset. */
export const socketHandler =
  (to: SocketServer | SocketListener): OnionHandler =>
  (connection, visit) =>
    Effect.gen(function* () {
      const socket = yield* toDuplex(connection)
      // A stranger's reset must not end a program that has not listened for errors.
      socket.on("error", () => {})
      const closed = new Promise((resolve) => socket.once("close", resolve))
      const given = typeof to === "function" ? to(socket, visit) : to.emit("connection", socket)
      yield* Effect.promise(() => Promise.race([closed, Promise.resolve(given).then(() => closed)]))
    })
