// What goes on working under a block: this package, what is allowed, and what a block cannot cover.
// With the argument "tor", it also uses tor and obfs4proxy.
import { blockDirectConnections, createTor, isTorError, launchTor } from "effect-tor/promise"
import { execFile, spawn } from "node:child_process"
import dgram from "node:dgram"
import { subscribe, unsubscribe } from "node:diagnostics_channel"
import { lookup } from "node:dns/promises"
import { once } from "node:events"
import { mkdtempSync } from "node:fs"
import { createServer, get, request } from "node:http"
import net from "node:net"
import { createInterface } from "node:readline"
import { text } from "node:stream/consumers"
import { promisify } from "node:util"
import { Worker } from "node:worker_threads"
import { decoySocket, host, http, https, port, report } from "./attempts.js"

const scratch = () => mkdtempSync(`${process.env.ISLAND}/scratch-`)
const connect = (...to) => once(net.connect(...to), "connect").then(() => "connected")
const leak = () => connect(port, "127.0.0.1").catch(({ code }) => code)
const page = async (client, url = https) => (await client.fetch(url)).text()
const leaking = `require("node:net").connect(${port}, "${host}", function () { this.destroy() })`

/** The page, by way of a proxy. */
const tunnel = async (to) => {
  const [, socket] = await once(
    request({ ...to, method: "CONNECT", path: `${host}:${port}` }).end(),
    "connect",
  )
  return text((await once(get(http, { createConnection: () => socket }), "response"))[0])
}

const backend = async (at) => {
  const server = createServer((_, response) => response.end("hello, backend"))
  await once(server.listen(at), "listening")
  return server
}

/** Starts obfs4proxy in front of a relay, and gives its bridge line. */
const obfs4Bridge = async (relay) => {
  const env = {
    PATH: process.env.PATH,
    TOR_PT_MANAGED_TRANSPORT_VER: "1",
    TOR_PT_EXIT_ON_STDIN_CLOSE: "1",
    TOR_PT_STATE_LOCATION: scratch(),
    TOR_PT_SERVER_TRANSPORTS: "obfs4",
    TOR_PT_SERVER_BINDADDR: "obfs4-127.0.0.1:0",
    TOR_PT_ORPORT: relay,
  }
  for await (const line of createInterface(spawn("obfs4proxy", { env }).stdout)) {
    const [, at, args] = /^SMETHOD obfs4 (\S+) ARGS:(.*)/.exec(line) ?? []
    if (at) return `obfs4 ${at} ${args.replaceAll(",", " ")}`
  }
}

const overBridge = async (line) => {
  const client = await createTor({ bridges: [line], transports: { obfs4: "obfs4proxy" }, dataDir: scratch() })
  return page(client).finally(() => client.close())
}

const open = net.connect(port, "127.0.0.1")
await once(open, "connect")
let block = blockDirectConnections()
const allowing = (allow, attempt) => () => {
  block.lift()
  block = blockDirectConnections({ allow })
  return attempt()
}

// Node tells subscribers of a socket from inside the dial, so both attempts are made in its context.
const fromInside = []
const onDial = () => {
  unsubscribe("net.client.socket", onDial)
  fromInside.push(leak(), Promise.resolve().then(leak))
}

const tor = await createTor()
// The authority serves as a bridge, since it is never the exit.
const [{ address, port: orPort }] = (await tor.relays({ nickname: "one" }))[0].endpoints
const relay = `${address}:${orPort}`

await report({
  "a connection that was open": async () => (await text(open.end("GET / HTTP/1.0\r\n\r\n"))).slice(-13),
  "a child process": () => promisify(execFile)(process.execPath, ["--eval", leaking]).then(() => "ended"),
  "a worker": () => once(new Worker(leaking, { eval: true }), "exit").then(() => "ended"),
  "a worker with a block of its own": async () => {
    const blocking = `import("effect-tor/promise").then((it) => { it.blockDirectConnections(); ${leaking} })`
    await once(new Worker(blocking, { eval: true }), "exit")
  },
  "a native binding": async () => {
    const { TCP, TCPConnectWrap, constants } = process.binding("tcp_wrap")
    const attempt = new TCPConnectWrap()
    new TCP(constants.SOCKET).connect(attempt, "127.0.0.1", port)
    return new Promise((resolve) => (attempt.oncomplete = resolve))
  },

  fetch: () => page(tor),
  "an Agent": async () => text((await once(get(http, { agent: tor.httpAgent() }), "response"))[0]),
  "a look-up at the exit": () => tor.resolve(host),
  "a bridge": () => overBridge(relay),
  "the proxy": async () => tunnel({ host: "127.0.0.1", port: (await tor.proxy()).port }),
  "the proxy as localhost": async () => tunnel({ host: "localhost", port: (await tor.proxy()).port }),
  "the port of a proxy that has closed": async () => {
    const proxy = await tor.proxy()
    await proxy.close()
    return connect(proxy.port, proxy.address)
  },
  "an onion service's backends": async () => {
    const [tcp, unix] = [await backend({ host: "localhost", port: 0 }), await backend(`${scratch()}/backend`)]
    const { address, port } = tcp.address()
    const at = net.isIPv6(address) ? `[${address}]:${port}` : `${address}:${port}`
    const service = await tor.hostOnion({ ports: { 80: at, 81: `unix:${unix.address()}` } })
    return Promise.all([80, 81].map((it) => page(tor, `http://${service.address}:${it}/`)))
  },
  "the program, to a relay": () => connect(orPort, address),
  "the program, inside one of our dials": async () => {
    const service = await tor.hostOnion({ ports: { 80: (await backend(0)).address().port } })
    subscribe("net.client.socket", onDial)
    await page(tor, `http://${service.address}/`)
    return Promise.all(fromInside)
  },
  ...(process.argv[2] === "tor" && {
    "a transport": async () => overBridge(await obfs4Bridge(relay)),
    "a controller": async () => {
      const controller = await launchTor({ config: { DisableNetwork: true }, untilProgress: 0 })
      return (await controller.version().finally(() => controller.close())).text.slice(0, 2)
    },
  }),

  "the error": () =>
    connect(port, "a\x1b[2J\r\n\u009b.test").catch((error) => {
      const { _tag, origin, retryable, message } = error
      return { isTorError: isTorError(error), _tag, origin, retryable, message }
    }),
  "a datagram with no callback": async () => {
    const socket = dgram.createSocket("udp4")
    socket.send("x", port, "127.0.0.1")
    return (await once(socket, "error"))[0].code
  },

  "an allowed port": allowing([`127.0.0.1:${port}`], leak),
  "an allowed port as localhost": allowing([`127.0.0.1:${port}`], () => connect(port, "localhost")),
  "an allowed port by another name": allowing([`127.0.0.1:${port}`], () => connect(port, host)),
  "localhost, if only another of its addresses is allowed": allowing([`[::1]:${port}`], () =>
    connect(port, "localhost"),
  ),
  "another port": allowing([`127.0.0.1:${port + 1}`], leak),
  "an allowed address": allowing(["localhost"], leak),
  "an allowed path": allowing([decoySocket], () => connect(decoySocket)),
  "an allowed datagram": allowing([`127.0.0.1:${port}`], () => {
    const socket = dgram.createSocket("udp4")
    return promisify(socket.send).call(socket, "x", port, "127.0.0.1")
  }),
  "what only one of two blocks allows": async () => {
    const second = blockDirectConnections()
    return leak().finally(second[Symbol.dispose])
  },
  "after the last block is lifted": () => {
    block.lift()
    return connect(port, host)
  },
  "a look-up after that": async () => (await lookup(host)).address,
})
