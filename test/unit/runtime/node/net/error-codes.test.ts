/** Our errors reach Node's interfaces with the `code` that libraries look for. */
import { once } from "node:events"
import * as http from "node:http"
import * as https from "node:https"
import * as net from "node:net"
import { describe, expect, it } from "vitest"
import { CircuitError, OnionError, StreamError, TimeoutError } from "../../../../../src/runtime/errors.ts"
import { listen, testTor } from "../../../../support/connector.ts"

type Tor = Awaited<ReturnType<typeof testTor>>["tor"]

const WAYS: Record<string, (tor: Tor, scheme: string) => Promise<unknown>> = {
  fetch: (tor, scheme) => tor.fetch(`${scheme}://origin.test`),
  connect: (tor, scheme) => tor.connect("origin.test", 1, { tls: scheme === "https" }),
  "an Agent": (tor, scheme) =>
    once(
      scheme === "https"
        ? https.get("https://origin.test", { agent: tor.httpsAgent() })
        : http.get("http://origin.test", { agent: tor.httpAgent() }),
      "response",
    ),
  "the Dispatcher": async (tor, scheme) =>
    (await tor.dispatcher()).request({ origin: `${scheme}://origin.test`, path: "/", method: "GET" }),
}

const message = "It failed."

describe.each(Object.entries(WAYS))("through %s", (_, way) => {
  it.each([
    ["ECONNREFUSED", () => new StreamError({ reason: "CONNECTREFUSED", message })],
    ["ENOTFOUND", () => new StreamError({ reason: "RESOLVEFAILED", message })],
    ["ENOTFOUND", () => new OnionError({ reason: "notFound", message })],
    ["EACCES", () => new OnionError({ reason: "keyMissing", message })],
    ["ECONNRESET", () => new StreamError({ reason: 200, message })],
    ["ECONNRESET", () => new CircuitError({ reason: "destroyed", message })],
    ["ETIMEDOUT", () => new TimeoutError({ message })],
  ])("an error keeps itself and gains %s", async (code, make) => {
    for (const scheme of ["http", "https"]) {
      const error = make()
      await expect(way((await testTor(() => error)).tor, scheme)).rejects.toBe(error)
      expect(error).toMatchObject({ code })
    }
  })
})

it("a socket that breaks says ECONNRESET", async () => {
  const { tor } = await testTor()
  const port = await listen(net.createServer((socket) => socket.once("data", () => socket.resetAndDestroy())))
  const socket = await tor.connect("origin.test", port)
  socket.resume().write("hello")
  expect((await once(socket, "error"))[0]).toMatchObject({ _tag: "CircuitError", code: "ECONNRESET" })
})

it("undici does not take ECONNRESET for the end of a body without a length", async () => {
  const { tor } = await testTor()
  const server = net.createServer((socket) =>
    socket.once("data", () => socket.write("HTTP/1.0 200 OK\r\n\r\nsome")),
  )
  const accepted = once(server, "connection")
  const response = await fetch(`http://origin.test:${await listen(server)}`, {
    dispatcher: await tor.dispatcher(),
  })
  ;(await accepted)[0].resetAndDestroy()
  await expect(response.text()).rejects.toMatchObject({ cause: { code: "ECONNRESET" } })
})
