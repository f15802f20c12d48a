/** What the Agents, the Dispatcher and the other calls do with their options, and with ones that they lack. */
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import { TorClient } from "effect-tor"
import { connectController, createSimulation, launchTor } from "effect-tor/promise"
import * as Sim from "effect-tor/sim"
import { once } from "node:events"
import * as https from "node:https"
import { text } from "node:stream/consumers"
import type { TLSSocket } from "node:tls"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { ca, credentials, listen, testTor, webServer } from "../../../../support/connector.ts"

const warnings = () => {
  const spy = vi.spyOn(process, "emitWarning").mockImplementation(() => {})
  onTestFinished(() => spy.mockRestore())
  return () => spy.mock.calls.splice(0).map(([message]) => message)
}

describe("an unknown option", () => {
  it("draws one warning with the nearest name, and the call goes on", async () => {
    const taken = warnings()
    const hosts = { "a.test": () => new Response("hello") }
    const sim = await createSimulation({ hosts, relays: 6, sead: 1 })
    onTestFinished(sim.close)
    const tor = await sim.createTor({ hosp: 4 })
    for (let left = 2; left > 0; left--)
      expect(await (await tor.fetch("http://a.test/", { isolaton: "a", agent: {} })).text()).toBe("hello")
    await tor.connect("a.test", 80, { TLS: true })
    await tor.connectWebStreams("a.test", 80, "alice")
    await tor.resolve("a.test", { isolate: "a" })
    await tor.circuit({ paht: [] })
    await tor.relays({ country: "de" })
    tor.httpAgent({ ca })
    tor.httpsAgent({ reject_unauthorized: false })
    await tor.dispatcher({ htp2: false })
    await tor.proxy({ prot: 1 })
    await expect(launchTor({ binary: "/absent/tor", dataDirr: "a" })).rejects.toThrow(/absent/)
    await expect(connectController({ path: "/absent/socket", pasword: "a" })).rejects.toThrow(/absent/)

    const told = (message: any) =>
      /^(.*) (?:has no option "(\w+)"(?: \(did you mean (\w+))?|takes)/.exec(message)!
    expect(taken().map((message) => told(message).slice(1).join(" ").trim())).toEqual([
      "createSimulation sead seed",
      "A simulation's createTor hosp hops",
      "fetch isolaton isolation",
      "fetch agent",
      "connect TLS tls",
      "connect",
      "resolve isolate",
      "circuit paht path",
      "relays country",
      "httpAgent ca",
      "httpsAgent reject_unauthorized rejectUnauthorized",
      "dispatcher htp2 http2",
      "proxy prot port",
      "launchTor dataDirr dataDir",
      "connectController pasword password",
    ])
  })

  it("is logged by the Effect client", async () => {
    const logged: Array<unknown> = []
    const logger = Logger.make(({ logLevel, message }) => logLevel._tag === "Warning" && logged.push(message))
    const program = Effect.flatMap(TorClient, (tor) =>
      Effect.all([tor.connect("a.test", 80, { isolaton: "a" }), tor.circuit({ hop: 2 })]),
    )
    await program.pipe(
      Effect.scoped,
      Effect.provide(Sim.layer({ relays: 6, hosts: { "a.test": () => new Response() } })),
      Effect.provide(Logger.replace(Logger.defaultLogger, logger)),
      Effect.runPromise,
    )
    expect(logged.join()).toMatch(/^connect .*mean isolation.*circuit .*mean hops/)
  })

  it("is not one of the standard's, nor one without a value, nor a Request", async () => {
    const [taken, { tor }] = [warnings(), await testTor()]
    const url = `http://origin.test:${await webServer(false)}/echo`
    await tor.fetch(url, { cache: "no-store", credentials: "omit", mode: "cors", other: undefined })
    const echoed: any = await (await tor.fetch(url, new Request(url, { method: "DELETE" }))).json()
    expect([taken(), echoed.method]).toEqual([[], "DELETE"])
  })
})

it("isolation keys that look alike as JSON share no connection", async () => {
  const [{ tor, dials }, port] = [await testTor(), await webServer(false)]
  const keys = [undefined, Symbol(), Symbol(), {}, {}]
  for (const isolation of keys) await (await tor.fetch(`http://origin.test:${port}`, { isolation })).text()
  expect(dials.map(({ isolation }) => isolation)).toEqual(keys)
})

type Tor = Awaited<ReturnType<typeof testTor>>["tor"]

describe.each<[string, (tor: Tor, url: string, options: object) => Promise<string>]>([
  [
    "an Agent",
    async (tor, url, options) =>
      text((await once(https.get(url, { agent: tor.httpsAgent(options) }), "response"))[0]),
  ],
  [
    "a request on an Agent",
    async (tor, url, options) =>
      text((await once(https.get(url, { ...options, agent: tor.httpsAgent() }), "response"))[0]),
  ],
  [
    "a Dispatcher",
    async (tor, url, options) =>
      fetch(url, { dispatcher: await tor.dispatcher(options) }).then(
        (response) => response.text(),
        (error) => Promise.reject(error.cause),
      ),
  ],
])("%s honours", (_, get) => {
  const stage = async (name = "origin.test") => {
    const options = {
      ...credentials,
      ca,
      requestCert: true,
      rejectUnauthorized: false,
      maxVersion: "TLSv1.2",
    }
    const server = https.createServer(options as https.ServerOptions, (request, response) => {
      const socket = request.socket as TLSSocket
      response.end(JSON.stringify([socket.authorized, socket.getCipher().name, (socket as any).servername]))
    })
    const [{ tor }, port] = [await testTor(), await listen(server)]
    return (given: object) =>
      get(tor, `https://${name}:${port}`, given).then(JSON.parse, (error) => error.code ?? error.message)
  }

  it("a client certificate, ciphers and versions", async () => {
    const ask = await stage()
    expect((await ask({ ca: Buffer.from(ca) }))[0]).toBe(false)
    expect((await ask({ ca, ...credentials }))[0]).toBe(true)
    expect((await ask({ ca, ciphers: "CHACHA20" }))[1]).toMatch(/CHACHA20/)
    expect(await ask({ ca, minVersion: "TLSv1.3" })).toMatch(/PROTO/)
  })

  it("a pin, another name, and a check that is turned off", async () => {
    expect(await (await stage())({ ca, checkServerIdentity: () => new Error("not pinned") })).toBe(
      "not pinned",
    )
    const ask = await stage("other.test")
    expect(await ask({ ca })).toBe("ERR_TLS_CERT_ALTNAME_INVALID")
    expect((await ask({ ca, servername: "origin.test" }))[2]).toBe("origin.test")
    expect((await ask({ rejectUnauthorized: false }))[2]).toBe("other.test")
  })
})

it("an Agent keeps to the size of pool that it is given", async () => {
  const [{ tor, dials }, port] = [await testTor(), await webServer(true)]
  const agent = tor.httpsAgent({ ca, maxSockets: 2 })
  const get = async () =>
    text((await once(https.get(`https://origin.test:${port}`, { agent }), "response"))[0])
  await Promise.all(Array.from({ length: 6 }, get))
  expect(dials).toHaveLength(2)
})
