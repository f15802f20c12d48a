/** undici's contract for a Dispatcher, on both versions of HTTP. */
import { once } from "node:events"
import * as http from "node:http"
import * as http2 from "node:http2"
import type * as net from "node:net"
import { Readable, Stream } from "node:stream"
import { text } from "node:stream/consumers"
import { describe, expect, it } from "vitest"
import { ca, credentials, listen, testTor } from "../../../../support/connector.ts"

describe.each([false, true])("with http2: %s, the Dispatcher", (useHttp2) => {
  const stage = async () => {
    const server = http2.createSecureServer({ ...credentials, allowHTTP1: true }, async (request, response) =>
      response.end(
        request.url === "/port" ? String(request.socket.remotePort) : await text(request).catch(() => ""),
      ),
    )
    const setup = await testTor()
    const dispatcher = await setup.tor.dispatcher({ ca, http2: useHttp2 })
    const options = { origin: `https://origin.test:${await listen(server)}`, path: "/", method: "POST" }
    const ask = async (more: object) => (await dispatcher.request({ ...options, ...more })).body.text()
    return { ...setup, dispatcher, options, ask }
  }

  it("sends each kind of body, and refuses what is none", async () => {
    const { ask } = await stage()
    const bytes = new Uint8Array([120, 97, 98, 120])
    const kinds = [
      "ab",
      bytes.slice(1, 3).buffer,
      new DataView(bytes.buffer, 1, 2),
      new Blob(["ab"]),
      ["a", "b"],
    ]
    for (const body of [...kinds, Readable.from(["a", "b"]), new Blob(["ab"]).stream()])
      expect(await ask({ body })).toBe("ab")

    const oldest = new Stream()
    const answer = ask({ body: oldest })
    oldest.emit("data", Buffer.from("ab"))
    oldest.emit("end")
    expect(await answer).toBe("ab")
    await expect(ask({ body: { a: 1 } })).rejects.toMatchObject({ code: "UND_ERR_INVALID_ARG" })
  })

  it.each([new Error("bad disk"), undefined])(
    "fails with a body that breaks before it is sent (%s)",
    async (error) => {
      const { ask } = await stage()
      const body = new Readable({ read: () => {} })
      body.push("part")
      const answer = ask({ body })
      body.destroy(error)
      await expect(answer).rejects.toThrow(error?.message)
    },
  )

  it("parts a request before a new identity from one just after it", async () => {
    const { ask, newIdentity } = await stage()
    await ask({})
    const before = ask({ path: "/port" })
    newIdentity()
    const after = ask({ path: "/port" })
    expect(await before).not.toBe(await after)
  })

  it("tells a handler of each step", async () => {
    const { dispatcher, options } = await stage()
    const steps = ["onConnect", "onBodySent", "onResponseStarted", "onHeaders", "onData"]
    const calls: Array<string> = []
    const handler = Object.fromEntries(steps.map((name) => [name, () => (calls.push(name), true)]))
    await new Promise((onComplete, onError) =>
      dispatcher.dispatch({ ...options, body: "x" }, { ...handler, onComplete, onError }),
    )
    expect(calls).toEqual(steps)
  })
})

it("an upgrade outlasts `close`, and its socket's errors have their code", async () => {
  const dispatcher = await (await testTor()).tor.dispatcher()
  const server = http.createServer().on("upgrade", (_, socket: net.Socket) => {
    socket.write("HTTP/1.1 101 OK\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n")
    socket.once("data", () => socket.resetAndDestroy())
  })
  const asked = dispatcher.upgrade({
    origin: `http://origin.test:${await listen(server)}`,
    path: "/",
    protocol: "x",
  })
  await dispatcher.close()
  const { socket } = await asked
  socket.resume().write("hello")
  expect((await once(socket, "error"))[0].code).toBe("ECONNRESET")
})
