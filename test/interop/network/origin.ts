/**
 * The process behind the exits: web servers and the DNS stub. It ends when its standard input does.
 *
 *     GET /bytes/N                     N bytes of the pattern
 *     /redirect?to=URL[&status=302]    a redirect, for any method
 *     /headers                         JSON: method, url, headers, and the address that was dialled
 *     POST or PUT anything else        the body's SHA-256 in hexadecimal, and a newline
 *     GET anything else                "hello from the origin", and a newline
 */
import { createHash } from "node:crypto"
import { createSocket } from "node:dgram"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import * as http from "node:http"
import * as https from "node:https"
import { Readable } from "node:stream"
import { pipeline } from "node:stream/promises"
import { answer } from "./dns.ts"
import { patternChunks } from "./pattern.ts"

export interface OriginSettings {
  readonly hosts: ReadonlyArray<string>
  readonly httpPorts: ReadonlyArray<number>
  readonly httpsPort: number
  readonly dnsPort: number
  readonly keyFile: string
  readonly certificateFile: string
}

const BACKLOG = 4096
const KEEP_ALIVE_MS = 120_000

const respond = async (request: http.IncomingMessage, response: http.ServerResponse) => {
  const { method, url, headers, socket } = request
  const { pathname, searchParams } = new URL(url!, "http://origin.test")
  const hash = createHash("sha256")
  for await (const chunk of request) hash.update(chunk)

  const length = /^\/bytes\/(\d+)$/.exec(pathname)?.[1]
  if (length) {
    response.writeHead(200, { "content-length": length })
    await pipeline(Readable.from(patternChunks(Number(length)), { objectMode: false }), response)
  } else if (pathname === "/redirect") {
    response.writeHead(Number(searchParams.get("status") ?? 302), { location: searchParams.get("to") ?? "/" })
    response.end()
  } else if (pathname === "/headers") {
    response.setHeader("content-type", "application/json")
    response.end(JSON.stringify({ method, url, headers, localAddress: socket.localAddress }))
  } else {
    response.end(
      method === "POST" || method === "PUT" ? `${hash.digest("hex")}\n` : "hello from the origin\n",
    )
  }
}

const settings: OriginSettings = JSON.parse(process.argv[2]!)
const options = { keepAliveTimeout: KEEP_ALIVE_MS, requestTimeout: 0, noDelay: true }
const credentials = { key: readFileSync(settings.keyFile), cert: readFileSync(settings.certificateFile) }

const listen = (server: http.Server, host: string, port: number) => {
  server.on("request", (request, response) => respond(request, response).catch(() => response.destroy()))
  return once(server.listen({ host, port, backlog: BACKLOG }), "listening")
}

for (const host of settings.hosts) {
  for (const port of settings.httpPorts) await listen(http.createServer(options), host, port)
  await listen(https.createServer({ ...options, ...credentials }), host, settings.httpsPort)
}

const dns = createSocket("udp4", (query, { port, address }) => {
  try {
    dns.send(answer(query), port, address)
  } catch {
    // Not a query.
  }
})
await once(dns.bind(settings.dnsPort, "127.0.0.1"), "listening")

process.stdin.on("end", () => process.exit()).resume()
console.log("ready")
