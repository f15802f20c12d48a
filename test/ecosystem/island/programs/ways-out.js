// Each of Node's ways to the network. With the argument "blocked", under a block.
import { blockDirectConnections } from "effect-tor/promise"
import dgram from "node:dgram"
import dns, { lookup as namedLookup, resolve4 as namedResolve } from "node:dns"
import { lookup as namedPromisedLookup } from "node:dns/promises"
import { once } from "node:events"
import { get } from "node:http"
import http2 from "node:http2"
import { get as secureGet } from "node:https"
import net from "node:net"
import tls from "node:tls"
import { promisify } from "node:util"
import { decoySocket, firstMessage, host, http, https, port, report, ws } from "./attempts.js"

// As a library does when it is imported.
const { lookup: earlyPromised } = dns.promises
const earlyLookup = promisify(dns.lookup)
const earlyResolver = new dns.promises.Resolver()

if (process.argv[2] === "blocked") blockDirectConnections()

const event = (emitter, name) => once(emitter, name).then(() => name)
const connected = (socket) => event(socket, "connect")
const sent = (socket, ...args) => promisify(socket.send).call(socket, ...args)
const udp = () => dgram.createSocket("udp4")

/** Node calls back later, and does not throw. */
const calledBack = (start) =>
  new Promise((resolve, reject) => {
    let returned = false
    start((error, value) => (!returned ? resolve("too soon") : error ? reject(error) : resolve(value)))
    returned = true
  })

await report({
  "net to a name": () => connected(net.connect(port, host)),
  "net to an address": () => connected(net.connect({ host: "127.0.0.1", port })),
  "net to a port as text": () => connected(new net.Socket().connect(String(port), "127.0.0.1")),
  "net to the default host": () => connected(net.connect(port)),
  "net to an address in IPv6 form": () => connected(net.connect(port, "::ffff:127.0.0.1")),
  "net with a look-up of its own": () =>
    connected(
      net.connect({ host, port, family: 4, lookup: (_, __, answer) => answer(null, "127.0.0.1", 4) }),
    ),
  "net with a write waiting": () => connected(net.connect(port, "127.0.0.1").end("GET / HTTP/1.0\r\n\r\n")),
  "net on a socket that was closed": async () => {
    const socket = new net.Socket()
    await once(socket.destroy(), "close")
    return connected(socket.connect(port, "127.0.0.1"))
  },
  "net to a path": () => connected(net.connect(decoySocket)),
  "net to a path as an option": () => connected(net.connect({ path: decoySocket })),
  tls: () => event(tls.connect(port, host), "secureConnect"),
  "tls to a path": () => connected(tls.connect({ path: decoySocket }).on("error", () => {})),
  http: () => event(get(http), "response"),
  https: () => event(secureGet(https), "response"),
  http2: () => connected(http2.connect(https)),
  fetch: async () => (await fetch(https)).text(),
  ...(globalThis.WebSocket && { WebSocket: () => firstMessage(new WebSocket(ws)).catch(() => "failed") }),
  dgram: () => sent(udp(), "x", port, "127.0.0.1"),
  "dgram to a name": () => sent(udp(), "x", port, host),
  "dgram to the default host": () => sent(udp(), "x", port),
  "dgram with a range": () => sent(udp(), Buffer.from("xyz"), 1, 1, port, "127.0.0.1"),
  "dgram when connected": async () => {
    const socket = udp()
    await promisify(socket.connect).call(socket, port, "127.0.0.1")
    return sent(socket, "x")
  },
  "dns.lookup": () => calledBack((done) => dns.lookup(host, done)),
  "dns.lookupService": () => calledBack((done) => dns.lookupService("127.0.0.9", 80, done)),
  "dns.resolve": () => calledBack((done) => dns.resolve(host, done)),
  "dns.resolveTxt": () => calledBack((done) => dns.resolveTxt(host, done)),
  "dns.reverse": () => calledBack((done) => dns.reverse("127.0.0.9", done)),
  "a new Resolver": () => calledBack((done) => new dns.Resolver().resolve4(host, done)),
  "dns.promises.lookup": () => dns.promises.lookup(host),
  "dns.promises.lookupService": () => dns.promises.lookupService("127.0.0.9", 80),
  "dns.promises.resolveAny": () => dns.promises.resolveAny(host),
  "a named import of lookup": () => calledBack((done) => namedLookup(host, done)),
  "a named import of resolve4": () => calledBack((done) => namedResolve(host, done)),
  "a named import from dns/promises": () => namedPromisedLookup(host),
  "a lookup that was taken early": () => earlyLookup(host),
  "a promised lookup that was taken early": () => earlyPromised(host),
  "a Resolver that was made early": () => earlyResolver.resolve4(host),
  "a resolver with new servers": () => {
    dns.setServers(["127.0.0.1"])
    return calledBack((done) => dns.resolve4(host, done))
  },
})
