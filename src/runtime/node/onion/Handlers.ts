/** Hands an onion service's streams to Node programs. */
import * as Effect from "effect/Effect"
import { hasProperty } from "effect/Predicate"
import type * as Scope from "effect/Scope"
import { createServer, Server as HttpServer, type IncomingMessage, type ServerResponse } from "node:http"
import { Server } from "node:net"
import type { Duplex } from "node:stream"
import type { OnionHandler, OnionVisit } from "../../io/Visit.ts"
import * as PortMistakes from "../../onion/service/PortMistakes.ts"
import { toDuplex } from "../net/TorSocket.ts"
import * as Visits from "./site/Visits.ts"

declare module "../../io/Visit.ts" {
  interface PlatformTypes {
    readonly listener: (request: IncomingMessage, response: ServerResponse) => unknown
  }
}

/** Takes one stream as a socket, which is open until either side ends or destroys it. */
export type SocketListener = (socket: Duplex, visit: OnionVisit) => unknown

/** A server, such as one of `node:http`. It need not listen, and its timeouts hold all the same. */
export interface SocketServer {
  emit(event: "connection", socket: Duplex): unknown
}

/** For each HTTP server that does not listen, how many streams it has. */
const streamCounts = new WeakMap<Server, number>()

/** Node's own listener for `listening`, which starts the timer behind `headersTimeout` and `requestTimeout`. */
let checkStarters: ReadonlyArray<unknown> | undefined

/** The public way is `close()`, which would tell the program that its server has closed. */
const stopChecks = (server: Server): void => {
  const key = Object.getOwnPropertySymbols(server).find(
    ({ description }) => description === "http.server.connectionsCheckingInterval",
  )
  if (key) clearInterval(Reflect.get(server, key) as NodeJS.Timeout | undefined)
}

/** Deno's HTTP server offers keep-alive, but hangs up after each response unless it is `listening`. */
export const seemToListen = (server: Server): void => {
  if ("deno" in process.versions)
    Object.defineProperty(server, "listening", { value: true, configurable: true })
}

/** Has an HTTP server act as one that listens while it has streams. The program's own listeners hear nothing. */
const keepRunning = (server: Server): Effect.Effect<void, never, Scope.Scope> =>
  Effect.suspend(() => {
    const starters = (checkStarters ??= createServer().listeners("listening"))
    const start = server.listeners("listening").find((listener) => starters.includes(listener))
    if (!start || (server.listening && !streamCounts.get(server))) return Effect.void
    const count = (change: number): number => {
      const streams = (streamCounts.get(server) ?? 0) + change
      streamCounts.set(server, streams)
      return streams
    }
    const begin = (): void => {
      start.call(server)
      seemToListen(server)
    }
    const end = (): void => {
      Reflect.deleteProperty(server, "listening")
      if (!server.listening) stopChecks(server)
    }
    return Effect.acquireRelease(
      Effect.sync(() => void (count(1) === 1 && begin())),
      () => Effect.sync(() => count(-1) === 0 && end()),
    )
  })

/** What a request listener calls on its second argument. */
const RESPONSE_METHODS: ReadonlyArray<string> = ["end", "write", "writeHead", "setHeader"]

/** A visit that tells when it is used as a response. To throw in a listener's callback would end the process. */
const watched = (visit: OnionVisit, onMistake: () => void): OnionVisit => {
  const copy = { ...visit }
  const method = { value: () => (onMistake(), copy), writable: true, configurable: true }
  return Object.defineProperties(copy, Object.fromEntries(RESPONSE_METHODS.map((name) => [name, method])))
}

/** Rejects if the listener does, or shows itself to be an HTTP handler. Otherwise it never settles. */
const listen = (listener: SocketListener, socket: Duplex, visit: OnionVisit): Promise<never> =>
  new Promise((_, reject) => {
    const mistaken = (): void => reject(PortMistakes.takenForRequest(visit))
    const isUntouched = (): boolean => socket.readableFlowing === null && socket.writable
    void new Promise((resolve) => resolve(listener(socket, watched(visit, mistaken)))).then(
      (result) => isUntouched() && hasProperty(result, "bodyUsed") && mistaken(),
      (thrown) => reject(PortMistakes.explained(visit, thrown)),
    )
  })

/** A handler that gives each stream to a server or a listener. If that throws or rejects, the stream is reset. */
export const socketHandler =
  (to: SocketServer | SocketListener): OnionHandler =>
  (connection, visit) =>
    Effect.gen(function* () {
      if (PortMistakes.correctionOf(to)) return yield* Effect.die(PortMistakes.takenForRequest(visit))
      // In Bun, the first is no kind of the second.
      if (to instanceof HttpServer || to instanceof Server) yield* keepRunning(to)
      const socket = yield* toDuplex(connection)
      Visits.record(socket, visit)
      Visits.followTls(to)
      // A stranger's reset must not end a program that has not listened for errors.
      socket.on("error", () => {})
      const closed = new Promise((resolve) => socket.once("close", resolve))
      const given = typeof to === "function" ? listen(to, socket, visit) : to.emit("connection", socket)
      return yield* Effect.promise(() => Promise.race([closed, Promise.resolve(given).then(() => closed)]))
    })
