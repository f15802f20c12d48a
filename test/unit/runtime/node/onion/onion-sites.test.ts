/** `{ http }` and `{ fetch }`, with a visitor on a real socket. */
import * as HttpRouter from "@effect/platform/HttpRouter"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import { createServer, request as httpRequest, IncomingMessage } from "node:http"
import * as http2 from "node:http2"
import * as https from "node:https"
import { Socket } from "node:net"
import { afterEach, describe, expect, it, onTestFinished, vi } from "vitest"
import { socketHandler } from "../../../../../src/runtime/node/onion/Handlers.ts"
import { listenerOf } from "../../../../../src/runtime/node/onion/site/FetchListener.ts"
import * as SiteServer from "../../../../../src/runtime/node/onion/site/SiteServer.ts"
import * as Stalls from "../../../../../src/runtime/node/onion/site/Stalls.ts"
import { visitOf } from "../../../../../src/runtime/node/onion/site/Visits.ts"
import * as Ports from "../../../../../src/runtime/onion/service/Ports.ts"
import { ADDRESS, resolvePort, servePort } from "../../../../support/site.ts"

const GET = "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
const LAST = "GET /last HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
const CHUNK = new Uint8Array(1 << 16)
/** Far more than loopback's buffers hold. */
const FLOOD = 1024

const soon = (check: () => unknown) => vi.waitFor(check, { timeout: 60_000, interval: 5 })

/** The value of a count, once it has stopped growing. A busy machine only makes it smaller. */
const settled = async (count: () => number) => {
  for (let before = -1; count() === 0 || count() > before; await new Promise((done) => setTimeout(done, 100)))
    before = count()
  return count()
}

/** An endless body, and what has become of it. */
const source = () => {
  const state = { pulled: 0, cancelled: false }
  const body = new ReadableStream({
    pull: (controller) => (state.pulled++ < FLOOD ? controller.enqueue(CHUNK) : controller.close()),
    cancel: () => void (state.cancelled = true),
  })
  return { body, state }
}

type Answer = (url: string, request: object) => string | Promise<string>

describe.each([
  [
    "fetch",
    (answer: Answer) => ({ fetch: async (request) => new Response(await answer(request.url, request)) }),
  ],
  [
    "http",
    (answer: Answer) => ({
      http: async (request, response) => {
        response.setHeader("Set-Cookie", "early=1")
        response.end(await answer(`http://${request.headers.host}${request.url}`, request))
      },
    }),
  ],
])("{ %s }", (_, site) => {
  it("has the service's own URL, whatever the visitor names", async () => {
    const { ask, failures, open } = await servePort(site((url) => url))
    const own = `http://${ADDRESS}`
    expect((await ask("/a?b", { Host: `www.${ADDRESS}` })).body).toBe(`http://www.${ADDRESS}/a?b`)
    expect((await ask("/a", { Host: "evil.test/b?", "X-Forwarded-Host": "evil.test" })).body).toBe(`${own}/a`)
    expect((await ask("/a", { Host: "[" })).body).toBe(`${own}/a`)
    expect((await ask("http://evil.test//a")).body).toBe(`${own}/a`)
    for (const target of ["*", "/\\evil.test"]) expect((await ask(target, {}, "OPTIONS")).status).toBe(400)
    expect(await open("GET / HTTP/1.0\r\nHost: a\r\nhost: b\r\n\r\n").all).toMatch(/^HTTP\/1.1 400/)
    expect(failures).toEqual([])
  })

  it("knows its visit, which no header changes", async () => {
    const { ask } = await servePort(site((_, request) => JSON.stringify(visitOf(request))))
    for (const circuit of [1, 2])
      expect(JSON.parse((await ask("/", { circuit: "9", socket: "9" })).body)).toEqual({ port: 80, circuit })
  })

  it("that throws gives a plain 500, and only the log has the reason", async () => {
    const { ask, failures } = await servePort(site(() => Promise.reject(new Error("/home/me/secret"))))
    expect(await ask("/")).toEqual({
      status: 500,
      headers: { "content-type": "text/plain", "content-length": "22", connection: "close" },
      body: "Internal Server Error\n",
    })
    await soon(() => expect(failures).toEqual(["Error: /home/me/secret"]))
  })

  it("keeps the stream for more requests, also after a body that it has not read, and sends no date", async () => {
    const { open } = await servePort(site((url) => `<${new URL(url).pathname}>`))
    const post = `POST /post HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000\r\n\r\n${"a".repeat(1_000_000)}`
    const odd = "GET / HTTP/1.1\r\nExpect: more\r\n\r\n"
    const all = await open(GET + post + odd + LAST).all
    expect(all.match(/<.*?>| 417 /g)).toEqual(["</>", "</post>", " 417 ", "</last>"])
    expect(all).not.toMatch(/^(date|keep-alive):/im)
  })

  it("runs pipelined requests one at a time, and drops a visitor who piles them up", async () => {
    const answer = vi.fn(() => new Promise<string>(() => {}))
    const { open } = await servePort(site(answer))
    expect(await open(GET.repeat(33)).all).toBe("")
    expect(answer).toHaveBeenCalledOnce()
  })
})

describe("a fetch handler", () => {
  it("is called on its object, and sends each cookie apart", async () => {
    const headers = ["a=1; Expires=Thu, 01 Jan 2099 00:00:00 GMT", "b=2"].map((it) => ["Set-Cookie", it])
    const { url } = await servePort({
      text: "own",
      fetch() {
        return new Response(this.text, { headers })
      },
    })
    const response = await fetch(url)
    expect([await response.text(), response.headers.getSetCookie()]).toEqual([
      "own",
      headers.map((it) => it[1]),
    ])
  })

  it("answers while the request is still coming, with its headers before any body", async () => {
    const { url } = await servePort({ fetch: (request) => new Response(request.body) })
    const request = httpRequest(url, { method: "POST", agent: false })
    request.flushHeaders()
    const [response] = await once(request, "response")
    request.write("ping")
    expect(String(await once(response, "data"))).toBe("ping")
    await once(request.end() && response.resume(), "end")
  })

  it("is held back by a visitor who does not read, and is told when that one leaves", async () => {
    const { body, state } = source()
    let signal: AbortSignal
    const site = await servePort({ fetch: (request) => ((signal = request.signal), new Response(body)) })
    const { socket } = site.open(GET)
    await once(socket, "data").then(() => socket.pause())
    expect(await settled(() => state.pulled)).toBeLessThan(FLOOD / 2)
    socket.destroy()
    await soon(() => expect([signal.aborted, state.cancelled, site.failures]).toEqual([true, true, []]))
  })

  it("holds back a visitor whose body it does not read", async () => {
    const { open } = await servePort({ fetch: () => new Promise(() => {}) })
    const { socket } = open(`PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: ${FLOOD * CHUNK.length}\r\n\r\n`)
    let sent = 0
    const send = () => sent++ < FLOOD && socket.write(CHUNK, (error) => error || send())
    send()
    expect(await settled(() => sent)).toBeLessThan(FLOOD / 2)
    socket.destroy()
  })

  it("never takes a body that was cut for whole", async () => {
    let reading: Promise<string> | undefined
    const site = await servePort({
      fetch: (request) => (reading = request.text()).then(() => new Response()),
    })
    const { socket } = site.open("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf")
    await soon(() => expect(reading).toBeDefined())
    socket.destroy()
    await expect(reading).rejects.toThrow()
    expect(site.failures).toEqual([])
  })

  it("has its body released after a HEAD, and if it answers a visitor who has left", async () => {
    const [head, late] = [source(), source()]
    let called = false
    const site = await servePort({
      fetch: async ({ method, signal }) => {
        if (method === "HEAD") return new Response(head.body, { headers: { "Content-Length": "7" } })
        called = true
        await once(signal, "abort")
        return new Response(late.body)
      },
    })
    expect(await site.ask("/", {}, "HEAD")).toMatchObject({ headers: { "content-length": "7" }, body: "" })
    const { socket } = site.open(GET)
    await soon(() => expect(called).toBe(true))
    socket.destroy()
    await soon(() => expect([head.state.cancelled, late.state.cancelled]).toEqual([true, true]))
  })

  it("whose body fails has it broken off", async () => {
    const pull = (controller) => controller.error(new Error("no more"))
    const body = new ReadableStream({ start: (controller) => controller.enqueue(CHUNK), pull })
    const { failures, url } = await servePort({ fetch: () => new Response(body) })
    await expect(fetch(url).then((response) => response.text())).rejects.toThrow()
    await soon(() => expect(failures).toEqual(["Error: no more"]))
  })

  it("is not asked what a Request cannot say, so that no visitor fills the log", async () => {
    const { ask, failures } = await servePort({ fetch: () => new Response() })
    expect([(await ask("/", {}, "TRACE")).status, failures]).toEqual([501, []])
  })
})

it.each([
  ["half a head", "GET / HTTP/1.1\r\n", { headers: 50 }, /^$/],
  ["half a body", "PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\na", { headers: 50, request: 100 }, /^$/],
  ["no second request", GET, { idle: 50 }, /done$/],
])("the server drops a visitor who sends %s", async (_, sent, waits, answer) => {
  const listener = (request, response) => request.resume().on("end", () => response.end("done"))
  const long = { headers: 600_000, request: 600_000, idle: 600_000 }
  const { open } = await servePort(
    socketHandler(SiteServer.make(listener, [ADDRESS], () => {}, { ...long, ...waits })),
  )
  expect(await open(sent).all).toMatch(answer)
})

it("a plain server knows its visit, and a request that came another way has none", async () => {
  const server = createServer((request, response) => {
    // As middleware might leave it.
    Object.assign(request, { raw: { remoteAddress: "from the body" } })
    response.end(JSON.stringify(visitOf(request)))
  })
  const { ask } = await servePort(socketHandler(server))
  expect((await ask("/")).body).toBe('{"port":80,"circuit":1}')
  for (const other of [new Request("http://a/b.onion/"), new IncomingMessage(new Socket())])
    expect(visitOf(other)).toBeUndefined()
})

it("visitOf throws where it cannot tell, so that a limit does not let the visitor by", async () => {
  const { ask, failures } = await servePort({
    fetch: (request) => Response.json(visitOf(new Request(request)) ?? "no limit"),
  })
  expect((await ask("/")).status).toBe(500)
  await soon(() => expect(failures).toEqual([expect.stringContaining("a copy of a Request")]))
  const loop: any = {}
  for (const unknown of [{}, { socket: null }, Object.assign(loop, { req: loop })])
    expect(() => visitOf(unknown)).toThrow("needs the request")
})

describe("under TLS", () => {
  const [cert, key] = ["crt", "key"].map((ending) => readFileSync(`test/fixtures/tls/origin.${ending}`))
  const VISIT = { port: 80, circuit: 1 }

  it("a request knows its visit, also once its visitor has left", async () => {
    const server = https.createServer({ cert, key })
    const { url } = await servePort(socketHandler(server))
    const sent = https.get(url.replace("http", "https"), { rejectUnauthorized: false }).on("error", () => {})
    const [request] = await once(server, "request")
    sent.destroy()
    await soon(() => expect(request.socket._handle).toBeNull())
    expect(visitOf(request)).toEqual(VISIT)
  })

  it("so does one of HTTP/2", async () => {
    const server = http2.createSecureServer({ cert, key })
    const { url } = await servePort(socketHandler(server))
    const session = http2.connect(url.replace("http", "https"), { rejectUnauthorized: false })
    onTestFinished(() => session.destroy())
    session
      .on("error", () => {})
      .request()
      .on("error", () => {})
    expect(visitOf((await once(server, "request"))[0])).toEqual(VISIT)
  })
})

describe("a response", () => {
  afterEach(() => void vi.useRealTimers())

  /** Writes 640 KiB at once to a visitor who takes this long over each write. Gives how it ends, and when. */
  const sendTo = async (pause: number) => {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "Date"], now: 0 })
    let taken = 0
    const write = (bytes: Uint8Array) => Effect.map(Effect.sleep(pause), () => void (taken += bytes.length))
    const connection = { read: Effect.never, write, end: Effect.void, abort: Effect.void }
    const handler = Stalls.limited((to) => to.write(new Uint8Array(10 * CHUNK.length)))
    const ended = handler(connection, { port: 80, circuit: 1 }).pipe(
      Effect.isSuccess,
      Effect.map((isWhole) => ({ isWhole, taken, at: Date.now() })),
      Effect.scoped,
      Effect.runPromise,
    )
    await vi.advanceTimersByTimeAsync(3_600_000)
    return ended
  }

  it("is given up five minutes after its visitor has stopped reading", async () =>
    expect(await sendTo(1_000_000)).toEqual({ isWhole: false, taken: 0, at: 300_000 }))

  it("goes on for a slow visitor, however large a write is", async () =>
    expect(await sendTo(299_000)).toEqual({ isWhole: true, taken: 10 * CHUNK.length, at: 2_990_000 }))

  it("that is given up releases its source", async () => {
    const { body, state } = source()
    const server = SiteServer.make(listenerOf({ fetch: () => new Response(body) }), [ADDRESS], () => {})
    const { socket } = (await servePort(Stalls.limited(socketHandler(server), 50))).open(GET)
    socket.pause()
    await soon(() => expect(state.cancelled).toBe(true))
    socket.destroy()
  })
})

describe("an HTTP handler that is given bare", () => {
  const ADVICE = /write 80: \{ http: listener \} .* or 80: \{ fetch: handler \}/
  const mistakes: Array<[string, any]> = [
    ["a listener", (_, response) => response.writeHead(200).end("hello")],
    ["a listener that reads the URL", (request) => request.url.startsWith("/")],
    ["a fetch handler", () => new Response("hello")],
    ["a fetch handler that reads the URL", async (request) => new Response(new URL(request.url).pathname)],
  ]
  const late = (request, response) => request.on("data", () => response.end("hello"))

  it.each([
    ...mistakes.map(([name, handler]) => [`${name}, with Effect`, handler]),
    ...mistakes.map(([name, handler]) => [`${name}, with promises`, socketHandler(handler)]),
    ["a listener that answers later", socketHandler(late)],
  ])("is told what to write at the first visit: %s", async (_, handler) => {
    const { failures, open } = await servePort(handler)
    expect([await open(GET).all, failures]).toEqual(["", [expect.stringMatching(ADVICE)]])
  })

  it("is not what a listener for sockets is taken for, whatever that returns", async () => {
    const listener = async (socket, visit) => {
      socket.once("data", () => socket.end(JSON.stringify({ ...visit })))
      return new Response("from a webhook")
    }
    const { failures, open } = await servePort(socketHandler(listener))
    expect([await open("a").all, failures]).toEqual(['{"port":80,"circuit":1}', []])
  })

  it.each([
    [{ fetch: () => undefined }, "write { http: listener }"],
    [{ fetch: (_, response) => response.end() }, "write { http: listener }"],
    [{ fetch: (_, visit) => new Response(visit.circuit) }, "visitOf(request)"],
    [{ http: async () => new Response() }, "write { fetch: handler }"],
  ])("is told so if it is in the wrong shape (%#)", async (given, advice) => {
    const { ask, failures } = await servePort(given)
    expect((await ask("/")).status).toBe(500)
    await soon(() => expect(failures).toEqual([expect.stringContaining(advice)]))
  })
})

it.each([
  [{ http: () => {}, fetch: () => {} }, "Port 80 takes http or fetch, not both."],
  [{ http: createServer() }, expect.stringContaining("takes a server as it is")],
  [createServer(), expect.stringContaining("write 80: socketHandler(server)")],
  [HttpRouter.empty, expect.stringContaining("write 80: { fetch: HttpApp.toWebHandler(app) }")],
  [{ fetch: HttpRouter.empty }, expect.stringContaining("needs { fetch: HttpApp.toWebHandler(app) }")],
  [{ fetch: undefined }, "Port 80 needs a function in { http } or { fetch }."],
  [{ htpp: () => {} }, expect.stringContaining("needs a handler, { http }, { fetch }, IP:PORT")],
])("a port that cannot be used is refused (%#)", (given, message) => {
  expect(Effect.runSync(Either.flip(resolvePort(given)))).toMatchObject({ _tag: "InputError", message })
})

it("a platform with no HTTP server names the Layer that has one", () => {
  const refusal = Either.flip(Ports.resolve({ 80: { fetch: () => new Response() } }, [ADDRESS], undefined))
  expect(Effect.runSync(refusal).message).toContain("layerHttp")
})
