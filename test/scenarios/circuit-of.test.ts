/** `circuitOf` names the circuit that the far end saw, and events can be matched to their request. */
import { once } from "node:events"
import * as http from "node:http"
import * as http2 from "node:http2"
import * as https from "node:https"
import type { Duplex } from "node:stream"
import { text } from "node:stream/consumers"
import { createSimulation, type Simulation, type StatusEvent, type Tor } from "effect-tor/promise"
import { afterAll, beforeAll, expect, it } from "vitest"
import { ca, credentials } from "../support/connector.ts"

let sim: Simulation
let tor: Tor
const WORKERS = Array.from({ length: 20 }, (_, index) => `worker${index}.test`)
/** The last machine to have seen a BEGIN for each host. */
const exits = new Map<string, string>()
const events: Array<StatusEvent> = []
const secure = http2.createSecureServer({ ...credentials, allowHTTP1: true }, (_, response) => response.end())

beforeAll(async () => {
  const ports = {
    80: { http: () => new Response() },
    443: { socket: (socket: Duplex) => secure.emit("connection", socket) },
  }
  const trace = (entry: any) => {
    const name = entry.message?._tag === "Begin" && entry.message.target.host
    if (name) exits.set(name, entry.on)
  }
  const hosts = Object.fromEntries(["origin.test", ...WORKERS].map((name) => [name, { ports }]))
  sim = await createSimulation({ authorities: 1, relays: 10, hosts, trace })
  tor = await sim.createTor({ prebuild: false })
  void (async () => {
    for await (const event of tor.events()) events.push(event)
  })()
})
afterAll(() => sim.close())

const built = (id: number) => events.find((it) => it._tag === "Circuit" && it.id === id)
const streamEvents = (label: string) => events.filter((it) => it._tag === "Stream" && it.label === label)

it("tells each of twenty workers the exit that carried its request", async () => {
  const nicknames = new Map((await tor.relays()).map((relay) => [relay.fingerprint, relay.nickname]))
  const work = async (name: string) => {
    const response = await tor.fetch(`http://${name}/`, { isolation: name, label: name })
    const { id, path, exit, stream } = tor.circuitOf(response)!
    expect(tor.circuitOf(response.clone())).toEqual({ id, path, exit, cipher: "cgo", stream })
    expect(nicknames.get(exit!)).toBe(exits.get(name))
    await sim.sleep(1)
    expect(built(id)).toMatchObject({ state: "built", path })
    expect(streamEvents(name)).toMatchObject([{ id: stream, circuit: id, state: "connected" }])
    return exit
  }
  expect(new Set(await Promise.all(WORKERS.map(work))).size).toBeGreaterThan(2)
})

it("knows each form of a stream, and a connection that is used again", async () => {
  const options = { isolation: "forms" }
  const answered = async (request: http.ClientRequest) => {
    const [response] = await once(request, "response")
    await text(response)
    return response
  }
  const fetched = async (url: string, more = {}) => {
    const response = await tor.fetch(url, { ...options, ca, ...more })
    await response.text()
    return response
  }
  const subjects = [
    await fetched("https://origin.test/"),
    await fetched("https://origin.test/"),
    await fetched("https://origin.test/", { http2: false }),
    await fetched("https://origin.test/", { http2: false }),
    await tor.connect("origin.test", 80, options),
    await tor.connect("origin.test", 443, { ...options, tls: { ca } }),
    await tor.connectWebStreams("origin.test", 80, options),
    await answered(http.get("http://origin.test/", { agent: tor.httpAgent(options) })),
    await answered(https.get("https://origin.test/", { agent: tor.httpsAgent({ ...options, ca }) })),
  ]
  const found = subjects.map((subject) => tor.circuitOf(subject)!)
  expect(new Set(found.map(({ id }) => id)).size).toBe(1)
  expect(found.map(({ stream }) => stream! - found[0]!.stream!)).toEqual([0, 0, 1, 1, 2, 3, 4, 5, 6])
})

it("gives an onion service's circuit no exit, and one's own circuit its path", async () => {
  const service = await tor.hostOnion({ ports: { 80: http.createServer((_, response) => response.end()) } })
  const visit = tor.circuitOf(await tor.fetch(`http://${service.address}/`))!
  expect([visit.exit, visit.path.length > 2, visit.cipher]).toEqual([undefined, true, "tor1"])

  const circuit = await tor.circuit()
  const expected = {
    id: circuit.id,
    path: circuit.path(),
    exit: circuit.path()[2],
    cipher: "cgo",
    stream: undefined,
  }
  expect(tor.circuitOf(await circuit.fetch("http://origin.test/"))).toEqual(expected)
  expect(tor.circuitOf(await circuit.connect("origin.test", 80))).toEqual(expected)
})

it("labels the events of a request that fails, and knows nothing of what is not the client's", async () => {
  await expect(tor.fetch("http://absent.test/", { label: "lost" })).rejects.toMatchObject({
    code: "ENOTFOUND",
  })
  await sim.sleep(1)
  expect(streamEvents("lost").at(-1)).toMatchObject({ state: "failed" })
  expect([new Response(), {}, undefined].map((it) => tor.circuitOf(it!))).toEqual([
    undefined,
    undefined,
    undefined,
  ])
})
