/**
 * Runs in a network namespace of loopback alone: a Tor network, a site, a resolver and decoys. Exits know the site at
 * an address that nobody else is told, so it can tell who came through Tor.
 */
import * as Effect from "effect/Effect"
import { createSocket } from "node:dgram"
import { readFileSync, writeFileSync } from "node:fs"
import * as http from "node:http"
import * as http2 from "node:http2"
import * as net from "node:net"
import { join } from "node:path"
import { setImmediate as nextTurn } from "node:timers/promises"
import { type ServerOptions, WebSocketServer } from "ws"
import * as LocalNetwork from "../../../src/cli/demo/LocalNetwork.ts"
import { formatNetwork } from "../../../src/spec/Torrc.ts"
import { loopbackServices } from "../../support/loopback.ts"

const folder = process.argv[2]!
const site = { name: "origin.test", address: "127.0.0.2", port: 24443 }
const seen = new Set<string>()

const wayOf = (socket: net.Socket) => (socket.localAddress === site.address ? "tor" : "direct")

let failures = 0
const respond = (request: http.IncomingMessage, response: http.ServerResponse) => {
  const { pathname, searchParams } = new URL(request.url!, "http://site")
  // Two of every three visits are cut off.
  if (pathname === "/flaky" && ++failures % 3 > 0) return void request.socket.resetAndDestroy()
  // So that each leak needs a new connection.
  if (wayOf(request.socket) === "direct" && request.httpVersionMajor === 1) response.shouldKeepAlive = false
  if (pathname === "/redirect")
    return void response.writeHead(302, { location: searchParams.get("to")! }).end()
  response.writeHead(200, { "content-type": "text/html" })
  response.end(searchParams.get("page") ?? `hello, ${wayOf(request.socket)}`)
}

const pem = (ending: string) => readFileSync(`test/fixtures/tls/origin.${ending}`)
const plain = http.createServer(respond).on("connect", (_, socket) => socket.end("HTTP/1.1 403 No\r\n\r\n"))
const secure = http2.createSecureServer(
  { key: pem("key"), cert: pem("crt"), allowHTTP1: true },
  respond as any,
)
const verifyClient: ServerOptions["verifyClient"] = ({ req }, answer) => {
  const location = new URL(req.url!, "http://site").searchParams.get("to")
  return location ? answer(false, 302, undefined, { location }) : answer(true)
}
for (const server of [plain, secure as any])
  new WebSocketServer({ server, verifyClient }).on("connection", (socket, request) =>
    socket.on("error", () => {}).send(`hello, ${wayOf(request.socket)}`),
  )

// An exit may reach one port only, so it serves both schemes.
net
  .createServer((socket) => {
    seen.add(wayOf(socket))
    socket.on("error", () => {})
    socket.once("data", (first) => {
      socket.pause().unshift(first)
      if (first[0] === 0x16) return void secure.emit("connection", socket)
      plain.emit("connection", socket)
      socket.resume()
    })
  })
  .listen(site.port, "0.0.0.0")

net
  .createServer((socket) => {
    seen.add("unix")
    socket.on("error", () => {}).end()
  })
  .listen(join(folder, "decoy.sock"))

// It takes every datagram for a STUN request, and tells the sender that it is 127.0.0.9:9999. RFC 8489 §14.2.
const stun = createSocket("udp4", (request, from) => {
  seen.add("datagram")
  const cookie = request.subarray(4, 8)
  const masked = (bytes: Array<number>) => bytes.map((byte, index) => byte ^ cookie[index]!)
  const address = [0, 0x20, 0, 8, 0, 1, ...masked([0x27, 0x0f]), ...masked([127, 0, 0, 9])]
  const reply = [1, 1, 0, address.length, ...request.subarray(4, 20), ...address]
  stun.send(Buffer.from(reply), from.port, from.address)
}).bind(site.port)

// Names under .test are 127.0.0.1, and there are no others. RFC 1035 §4.1.
const resolver = createSocket("udp4", (query, from) => {
  const labels: Array<string> = []
  let at = 12
  for (; query[at]; at += query[at]! + 1) labels.push(query.toString("latin1", at + 1, at + 1 + query[at]!))
  seen.add(`lookup ${labels.join(".")}`)
  const exists = labels.at(-1) === "test"
  const answers = exists && query.readUInt16BE(at + 1) === 1 ? 1 : 0
  const counts = [0x81, exists ? 0x80 : 0x83, 0, 1, 0, answers, 0, 0, 0, 0]
  const record = answers ? [0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4, 127, 0, 0, 1] : []
  const reply = [...query.subarray(0, 2), ...counts, ...query.subarray(12, at + 5), ...record]
  resolver.send(Buffer.from(reply), from.port, from.address)
}).bind(53, "127.0.0.1")

// Answers each byte with all that was seen since the last. Two turns take in what the kernel already holds.
net
  .createServer((socket) =>
    socket
      .on("error", () => {})
      .on("data", async () => {
        await nextTurn().then(() => nextTurn())
        socket.write(`${JSON.stringify([...seen].sort())}\n`)
        seen.clear()
      }),
  )
  .listen(join(folder, "watch.sock"))

process.stdin.on("end", () => process.exit()).resume()

await Effect.gen(function* () {
  const relays = ["a", "b", "c", "d", "e", "f"]
  const { definition } = yield* LocalNetwork.start({ authorities: ["one"], relays, site, tap: () => {} })
  writeFileSync(join(folder, "network.torrc"), formatNetwork(definition))
  console.log("ready")
  yield* Effect.never
}).pipe(Effect.scoped, Effect.provide(loopbackServices), Effect.runPromise)
