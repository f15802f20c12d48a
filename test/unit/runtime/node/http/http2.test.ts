/** HTTP/2 through `fetch` and the Dispatcher, against Node's server. */
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import * as http2 from "node:http2"
import * as net from "node:net"
import { buffer } from "node:stream/consumers"
import * as tls from "node:tls"
import { gzipSync } from "node:zlib"
import * as undici from "undici"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { ca, credentials, listen, sha256, testTor, webServer } from "../../../../support/connector.ts"

const { NGHTTP2_HTTP_1_1_REQUIRED, NGHTTP2_INTERNAL_ERROR, NGHTTP2_REFUSED_STREAM } = http2.constants
const settled = { timeout: 60_000 }

type Serve = (stream: http2.ServerHttp2Stream, headers: http2.IncomingHttpHeaders) => unknown

/** A server that speaks nothing else. */
const origin = async (serve: Serve, options: http2.SecureServerOptions = {}) => {
  const server = http2.createSecureServer({ ...credentials, ...options })
  server.on("stream", (stream, headers) =>
    serve(
      stream.on("error", () => {}),
      headers,
    ),
  )
  const sockets: Array<net.Socket> = []
  server.on("connection", (socket) => sockets.push(socket))
  return { url: `https://origin.test:${await listen(server)}`, sockets }
}

const reply = (stream: http2.ServerHttp2Stream, body: string | Uint8Array, headers = {}) => {
  stream.respond(headers)
  stream.end(body)
}

const echo: Serve = async (stream, headers) =>
  reply(stream, JSON.stringify({ headers, sha256: sha256(await buffer(stream)) }), {
    "set-cookie": ["a=1", "b=2"],
  })

/** All that can be read, and the error after it. */
const drain = async (body: AsyncIterable<Uint8Array>) => {
  const chunks: Array<Uint8Array> = []
  const read = async () => {
    for await (const chunk of body) chunks.push(chunk)
  }
  const error = await read().catch((thrown) => thrown)
  return { sha256: sha256(Buffer.concat(chunks)), error }
}

type Tor = Awaited<ReturnType<typeof testTor>>["tor"]

const CLIENTS: Record<string, (tor: Tor) => Promise<(url: string, init?: any) => Promise<any>>> = {
  fetch: async (tor) => (url, init) => tor.fetch(url, { ca, ...init }),
  "the Dispatcher in Node's fetch": async (tor) => {
    const dispatcher = await tor.dispatcher({ ca })
    return (url, init) => fetch(url, { dispatcher, duplex: "half", ...init })
  },
}

describe.each(Object.entries(CLIENTS))("%s", (_, clientOf) => {
  const stage = async (...args: Parameters<typeof origin>) => {
    const setup = await testTor()
    return { ...setup, ...(await origin(...args)), get: await clientOf(setup.tor) }
  }

  it("sends the request's parts, and keeps each cookie", async () => {
    const { get, url } = await stage(echo)
    const body = randomBytes(300_000)
    const response = await get(`${url}/a?b`, {
      method: "PUT",
      body,
      headers: { a: "b", connection: "close" },
    })
    expect(response.headers.getSetCookie()).toEqual(["a=1", "b=2"])
    expect(await response.json()).toMatchObject({
      headers: {
        ":method": "PUT",
        ":path": "/a?b",
        ":authority": new URL(url).host,
        "content-length": "300000",
      },
      sha256: sha256(body),
    })
  })

  it("runs many requests on one stream of Tor's, and opens another when the server allows no more", async () => {
    const held: Array<http2.ServerHttp2Stream> = []
    const { get, url, dials } = await stage(
      (stream, { ":path": path }) => {
        if (path === "/") reply(stream, "")
        else if (held.push(stream) === 15) for (const it of held) reply(it, "hello")
      },
      { settings: { maxConcurrentStreams: 10 } },
    )
    await (await get(url)).text()
    const all = await Promise.all(Array.from({ length: 15 }, async () => (await get(`${url}/held`)).text()))
    expect([new Set(all), dials.length]).toEqual([new Set(["hello"]), 2])
  })

  it("takes answers with no body, a compressed one, and one after early hints", async () => {
    const { get, url } = await stage((stream, { ":path": path }) => {
      if (path === "/none") return stream.respond({ ":status": 204 })
      stream.additionalHeaders({ ":status": 103, link: "</a>" })
      stream.respond({ "content-encoding": "gzip" })
      if (stream.writable) stream.end(gzipSync("small"))
    })
    expect((await get(`${url}/none`)).status).toBe(204)
    expect(await (await get(url, { method: "HEAD" })).text()).toBe("")
    expect(await (await get(url)).text()).toBe("small")
  })

  it("finishes what is in flight at a GOAWAY, and goes on with a new connection", async () => {
    const held: Array<http2.ServerHttp2Stream> = []
    const { get, url, dials } = await stage((stream) => {
      if (held.push(stream) > 3) return reply(stream, "new")
      if (held.length < 3) return
      stream.session!.close()
      setImmediate(() => held.forEach((it) => reply(it, "old")))
    })
    const text = async () => (await get(url)).text()
    expect(await Promise.all([text(), text(), text()])).toEqual(["old", "old", "old"])
    expect([await text(), dials.length]).toEqual(["new", 2])
  })

  it("sends a refused request again, but not for ever", async () => {
    const seen: Array<unknown> = []
    const { get, url } = await stage((stream, { ":path": path }) =>
      seen.push(path) === 3 ? reply(stream, "at last") : stream.close(NGHTTP2_REFUSED_STREAM),
    )
    expect(await (await get(`${url}/a`)).text()).toBe("at last")
    await expect(get(`${url}/b`)).rejects.toThrow()
    expect(seen).toEqual(["/a", "/a", "/a", "/b", "/b", "/b", "/b"])
  })

  it("never sends again what the server may have acted on", async () => {
    const serve = vi.fn((stream) => stream.close(NGHTTP2_INTERNAL_ERROR))
    const { get, url } = await stage(serve)
    const error = await get(url, { method: "POST", body: "pay" }).catch((it) => it.code ?? it.cause.code)
    expect([error, serve.mock.calls.length]).toEqual(["ECONNRESET", 1])
  })

  it("takes no GOAWAY that counts a request as seen for a refusal", async () => {
    const serve = vi.fn((stream) => stream.session.goaway(NGHTTP2_REFUSED_STREAM, stream.id))
    const { get, url } = await stage(serve)
    await expect(get(url, { method: "POST", body: "pay" })).rejects.toThrow()
    expect(serve).toHaveBeenCalledOnce()
  })

  it("leaves a connection on which a request was given up unanswered", async () => {
    const abort = new AbortController()
    const { get, url, dials } = await stage((stream) =>
      abort.signal.aborted ? reply(stream, "hello") : abort.abort(),
    )
    await expect(get(url, { signal: abort.signal })).rejects.toThrow()
    expect([await (await get(url)).text(), dials.length]).toEqual(["hello", 2])
  })

  it("takes many headers, and no flood of ORIGIN frames", async () => {
    const cookies = Array.from({ length: 150 }, (_, index) => `c${index}=1`)
    const { get, url } = await stage((stream, { ":path": path }) => {
      if (path === "/") return reply(stream, "", { "set-cookie": cookies })
      for (let index = 0; index < 1000; index++)
        (stream.session as http2.ServerHttp2Session).origin(`https://${"a".repeat(60)}.${index}.test`)
    })
    expect((await get(url)).headers.getSetCookie()).toEqual(cookies)
    await expect(get(`${url}/flood`)).rejects.toThrow()
  })

  const CUTS: Record<string, (stream: http2.ServerHttp2Stream, socket: net.Socket) => unknown> = {
    "a reset that names no error": (stream) => stream.destroy(),
    "a reset with an error": (stream) => stream.destroy(new Error("bad disk")),
    "a GOAWAY with an error": (stream) => stream.session!.destroy(new Error("bad disk")),
    "the end of the connection": (_, socket) => socket.destroy(),
    "a lost circuit": (_, socket) => socket.resetAndDestroy(),
  }

  it.each(Object.entries(CUTS))(
    "gives a late reader all that came before %s, and then fails",
    async (_, cut) => {
      const data = randomBytes(500_000)
      const { get, url, sockets, state } = await stage((stream, { ":path": path }) => {
        if (path === "/ping") return reply(stream, "")
        stream.respond()
        stream.write(data, () => written(stream))
      })
      let written: (stream: http2.ServerHttp2Stream) => void
      const sent = new Promise<http2.ServerHttp2Stream>((resolve) => (written = resolve))
      const response = await get(url)
      const stream = await sent
      const { session } = stream
      // Its answer comes behind the data.
      await (await get(`${url}/ping`)).text()
      cut(stream, sockets[0]!)
      session!.close()
      await expect.poll(() => state.open, settled).toBe(0)
      expect(await drain(response.body)).toEqual({ sha256: sha256(data), error: expect.any(Error) })
    },
  )

  it("does not pass off an aborted upload as whole", async () => {
    const abort = new AbortController()
    let ending: Promise<unknown>
    const { get, url } = await stage((stream) => {
      ending = new Promise((resolve) => stream.resume().on("close", () => resolve(stream.rstCode)))
      stream.once("data", () => abort.abort())
    })
    const body = new ReadableStream({ start: (controller) => controller.enqueue(Buffer.from("part")) })
    await expect(get(url, { method: "POST", body, signal: abort.signal })).rejects.toMatchObject({
      name: "AbortError",
    })
    expect(await ending!).toBe(http2.constants.NGHTTP2_CANCEL)
  })

  it("holds back a sender whose answer is not read, and no other", async () => {
    let sent = 0
    const { get, url } = await stage((stream, { ":path": path }) => {
      if (path === "/small") return reply(stream, "hello")
      const more = () =>
        stream.destroyed || stream.write(new Uint8Array(65_536), () => ((sent += 65_536), more()))
      stream.respond()
      more()
    })
    const response = await get(url)
    await expect.poll(() => sent, settled).toBeGreaterThan(1_000_000)
    for (let left = 100; left > 0; left--) expect(await (await get(`${url}/small`)).text()).toBe("hello")
    expect(sent).toBeLessThan(3_000_000)
    await response.body.cancel()
  })

  it("fails on a server that promises HTTP/2 and sends something else", async () => {
    const { tor, state } = await testTor()
    const server = tls.createServer({ ...credentials, ALPNProtocols: ["h2"] }, (socket) =>
      socket.on("error", () => {}).write("HTTP/1.1 200 OK\r\n\r\nhello"),
    )
    await expect((await clientOf(tor))(`https://origin.test:${await listen(server)}`)).rejects.toThrow()
    await expect.poll(() => state.open, settled).toBe(0)
  })
})

it("keeps a connection for one isolation key, until a new identity", async () => {
  const [{ tor, dials, state, newIdentity }, { url }] = [await testTor(), await origin(echo)]
  const get = async (isolation: string) => (await tor.fetch(url, { ca, isolation })).text()
  for (const key of ["a", "b", "a", "b"]) await get(key)
  newIdentity("a")
  for (const key of ["a", "b"]) await get(key)
  expect(dials.map(({ isolation }) => isolation)).toEqual(["a", "b", "a"])
  await expect.poll(() => state.open, settled).toBe(2)
})

it("is offered unless `http2` is false, and a server without it costs no second stream", async () => {
  const { tor, dials } = await testTor()
  const both = http2.createSecureServer({ ...credentials, allowHTTP1: true }, (request, response) =>
    response.end(request.httpVersion),
  )
  const url = `https://origin.test:${await listen(both)}`
  const dispatcher = await tor.dispatcher({ ca, http2: false })
  const responses = [tor.fetch(url, { ca }), tor.fetch(url, { ca, http2: false }), fetch(url, { dispatcher })]
  expect(await Promise.all(responses.map(async (it) => (await it).text()))).toEqual(["2.0", "1.1", "1.1"])
  await (await tor.fetch(`https://origin.test:${await webServer(true)}`, { ca })).text()
  expect(dials).toHaveLength(4)
})

it("goes back to HTTP/1.1 for a server that requires it", async () => {
  const { tor } = await testTor()
  const server = http2.createSecureServer({ ...credentials, allowHTTP1: true }, (request, response) =>
    request.httpVersion === "2.0" ? request.stream.close(NGHTTP2_HTTP_1_1_REQUIRED) : response.end("hello"),
  )
  expect(await (await tor.fetch(`https://origin.test:${await listen(server)}`, { ca })).text()).toBe("hello")
})

it("drops a handshake that no request waits for", async () => {
  const abort = new AbortController()
  const silent = await listen(net.createServer(() => abort.abort()))
  const working = Number(new URL((await origin(echo)).url).port)
  const { tor, state } = await testTor(() => (abort.signal.aborted ? working : silent))
  await expect(tor.fetch("https://origin.test", { ca, signal: abort.signal })).rejects.toThrow()
  expect((await tor.fetch("https://origin.test", { ca })).status).toBe(200)
  await expect.poll(() => state.open, settled).toBe(1)
})

it.each([1, 100])(
  "blames the caller for a body that does not have the %i bytes it declares",
  async (length) => {
    const [{ tor }, { url }] = [await testTor(), await origin(() => {})]
    const init = {
      method: "POST",
      headers: { "content-length": String(length) },
      body: new Blob(["abc"]).stream(),
    }
    await expect(tor.fetch(url, { ca, ...init })).rejects.toMatchObject({ _tag: "InputError" })
  },
)

it("gives up on a silent server after 300 s, and closes a connection that is idle for 30 s", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] })
  onTestFinished(() => void vi.useRealTimers())
  const { tor } = await testTor()
  let heard: (session: unknown) => void
  const asked = new Promise<any>((resolve) => (heard = resolve))
  const { url } = await origin((stream) => heard(stream.session))
  const failure = tor.fetch(url, { ca }).catch((error) => error.code)
  const closed = once(await asked, "close")
  vi.advanceTimersByTime(300_000)
  expect(await failure).toBe("ETIMEDOUT")
  vi.advanceTimersByTime(30_000)
  await closed
})

it("serves undici's own interface: queries, forms, trailers and interceptors", async () => {
  const { tor, state } = await testTor()
  const { url } = await origin(async (stream, headers) => {
    if (headers[":path"] === "/moved") return reply(stream, "", { ":status": 302, location: "/" })
    const body = await buffer(stream)
    stream.respond(
      { "content-type": headers["content-type"] ?? "a/b", path: headers[":path"] },
      { waitForTrailers: true },
    )
    stream.on("wantTrailers", () => stream.sendTrailers({ last: "word" })).end(body)
  })
  const dispatcher = await tor.dispatcher({ ca })
  const form = new undici.FormData()
  form.append("name", "value")
  const answer = await undici.request(url, { dispatcher, method: "POST", query: { a: "b c" }, body: form })
  const echoed = new Response(await answer.body.bytes(), { headers: answer.headers as any })
  expect((await echoed.formData()).get("name")).toBe("value")
  expect([answer.headers["path"], answer.trailers]).toEqual(["/?a=b%20c", { last: "word" }])

  const following = dispatcher.compose(undici.interceptors.redirect({ maxRedirections: 1 }))
  expect((await undici.request(`${url}/moved`, { dispatcher: following })).headers["path"]).toBe("/")
  await dispatcher.close()
  await expect.poll(() => state.open, settled).toBe(0)
})
