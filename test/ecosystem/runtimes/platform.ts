/** Tries the Node layer where runtimes differ, and prints what came of each trial. */
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import { readFileSync } from "node:fs"
import { createServer } from "node:http"
import { socketHandler } from "../../../src/runtime/node/onion/Handlers.ts"
import { serveSite } from "../../../src/runtime/node/onion/site/Sites.ts"
import { visitOf } from "../../../src/runtime/node/onion/site/Visits.ts"
import * as NodeTransports from "../../../src/runtime/node/process/NodeTransports.ts"
import { Transports } from "../../../src/runtime/services/Transports.ts"
import * as Bytes from "../../../src/spec/Bytes.ts"
import { loopbackNetwork, loopbackServices } from "../../support/loopback.ts"
import { tlsCredentials } from "../../support/tls.ts"
import { FLOOD, PORT, STATIC_KEY_PORT } from "./places.ts"

const address = "127.0.0.1"
const dialTls = (port: number) => loopbackNetwork.dialTls({ address, port }, { serverName: "www.abcd.com" })

const exporter = Effect.gen(function* () {
  const keyOf = ({ exportKey }) => exportKey("EXPORTER", Uint8Array.of(1), 32)
  const { port } = yield* loopbackNetwork.listenTls({ address, port: 0 }, tlsCredentials(), (socket) =>
    Effect.ignore(Effect.zip(socket.write(keyOf(socket)), socket.read)),
  )
  const link = yield* dialTls(port)
  return Bytes.equal((yield* link.read)!, keyOf(link)) ? "agreed" : "differs"
})

const unreadLink = Effect.gen(function* () {
  const link = yield* dialTls(PORT)
  yield* link.write(Bytes.fromUtf8("GET /flood HTTP/1.0\r\n\r\n"))
  const flooded = Effect.promise(async () =>
    Number(await (await fetch(`http://${address}:${PORT}/flooded`)).text()),
  )
  let sent = 0
  for (let before = -1; sent === 0 || sent > before; yield* Effect.sleep(200))
    [before, sent] = [sent, yield* flooded]
  let received = 0
  for (let bytes; (bytes = yield* link.read);) received += bytes.length
  return { heldBack: sent < FLOOD / 2, whole: received > FLOOD }
})

/** A visitor asks twice on one stream, and then stalls in its third request. */
const onionVisitor = Effect.gen(function* () {
  const inbox = yield* Queue.unbounded<Uint8Array>()
  const send = (text: string) => inbox.unsafeOffer(Bytes.fromUtf8(text))
  const head = "GET / HTTP/1.1\r\nHost: a\r\n"
  let answers = 0
  const server = createServer({ connectionsCheckingInterval: 20, keepAliveTimeout: 0 }, (_, response) =>
    response.end(() => {
      if (++answers === 2) server.headersTimeout = 50
      send(answers < 2 ? `${head}\r\n` : head)
    }),
  )
  send(`${head}\r\n`)
  const stream = { read: inbox.take, write: () => Effect.void, end: Effect.void, abort: Effect.void }
  const visit = socketHandler(server)(stream, { port: 80, circuit: 1 })
  const dropped = yield* Effect.isSuccess(Effect.timeout(Effect.scoped(visit), "1 minute"))
  return { answers, dropped, listening: server.listening }
})

/** Two requests in one write, with a foreign Host. */
const onionSite = Effect.gen(function* () {
  const inbox = yield* Queue.unbounded<Uint8Array | undefined>()
  const post = "POST /a HTTP/1.1\r\nHost: evil.test\r\nContent-Length: 4\r\n\r\nbody"
  inbox.unsafeOffer(Bytes.fromUtf8(`${post}GET /b HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n`))
  let written = ""
  const write = (bytes: Uint8Array) => Effect.sync(() => void (written += Bytes.toUtf8(bytes)))
  const fetch = async (request: Request) =>
    new Response(`<${request.url} ${visitOf(request)?.circuit} ${await request.text()}>`)
  const stream = { read: inbox.take, write, end: Effect.asVoid(inbox.offer(undefined)), abort: Effect.void }
  yield* Effect.timeout(serveSite({ fetch }, ["own.onion"])(stream, { port: 80, circuit: 7 }), "1 minute")
  return written.match(/<.*?>|^date:/gim)
})

const stubbornTransport = Effect.gen(function* () {
  const ready = "VERSION 1\\nCMETHOD mask socks5 127.0.0.1:1\\nCMETHODS DONE\\n"
  const mask = ["sh", "-c", `trap "" TERM; echo $$ >transport.pid; printf "${ready}"; exec sleep 1000`]
  yield* Effect.flatMap(Transports, ({ dialTls }) =>
    dialTls({ name: "mask", arguments: {} }, { address, port: 1 }, "name"),
  ).pipe(Effect.flip, Effect.provide(NodeTransports.layer({ mask }, ".")), Effect.provide(loopbackServices))
  const signal = Effect.try(() => process.kill(Number(readFileSync("transport.pid", "utf8")), 0))
  return (yield* Effect.isSuccess(signal)) ? "alive" : "ended"
})

const trials = {
  staticKey: Effect.as(dialTls(STATIC_KEY_PORT), "connected"),
  exporter,
  unreadLink,
  onionVisitor,
  onionSite,
  stubbornTransport,
}

const outcomes = Object.entries(trials).map(([name, trial]) =>
  Effect.scoped<unknown, any, any>(trial).pipe(
    Effect.catchAll(({ message, reason }) => Effect.succeed(`${reason}: ${message}`)),
    Effect.map((outcome) => [name, outcome]),
  ),
)
console.log(
  JSON.stringify(
    Object.fromEntries(await Effect.runPromise(Effect.all(outcomes, { concurrency: "unbounded" }))),
  ),
)
