/** A user's program. It asks who the web server sees by each way in, and prints a table of the answers. */
import { createTor } from "effect-tor/promise"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import * as http from "node:http"
import * as https from "node:https"
import * as net from "node:net"
import type { Duplex } from "node:stream"
import { text } from "node:stream/consumers"
import * as tls from "node:tls"
import { NAME, PORT } from "./places.ts"

type Get = (url: URL) => Promise<string>

const [network, dataDir] = process.argv.slice(2)
const ca = readFileSync("origin.crt", "utf8")
const isSecure = (url: URL) => url.protocol === "https:"
const tlsFor = (url: URL) => ({ tls: isSecure(url) && { ca } })
const requestFor = (url: URL) => `GET / HTTP/1.0\r\nHost: ${url.host}\r\n\r\n`
const bodyOf = (response: string) => response.split("\r\n\r\n")[1]!

const ask = async (socket: Duplex, url: URL) => (socket.write(requestFor(url)), bodyOf(await text(socket)))

// The first request is made while the client bootstraps.
const tor = await createTor({ network, dataDir, wait: false })

/** Through the proxy, after an exchange of these messages. */
const tunnel = (messages: (url: URL) => Array<string | Uint8Array>) => async (): Promise<Get> => {
  const { address, port } = await tor.proxy()
  return async (url) => {
    const socket = net.connect(port, address)
    for (const message of messages(url)) {
      socket.write(message)
      await once(socket, "readable")
      socket.read()
    }
    return ask(isSecure(url) ? tls.connect({ socket, ca, servername: NAME }) : socket, url)
  }
}

/** Each makes its adapter, and gives the function that uses it. */
const ways: Record<string, () => Promise<Get>> = {
  fetch: async () => async (url) => (await tor.fetch(url, { ca })).text(),
  "fetch, of a Request": async () => async (url) => (await tor.fetch(new Request(url), { ca })).text(),
  "fetch, redirected": async () => async (url) => {
    const redirect = (from: string, to: URL | string) => `${from}/?to=${encodeURIComponent(String(to))}`
    const first = redirect(`http://${NAME}:${PORT}`, redirect(`https://127.0.0.1:${PORT}`, url))
    return (await tor.fetch(first, { ca })).text()
  },
  connect: async () => async (url) => ask(await tor.connect(url.hostname, PORT, tlsFor(url)), url),
  "Web Streams": async () => async (url) => {
    const { readable, writable } = await tor.connectWebStreams(url.hostname, PORT, tlsFor(url))
    await writable.getWriter().write(new TextEncoder().encode(requestFor(url)))
    return bodyOf(await new Response(readable).text())
  },
  "the Agents": async () => {
    const [plain, secure] = [tor.httpAgent(), tor.httpsAgent({ ca })]
    return async (url) => {
      const request = isSecure(url) ? https.get(url, { agent: secure }) : http.get(url, { agent: plain })
      return text((await once(request, "response"))[0])
    }
  },
  "the Dispatcher in the global fetch": async () => {
    const dispatcher = await tor.dispatcher({ ca })
    return async (url) => (await fetch(url, { dispatcher })).text()
  },
  "the proxy, by SOCKS": tunnel(({ hostname }) => [
    Uint8Array.of(5, 1, 0),
    Uint8Array.of(5, 1, 0, 3, hostname.length, ...Buffer.from(hostname), PORT >> 8, PORT & 255),
  ]),
  "the proxy, as http_proxy": async () => {
    const { address, port } = await tor.proxy()
    return async ({ host }) => {
      const socket = net.connect(port, address)
      socket.write(`GET http://${host}/ HTTP/1.0\r\nHost: ${host}\r\n\r\n`)
      const response = await text(socket)
      if (!response.includes(" 200 ")) throw new Error(response)
      return bodyOf(response)
    }
  },
  "the proxy, by CONNECT": tunnel(({ host }) => [`CONNECT ${host} HTTP/1.1\r\nHost: ${host}\r\n\r\n`]),
}

const first = await (await tor.fetch(`http://${NAME}:${PORT}/`)).text()
const { address } = await tor.hostOnion({
  ports: { [PORT]: http.createServer({ keepAliveTimeout: 0 }, (_, response) => response.end("onion")) },
})
const origins = [`http://${NAME}`, `https://${NAME}`, "https://127.0.0.1", `http://${address}`]

/** Only the local name server knows this name, so an answer would come from a direct connection. */
const refusal = (get: Get) => get(new URL(`http://unknown.test:${PORT}/`)).then(Boolean, () => false)

const answers: Record<string, unknown> = { first, resolve: await tor.resolve(NAME) }
for (const [name, make] of Object.entries(ways)) {
  const get = await make().catch((error) => void (answers[name] = `${error._tag} when made`))
  if (!get) continue
  const heard = origins.map((origin) => get(new URL(`${origin}:${PORT}/`)).catch(String))
  answers[name] = [...(await Promise.all(heard)), (await refusal(get)) ? "fell back" : "refused"].join(", ")
}
console.log(JSON.stringify(answers))
await tor.close()
