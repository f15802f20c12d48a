/** The proxy's machines for plain HTTP, on whole connections and under any splitting of the bytes. */
import * as fc from "fast-check"
import { expect, it } from "vitest"
import * as HttpExchange from "../../src/protocol/proxy/HttpExchange.ts"
import * as ProxyHandshake from "../../src/protocol/proxy/ProxyHandshake.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { check, chunked, mutated } from "../support/property.ts"

const { fromLatin1, toLatin1 } = Bytes

/** Runs a connection as the runtime does. Each origin answers once the client is no longer read. */
const run = (sent: Uint8Array, answers: ReadonlyArray<Uint8Array>, cuts: ReadonlyArray<number>) => {
  const pieces = chunked(sent, cuts)
  const origins: Array<{ host: string; credentials: ReadonlyArray<string>; got: string }> = []
  let client = ""
  for (let handshake = ProxyHandshake.initial, piece; (piece = pieces.shift());) {
    const [next, actions] = ProxyHandshake.step(handshake, piece)
    handshake = next
    for (const action of actions) if (action._tag === "Send") client += toLatin1(action.bytes)
    const last = actions.at(-1)
    if (!last || last._tag === "Send") continue
    if (last._tag !== "Forward") return { origins, client, ending: last._tag }

    const origin = { host: last.request.host, credentials: last.request.credentials, got: "" }
    const answer = chunked(answers[origins.push(origin) - 1] ?? Bytes.empty, cuts)
    let ending: HttpExchange.Ending | undefined
    const apply = ([state, actions]: ReturnType<typeof HttpExchange.step>) => {
      for (const action of actions) {
        expect(ending).toBeUndefined()
        if (action._tag === "ToOrigin") origin.got += toLatin1(action.bytes)
        else if (action._tag === "ToClient") client += toLatin1(action.bytes)
        else ending = action.ending
      }
      return state
    }
    let state = apply(HttpExchange.start(last.request, last.early))
    while (HttpExchange.wantsClient(state) && pieces.length > 0)
      state = apply(HttpExchange.step(state, { _tag: "FromClient", bytes: pieces.shift()! }))
    for (const bytes of answer) state = apply(HttpExchange.step(state, { _tag: "FromOrigin", bytes }))
    state = apply(HttpExchange.step(state, { _tag: "OriginEnded" }))
    if (ending !== "nextRequest") return { origins, client, ending }
    pieces.unshift(state.held)
    handshake = ProxyHandshake.nextRequest
  }
  return { origins, client, ending: "idle" }
}

/** Content that looks like framing, and like messages. */
const content = fc.oneof(
  fc.uint8Array({ minLength: 1 }).map(toLatin1),
  fc.constantFrom("0\r\n\r\n", "\r\n", "GET http://inner.test/ HTTP/1.1\r\n\r\n", "HTTP/1.1 200 OK\r\n\r\n"),
)

/** A framing field and its body, as sent and as they must arrive. */
const body = fc.oneof(
  fc.array(content, { maxLength: 2 }).map((parts) => {
    const text = parts.join("")
    const field = `Content-Length: ${text.length}\r\n`
    return { field, sent: text, passed: text }
  }),
  fc
    .tuple(fc.array(content, { maxLength: 3 }), fc.constantFrom("", ";a=b", " ; c"), fc.boolean())
    .map(([parts, extension, hasTrailer]) => {
      const chunks = (size: (hex: string) => string) =>
        parts.map((part) => `${size(part.length.toString(16))}\r\n${part}\r\n`).join("")
      const trailer = hasTrailer ? "Proxy-Authorization: late\r\n" : ""
      return {
        field: "Transfer-Encoding: chunked\r\n",
        sent: `${chunks((hex) => `0${hex.toUpperCase()}${extension}`)}0${extension}\r\n${trailer}\r\n`,
        passed: `${chunks((hex) => hex)}0\r\n\r\n`,
      }
    }),
)

const hopByHop = fc
  .subarray([
    "Connection: keep-alive, X-Hop, Content-Length, Transfer-Encoding, Host\r\nx-hop: 1",
    "Proxy-Connection: Keep-Alive",
    "PROXY-Anything: 1",
    "Keep-Alive: timeout=5",
    "TE: trailers",
    "Upgrade: h2c",
    "Tor-Family-Preference: ipv4-only",
  ])
  .map((lines) => lines.map((line) => `${line}\r\n`).join(""))

const exchange = fc
  .record({
    host: fc.constantFrom("a.test", "b.test", "c.test"),
    key: fc.constantFrom("", "one", "two"),
    gap: fc.constantFrom("", "\r\n"),
    upload: body,
    download: body,
    hops: fc.tuple(hopByHop, hopByHop),
    interim: fc.constantFrom("", "HTTP/1.1 100 Continue\r\n\r\n"),
    excess: fc.oneof(fc.constant(""), content),
  })
  .map(({ host, key, gap, upload, download, hops, interim, excess }) => ({
    request:
      `POST http://${host}/p?q HTTP/1.1\r\nHost: other.test\r\n${upload.field}${hops[0]}` +
      `Tor-Stream-Isolation: ${key}\r\naccept: */*\r\n\r\n${upload.sent}${gap}`,
    origin: {
      host,
      credentials: key ? ["http", "", key, ""] : [],
      got: `POST /p?q HTTP/1.1\r\nHost: ${host}\r\naccept: */*\r\n${upload.field}Connection: close\r\n\r\n${upload.passed}`,
    },
    response: `${interim}HTTP/1.1 200 OK\r\n${download.field}${hops[1]}Etag: 1\r\n\r\n${download.sent}`,
    excess,
    client: `${interim}HTTP/1.1 200 OK\r\nEtag: 1\r\n${download.field}\r\n${download.passed}`,
  }))

const exchanges = fc.array(exchange, { minLength: 1, maxLength: 4 })
const cuts = fc.oneof(
  fc.array(fc.nat(), { maxLength: 30 }),
  fc.constant(Array.from({ length: 600 }, (_, at) => at)),
)

it("each origin gets its own request and no more, and the client each response and no more", () =>
  check(
    fc.property(exchanges, cuts, (all, cuts) => {
      const answers = all.map(({ response, excess }) => fromLatin1(response + excess))
      expect(run(fromLatin1(all.map((it) => it.request).join("")), answers, cuts)).toEqual({
        origins: all.map((it) => it.origin),
        client: all.map((it) => it.client).join(""),
        ending: "idle",
      })
    }),
    300,
  ))

it("a response that is cut anywhere ends in a 502 or a reset, and no later request is served", () =>
  check(
    fc.property(exchange, fc.nat(), cuts, ({ request, response }, at, cuts) => {
      const cut = fromLatin1(response.slice(0, at % response.length))
      const { origins, client, ending } = run(fromLatin1(request + request), [cut], cuts)
      expect([origins.length, ending]).toEqual([1, client.includes("HTTP/1.1 502 ") ? "close" : "reset"])
    }),
    300,
  ))

it("a connection ends the same however its bytes are split, whatever they are", () => {
  const damaged = (text: fc.Arbitrary<string>) =>
    fc.oneof(text.map(fromLatin1), mutated(text.map(fromLatin1)))
  const sent = damaged(exchanges.map((all) => all.map((it) => it.request).join("")))
  const answers = fc.array(damaged(exchange.map((it) => it.response)), { minLength: 4, maxLength: 4 })
  check(
    fc.property(sent, answers, cuts, (sent, answers, cuts) => {
      expect(run(sent, answers, cuts)).toEqual(run(sent, answers, []))
    }),
    500,
  )
})
