/**
 * Has Arti visit our exits and our onion service on a network of our relays, and prints what came of it.
 * Arti has the public network built in, so this refuses to run where there is more than loopback.
 */
import * as Effect from "effect/Effect"
import { spawn } from "node:child_process"
import { createHash } from "node:crypto"
import { once } from "node:events"
import * as http from "node:http"
import * as net from "node:net"
import { networkInterfaces } from "node:os"
import { join } from "node:path"
import { buffer, text } from "node:stream/consumers"
import { setTimeout as sleep } from "node:timers/promises"
import * as LocalNetwork from "../../../src/cli/demo/LocalNetwork.ts"
import { layerHttp } from "../../../src/runtime/node/http/NodeHttp.ts"
import { socketHandler } from "../../../src/runtime/node/onion/Handlers.ts"
import { memoryStorage, Storage } from "../../../src/runtime/services/Storage.ts"
import { Trace, type TraceEvent } from "../../../src/runtime/services/Trace.ts"
import { TorClient } from "../../../src/runtime/TorClient.ts"
import * as Address from "../../../src/spec/Address.ts"
import { loopbackServices } from "../../support/loopback.ts"
import { pattern, patternSha256 } from "../network/pattern.ts"
import { eventually, write } from "../network/system.ts"

if (Object.keys(networkInterfaces()).join() !== "lo")
  throw new Error("Run this in a network namespace of its own.")

const folder = process.argv[2]!
const [PROXY_PORT, SITE_PORT, SIZE] = [9150, 8080, 4_000_000]

const digestSlowly = async (source: AsyncIterable<Uint8Array>) => {
  const hash = createHash("sha256")
  await sleep(1000)
  for await (const piece of source) await sleep(1, hash.update(piece))
  return hash.digest("hex")
}

/** Writes until every buffer on the way is full. */
const flood = (response: http.ServerResponse) => {
  const blocked = setTimeout(() => site.emit("blocked"), 1000)
  response.write(pattern(65_536), () => (clearTimeout(blocked), response.destroyed || flood(response)))
}

/** GET gives the pattern, and POST the hash of its body. What PUT brings gets no answer. */
const site = http.createServer(async (request, response) => {
  if (request.url === "/endless") return flood(response)
  if (request.method === "GET") return void response.end(pattern(SIZE))
  if (request.method === "POST") response.end(await digestSlowly(request))
  else site.emit("put", await buffer(request))
})

const tunnel = async (host: string) => {
  const socket = net.connect(PROXY_PORT, "127.0.0.1")
  socket.write(Buffer.from([4, 1, SITE_PORT >> 8, SITE_PORT & 255, 0, 0, 0, 1, 0, ...Buffer.from(host), 0]))
  const [reply] = await once(socket, "data")
  if (reply[1] !== 90) throw new Error(`Arti did not reach ${host}.`)
  return socket
}

const ask = async (host: string, method: string, body?: Uint8Array) => {
  const socket = await tunnel(host)
  return (await once(http.request({ method, createConnection: () => socket }).end(body), "response"))[0]
}

const visit = async (host: string) => {
  const download = await digestSlowly(await ask(host, "GET"))
  const upload = await text(await ask(host, "POST", pattern(SIZE)))
  const put = once(site, "put")
  const leaving = await tunnel(host)
  leaving.resume().write(`PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 60000\r\n\r\n`)
  leaving.end(pattern(60_000))
  const [left] = await put
  // When its client ends in mid-download, Arti sends END, and then SENDMEs as it hands on what it has buffered.
  const abandoned = (await tunnel(host)).pause()
  abandoned.write("GET /endless HTTP/1.1\r\nHost: a\r\n\r\n")
  await once(site, "blocked")
  await digestSlowly(abandoned.end()).catch(() => {})
  return {
    download: download === patternSha256(SIZE),
    upload: upload === patternSha256(SIZE),
    uploadAndLeave: left.equals(pattern(60_000)),
  }
}

const configuration = ({ definition, listings }: LocalNetwork.LocalNetwork) => `
[application]
allow_running_as_root = true
[proxy]
socks_listen = "127.0.0.1:${PROXY_PORT}"
[storage]
cache_dir = "${join(folder, "cache")}"
state_dir = "${join(folder, "state")}"
[path_rules]
ipv4_subnet_family_prefix = 33
[address_filter]
allow_onion_addrs = true
[tor_network.authorities]
v3idents = ${JSON.stringify(definition.authorities.map(({ v3Identity }) => v3Identity))}
uploads = []
downloads = []
votes = []
[[tor_network.fallback_caches]]
rsa_identity = "${listings[0]!.member.keys.fingerprint}"
ed_identity = "${Buffer.from(listings[0]!.member.keys.ed25519Identity.publicKey).toString("base64").replace("=", "")}"
orports = ["${Address.format(listings[0]!.endpoints[0]!)}"]
`

/** Why we closed circuits and links, if the peer was at fault, and how often each message came. */
const violations: Array<string> = []
const received: Record<string, number> = {}
const ended = new Set<unknown>()
const tap = (event: TraceEvent) => {
  if (event._tag === "State" && /was closed( because|:)/.test(event.detail ?? ""))
    violations.push(event.detail!)
  if (event._tag === "Cell" && event.direction === "sent" && event.cell._tag === "Destroy")
    if (event.cell.reason === "PROTOCOL") violations.push("a relay sent DESTROY with PROTOCOL")
  if (event._tag !== "Message" || event.direction !== "received") return
  const name = event.message._tag === "End" ? `End ${event.message.reason}` : event.message._tag
  const key = "streamId" in event.message && `${event.circuitId} ${event.message.streamId}`
  if (name.startsWith("End")) ended.add(key)
  const label = name === "StreamSendme" && ended.has(key) ? "StreamSendme after End" : name
  received[label] = (received[label] ?? 0) + 1
}

const outcome = await Effect.gen(function* () {
  yield* Effect.promise(() => once(site.listen(SITE_PORT, "127.0.0.1"), "listening"))
  const network = yield* LocalNetwork.start({
    authorities: ["authority"],
    relays: Array.from({ length: 8 }, (_, i) => `relay${i}`),
    site: { name: "origin.test", address: "127.0.0.1", port: SITE_PORT },
    tap,
  })
  const tor = yield* TorClient.make({ network: network.definition, prebuild: false }).pipe(
    Effect.provideService(Storage, memoryStorage()),
    Effect.provideService(Trace, tap),
  )
  const { address } = yield* tor.hostOnion({ ports: { [SITE_PORT]: socketHandler(site) } })
  const file = write(join(folder, "arti.toml"), configuration(network))
  const options = { env: { PATH: process.env["PATH"], HOME: folder }, stdio: ["ignore", 2, 2] as any }
  yield* Effect.acquireRelease(
    Effect.sync(() => spawn("arti", ["proxy", "--disable-fs-permission-checks", "-c", file], options)),
    (arti) => Effect.sync(() => arti.kill()),
  )
  yield* eventually(
    "Arti's proxy",
    Effect.tryPromise(async () => (await tunnel("origin.test")).destroy()),
  )
  const [exit, onion] = yield* Effect.forEach(["origin.test", address], (host) =>
    Effect.promise(() => visit(host)),
  )
  return { exit, onion, violations, received }
}).pipe(
  Effect.scoped,
  Effect.timeout(150_000),
  Effect.provide([loopbackServices, layerHttp]),
  Effect.runPromise,
)

process.stdout.write(JSON.stringify(outcome), () => process.exit())
