/** The Fetch standard's rules, held to undici's `fetch` on the same server, and our departures from it. */
import { createHash, randomBytes } from "node:crypto"
import type * as http from "node:http"
import { text } from "node:stream/consumers"
import { setImmediate as turn } from "node:timers/promises"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import * as zlib from "node:zlib"
import * as undici from "undici"
import { describe, expect, it } from "vitest"
import { ca, testTor, webServer } from "../../../../support/connector.ts"

const settled = { timeout: 60_000 }
const TELLTALES = ["user-agent", "accept-language", "sec-fetch-mode"]

/** Two origins, which note each request. `?status=&to=&policy=` makes the answer. */
const stage = async () => {
  const seen: Array<object> = []
  const listener: http.RequestListener = async (request, response) => {
    const headers = Object.entries(request.headers).filter(([name]) => !TELLTALES.includes(name))
    seen.push({
      method: request.method,
      url: request.url,
      ...Object.fromEntries(headers),
      body: await text(request),
    })
    const query = new URL(request.url!, "http://origin.test").searchParams
    if (query.has("to")) response.setHeader("location", Buffer.from(query.get("to")!).toString("latin1"))
    if (query.has("policy")) response.setHeader("referrer-policy", query.get("policy")!)
    response.writeHead(Number(query.get("status") ?? 200)).end(Buffer.from("hello"))
  }
  const plain = `http://127.0.0.1:${await webServer(false, listener)}`
  const secure = `https://127.0.0.1:${await webServer(true, listener)}`
  const { tor } = await testTor()
  const dispatcher = new undici.Agent({ connect: { ca } })

  const outcome = async (coming: Promise<any>) => {
    const answer = await coming.then(
      async (it) => [it.status, it.ok, it.url, it.redirected, it.type, await it.text()],
      () => "refused",
    )
    return { answer, requests: seen.splice(0) }
  }
  const agree = async (url: string, init: any = {}) =>
    expect(await outcome(tor.fetch(url, { ...init, ca })), JSON.stringify([url, init])).toEqual(
      await outcome(undici.fetch(url, { ...init, dispatcher })),
    )
  return { plain, secure, agree, tor, seen }
}

const redirect = (from: string, status: number, to: string) =>
  `${from}/?status=${status}&to=${encodeURIComponent(to)}`

describe("as undici's fetch does, it", () => {
  it("follows each redirect with the right method, body and credentials", async () => {
    const { plain, secure, agree } = await stage()
    const headers = { authorization: "a", cookie: "b", "content-language": "c", other: "d" }
    for (const status of [300, 301, 302, 303, 304, 307, 308])
      for (const method of ["GET", "HEAD", "post", "PUT"])
        for (const to of ["/here#part", `${secure}/there`])
          await agree(redirect(plain, status, to), {
            method,
            headers,
            body: /GET|HEAD/.test(method) ? null : "x",
          })
  })

  it("refuses the same redirects", async () => {
    const { plain, agree } = await stage()
    const withPassword = plain.replace("//", "//a:b@")
    for (const to of ["", "/é?é", "file:///a", "http://[", "http://127.0.0.1:25/", withPassword])
      await agree(redirect(plain, 302, to))
    for (const mode of ["manual", "error", "other"])
      for (const url of [redirect(plain, 302, "/"), `${plain}/?status=302`])
        await agree(url, { redirect: mode })
    for (const status of [302, 401, 407]) await agree(`${plain}/?status=${status}`)
  })

  it("sends the same for each kind of body, method and header", async () => {
    const { plain, agree } = await stage()
    const bytes = new Uint8Array([97, 98, 99, 100])
    const bodies = [
      "é",
      "",
      bytes,
      bytes.buffer,
      new DataView(bytes.buffer, 1, 2),
      new URLSearchParams("a=b c"),
    ]
    for (const body of [...bodies, new Blob(["x"], { type: "a/b" }), { a: 1 }, 7, null])
      await agree(plain, { method: "POST", body })
    for (const method of ["delete", "PATCH", "TRACE", "connect", "a b", ""]) await agree(plain, { method })
    for (const name of ["host", "if-none-match", "accept", "accept-encoding", "transfer-encoding", "a b"])
      await agree(plain, { headers: { [name]: "given" } })
    for (const path of ["/?", "/a b?c d#e", "/?#e", "//x"])
      await agree(plain + path, { headers: { range: "a" } })
  })

  it("tells as much of a referrer", async () => {
    const { plain, secure, agree } = await stage()
    const policies = `no-referrer strict-origin origin strict-origin-when-cross-origin
      no-referrer-when-downgrade unsafe-url wrong`.split(/\s+/)
    for (const referrerPolicy of ["", ...policies]) {
      const referrer = `${plain.replace("//", "//a:b@")}/page?query#part`
      await agree(plain, { referrer, referrerPolicy })
      await agree(redirect(secure, 302, plain), { referrer, referrerPolicy })
      await agree(`${redirect(plain, 302, secure)}&policy=${referrerPolicy}`, { referrer })
    }
  })

  it("checks a body's integrity", async () => {
    const { plain, agree } = await stage()
    const digest = (name: string, of: string) => `${name}-${createHash(name).update(of).digest("base64")}`
    const [weak, strong] = [digest("sha256", "hello"), digest("sha512", "hello")]
    const [wrongWeak, wrongStrong] = [digest("sha256", "other"), digest("sha512", "other")]
    for (const list of [
      [weak],
      [wrongWeak],
      [wrongWeak, strong],
      [weak, wrongStrong],
      [wrongStrong, strong],
      ["md5-a"],
    ])
      await agree(plain, { integrity: list.join(" ") })
  })
})

// undici exempts loopback from the first rule, and under these two policies takes every origin for another.
it("tells nothing of an HTTPS referrer over plain HTTP, and no more than its policy allows to another origin", async () => {
  const { plain, secure, tor, seen } = await stage()
  await tor.fetch(plain, { referrer: "https://origin.test/page" })
  await tor.fetch(redirect(plain, 302, secure), {
    ca,
    referrer: `${plain}/page`,
    referrerPolicy: "same-origin",
  })
  await tor.fetch(redirect(plain, 302, secure), {
    ca,
    referrer: `${plain}/page`,
    referrerPolicy: "origin-when-cross-origin",
  })
  expect(seen.map((request: any) => request.referer)).toEqual([
    undefined,
    `${plain}/page`,
    undefined,
    `${plain}/page`,
    `${plain}/`,
  ])
})

describe("a compressed body", () => {
  const PLAIN = randomBytes(100_000).toString("hex")
  const CODINGS: Array<[string, Buffer]> = [
    ["gzip", zlib.gzipSync(PLAIN)],
    ["deflate", zlib.deflateSync(PLAIN)],
    ["deflate", zlib.deflateRawSync(PLAIN)],
    ["br", zlib.brotliCompressSync(PLAIN, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 1 } })],
    ["deflate, GZIP", zlib.gzipSync(zlib.deflateSync(PLAIN))],
  ]
  if ("zstdCompressSync" in zlib) CODINGS.push(["zstd", (zlib as any).zstdCompressSync(PLAIN)])

  const get = async (coding: string, body: Uint8Array) => {
    const { tor } = await testTor()
    const port = await webServer(false, (_, response) =>
      response.setHeader("content-encoding", coding).end(body),
    )
    return tor.fetch(`http://origin.test:${port}`)
  }

  it.each(CODINGS)("in %s is decoded whole, or fails", async (coding, body) => {
    expect(await (await get(coding, body)).text()).toBe(PLAIN)
    expect(await (await get(coding, new Uint8Array())).text()).toBe("")
    for (const length of [1, 50_000, body.length - 1])
      await expect((await get(coding, body.subarray(0, length))).text()).rejects.toMatchObject({
        _tag: "HttpError",
        reason: "closed",
      })
  })

  it("gives all that can be decoded before it fails", async () => {
    const body = (await get("gzip", zlib.gzipSync(PLAIN).subarray(0, -8))).body!
    let length = 0
    const read = async () => {
      for await (const chunk of body) length += chunk.length
    }
    await expect(read()).rejects.toMatchObject({ reason: "closed" })
    expect(length).toBe(PLAIN.length)
  })

  it("is refused if damaged or wrapped too often, and left alone if its coding is unknown", async () => {
    await expect((await get("gzip", Buffer.from("plain text"))).text()).rejects.toMatchObject({
      reason: "protocol",
    })
    await expect(get("gzip,".repeat(6), Buffer.from("x"))).rejects.toMatchObject({ reason: "protocol" })
    expect(await (await get("gzip, other", Buffer.from("as it came"))).text()).toBe("as it came")
    expect(await (await get("gzip", Buffer.concat([zlib.gzipSync("a"), Buffer.alloc(200_000)]))).text()).toBe(
      "a",
    )
  })
})

setFlagsFromString("--expose-gc")
const collect = async () => (await turn(), runInNewContext("gc")(), turn())

it("forgets a request that is over", async () => {
  const [{ tor }, port, { signal }] = [await testTor(), await webServer(false), new AbortController()]
  const post = async (body = new Uint8Array(1)) => {
    await (await tor.fetch(`http://origin.test:${port}`, { method: "POST", body, signal })).text()
    return new WeakRef(body)
  }
  const sent = await post()
  await post()
  await expect.poll(async () => (await collect(), sent.deref() === undefined), settled).toBe(true)
  expect(signal.aborted).toBe(false)
})

it("keeps a body whose Response is collected, and frees the stream of one that is collected itself", async () => {
  const { tor, state } = await testTor()
  const url = `http://origin.test:${await webServer(false, (_, response) => response.write("some"))}`
  const bodyOf = async () => (await tor.fetch(url)).body!
  const kept = await bodyOf()
  await bodyOf().then(() => {})
  await expect.poll(async () => (await collect(), state.open), settled).toBe(1)
  expect(Buffer.from((await kept.getReader().read()).value).toString()).toBe("some")
})
