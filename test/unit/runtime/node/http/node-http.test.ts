import * as Effect from "effect/Effect"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import * as http from "node:http"
import * as https from "node:https"
import * as net from "node:net"
import { buffer, text } from "node:stream/consumers"
import { setImmediate as turn } from "node:timers/promises"
import * as tls from "node:tls"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { gzipSync } from "node:zlib"
import { describe, expect, it } from "vitest"
import { NoPathError } from "../../../../../src/runtime/errors.ts"
import { fetchOver } from "../../../../../src/runtime/node/http/NodeHttp.ts"
import { httpClient } from "../../../../../src/runtime/node/http/Platform.ts"
import { ca, credentials, listen, sha256, testTor, webServer } from "../../../../support/connector.ts"

const settled = { timeout: 60_000 }
const origin = async (secure = false, listener?: http.RequestListener) =>
  `http${secure ? "s" : ""}://origin.test:${await webServer(secure, listener)}`
const json = async (response: Promise<Response>): Promise<any> => (await response).json()

/** Answers the first bytes of a request with these, and then ends. */
const raw = async (reply: string) =>
  `http://origin.test:${await listen(net.createServer((socket) => socket.once("data", () => socket.end(reply))))}`

describe("fetch", () => {
  it("returns a global Response that knows where it came from", async () => {
    const [{ tor }, url] = [await testTor(), await origin()]
    const response = await tor.fetch(`${url}/redirect?to=/there`)
    expect(response).toBeInstanceOf(Response)
    expect(response.clone()).toMatchObject({ url: `${url}/there`, redirected: true, status: 200, ok: true })
    expect(await response.text()).toBe("hello")
    const manual = await tor.fetch(`${url}/redirect?to=/there`, { redirect: "manual" })
    expect([manual.status, manual.headers.get("location")]).toEqual([302, "/there"])
  })

  it("keeps odd statuses, empty bodies and each cookie", async () => {
    const { tor } = await testTor()
    const odd = await tor.fetch(await raw("HTTP/1.1 999 €\r\nSet-Cookie: a=1\r\nSet-Cookie: b=2\r\n\r\nx"))
    expect([odd.status, odd.ok, odd.headers.getSetCookie(), await odd.text()]).toEqual([
      999,
      false,
      ["a=1", "b=2"],
      "x",
    ])
    expect((await tor.fetch(await raw("HTTP/1.1 204 No Content\r\n\r\n"))).body).toBeNull()
  })

  it("sends no header that names the runtime, but the caller's own", async () => {
    const [{ tor, connector, session }, url] = [await testTor(), await origin()]
    const usual = ["accept", "accept-encoding", "connection", "host"]
    expect(Object.keys((await json(tor.fetch(`${url}/echo`))).headers).sort()).toEqual(usual)
    const own = await json(tor.fetch(`${url}/echo`, { headers: { "User-Agent": "mine" } }))
    expect(own.headers["user-agent"]).toBe("mine")
    const traced: any = await session.run(
      fetchOver(connector).pipe(
        Effect.flatMap((fetch) => httpClient(fetch).get(`${url}/echo`)),
        Effect.flatMap((response) => response.json),
        Effect.withSpan("outer"),
      ),
    )
    expect(Object.keys(traced.headers).sort()).toEqual(usual)
  })

  it("sends a Request's body with its length, and again after a 307", async () => {
    const [{ tor }, url] = [await testTor(), await origin()]
    const request = new Request(`${url}/redirect?status=307&to=/echo`, {
      method: "PUT",
      body: "abc",
      headers: { a: "b" },
    })
    expect(await json(tor.fetch(request))).toMatchObject({
      method: "PUT",
      headers: { "content-length": "3", a: "b" },
      sha256: sha256("abc"),
    })
  })

  it("sends a Blob with its length and type, again after a 307 and not after a 303", async () => {
    const [{ tor }, url] = [await testTor(), await origin()]
    const post = (status: number) =>
      json(
        tor.fetch(`${url}/redirect?status=${status}&to=/echo`, {
          method: "POST",
          body: new Blob(["abc"], { type: "a/b" }),
        }),
      )
    expect(await post(307)).toMatchObject({
      headers: { "content-length": "3", "content-type": "a/b" },
      sha256: sha256("abc"),
    })
    expect(await post(303)).toMatchObject({ method: "GET", sha256: sha256("") })
  })

  it("refuses to send a stream twice, and tells of one that fails", async () => {
    const [{ tor }, url] = [await testTor(), await origin()]
    const post = (path: string, body: ReadableStream) => tor.fetch(url + path, { method: "POST", body })
    const body = new Blob(["abc"]).stream()
    await expect(post("/redirect?status=307&to=/echo", body)).rejects.toMatchObject({ reason: "redirect" })
    await expect(post("/echo", body)).rejects.toMatchObject({ _tag: "InputError" })
    const failing = new ReadableStream({ pull: (controller) => controller.error(new Error("bad disk")) })
    await expect(post("/echo", failing)).rejects.toMatchObject({
      _tag: "InputError",
      message: expect.stringContaining("bad disk"),
    })
  })

  it("keeps no copy of a streamed body", async () => {
    const { tor } = await testTor()
    const url = await origin(false, (request, response) => request.resume().on("end", () => response.end()))
    setFlagsFromString("--expose-gc")
    const collect = runInNewContext("gc")
    let first: WeakRef<ArrayBufferLike> | undefined
    let kept = true
    async function* body() {
      for (let left = 200; left > 0; left--) {
        const chunk = new Uint8Array(65_536)
        first ??= new WeakRef(chunk.buffer)
        yield chunk
      }
      await turn()
      collect()
      kept = first!.deref() !== undefined
    }
    await tor.fetch(url, { method: "POST", body: body() })
    expect(kept).toBe(false)
  })

  it("sends a global FormData as a form", async () => {
    const { tor } = await testTor()
    const url = await origin(false, (request, response) =>
      request.pipe(response.setHeader("content-type", request.headers["content-type"]!)),
    )
    const body = new FormData()
    body.append("file", new Blob(["content"]), "a.txt")
    const file = (await (await tor.fetch(url, { method: "POST", body })).formData()).get("file") as File
    expect([file.name, await file.text()]).toEqual(["a.txt", "content"])
  })

  it.each([false, true])("streams both ways at once (TLS: %s)", async (secure) => {
    const { tor } = await testTor()
    const url = await origin(secure, (request, response) => request.pipe(response))
    const upload = new TransformStream<Uint8Array, Uint8Array>()
    const writer = upload.writable.getWriter()
    void writer.write(Buffer.from("first"))
    const request = new Request(url, { method: "POST", body: upload.readable, duplex: "half" })
    const reader = (await tor.fetch(request, { ca })).body!.getReader()
    expect(Buffer.from((await reader.read()).value).toString()).toBe("first")
    await writer.close()
    expect((await reader.read()).done).toBe(true)
  })

  it("inflates a body", async () => {
    const { tor } = await testTor()
    const url = await origin(false, (_, response) =>
      response.setHeader("content-encoding", "gzip").end(gzipSync("small")),
    )
    expect(await (await tor.fetch(url)).text()).toBe("small")
  })

  it("checks the certificate's issuer and name", async () => {
    const [{ tor }, url] = [await testTor(), await origin(true)]
    const refused = { _tag: "HttpError", reason: "certificate", retryable: false }
    expect(await (await tor.fetch(url, { ca })).text()).toBe("hello")
    await expect(tor.fetch(url)).rejects.toMatchObject(refused)
    await expect(tor.fetch(url.replace("origin", "other"), { ca })).rejects.toMatchObject(refused)
    await expect(tor.fetch(url.replace("origin.test", "192.0.2.1"), { ca })).rejects.toMatchObject(refused)
  })

  it("fails with the client's own error", async () => {
    const error = new NoPathError({ message: "No exit allows it." })
    const { tor } = await testTor(() => error)
    await expect(tor.fetch("http://origin.test/")).rejects.toBe(error)
    await expect(tor.fetch("http://origin.test/", { method: "POST", body: "x" })).rejects.toBe(error)
    await expect(tor.fetch("https://origin.test/")).rejects.toBe(error)
  })

  it("names what else can go wrong", async () => {
    const [{ tor }, url] = [await testTor(), await origin()]
    const failure = (input: string, options?: RequestInit) =>
      tor
        .fetch(input, options)
        .then((response) => response.text())
        .catch((error) => error.reason ?? error._tag)
    expect(await failure(await raw("nonsense\r\n\r\n"))).toBe("protocol")
    expect(await failure(await raw("HTTP/1.1 099 Odd\r\n\r\n"))).toBe("protocol")
    expect(await failure(await raw(""))).toBe("closed")
    expect(await failure(await raw("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc"))).toBe("closed")
    expect(await failure(url.replace("http", "https"))).toBe("tls")
    expect(await failure(`${url}/redirect?to=`)).toBe("redirect")
    expect(await failure(`${url}/redirect?to=file:///etc/hostname`)).toBe("redirect")
    expect(await failure(`${url}/redirect?to=/`, { redirect: "error" })).toBe("redirect")
    for (const bad of ["origin.test", "file:///etc/hostname", "http://origin.test:25/"])
      expect(await failure(bad)).toBe("InputError")
    expect(await failure(url, { headers: { a: "b\r\nc: d" } })).toBe("InputError")
    expect(await failure(url, { body: "on a GET" })).toBe("InputError")
  })

  it.each([false, true])("takes no broken stream for the end of a body (TLS: %s)", async (secure) => {
    const { tor } = await testTor()
    const serve = (socket: net.Socket) =>
      socket.once("data", () => socket.write("HTTP/1.0 200 OK\r\n\r\nsome"))
    const server = secure ? tls.createServer(credentials, serve) : net.createServer(serve)
    const accepted = once(server, "connection")
    const response = await tor.fetch(`http${secure ? "s" : ""}://origin.test:${await listen(server)}`, { ca })
    ;(await accepted)[0].resetAndDestroy()
    await expect(response.text()).rejects.toMatchObject({ _tag: "CircuitError" })
  })

  it("aborts before the answer and in the body, and frees the stream", async () => {
    const { tor, state } = await testTor()
    const [early, late] = [new AbortController(), new AbortController()]
    const url = await origin(false, (request, response) =>
      request.url === "/early" ? early.abort("why") : response.write("some"),
    )
    await expect(tor.fetch(`${url}/early`, { signal: early.signal })).rejects.toBe("why")
    const response = await tor.fetch(new Request(url, { signal: late.signal }))
    late.abort()
    await expect(response.text()).rejects.toMatchObject({ name: "AbortError" })
    await expect.poll(() => state.open, settled).toBe(0)
  })

  it("sends early only what is harmless to repeat", async () => {
    const { tor, dials } = await testTor()
    await tor.fetch(await origin())
    await tor.fetch(await origin(), { method: "POST", body: "pay" })
    await tor.fetch(await origin(true), { method: "POST", body: "pay", ca })
    expect(dials.map(({ optimistic }) => optimistic)).toEqual([true, false, true])
  })

  it("keeps a bounded number of pools", async () => {
    const [{ tor, state }, url] = [
      await testTor(),
      await origin(false, (_, response) => response.setHeader("keep-alive", "timeout=600").end()),
    ]
    for (let key = 0; key < 270; key++) await (await tor.fetch(url, { isolation: String(key) })).text()
    await expect.poll(() => state.open, { timeout: 20_000 }).toBeLessThanOrEqual(256)
  })

  it("fails what is open, and what comes later, once closed", async () => {
    const { tor, session, state } = await testTor()
    const url = await origin(false, (_, response) => response.write("some"))
    const [response, agent] = [await tor.fetch(url), tor.httpAgent()]
    const unwatched = await tor.connect("origin.test", Number(new URL(url).port))
    await session.close()
    expect([state.open, unwatched.destroyed]).toEqual([0, true])
    await expect(response.text()).rejects.toMatchObject({ _tag: "ClosedError" })
    await expect(tor.fetch(url)).rejects.toMatchObject({ _tag: "ClosedError" })
    const secure = https.get("https://origin.test", { agent: tor.httpsAgent() })
    const errors = [http.get(url, { agent }), secure].map(
      async (request) => (await once(request, "error"))[0]._tag,
    )
    expect(await Promise.all(errors)).toEqual(["ClosedError", "ClosedError"])
  })
})

describe.each(["fetch", "Dispatcher", "http.Agent", "https.Agent"])("keep-alive in %s", (kind) => {
  it("is for one key, and ends at a new identity even for a socket that was busy", async () => {
    const { tor, dials, newIdentity } = await testTor()
    const url = await origin(kind === "https.Agent", (request, response) => {
      if (request.url === "/renew") newIdentity("a")
      response.end("hello")
    })
    const client = async (isolation: string) => {
      const dispatcher = await tor.dispatcher({ isolation })
      const agent = kind === "https.Agent" ? tor.httpsAgent({ isolation, ca }) : tor.httpAgent({ isolation })
      return async (path = "/") => {
        if (kind === "fetch") await (await tor.fetch(url + path, { isolation })).text()
        else if (kind === "Dispatcher") await (await fetch(url + path, { dispatcher })).text()
        else
          await text(
            (await once((kind === "https.Agent" ? https : http).get(url + path, { agent }), "response"))[0],
          )
        // A socket falls free in the turn after its answer.
        await turn()
      }
    }
    const [a, b] = [await client("a"), await client("b")]
    for (const request of [a, b, a, b, () => a("/renew"), b, a, a]) await request()
    expect(dials.map(({ isolation }) => isolation)).toEqual(["a", "b", "a"])
  })
})

describe("streams", () => {
  it.each([false, true])("lose nothing when the peer ends before a slow reader (TLS: %s)", async (secure) => {
    const { tor, state } = await testTor()
    const data = randomBytes(1_000_000)
    const serve = (socket: net.Socket) => socket.end(data)
    const port = await listen(secure ? tls.createServer(credentials, serve) : net.createServer(serve))
    const chunks: Array<Uint8Array> = []
    for await (const chunk of await tor.connect("origin.test", port, { tls: secure && { ca } })) {
      chunks.push(chunk)
      await turn()
    }
    expect(sha256(Buffer.concat(chunks))).toBe(sha256(data))
    await expect.poll(() => state.open, settled).toBe(0)
  })

  it.each([false, true])("hold back a sender while nobody reads (TLS: %s)", async (secure) => {
    const { tor } = await testTor()
    let sent = 0
    const serve = (socket: net.Socket) => {
      const more = (error?: unknown) =>
        error || socket.write(new Uint8Array(1e6), (it) => ((sent += 1e6), more(it)))
      socket.on("error", () => {})
      more()
    }
    const port = await listen(secure ? tls.createServer(credentials, serve) : net.createServer(serve))
    const socket = await tor.connect("origin.test", port, { tls: secure && { ca } })
    await once(socket, "readable")
    for (let turns = 0; turns < 3000; turns++) await turn()
    expect(sent).toBeLessThan(40e6)
    socket.destroy()
  })

  it("flush all that was written before end", async () => {
    const { tor } = await testTor()
    const server = net.createServer()
    const received = once(server, "connection").then(([socket]) => buffer(socket))
    const data = randomBytes(3_000_000)
    const { writable } = await tor.connectWebStreams("origin.test", await listen(server))
    await new Blob([data]).stream().pipeTo(writable)
    expect(sha256(await received)).toBe(sha256(data))
  })

  it("refuse a bad certificate, in an Agent too", async () => {
    const [{ tor, state }, port] = [await testTor(), await webServer(true)]
    await expect(tor.connect("other.test", port, { tls: { ca } })).rejects.toMatchObject({
      reason: "certificate",
    })
    const request = https.get(`https://origin.test:${port}`, { agent: tor.httpsAgent() })
    await expect(once(request, "response")).rejects.toMatchObject({ code: "DEPTH_ZERO_SELF_SIGNED_CERT" })
    await expect.poll(() => state.open, settled).toBe(0)
  })

  it("tell of a refusal once, under TLS too", async () => {
    const error = new NoPathError({ message: "No exit allows it." })
    const { tor } = await testTor(() => error)
    const errors: Array<Error> = []
    const request = https
      .get("https://origin.test", { agent: tor.httpsAgent() })
      .on("error", (it) => errors.push(it))
    await new Promise((resolve) => request.on("close", resolve))
    await turn()
    expect(errors).toEqual([error])
  })

  it("honour a request's timeout", async () => {
    const { tor } = await testTor()
    const request = http.get(await origin(false, () => {}), { agent: tor.httpAgent(), timeout: 20 })
    await once(request, "timeout")
    await expect(once(request.destroy(), "response")).rejects.toThrow("socket hang up")
  })
})
