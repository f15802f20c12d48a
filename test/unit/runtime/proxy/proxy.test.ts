import { it as effectIt } from "@effect/vitest"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/TestClock"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import * as net from "node:net"
import { buffer, text } from "node:stream/consumers"
import { describe, expect, it } from "vitest"
import * as Errors from "../../../../src/runtime/errors.ts"
import type { Connector } from "../../../../src/runtime/io/Connector.ts"
import * as Proxy from "../../../../src/runtime/proxy/Proxy.ts"
import * as SocksClient from "../../../../src/runtime/proxy/SocksClient.ts"
import { listen, testConnector, testTor } from "../../../support/connector.ts"
import { loopbackNetwork, loopbackServices } from "../../../support/loopback.ts"

const bytes = (...parts: Array<string | Array<number>>) =>
  Buffer.concat(
    parts.map((part) => (typeof part === "string" ? Buffer.from(part, "latin1") : Buffer.from(part))),
  )
const dial = (port: number) => net.connect(port, "127.0.0.1")
/** Sends everything at once, and gives all that comes back. */
const talk = (port: number, sent: Buffer) => {
  const socket = dial(port)
  socket.write(sent)
  return buffer(socket)
}
const echoOnce = () => listen(net.createServer((socket) => socket.once("data", (data) => socket.end(data))))

const GREETING = [5, 1, 0]
const socks5 = (command: number, name = "a.test") => bytes([5, command, 0, 3, name.length], name, [0, 80])
const connect5 = Buffer.concat([bytes(GREETING), socks5(1)])
const withCredentials = (user: string, password: string) =>
  Buffer.concat([bytes([5, 2, 0, 2], [1, user.length], user, [password.length], password), socks5(0xf0)])
const reply5 = (status: number) => [5, 0, 5, status, 0, 1, 0, 0, 0, 0, 0, 0]
const GRANTED = [0, 90, 0, 0, 0, 0, 0, 0]
const REJECTED = [0, 91, 0, 0, 0, 0, 0, 0]
const V6 = [0x20, 1, 0xd, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7]

describe("the proxy", () => {
  it.each([
    ["SOCKS 4", bytes([4, 1, 0, 80, 192, 0, 2, 1, 0]), "192.0.2.1", bytes(GRANTED)],
    ["SOCKS 4a", bytes([4, 1, 0, 80, 0, 0, 0, 9], "me\0a.test\0"), "a.test", bytes(GRANTED)],
    ["SOCKS 5", connect5, "a.test", bytes(reply5(0))],
    ["SOCKS 5 to IPv6", bytes(GREETING, [5, 1, 0, 4], V6, [0, 80]), "2001:db8::7", bytes(reply5(0))],
    [
      "CONNECT",
      bytes("CONNECT a.test:80 HTTP/1.1\r\nHost: x\r\n\r\n"),
      "a.test",
      bytes("HTTP/1.1 200 OK\r\n\r\n"),
    ],
    [
      "CONNECT to IPv6",
      bytes("CONNECT [2001:DB8::7]:80 HTTP/1.0\n\n"),
      "2001:db8::7",
      bytes("HTTP/1.1 200 OK\r\n\r\n"),
    ],
  ])("speaks %s, and passes on data that came with the request", async (_, request, host, reply) => {
    const target = await echoOnce()
    const { tor, dials } = await testTor(() => target)
    const proxy = await tor.proxy()
    expect(proxy.address).toBe("127.0.0.1")
    expect(await talk(proxy.port, Buffer.concat([request, bytes("early")]))).toEqual(
      Buffer.concat([reply, bytes("early")]),
    )
    expect(dials).toMatchObject([{ host, port: 80 }])
  })

  it("answers RESOLVE and RESOLVE_PTR", async () => {
    const { port } = await (await testTor()).tor.proxy()
    const ask = (request: Buffer) => talk(port, Buffer.concat([bytes(GREETING), request]))
    expect(await ask(socks5(0xf0))).toEqual(bytes([5, 0, 5, 0, 0, 1, 192, 0, 2, 7, 0, 0]))
    expect(await ask(socks5(0xf0, "six.test"))).toEqual(bytes([5, 0, 5, 0, 0, 4], V6, [0, 0]))
    expect(await ask(bytes([5, 0xf1, 0, 1, 192, 0, 2, 7, 0, 0]))).toEqual(
      bytes([5, 0, 5, 0, 0, 3, 11], "origin.test", [0, 0]),
    )
    const ask4 = (name: string) => talk(port, bytes([4, 0xf0, 0, 0, 0, 0, 0, 1, 0], `${name}\0`))
    expect(await ask4("a.test")).toEqual(bytes([0, 90, 0, 0, 192, 0, 2, 7]))
    expect(await ask4("six.test")).toEqual(bytes(REJECTED))
  })

  it("gives C tor's code for each END reason, and the extended codes only on request", async () => {
    let error: Errors.TorError
    const { tor } = await testTor(() => error)
    const [plain, extended] = [await tor.proxy(), await tor.proxy({ extendedErrors: true })]
    const code = async (given: Errors.TorError, { port } = plain) => (
      (error = given),
      (await talk(port, connect5))[3]
    )
    const message = "It failed."
    const ends = {
      MISC: 1,
      RESOLVEFAILED: 4,
      CONNECTREFUSED: 5,
      EXITPOLICY: 2,
      DESTROY: 1,
      DONE: 5,
      TIMEOUT: 6,
    }
    const more = { NOROUTE: 4, HIBERNATING: 1, INTERNAL: 1, RESOURCELIMIT: 1, CONNRESET: 5, TORPROTOCOL: 1 }
    for (const [reason, expected] of Object.entries({ ...ends, ...more }))
      expect(await code(new Errors.StreamError({ reason: reason as any, message })), reason).toBe(expected)
    expect(await code(new Errors.NoPathError({ message }))).toBe(2)
    expect(await code(new Errors.TimeoutError({ message }))).toBe(6)
    expect(await text(dial(plain.port).end("CONNECT a.test:80 HTTP/1.1\r\n\r\n"))).toMatch(/^HTTP\/1.1 504 /)

    const onion = ["notFound", "invalidDescriptor", "introductionFailed", "rendezvousFailed"] as const
    const rest = ["keyMissing", "keyWrong", "invalidAddress", "introductionTimeout"] as const
    for (const [index, reason] of [...onion, ...rest].entries()) {
      expect(await code(new Errors.OnionError({ reason, message }), extended)).toBe(0xf0 + index)
      expect(await code(new Errors.OnionError({ reason, message }))).toBeLessThan(9)
    }
  })

  it("keeps HTTP's statuses when SOCKS has extended codes", async () => {
    const { tor } = await testTor(() => new Errors.OnionError({ reason: "notFound", message: "No." }))
    const { port } = await tor.proxy({ extendedErrors: true })
    expect(String(await talk(port, bytes("CONNECT a.onion:80 HTTP/1.1\r\n\r\n")))).toMatch(/^HTTP\/1.1 503 /)
  })

  it("isolates by credentials, and by nothing else", async () => {
    const { tor, dials } = await testTor(() => new Errors.NoPathError({ message: "No." }))
    const { port } = await tor.proxy()
    const keyOf = async (request: Buffer) => (await talk(port, request), dials.pop()!.isolation)
    const http = (header: string) => bytes(`CONNECT a.test:80 HTTP/1.1\r\n${header}\r\n\r\n`)
    const distinct = [
      connect5,
      withCredentials("ab", "c"),
      withCredentials("a", "bc"),
      withCredentials("ab", ""),
      withCredentials("<torS0X>0", "c"),
      withCredentials("<torS0X>0", "d"),
      bytes([4, 1, 0, 80, 192, 0, 2, 1], "ab\0"),
      http("Proxy-Authorization: Basic YTpi"),
      http("proxy-authorization: Basic YTpj"),
      http("Tor-Stream-Isolation: a"),
      http("X-Tor-Stream-Isolation: a"),
    ]
    const keys = []
    for (const request of [...distinct, ...distinct]) keys.push(await keyOf(request))
    expect(new Set(keys).size).toBe(distinct.length)
    expect([keys[0], await keyOf(http("User-Agent: x"))]).toEqual([undefined, undefined])
  })

  it("keeps proxies with different keys apart, with credentials and without", async () => {
    const { tor, dials } = await testTor(() => new Errors.NoPathError({ message: "No." }))
    for (const isolation of ["a", "b", undefined]) {
      const { port } = await tor.proxy({ isolation })
      await talk(port, connect5)
      await talk(port, bytes("GET http://a.test/ HTTP/1.1\r\n\r\n"))
      await talk(port, withCredentials("me", ""))
    }
    const keys = dials.map(({ isolation }) => isolation)
    expect(keys.filter((_, at) => at % 3 < 2)).toEqual(["a", "a", "b", "b", undefined, undefined])
    expect(new Set(keys).size).toBe(6)
    await expect(tor.proxy({ isolation: 1 as any })).rejects.toMatchObject({ _tag: "InputError" })
  })

  it.each([
    ["an unknown version", bytes([6, 1, 0]), []],
    ["no method in common", bytes([5, 1, 1]), [5, 0xff]],
    ["BIND", Buffer.concat([bytes(GREETING), socks5(2)]), reply5(7)],
    ["an unknown address type", bytes(GREETING, [5, 1, 0, 9]), reply5(8)],
    ["RESOLVE_PTR of a name", Buffer.concat([bytes(GREETING), socks5(0xf1)]), reply5(8)],
    ["a name with a NUL", Buffer.concat([bytes(GREETING), socks5(1, "a\0b")]), reply5(1)],
    ["port 0", bytes([4, 1, 0, 0, 192, 0, 2, 1, 0]), REJECTED],
    ["a request in place of credentials", Buffer.concat([bytes([5, 1, 2]), socks5(1)]), [5, 2]],
    ["an unknown extension", withCredentials("<torS0X>1abc", ""), [5, 2, 1, 1]],
    ["an endless user name", bytes([4, 1, 0, 80, 192, 0, 2, 1], "a".repeat(9000)), []],
    ["an endless head", bytes("CONNECT ", "a".repeat(9000)), []],
    ["a web page's request", bytes("GET / HTTP/1.1\r\nHost: rebound.test\r\n\r\n"), []],
  ])("drops a client that sends %s", async (_, request, reply) => {
    const { tor, dials } = await testTor()
    expect(await talk((await tor.proxy()).port, request)).toEqual(bytes(reply))
    expect(dials).toEqual([])
  })

  it("tells a browser that takes it for a web server what to do", async () => {
    const { port } = await (await testTor()).tor.proxy()
    expect(String(await talk(port, bytes("GET / HTTP/1.1\r\nHost: localhost:9150\r\n\r\n")))).toMatch(
      /^HTTP\/1.1 501 .*socks5h/s,
    )
  })

  effectIt.scoped("drops a slow client, and serves others meanwhile", () =>
    Effect.gen(function* () {
      const { port } = yield* Proxy.serve(testConnector().connector)
      const slow = dial(port)
      slow.write(bytes(GREETING, [5]))
      yield* Effect.promise(() => once(slow, "data"))
      const dropped = once(slow, "error")
      yield* TestClock.adjust("29 seconds")
      expect((yield* Effect.promise(() => talk(port, withCredentials("a", "b"))))[5]).toBe(0)
      expect(slow.destroyed).toBe(false)
      yield* TestClock.adjust("1 second")
      expect(yield* Effect.promise(() => dropped)).toMatchObject([{ code: "ECONNRESET" }])
    }).pipe(Effect.provide(loopbackServices)),
  )

  it.each(["the stream breaks", "the proxy closes"])("resets its client when %s", async (event) => {
    const server = net.createServer()
    const [target, accepted] = [await listen(server), once(server, "connection")]
    const { tor } = await testTor(() => target)
    const proxy = await tor.proxy()
    const client = dial(proxy.port)
    client.write("CONNECT a.test:80 HTTP/1.1\r\n\r\n")
    await once(client, "data")
    const ended = expect(once(client, "end")).rejects.toMatchObject({ code: "ECONNRESET" })
    if (event === "the proxy closes") await proxy.close()
    else (await accepted)[0].resetAndDestroy()
    await ended
  })

  it("carries 1,000 streams at once", async () => {
    const waiting: Array<() => void> = []
    const server = net.createServer((socket) =>
      socket.once(
        "data",
        (data) => waiting.push(() => socket.end(data)) === 1000 && waiting.forEach((go) => go()),
      ),
    )
    const target = await listen(server)
    const { tor, state } = await testTor(() => target)
    const { port } = await tor.proxy()
    const ids = Array.from({ length: 1000 }, (_, id) => `stream ${id}`)
    const replies = await Promise.all(ids.map((id) => talk(port, Buffer.concat([connect5, bytes(id)]))))
    expect(replies.map((reply) => String(reply.subarray(12)))).toEqual(ids)
    await expect.poll(() => state.open, { timeout: 60_000 }).toBe(0)
  })

  it("names a port in use and a bad address, and frees its port", async () => {
    const { tor } = await testTor()
    const { port, close } = await tor.proxy()
    await expect(tor.proxy({ port })).rejects.toMatchObject({ reason: "inUse" })
    await expect(tor.proxy({ address: "a.test" })).rejects.toMatchObject({ _tag: "InputError" })
    await expect(tor.proxy({ port: 65536 })).rejects.toMatchObject({ _tag: "InputError" })
    await close()
    await expect(once(dial(port), "connect")).rejects.toMatchObject({ code: "ECONNREFUSED" })
  })
})

describe("while a proxy's request is pending,", () => {
  const REQUEST = "CONNECT a.test:80 HTTP/1.1\r\n\r\n"
  const OK = "HTTP/1.1 200 OK\r\n\r\n"
  /** Real time for loopback to deliver what was sent, which the test's clock does not give. */
  const settle = Effect.promise(() => new Promise((resolve) => setTimeout(resolve, 200)))

  /** A client whose request waits for `release`, and what reaches its destination. */
  const pending = (request: string | Buffer = REQUEST) =>
    Effect.gen(function* () {
      const [asked, released] = [yield* Deferred.make<void>(), yield* Deferred.make<void>()]
      const server = net.createServer()
      const delivered = once(server, "connection").then(([socket]) => buffer(socket))
      const target = yield* Effect.promise(() => listen(server))
      const { connector } = testConnector(() => target)
      const state = { cancelled: false }
      const wait = Effect.zipRight(Deferred.succeed(asked, undefined), Deferred.await(released)).pipe(
        Effect.onInterrupt(() => Effect.sync(() => (state.cancelled = true))),
      )
      const slow: Connector = {
        ...connector,
        connect: (...args) => Effect.zipRight(wait, connector.connect(...args)),
        resolve: (...args) => Effect.zipRight(wait, connector.resolve(...args)),
        reverse: (...args) => Effect.zipRight(wait, connector.reverse(...args)),
      }
      const client = dial((yield* Proxy.serve(slow)).port).on("error", () => {})
      client.write(request)
      yield* Deferred.await(asked)
      return { client, state, delivered, release: Deferred.succeed(released, undefined) }
    })
  const test = (name: string, body: () => Generator<any, void, any>) =>
    effectIt.scoped(name, () => Effect.provide(Effect.gen(body), loopbackServices) as Effect.Effect<void>)
  const cancelled = (state: { cancelled: boolean }) =>
    Effect.promise(async () => expect.poll(() => state.cancelled, { timeout: 10_000 }).toBe(true))

  for (const [what, request] of [
    ["a connection", REQUEST + "early"],
    ["a look-up", Buffer.concat([bytes(GREETING), socks5(0xf0)])],
  ] as const)
    test(`a reset cancels ${what}`, function* () {
      const { client, state } = yield* pending(request)
      client.resetAndDestroy()
      yield* cancelled(state)
    })

  test("a close cancels the connection after 10 s", function* () {
    const { client, state } = yield* pending()
    client.destroy()
    yield* settle
    yield* TestClock.adjust("9 seconds")
    expect(state.cancelled).toBe(false)
    yield* TestClock.adjust("1 second")
    yield* cancelled(state)
  })

  test("a client that half-closes after its data is waited for", function* () {
    const { client, delivered, release } = yield* pending()
    client.end("early")
    yield* settle
    yield* TestClock.adjust("100 seconds")
    yield* release
    expect(yield* Effect.promise(() => text(client))).toBe(OK)
    expect(String(yield* Effect.promise(() => delivered))).toBe("early")
  })

  for (const [what, request, wait, answer] of [
    ["a connection", REQUEST, "9 seconds", /200 OK/],
    ["a look-up", bytes(GREETING, [5, 0xf1, 0, 1, 192, 0, 2, 7, 0, 0]), "100 seconds", /origin\.test/],
  ] as const)
    test(`a client that half-closes after asking for ${what} has its reply ${wait} later`, function* () {
      const { client, release } = yield* pending(request)
      const received = text(client.end())
      yield* settle
      yield* TestClock.adjust(wait)
      yield* release
      expect(yield* Effect.promise(() => received)).toMatch(answer)
    })

  test("a flood of early data is held up, and none is lost", function* () {
    const { client, delivered, release } = yield* pending(REQUEST + "first")
    // More than the kernel's buffers hold.
    const flood = randomBytes(32 << 20)
    client.end(flood)
    for (let i = 0; i < 5; i++) yield* settle
    expect(client.writableLength).toBeGreaterThan(0)
    yield* release
    const all = yield* Effect.promise(() => delivered)
    expect(all.equals(Buffer.concat([bytes("first"), flood]))).toBe(true)
  })
})

describe("the SOCKS client", () => {
  const against = async (answer: Buffer, request: Partial<SocksClient.Request> = {}) => {
    const port = await listen(net.createServer((socket) => socket.resume().end(answer)))
    return loopbackNetwork.dial({ address: "127.0.0.1", port }).pipe(
      Effect.flatMap((socket) =>
        SocksClient.request(socket, { command: "CONNECT", host: "a.test", port: 80, ...request }),
      ),
      Effect.flatMap(({ status, connection }): Effect.Effect<Uint8Array | undefined, Error> =>
        status === "SUCCEEDED" ? connection.read : SocksClient.refusal(status),
      ),
      Effect.match({ onFailure: ({ message }) => message, onSuccess: (read) => String(Buffer.from(read!)) }),
      Effect.scoped,
      Effect.runPromise,
    )
  }

  it("keeps what came behind the reply", async () =>
    expect(await against(bytes(reply5(0), "banner"))).toBe("banner"))

  it("reads C tor's reply to a failed lookup, which has no address type", async () =>
    expect(await against(bytes([5, 0, 5, 4, 0, 0, 0, 0, 0, 0, 0, 0]))).toMatch(/could not resolve/))

  it("refuses a proxy that would drop the isolation, is cut short, or is none", async () => {
    expect(await against(bytes(reply5(0)), { credentials: SocksClient.isolatedBy("key") })).toMatch(
      /refused our way/,
    )
    expect(await against(bytes([5, 0, 5, 0]))).toMatch(/without a reply/)
    expect(await against(bytes("HTTP/1.1 400"))).toMatch(/does not speak SOCKS 5/)
    expect(await against(bytes([5, 0]), { host: "a".repeat(256) })).toMatch(/cannot carry/)
  })
})
