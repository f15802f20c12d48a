// Playwright's traps. The arguments are the flags of the recipe in docs/recipes.md.
import { blockDirectConnections, createTor } from "effect-tor/promise"
import { chromium } from "playwright-core"
import { http, https, port, report, until } from "./attempts.js"

const flags = process.argv.slice(2)
const loopback = `http://127.0.0.1:${port}/`
const hints = `${http}?page=<link rel=dns-prefetch href=//prefetch.test><link rel=preconnect href=//preconnect.test>`

const tor = await createTor()
const proxyAt = async (scheme, options) => ({
  server: `${scheme}://127.0.0.1:${(await tor.proxy(options)).port}`,
})
const proxy = await proxyAt("socks5")

let browser, page

/** With a profile, since only then does Chromium prefetch. */
const launch = async (options) => {
  await browser?.close()
  const executablePath = process.env.CHROMIUM
  const context = await chromium.launchPersistentContext("", {
    executablePath,
    ignoreHTTPSErrors: true,
    ...options,
  })
  browser = context.browser()
  page = context.pages()[0]
}

const visit = async (url, on = page) => (await on.goto(url)).text()
const request = async (url) => (await page.request.get(url)).text()
const quic = () => page.evaluate((url) => new WebTransport(url).ready, https)

/** The address that a page learns from an ICE server, or "none". With only loopback, the first tries never end. */
const learnt = (urls) =>
  page.evaluate(
    (iceServers) =>
      new Promise((resolve) => {
        const gather = () => {
          const connection = new globalThis.RTCPeerConnection({ iceServers })
          connection.onicecandidate = ({ candidate }) => {
            if (candidate && candidate.type !== "srflx") return
            clearInterval(again)
            resolve(candidate?.address ?? "none")
          }
          connection.createDataChannel("")
          void connection.setLocalDescription()
        }
        const again = setInterval(gather, 250)
        gather()
      }),
    [{ urls, username: "user", credential: "password" }],
  )
const stun = () => learnt(`stun:127.0.0.1:${port}`)
const turn = () => learnt("turn:turn.invalid?transport=tcp")

/** Whether one circuit carries the visits of contexts with these proxies. */
const shareCircuit = async (proxies) => {
  const circuits = new Set()
  const controller = new AbortController()
  const watching = (async () => {
    for await (const event of tor.events({ signal: controller.signal }))
      if (event._tag === "Stream" && event.state === "connected") circuits.add(event.circuit)
  })().catch(() => {})
  for (const proxy of proxies) await visit(http, await browser.newPage({ proxy }))
  controller.abort()
  await watching
  return circuits.size === 1
}

await launch({ proxy, args: flags })

await report({
  // First, while no other page's streams can be counted.
  "credentials for HTTP": async () => {
    const shared = await proxyAt("http")
    return shareCircuit(["alice", "bob"].map((username) => ({ ...shared, username, password: username })))
  },
  "a proxy for each context": async () =>
    shareCircuit(await Promise.all(["alice", "bob"].map((isolation) => proxyAt("socks5", { isolation })))),
  "the recipe: a page with hints": () => visit(hints),
  "the recipe: STUN": stun,
  "the recipe: TURN": turn,
  "the recipe: QUIC": () =>
    visit(https)
      .then(quic)
      .catch(({ message }) => /WebTransportError/.test(message)),
  "the recipe: page.request under a block": () => {
    const block = blockDirectConnections()
    return request(http).finally(block.lift)
  },
  "the recipe: loopback": () => visit(loopback).catch(({ message }) => /net::\w+/.exec(message)[0]),
  "credentials for SOCKS": () =>
    browser.newPage({ proxy: { ...proxy, username: "alice", password: "alice" } }),

  "no rules for the resolver: TURN": () =>
    launch({ proxy, args: flags.filter((flag) => !flag.includes("resolver")) }).then(turn),
  "the forced policy: STUN": () =>
    launch({ proxy, args: ["--force-webrtc-ip-handling-policy=disable_non_proxied_udp"] }).then(stun),

  "the flag: page.request under a block": async () => {
    await launch({ args: [`--proxy-server=${proxy.server}`] })
    const block = blockDirectConnections()
    return request(http)
      .catch(({ message }) => /blockDirectConnections/.test(message))
      .finally(block.lift)
  },
  "the flag: page.request": () => request(http),
  "the flag: loopback under a block": () => {
    const block = blockDirectConnections()
    return visit(loopback).finally(block.lift)
  },

  "a proxy on one context: another": async () => {
    await launch({})
    return [await visit(http, await browser.newPage({ proxy })), await visit(http)]
  },
  "no proxy: a page with hints": () => visit(hints).then(() => until("lookup prefetch.test")),
  "no proxy: QUIC": async () => {
    await visit(https)
    quic().catch(() => {})
    return until("datagram").finally(() => browser.close())
  },
})
