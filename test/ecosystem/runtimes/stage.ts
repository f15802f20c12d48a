/**
 * A small world for a program that may leak, in a network namespace of its own: relays, a web server that tells
 * who connected, and the name server of every resolver there. It runs the commands that come on standard input,
 * one JSON line each, and answers each with a line.
 */
import * as Effect from "effect/Effect"
import { execFile } from "node:child_process"
import { X509Certificate } from "node:crypto"
import { createSocket } from "node:dgram"
import { once } from "node:events"
import { readFileSync, writeFileSync } from "node:fs"
import * as http from "node:http"
import * as http2 from "node:http2"
import * as https from "node:https"
import * as net from "node:net"
import { createInterface } from "node:readline"
import * as LocalNetwork from "../../../src/cli/demo/LocalNetwork.ts"
import { wrap } from "../../../src/runtime/node/net/NodeSocket.ts"
import { Network, type NetworkService } from "../../../src/runtime/services/Network.ts"
import type { Endpoint } from "../../../src/spec/Address.ts"
import { formatNetwork } from "../../../src/spec/Torrc.ts"
import { answer, questionOf } from "../../interop/network/dns.ts"
import { loopbackNetwork, loopbackServices } from "../../support/loopback.ts"
import { tlsCredentials } from "../../support/tls.ts"
import { DECOY_PORT, FLOOD, NAME, PORT, STATIC_KEY_PORT } from "./places.ts"

export interface Command {
  readonly command: ReadonlyArray<string>
  readonly cwd: string
  readonly env: NodeJS.ProcessEnv
}

export interface Outcome {
  readonly status: unknown
  readonly stdout: string
  readonly stderr: string
  readonly leaks: { direct: Array<number>; lookups: Array<string>; unrouted: number }
}

/** The exits' source address. Whoever else connects comes from 127.0.0.1. */
const EXIT = "127.0.0.2"
const TLS_HANDSHAKE = 22
const HUNG_MS = 150_000

const fixture = (name: string) => readFileSync(`test/fixtures/tls/${name}`)
const credentials = { key: fixture("origin.key"), cert: fixture("origin.crt") }

/** The ports that were dialled without Tor, and the names that were looked up. */
const direct = new Set<number>()
const lookups = new Set<string>()

let flooded = 0

const flood = async (response: http.ServerResponse) => {
  const piece = Buffer.alloc(FLOOD / 64)
  for (flooded = 0; flooded < FLOOD; flooded += piece.length)
    await new Promise((written) => response.write(piece, written))
  response.end()
}

const respond = ({ httpVersionMajor, socket, url }: http.IncomingMessage, response: http.ServerResponse) => {
  if (url === "/flood") return flood(response)
  if (url === "/flooded") return response.end(String(flooded))
  const location = new URL(url!, "http://site").searchParams.get("to")
  if (location) response.writeHead(302, { location })
  const who = socket.remoteAddress === EXIT ? "exit" : "direct"
  return response.end(httpVersionMajor === 2 ? `${who} (h2)` : who)
}

// A server that dropped an idle connection could do so just as a client uses it.
const plain = http.createServer({ keepAliveTimeout: 0 }, respond)
const secure = https.createServer({ ...credentials, keepAliveTimeout: 0 }, respond)
const withHttp2 = http2.createSecureServer({ ...credentials, allowHTTP1: true }, respond as any)

/** All three on one port, since the exits allow only one. HTTP/2 is offered to those who ask by name. */
const accept = (socket: net.Socket) => {
  if (socket.remoteAddress !== EXIT) direct.add(socket.localPort!)
  socket.on("error", () => {})
  socket.once("data", (first) => {
    const server = first[0] !== TLS_HANDSHAKE ? plain : first.includes(NAME) ? withHttp2 : secure
    socket.pause().unshift(first)
    server.emit("connection", socket)
    if (server === plain) socket.resume()
  })
}

const staticKeyServer = () => {
  const { certificate, pem: key } = tlsCredentials()
  const cert = new X509Certificate(certificate).toString()
  return https.createServer({ key, cert, ciphers: "AES128-GCM-SHA256", maxVersion: "TLSv1.2" })
}

const listen = (server: net.Server, port: number) => once(server.listen(port, "127.0.0.1"), "listening")
await listen(net.createServer(accept), PORT)
await listen(net.createServer(accept), DECOY_PORT)
await listen(staticKeyServer(), STATIC_KEY_PORT)

const dns = createSocket("udp4", (query, { address, port }) => {
  lookups.add(questionOf(query).name)
  dns.send(answer(query), port, address)
})
await once(dns.bind(53, "127.0.0.1"), "listening")

/** The kernel's count of attempts to reach anything but loopback, which find no route here. */
const unrouted = () => {
  const [names, values] = readFileSync("/proc/net/snmp", "utf8")
    .split("\n")
    .map((line) => line.split(" "))
  return Number(values![names!.indexOf("OutNoRoutes")])
}

const exitsNetwork: NetworkService = {
  ...loopbackNetwork,
  dial: (to) =>
    Effect.acquireRelease(
      Effect.promise(async () => {
        const { address: host, port } = to as Endpoint
        const socket = net.connect({ host, port, localAddress: EXIT, allowHalfOpen: true })
        return once(socket, "connect").then(() => socket)
      }),
      (socket) => Effect.sync(() => socket.destroy()),
    ).pipe(Effect.map((socket) => wrap(socket))),
}

const run = ({ command: [program, ...args], ...options }: Command) =>
  new Promise<Omit<Outcome, "leaks">>((resolve) =>
    execFile(
      program!,
      args,
      { ...options, timeout: HUNG_MS, killSignal: "SIGKILL" },
      (error, stdout, stderr) =>
        resolve({ status: error ? (error.signal ?? error.code) : 0, stdout, stderr }),
    ),
  )

const serve = async () => {
  for await (const line of createInterface(process.stdin)) {
    const before = unrouted()
    const outcome = await run(JSON.parse(line))
    const leaks = { direct: [...direct], lookups: [...lookups].sort(), unrouted: unrouted() - before }
    console.log(JSON.stringify({ ...outcome, leaks }))
    flooded = 0
    direct.clear()
    lookups.clear()
  }
}

await Effect.gen(function* () {
  const { definition } = yield* LocalNetwork.start({
    authorities: ["one"],
    relays: ["a", "b", "c", "d", "e", "f"],
    site: { address: "127.0.0.1", port: PORT, name: NAME },
    tap: () => {},
  })
  writeFileSync(process.argv[2]!, formatNetwork(definition))
  yield* Effect.promise(serve)
}).pipe(
  Effect.scoped,
  Effect.provideService(Network, exitsNetwork),
  Effect.provide(loopbackServices),
  Effect.runPromise,
)
process.exit()
