/** For every way in: no name reaches the local resolver, and no connection goes direct. */
import * as Effect from "effect/Effect"
import * as http from "node:http"
import * as https from "node:https"
import * as net from "node:net"
import { Duplex } from "node:stream"
import { text } from "node:stream/consumers"
import * as tls from "node:tls"
import * as undici from "undici"
import { describe, expect, it, vi } from "vitest"
import { StreamError } from "../../../../../src/runtime/errors.ts"
import { fetchOver } from "../../../../../src/runtime/node/http/NodeHttp.ts"
import { httpClient, platformSocket } from "../../../../../src/runtime/node/http/Platform.ts"
import { toDuplex } from "../../../../../src/runtime/node/net/TorSocket.ts"
import * as SocksClient from "../../../../../src/runtime/proxy/SocksClient.ts"
import { ca, listen, testTor, watchResolver, webServer } from "../../../../support/connector.ts"
import { loopbackNetwork } from "../../../../support/loopback.ts"

type Setup = Awaited<ReturnType<typeof testTor>>
type Way = (setup: Setup, url: URL) => Promise<string>

const isSecure = (url: URL) => url.protocol === "https:"
const tlsFor = (url: URL) => ({ tls: isSecure(url) && { ca } })

/** Follows redirects as a user of a lower interface would. */
const following = (options: (setup: Setup, url: URL) => Promise<https.RequestOptions>): Way =>
  async function get(setup, url): Promise<string> {
    const given = await options(setup, url)
    const response = await new Promise<http.IncomingMessage>((resolve, reject) =>
      (isSecure(url) ? https : http).get(url, given, resolve).on("error", reject),
    )
    const body = await text(response)
    return response.headers.location ? get(setup, new URL(response.headers.location)) : body
  }

const overStream = (open: (setup: Setup, url: URL) => Promise<Duplex>) =>
  following(async (setup, url) => {
    const socket = await open(setup, url)
    return { createConnection: () => socket }
  })

const overTunnel = (open: (port: number, setup: Setup, url: URL) => Promise<Duplex>) =>
  overStream(async (setup, url) => {
    const socket = await open((await setup.tor.proxy()).port, setup, url)
    return isSecure(url) ? tls.connect({ socket, ca, host: url.hostname }) : socket
  })

const viaPlatformSocket: Way = async (setup, url) => {
  const reply = await setup.session.run(
    Effect.gen(function* () {
      const socket = yield* platformSocket(setup.connector, url.hostname, Number(url.port), tlsFor(url))
      const write = yield* socket.writer
      let received = ""
      const request = write(`GET ${url.pathname}${url.search} HTTP/1.0\r\n\r\n`)
      yield* Effect.zip(
        socket.run((bytes) => void (received += Buffer.from(bytes))),
        request,
        { concurrent: true },
      )
      return received
    }),
  )
  const location = /^location: (.*)\r/m.exec(reply)?.[1]
  return location ? viaPlatformSocket(setup, new URL(location)) : reply.split("\r\n\r\n")[1]!
}

const ways: Record<string, Way> = {
  fetch: async ({ tor }, url) => (await tor.fetch(url, { ca })).text(),
  "fetch, given a dispatcher of the user's": async ({ tor }, url) => {
    const direct = { dispatcher: new undici.Agent() as any }
    return (await tor.fetch(new Request(url, direct), { ca, ...direct })).text()
  },
  "fetch, with the global one replaced": async ({ tor }, url) => {
    const real = globalThis.fetch
    const spy = vi.spyOn(globalThis, "fetch").mockImplementation((input) => real(input))
    return (await tor.fetch(url, { ca }).finally(() => spy.mockRestore())).text()
  },
  "the Dispatcher in Node's fetch": async ({ tor }, url) =>
    (await fetch(url, { dispatcher: await tor.dispatcher({ ca }) })).text(),
  "the Dispatcher in undici": async ({ tor }, url) => {
    const dispatcher = (await tor.dispatcher({ ca })).compose(
      undici.interceptors.redirect({ maxRedirections: 3 }),
    )
    return (await undici.request(url, { dispatcher })).body.text()
  },
  "the Agents": following(async ({ tor }, url) => ({
    agent: isSecure(url) ? tor.httpsAgent({ ca }) : tor.httpAgent(),
  })),
  "a Duplex": overStream(({ tor }, url) => tor.connect(url.hostname, Number(url.port), tlsFor(url))),
  "Web Streams": overStream(async ({ tor }, url) =>
    Duplex.fromWeb(await tor.connectWebStreams(url.hostname, Number(url.port), tlsFor(url))),
  ),
  "an Effect Socket": viaPlatformSocket,
  "the HttpClient": ({ session, connector }, url) =>
    session.run(
      fetchOver(connector).pipe(
        Effect.flatMap((fetch) => httpClient(fetch, { ca }).get(url)),
        Effect.flatMap((response) => response.text),
      ),
    ),
  "the proxy, by SOCKS": overTunnel((port, { session }, url) =>
    session.run(
      loopbackNetwork.dial({ address: "127.0.0.1", port }).pipe(
        Effect.flatMap((socket) =>
          SocksClient.request(socket, { command: "CONNECT", host: url.hostname, port: Number(url.port) }),
        ),
        Effect.filterOrFail(({ status }) => status === "SUCCEEDED"),
        Effect.flatMap(({ connection }) => toDuplex(connection)),
      ),
    ),
  ),
  "the proxy, by CONNECT": overTunnel(
    (port, _, url) =>
      new Promise((resolve, reject) =>
        http
          .request({ host: "127.0.0.1", port, method: "CONNECT", path: url.host })
          .on("connect", ({ statusCode }, socket) =>
            statusCode === 200 ? resolve(socket) : reject(statusCode),
          )
          .on("error", reject)
          .end(),
      ),
  ),
}

/** URLs name ports where only decoys listen. The Connector alone knows the real ones. */
const stage = async () => {
  const direct: Array<number> = []
  const decoy = () => listen(net.createServer((socket) => (direct.push(socket.localPort!), socket.destroy())))
  const [plain, secure] = [await decoy(), await decoy()]
  const real = new Map([
    [plain, await webServer(false)],
    [secure, await webServer(true)],
  ])
  return { direct, plain, secure, real, lookups: watchResolver() }
}

describe.each(Object.entries(ways))("%s", (_, way) => {
  it("leaks nothing, across redirects between names, addresses and schemes", async () => {
    const { direct, plain, secure, real, lookups } = await stage()
    const setup = await testTor((_, port) => real.get(port)!)
    const hops = [`http://localhost:${plain}`, `https://localhost:${secure}`, `http://127.0.0.1:${plain}`]
    const url = hops.reduceRight(
      (to, origin) => `${origin}/redirect?to=${encodeURIComponent(to)}`,
      `https://127.0.0.1:${secure}/`,
    )
    expect(await way(setup, new URL(url))).toBe("hello")
    expect(setup.dials.map(({ host }) => host)).toEqual(["localhost", "localhost", "127.0.0.1", "127.0.0.1"])
    expect({ direct, lookups }).toEqual({ direct: [], lookups: [] })
  })

  it("does not fall back when Tor refuses", async () => {
    const { direct, plain, secure, lookups } = await stage()
    const setup = await testTor(() => new StreamError({ reason: "EXITPOLICY", message: "Refused." }))
    await expect(way(setup, new URL(`http://localhost:${plain}/`))).rejects.toBeDefined()
    await expect(way(setup, new URL(`https://localhost:${secure}/`))).rejects.toBeDefined()
    expect({ direct, lookups, dials: setup.dials.length }).toEqual({ direct: [], lookups: [], dials: 2 })
  })
})

it("would notice both leaks", async () => {
  const { direct, plain, lookups } = await stage()
  await expect(fetch(`http://localhost:${plain}/`)).rejects.toThrow()
  expect({ direct, lookups }).toEqual({ direct: [plain], lookups: ["GETADDRINFOREQWRAP"] })
})
