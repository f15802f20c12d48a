// The traps that docs/recipes.md names, and the ways round them. With the argument "blocked", under a block.
import axios from "axios"
import { blockDirectConnections, createTor } from "effect-tor/promise"
import got from "got"
import nodeFetch from "node-fetch"
import * as undici from "undici"
import Ws from "ws"
import { firstMessage, http, https, port, redirect, report, ws, wss } from "./attempts.js"

if (process.argv[2] === "blocked") blockDirectConnections()

const tor = await createTor()
const agents = () => ({ http: tor.httpAgent(), https: tor.httpsAgent() })
const body = async (response) => (await response).text()
const upgraded = redirect(http, https)

const withProxyVariables = (attempt) => async () => {
  const proxy = `http://127.0.0.1:${port}`
  Object.assign(process.env, { http_proxy: proxy, https_proxy: proxy })
  try {
    return await attempt()
  } finally {
    delete process.env.http_proxy
    delete process.env.https_proxy
  }
}

const withAxios = async (url, config) =>
  (await axios.get(url, { httpAgent: tor.httpAgent(), httpsAgent: tor.httpsAgent(), ...config })).data

const withGot = (url, options) => got(url, { agent: agents(), retry: { limit: 0 }, ...options }).text()
const byScheme = (url) => (url.protocol === "https:" ? tor.httpsAgent() : tor.httpAgent())

const withGlobal = (attempt) => async () => {
  const before = undici.getGlobalDispatcher()
  undici.setGlobalDispatcher(await tor.dispatcher())
  return attempt().finally(() => undici.setGlobalDispatcher(before))
}

await report({
  "axios: a redirect with both Agents": () => withAxios(upgraded),
  "axios: a redirect with one Agent": () => withAxios(upgraded, { httpsAgent: undefined }),
  "axios: https_proxy": withProxyVariables(() => withAxios(https)),
  "axios: http_proxy": withProxyVariables(() => withAxios(http)),
  "axios: proxy variables with proxy: false": withProxyVariables(() => withAxios(upgraded, { proxy: false })),
  "axios: the fetch adapter": () => withAxios(http, { adapter: "fetch" }),
  "axios: the fetch adapter with our fetch": () =>
    withAxios(upgraded, { adapter: "fetch", env: { fetch: tor.fetch } }),
  "axios: httpVersion 2": () => withAxios(https, { httpVersion: 2 }),

  "got: a redirect with both Agents": () => withGot(upgraded),
  "got: a redirect with one Agent": () => withGot(upgraded, { agent: { http: tor.httpAgent() } }),
  "got: http2": () => withGot(https, { http2: true }),
  "got: dnsCache": () => withGot(upgraded, { dnsCache: true }),
  "got: proxy variables": withProxyVariables(() => withGot(upgraded)),
  "got: no retry": () => withGot(`${http}flaky`),
  "got: a retry": () => withGot(`${http}flaky`, { retry: { limit: 1, backoffLimit: 1, noise: 0 } }),

  "node-fetch: a redirect with a function": () => body(nodeFetch(upgraded, { agent: byScheme })),
  "node-fetch: a redirect with one Agent": () => body(nodeFetch(upgraded, { agent: tor.httpAgent() })),
  "node-fetch: a dispatcher": async () => body(nodeFetch(http, { dispatcher: await tor.dispatcher() })),
  "fetch: an Agent": () => body(fetch(http, { agent: tor.httpAgent() })),

  "ws: both schemes": () =>
    Promise.all(
      [new Ws(ws, { agent: tor.httpAgent() }), new Ws(wss, { agent: tor.httpsAgent() })].map(firstMessage),
    ),
  "ws: a redirect to the other scheme": () =>
    firstMessage(new Ws(redirect(ws, wss), { agent: tor.httpAgent(), followRedirects: true })),
  ...(globalThis.WebSocket && {
    "WebSocket: an Agent": () => firstMessage(new WebSocket(ws, { agent: tor.httpAgent() })),
    "WebSocket: a dispatcher": async () =>
      firstMessage(new WebSocket(wss, { dispatcher: await tor.dispatcher() })),
    "WebSocket: the global dispatcher": withGlobal(() => firstMessage(new WebSocket(wss))),
  }),

  "undici: fetch": async () => body(undici.fetch(upgraded, { dispatcher: await tor.dispatcher() })),
  "undici: request": async () =>
    (await undici.request(https, { dispatcher: await tor.dispatcher() })).body.text(),
  "undici: WebSocket": async () =>
    firstMessage(new undici.WebSocket(wss, { dispatcher: await tor.dispatcher() })),
  "undici: the global dispatcher": withGlobal(async () => [
    await body(fetch(upgraded)),
    await body(undici.fetch(upgraded)),
  ]),
  "undici: a Client of its own": withGlobal(async () =>
    (await new undici.Client(https).request({ path: "/", method: "GET" })).body.text(),
  ),
  "undici: an Agent of its own": withGlobal(() =>
    body(undici.fetch(https, { dispatcher: new undici.Agent() })),
  ),
  "undici: the redirect interceptor": async () => {
    const dispatcher = (await tor.dispatcher()).compose(undici.interceptors.redirect({ maxRedirections: 3 }))
    return (await undici.request(upgraded, { dispatcher })).body.text()
  },
  "undici: the dns interceptor": async () => {
    const dispatcher = (await tor.dispatcher()).compose(undici.interceptors.dns())
    return (await undici.request(http, { dispatcher })).body.text()
  },
  "fetch: a dispatcher in a Request": async () =>
    body(fetch(new Request(http, { dispatcher: await tor.dispatcher() }))),
  "fetch: a dispatcher in a cloned Request": async () =>
    body(fetch(new Request(https, { dispatcher: await tor.dispatcher() }).clone())),
})
