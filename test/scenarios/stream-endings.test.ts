/** However a stream ends, what came before the end reaches a slow reader first, through each interface of Node's. */
import { once } from "node:events"
import * as http from "node:http"
import * as https from "node:https"
import { createRequire } from "node:module"
import type { Duplex } from "node:stream"
import { buffer } from "node:stream/consumers"
import * as tls from "node:tls"
import { createSimulation, publicParams, type Simulation, type Tor } from "effect-tor/promise"
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from "vitest"
import { pattern } from "../interop/network/pattern.ts"
import { ca, credentials, sha256 } from "../support/connector.ts"
import { ENDINGS, endingAsArti, endWith } from "../support/endings.ts"

const undiciTimers = createRequire(import.meta.url)("undici/lib/util/timers.js")

const SIZE = 300_000
const BODY = Buffer.from(pattern(SIZE))

/** The path names the head of the answer. A raw reader asks for none. */
const HEADS = {
  whole: `HTTP/1.1 200 OK\r\nContent-Length: ${SIZE}\r\n\r\n`,
  cut: `HTTP/1.1 200 OK\r\nContent-Length: ${SIZE + 1}\r\n\r\n`,
  unframed: "HTTP/1.0 200 OK\r\n\r\n",
  raw: "",
}
const answer = (request: Buffer) =>
  Buffer.concat([Buffer.from(HEADS[/\/(\w+)/.exec(request.toString("latin1"))![1]!]), BODY])

const plain = (socket: Duplex) => socket.once("data", (request) => socket.end(answer(request)))

/** Like many servers, it ends without TLS's close_notify, unless it is polite. */
const secure = (polite: boolean) => (under: Duplex) => {
  const socket = new tls.TLSSocket(under, { isServer: true, ...credentials }).on("error", () => {})
  if (polite) plain(socket)
  else socket.once("data", (request) => socket.write(answer(request), () => under.end()))
}

/** It leaves the answer to whoever listens for the request. */
const held = http.createServer({ keepAliveTimeout: 0 })

const ports = {
  80: plain,
  443: secure(false),
  444: secure(true),
  81: (socket: Duplex) => held.emit("connection", socket),
  445: (under: Duplex) =>
    held.emit("connection", new tls.TLSSocket(under, { isServer: true, ...credentials })),
}

let sim: Simulation
const clients = new Map<boolean, Tor>()
beforeAll(async () => {
  const services = Object.entries(ports).map(([port, socket]) => [port, { socket }])
  sim = await createSimulation({
    authorities: 1,
    relays: 6,
    params: { ...publicParams, nf_ito_low: 0, nf_ito_high: 0 },
    hosts: { "origin.test": { ports: Object.fromEntries(services) } },
  })
  for (const congestionControl of [true, false])
    clients.set(congestionControl, await sim.createTor({ congestionControl, prebuild: false }))
})
afterAll(() => sim.close())

/** Starts to read, slowly, only when the end has long come. `between` runs after each piece. */
const readSlowly = async (source: AsyncIterable<Uint8Array>, between?: () => unknown) => {
  const pieces: Array<Uint8Array> = []
  let error: any
  await sim.sleep(5000)
  try {
    for await (const piece of source) {
      pieces.push(piece)
      await between?.()
      await sim.sleep(1000)
    }
  } catch (thrown) {
    error = thrown
  }
  const bytes = Buffer.concat(pieces)
  return { length: bytes.length, intact: sha256(bytes) === sha256(BODY), failed: error !== undefined, error }
}
const all = (failed: boolean) => ({ length: SIZE, intact: true, failed })

/** A request's body that never ends. */
async function* endless() {
  for (;;) yield (await sim.sleep(50), new Uint8Array(20_000))
}

/** Simulated time moves only while something asks it to. */
const whileTimePasses = async <A>(promise: Promise<A>) => {
  let done = false
  promise.finally(() => (done = true)).catch(() => {})
  while (!done) await sim.sleep(100)
  return promise
}

const upload = (writing: boolean): object =>
  writing ? { method: "POST", body: endless(), duplex: "half" } : {}

/** Node's fetch empties the unread body of a Response that has been collected. */
const responses = new WeakMap<ReadableStream, Response>()
const bodyOf = (response: Response) => (responses.set(response.body!, response), response.body)

const HTTP: Record<string, (tor: Tor, url: string, writing: boolean) => Promise<any>> = {
  fetch: async (tor, url, writing) => (await tor.fetch(url, { ca, ...upload(writing) })).body,
  "Node's fetch": async (tor, url, writing) =>
    bodyOf(await fetch(url, { dispatcher: await tor.dispatcher({ ca }), ...upload(writing) })),
  "undici's request": async (tor, url, writing) => {
    const { origin, pathname: path } = new URL(url)
    return (await (await tor.dispatcher({ ca })).request({ origin, path, method: "GET", ...upload(writing) }))
      .body
  },
  Agent: async (tor, url, writing) => {
    const [module, agent] = url.startsWith("https")
      ? [https, tor.httpsAgent({ ca })]
      : [http, tor.httpAgent()]
    const request = module.request(url, { agent, method: writing ? "POST" : "GET" }).on("error", () => {})
    if (writing) request.write(new Uint8Array(3_000_000))
    else request.end()
    return (await once(request, "response"))[0]
  },
}

const get = async (name: string, tor: Tor, url: string, writing = false) =>
  readSlowly(await whileTimePasses(HTTP[name]!(tor, url, writing)))

const RAW: Record<string, (tor: Tor, host: string, port: number) => Promise<[any, (bytes) => Promise<any>]>> =
  {
    socket: async (tor, host, port) => {
      const socket = await tor.connect(host, port, { tls: port !== 80 && { ca, servername: "origin.test" } })
      return [socket, (bytes) => new Promise((resolve) => socket.write(bytes, resolve))]
    },
    "web streams": async (tor, host, port) => {
      const streams = await tor.connectWebStreams(host, port, { tls: port !== 80 && { ca } })
      const writer = streams.writable.getWriter()
      return [streams.readable, (bytes) => writer.write(bytes).catch((error) => error)]
    },
  }

/** Also gives what became of the last of the writes that went on while it read. */
const talk = async (name: string, tor: Tor, host: string, port: number, writing: boolean) => {
  const [source, write] = await RAW[name]!(tor, host, port)
  await write(Buffer.from("/raw"))
  let lastWrite: unknown
  const writeTwice = async () => (
    await write(Buffer.from("more")),
    (lastWrite = await write(Buffer.from("more")))
  )
  return { ...(await readSlowly(source, writing ? writeTwice : undefined)), lastWrite }
}

const fakeTimers = () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
  onTestFinished(() => void vi.useRealTimers())
}

const SCHEMES = ["http://origin.test", "https://origin.test", "https://origin.test:444"]

describe.each(Object.keys(ENDINGS))("from an exit that ends with %s", (ending) => {
  const isFailure = ending !== "DONE"
  // Each case runs under one kind of flow control, and the kinds take turns.
  let turn = Object.keys(ENDINGS).indexOf(ending)
  const tor = () => clients.get(turn++ % 2 === 0)!
  beforeAll(() => endWith(sim, ending))

  describe.each(Object.keys(HTTP))("%s", (name) => {
    it.each(SCHEMES)("takes a whole answer from %s for a success, in mid-upload too", async (origin) => {
      for (const writing of [false, true])
        expect(await get(name, tor(), `${origin}/whole`, writing)).toMatchObject(all(false))
    })

    it.each(SCHEMES)("gives all of a cut answer from %s, and then fails", async (origin) =>
      expect(await get(name, tor(), `${origin}/cut`)).toMatchObject(all(true)),
    )
  })

  it("fetch takes an answer without a length for whole only at a clean end", async () => {
    expect(await get("fetch", tor(), "http://origin.test/unframed")).toMatchObject(all(isFailure))
    expect(await get("fetch", tor(), "https://origin.test/unframed")).toMatchObject(all(isFailure))
    expect(await get("fetch", tor(), "https://origin.test:444/unframed")).toMatchObject(all(false))
  })

  describe.each(Object.keys(RAW))("%s", (name) => {
    it.each([80, 443, 444])("from port %i gives every byte and then the end", async (port) => {
      const outcome = await talk(name, tor(), "origin.test", port, false)
      expect(outcome).toMatchObject(all(isFailure && port !== 444))
      if (outcome.failed) expect(outcome.error).toMatchObject(ENDINGS[ending].error)
    })

    it.each([80, 443, 444])("from port %i does so for a reader whose writes fail", async (port) =>
      expect(await talk(name, tor(), "origin.test", port, true)).toMatchObject({
        ...all(isFailure && port !== 444),
        lastWrite: expect.any(Error),
      }),
    )
  })
})

describe("a pause of 90 s, on the real timers too,", () => {
  beforeAll(() => endWith(sim, "DONE"))
  // Until the client has CONNECTED, a silence has it ask another exit.
  const untilConnected = () => sim.sleep(1000)
  const pause = async () => {
    for (const relay of sim.relays) relay.set({ stalled: true })
    await sim.sleep(90_000)
    vi.advanceTimersByTime(90_000)
    // undici's timers run on a clock of their own, and start at its next tick.
    for (const step of [0, 90_000]) undiciTimers.tick(step)
    for (const relay of sim.relays) relay.set({ stalled: false })
  }

  it.each(Object.keys(HTTP))(
    "loses nothing of an answer through %s, before its head or after",
    async (name) => {
      fakeTimers()
      for (const origin of ["http://origin.test:81", "https://origin.test:445"]) {
        const asked = once(held, "request")
        const coming = HTTP[name]!(clients.get(true)!, `${origin}/whole`, false)
        const [, response] = await whileTimePasses(asked)
        await untilConnected()
        response.write(BODY.subarray(0, 1000))
        await pause()
        const body = await whileTimePasses(coming)
        const reading = buffer(body)
        response.end(BODY.subarray(1000))
        await pause()
        expect(sha256(await whileTimePasses(reading))).toBe(sha256(BODY))
      }
    },
  )

  it("is no timeout on a socket that an Agent has kept", async () => {
    fakeTimers()
    const agent = clients.get(true)!.httpAgent()
    for (const isKept of [false, true]) {
      const [asked, onTimeout] = [once(held, "request"), vi.fn()]
      const request = http.get("http://origin.test:81", { agent }).on("timeout", onTimeout)
      const answered = once(request, "response").then(([response]) => buffer(response))
      const [, response] = await whileTimePasses(asked)
      await untilConnected()
      response.end()
      await pause()
      await whileTimePasses(answered)
      expect([request.reusedSocket, onTimeout.mock.calls]).toEqual([isKept, []])
    }
  })
})

describe("a write that fails", () => {
  beforeAll(() => endWith(sim, "DONE"))
  const ended = async () => {
    const socket = await clients.get(true)!.connect("origin.test", 80)
    socket.write("/raw")
    await sim.sleep(5000)
    return socket
  }

  it("is the socket's error after its clean end, and `finish` never comes", async () => {
    const [socket, events] = [await ended(), [] as Array<string>]
    for (const event of ["end", "finish", "error"]) socket.on(event, () => events.push(event))
    socket.end("lost").resume()
    await new Promise((resolve) => socket.once("close", resolve))
    expect(events).toEqual(["end", "error"])
  })

  it.each([
    ["has not begun", 10_000],
    ["has stopped", 300_000],
  ])("waits for a reader that %s for %i ms", async (reader, limit) => {
    const socket = await ended()
    if (reader === "has stopped") socket.pause()
    fakeTimers()
    socket.write("lost")
    await sim.sleep(1000)
    vi.advanceTimersByTime(limit - 1)
    expect(socket.destroyed).toBe(false)
    vi.advanceTimersByTime(1)
    expect(socket.errored).toMatchObject({ _tag: "StreamError", reason: "DONE" })
  })
})

describe.each([true, false])("with an onion service (congestion control: %s)", (congestionControl) => {
  let address: string
  let visited: (source: AsyncIterable<Uint8Array>, write: () => unknown) => void
  const tor = () => clients.get(congestionControl)!
  beforeAll(async () => {
    endWith(sim, "DONE")
    const host = await sim.createTor({ prebuild: false })
    const service = await host.hostOnion({
      ports: {
        80: plain,
        81: (socket) => visited(socket, () => socket.write("more")),
        82: http.createServer((request) => visited(request, () => {})),
      },
    })
    address = service.address
    return () => host.close()
  })

  it("MISC is a clean end, but does not make a cut answer whole", async () => {
    endingAsArti()
    for (const name of Object.keys(HTTP)) {
      for (const path of ["whole", "unframed"])
        expect(await get(name, tor(), `http://${address}/${path}`)).toMatchObject(all(false))
      expect(await get(name, tor(), `http://${address}/cut`)).toMatchObject(all(true))
    }
    for (const name of Object.keys(RAW))
      expect(await talk(name, tor(), address, 80, false)).toMatchObject(all(false))
  })

  it.each([
    ["a socket that it also writes to", 81, ""],
    ["a request", 82, `POST / HTTP/1.1\r\nHost: a\r\nContent-Length: ${SIZE}\r\n\r\n`],
  ])("a slow handler gets all of %s, although the visitor has gone", async (_, port, head) => {
    const read = new Promise((resolve) => (visited = (source, write) => resolve(readSlowly(source, write))))
    const socket = await tor().connect(address, port)
    socket.end(Buffer.concat([Buffer.from(head), BODY]))
    expect(await whileTimePasses(read)).toMatchObject(all(false))
  })
})
