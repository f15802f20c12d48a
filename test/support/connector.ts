/** A Connector that behaves as Tor does, over loopback, and a web server to reach with it. */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import { createHook } from "node:async_hooks"
import { createHash } from "node:crypto"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import * as http from "node:http"
import * as https from "node:https"
import type * as net from "node:net"
import { onTestFinished } from "vitest"
import * as PromiseConnector from "../../src/promise/PromiseConnector.ts"
import * as Session from "../../src/promise/Session.ts"
import { CircuitError, StreamError, type TorError } from "../../src/runtime/errors.ts"
import type { Connection } from "../../src/runtime/io/Connection.ts"
import type { ConnectOptions, Connector } from "../../src/runtime/io/Connector.ts"
import { loopbackNetwork } from "./loopback.ts"

const fixture = (name: string) => readFileSync(new URL(`../fixtures/tls/${name}`, import.meta.url), "utf8")

/** Self-signed, for origin.test, localhost and 127.0.0.1. */
export const ca = fixture("origin.crt")
export const credentials = { cert: ca, key: fixture("origin.key") }

export const sha256 = (bytes: Uint8Array | string) => createHash("sha256").update(bytes).digest("hex")

/** Listens on a free port until the test ends. */
export const listen = async (server: net.Server) => {
  const sockets = new Set<net.Socket>()
  server.on("connection", (socket) => sockets.add(socket.on("error", () => {})))
  await once(server.listen({ host: "127.0.0.1", port: 0, backlog: 4096 }), "listening")
  onTestFinished(() => (sockets.forEach((socket) => socket.destroy()), void server.close()))
  return (server.address() as net.AddressInfo).port
}

const answer: http.RequestListener = async (request, response) => {
  const { pathname, searchParams } = new URL(request.url!, "http://origin.test")
  const body = Buffer.concat(await request.toArray().catch(() => []))
  if (pathname === "/redirect")
    return response
      .writeHead(Number(searchParams.get("status") ?? 302), { location: searchParams.get("to")! })
      .end()
  const { method, headers } = request
  response.end(pathname === "/echo" ? JSON.stringify({ method, headers, sha256: sha256(body) }) : "hello")
}

/** Serves `/redirect?to=URL`, `/echo`, and "hello" elsewhere; or else as `listener` says. */
export const webServer = (secure: boolean, listener = answer) =>
  listen(secure ? https.createServer(credentials, listener) : http.createServer(listener))

/** Every host is loopback. `route` picks the port, or an error to refuse with. */
export const testConnector = (
  route: (host: string, port: number) => number | TorError = (_, port) => port,
) => {
  const dials: Array<{ host: string; port: number } & ConnectOptions> = []
  const epochs = new Map<string | undefined, number>()
  const state = { open: 0 }
  const cut = () => new CircuitError({ reason: "destroyed", message: "The circuit was destroyed." })

  const dial = (host: string, port: number) =>
    Effect.gen(function* () {
      const to = route(host, port)
      if (typeof to !== "number") return yield* to
      yield* Effect.acquireRelease(
        Effect.sync(() => state.open++),
        () => Effect.sync(() => state.open--),
      )
      const socket = yield* Effect.mapError(
        loopbackNetwork.dial({ address: "127.0.0.1", port: to }),
        () => new StreamError({ reason: "CONNECTREFUSED", message: "The destination refused." }),
      )
      return {
        read: Effect.mapError(socket.read, cut),
        write: (bytes) => Effect.mapError(socket.write(bytes), cut),
        end: Effect.mapError(socket.end, cut),
        abort: socket.abort,
      } satisfies Connection
    })

  const lookup = (host: string, options: ConnectOptions | undefined, answers: Array<string>) =>
    Effect.suspend(() => {
      dials.push({ host, port: 0, ...options })
      const to = route(host, 0)
      return typeof to === "number" ? Effect.succeed(answers) : Effect.fail(to)
    })

  const connector: Connector = {
    connect: (host, port, options) =>
      Effect.gen(function* () {
        dials.push({ host, port, ...options })
        if (!options?.optimistic) return yield* dial(host, port)
        const opened = Fiber.join(yield* Effect.forkScoped(dial(host, port)))
        return {
          read: Effect.flatMap(opened, (it) => it.read),
          write: (bytes) => Effect.flatMap(opened, (it) => it.write(bytes)),
          end: Effect.flatMap(opened, (it) => it.end),
          abort: Effect.ignore(Effect.flatMap(opened, (it) => it.abort)),
        } satisfies Connection
      }),
    resolve: (name, options) =>
      lookup(name, options, name === "six.test" ? ["2001:db8::7"] : ["2001:db8::7", "192.0.2.7"]),
    reverse: (address, options) => lookup(address, options, ["origin.test"]),
    epoch: (isolation) => epochs.get(isolation) ?? 0,
  }
  const newIdentity = (isolation?: string) => epochs.set(isolation, connector.epoch(isolation) + 1)
  return { connector, dials, state, newIdentity }
}

/** The promise interface on a test Connector, closed when the test ends. */
export const testTor = async (...args: Parameters<typeof testConnector>) => {
  const fake = testConnector(...args)
  const session = await Session.start(Layer.empty)
  onTestFinished(session.close)
  return { ...fake, session, tor: await PromiseConnector.make(session, fake.connector) }
}

/** Counts this process's uses of the local resolver, by whatever API, until the test ends. */
export const watchResolver = () => {
  const uses: Array<string> = []
  const hook = createHook({
    init: (_, type) =>
      void (/^(GETADDRINFOREQWRAP|GETNAMEINFOREQWRAP|QUERYWRAP)$/.test(type) && uses.push(type)),
  }).enable()
  onTestFinished(() => void hook.disable())
  return uses
}
