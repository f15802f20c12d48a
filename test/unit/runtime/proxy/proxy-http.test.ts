/** Plain HTTP through the proxy, byte for byte and with real programs. */
import { it as effectIt } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as TestClock from "effect/TestClock"
import { execFileSync, spawnSync } from "node:child_process"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import * as net from "node:net"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { fileURLToPath } from "node:url"
import { describe, expect, it } from "vitest"
import { LinkError } from "../../../../src/runtime/errors.ts"
import * as Proxy from "../../../../src/runtime/proxy/Proxy.ts"
import { start } from "../../../support/cli.ts"
import { listen, sha256, testConnector, testTor, webServer } from "../../../support/connector.ts"
import { scratchFolder } from "../../../support/folders.ts"
import { loopbackServices } from "../../../support/loopback.ts"

const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
const OK_LAST = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok"
const request = (line: string, ...fields: Array<string>) => [line, ...fields, "", ""].join("\r\n")
const get = (...fields: Array<string>) => request("GET http://a.test/ HTTP/1.1", ...fields)
const post = (...fields: Array<string>) => request("POST http://a.test/ HTTP/1.1", ...fields)

/** A client's socket, with all that it has got, and how it ended. */
const dial = (port: number) => {
  const socket = net.connect(port, "127.0.0.1").setEncoding("latin1")
  let got = ""
  socket.on("data", (data) => (got += data))
  const ending = new Promise((resolve) =>
    socket.on("end", () => resolve("end")).on("error", (error: any) => resolve(error.code)),
  )
  const has = (part: string) => expect.poll(() => got, { timeout: 60_000 }).toContain(part)
  return { socket, has, done: ending.then((ending) => ({ got, ending })) }
}

/** A proxy whose origins do as `answer` says once they have a head. `heard` has what each got. */
const setUp = async (answer: string | ((socket: net.Socket) => unknown) = OK) => {
  const heard: Array<string> = []
  const server = net.createServer((socket) => {
    const index = heard.push("") - 1
    socket.setEncoding("latin1").on("data", (data: string) => {
      const hadHead = heard[index]!.includes("\r\n\r\n")
      if (hadHead === (heard[index] += data).includes("\r\n\r\n")) return
      if (typeof answer === "string") socket.end(answer, "latin1")
      else answer(socket)
    })
  })
  const target = await listen(server)
  const { tor, dials, state } = await testTor(() => target)
  const { port } = await tor.proxy()
  /** Sends all at once and closes its half. */
  const talk = (sent: string) => {
    const client = dial(port)
    client.socket.end(sent, "latin1")
    return client.done
  }
  return { port, heard, dials, state, talk }
}

describe("a forwarded request", () => {
  it("loses what was meant for the proxy, and gains nothing", async () => {
    const { talk, heard, dials } = await setUp()
    const dropped = [
      ["Host: other.test", "Connection: X-Hop", "X-Hop: 1", "Keep-Alive: 5", "TE: trailers", "Upgrade: h2c"],
      ["Proxy-Authorization: Basic YTpi", "Proxy-Connection: keep-alive", "Tor-Stream-Isolation: a"],
      [
        "X-Tor-Stream-Isolation: b",
        "Via: 1.1 office",
        "Forwarded: for=10.0.0.7",
        "X-Forwarded-For: 10.0.0.7",
      ],
    ].flat()
    const kept = ["cookie: a=\xe9", "Authorization: Bearer t", "Cookie: b"]
    const sent = request("GET http://a.test:8080/x/../%7e?q#part HTTP/1.1", ...dropped, ...kept)
    expect(await talk(sent)).toEqual({ got: OK, ending: "end" })
    expect(heard).toEqual([
      request("GET /x/../%7e?q HTTP/1.1", "Host: a.test:8080", ...kept, "Connection: close"),
    ])
    expect(dials).toMatchObject([{ host: "a.test", port: 8080 }])
  })

  it.each([
    ["GET HTTP://a.test:80 HTTP/1.0", "GET / HTTP/1.1\r\nHost: a.test", "a.test"],
    ["GET http://a.test?q HTTP/1.1", "GET /?q HTTP/1.1\r\nHost: a.test", "a.test"],
    ["OPTIONS http://a.test HTTP/1.1", "OPTIONS * HTTP/1.1\r\nHost: a.test", "a.test"],
    ["M-SEARCH http://[2001:db8::7]/ HTTP/1.1", "M-SEARCH / HTTP/1.1\r\nHost: [2001:db8::7]", "2001:db8::7"],
    ["TRACE http://a/ HTTP/1.1\r\nMax-Forwards: 2", "TRACE / HTTP/1.1\r\nHost: a\r\nMax-Forwards: 1", "a"],
  ])("%j is put in origin form", async (sent, expected, host) => {
    const { talk, heard, dials } = await setUp()
    await talk(request(sent))
    expect([heard, dials]).toMatchObject([[request(expected, "Connection: close")], [{ host, port: 80 }]])
  })

  it("has a stream of its own, isolated as CONNECT is, and only a safe one is sent optimistically", async () => {
    const { talk, heard, dials, state } = await setUp()
    const [alice, bob] = ["Proxy-Authorization: Basic YTpi", "Proxy-Authorization: Basic Yjpj"]
    const tunnel = request("CONNECT c.test:80 HTTP/1.1", alice) + request("through")
    const other = request("GET http://b.test/secret HTTP/1.1", bob)
    const { got } = await talk(`${post(alice, "Content-Length: 0")}\r\n${other}${get()}${tunnel}`)
    expect(got).toBe(`${OK}${OK}${OK}HTTP/1.1 200 OK\r\n\r\n${OK}`)
    expect(heard.map((it) => it.split("\r\n\r\n").length - 1)).toEqual([1, 1, 1, 1])
    expect(dials.map(({ host, optimistic }) => [host, optimistic])).toEqual([
      ["a.test", false],
      ["b.test", true],
      ["a.test", true],
      ["c.test", undefined],
    ])
    const [first, second, third, fourth] = dials.map(({ isolation }) => isolation)
    expect([new Set([first, second, third]).size, third, fourth]).toEqual([3, undefined, first])
    await expect.poll(() => state.open, { timeout: 60_000 }).toBe(0)
  })

  it.each([
    ["an https:// URL", 501, request("GET https://a.test/ HTTP/1.1")],
    ["an ftp:// URL", 501, request("GET ftp://a.test/ HTTP/1.1")],
    ["a user name in the URL", 400, request("GET http://me@a.test/ HTTP/1.1")],
    ["no host", 400, request("GET http:///a HTTP/1.1")],
    ["port 65536", 400, request("GET http://a.test:65536/ HTTP/1.1")],
    ["HTTP/2.0", 400, request("GET http://a.test/ HTTP/2.0")],
    ["a length and chunks", 400, post("Content-Length: 5", "Transfer-Encoding: chunked") + "0\r\n\r\n"],
    ["two lengths", 400, post("Content-Length: 1", "Content-Length: 2")],
    ["a signed length", 400, post("Content-Length: +1")],
    ["another coding", 400, post("Transfer-Encoding: gzip, chunked")],
    ["chunks in HTTP/1.0", 400, request("POST http://a.test/ HTTP/1.0", "Transfer-Encoding: chunked")],
    ["space before a colon", 400, get("Tor-Stream-Isolation : a")],
    ["a folded line", 400, get("A: b", " Proxy-Authorization: c")],
    ["a bare CR", 400, get("A: b\rProxy-Authorization: c")],
    ["Tor-RPC-Target", 501, get("Tor-RPC-Target: a")],
    ["no forwards left", 501, request("OPTIONS http://a.test/ HTTP/1.1", "Max-Forwards: 0")],
    ["a head of over 64 KiB", 431, get(`Cookie: ${"a".repeat(65_536)}`)],
  ])("with %s gets %i, and nothing is dialled", async (_, status, sent) => {
    const { talk, dials } = await setUp()
    const { got, ending } = await talk(sent + get())
    expect([got.match(/^HTTP\/1.1 \d+/gm), ending, dials]).toEqual([[`HTTP/1.1 ${status}`], "end", []])
  })

  it.each([
    ["runs into the next request", `1\r\nx\r\n${get("Secret: 1")}`],
    ["lacks its last line", `0\r\n${get("Secret: 1")}`],
    ["ends a line with LF alone", "1\nSecret"],
    ["overruns a chunk", "1\r\nxSecret\r\n"],
    ["has a size beyond 2^53", "ffffffffffffffff\r\nSecret"],
    ["has an endless line", `1;${"a".repeat(8192)}\r\nSecret`],
    ["is cut", "5\r\nab"],
  ])("whose chunked body %s gets 400, and the origin no end", async (_, body) => {
    const { talk, heard, state } = await setUp(() => {})
    expect((await talk(post("Transfer-Encoding: chunked") + body)).got).toMatch(/^HTTP\/1.1 400 /)
    await expect.poll(() => state.open, { timeout: 60_000 }).toBe(0)
    expect(heard.join()).not.toMatch(/Secret|\r\n0\r\n/)
  })

  it("that expects 100 gets it before its body", async () => {
    const { port, heard } = await setUp((socket) =>
      socket.once("data", () => socket.end(OK)).write("HTTP/1.1 100 Continue\r\n\r\n"),
    )
    const client = dial(port)
    client.socket.write(post("Expect: 100-continue", "Content-Length: 4", "Connection: close"))
    await client.has("100 Continue")
    client.socket.write("body")
    expect((await client.done).got).toBe(`HTTP/1.1 100 Continue\r\n\r\n${OK_LAST}`)
    expect(heard[0]).toMatch(/Expect: 100-continue\r\n.*\r\n\r\nbody$/s)
  })

  it("that is answered before its body is the last, and its answer outlives the upload", async () => {
    const { port, dials } = await setUp(OK)
    const client = dial(port)
    client.socket.write(post("Expect: 100-continue", "Content-Length: 8000000"))
    await client.has("ok")
    client.socket.write(get() + "x".repeat(4e6))
    expect([await client.done, dials.length]).toEqual([{ got: OK_LAST, ending: "end" }, 1])
  })

  it("is told no more of a failure than a SOCKS client", async () => {
    const { tor } = await testTor(
      () => new LinkError({ reason: "connect", message: "Guard 192.0.2.1 is down." }),
    )
    const { port } = await tor.proxy()
    const ask = (sent: string) => text(net.connect(port, "127.0.0.1").end(sent))
    for (const sent of [get(), post()])
      expect(await ask(sent)).toMatch(/^HTTP\/1.1 503 .*\r\nNETWORK_UNREACHABLE\n$/s)
    expect(await ask(request("HEAD http://a.test/ HTTP/1.1"))).toMatch(/^HTTP\/1.1 503 .*\r\n\r\n$/s)
  })
})

describe("a forwarded response", () => {
  const CHUNKED = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
  const LENGTH_9 = "Content-Length: 9\r\n\r\n"

  it.each([
    ["to HEAD", request("HEAD http://a.test/ HTTP/1.1"), `HTTP/1.1 200 OK\r\n${LENGTH_9}`],
    ["of 304", get(), `HTTP/1.1 304 Not Modified\r\n${LENGTH_9}`],
    ["of 204", get(), "HTTP/1.1 204 \r\n\r\n"],
  ])("%s has no body, whatever follows it", async (_, sent, head) => {
    const { talk } = await setUp((socket) => socket.write(head + OK))
    expect(await talk(sent + sent)).toEqual({ got: head + head, ending: "end" })
  })

  it.each([
    [
      "ends with its connection if it has no length",
      get() + get(),
      "HTTP/1.0 200\nA : b\nProxy-Authenticate: Basic\n\nall",
      "HTTP/1.1 200 \r\nA: b\r\nConnection: close\r\n\r\nall",
    ],
    [
      "has no chunks and no interim response for HTTP/1.0",
      request("GET http://a.test/ HTTP/1.0") + get(),
      `HTTP/1.1 103 Early Hints\r\n\r\n${CHUNKED}1\r\na\r\n2\r\nll\r\n0\r\n\r\n`,
      "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nall",
    ],
    [
      "loses a length that stands beside chunks",
      get(),
      `HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n${LENGTH_9}0\r\n\r\n`,
      `${CHUNKED}0\r\n\r\n`,
    ],
  ])("%s", async (_, sent, answer, got) =>
    expect(await (await setUp(answer)).talk(sent)).toEqual({ got, ending: "end" }),
  )

  it.each([
    ["is empty", ""],
    ["is not HTTP", "SSH-2.0-OpenSSH\r\n\r\n"],
    ["has two lengths", `HTTP/1.1 200 OK\r\nContent-Length: 1\r\n${LENGTH_9}`],
    ["has an endless head", `HTTP/1.1 200 OK\r\nA: ${"a".repeat(65_536)}`],
    ["asks for the proxy's credentials", "HTTP/1.1 407 Who\r\nProxy-Authenticate: Basic\r\n\r\n"],
    ["switches protocols unasked", "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n"],
  ])("that %s becomes 502", async (_, answer) => {
    const { got } = await (await setUp(answer)).talk(get() + get())
    expect(got.match(/^HTTP\/1.1 \d+/gm)).toEqual(["HTTP/1.1 502"])
  })

  it.concurrent.for([`HTTP/1.1 200 OK\r\n${LENGTH_9}part`, `${CHUNKED}4\r\npart\r\n`])(
    "that is cut short arrives as far as it came, and then resets: %j",
    async (answer, { expect }) => {
      const connector: any = {
        connect: () =>
          Effect.sync(() => {
            const reads = [Buffer.from(answer)]
            return { read: Effect.sync(() => reads.shift()), write: () => Effect.void }
          }),
      }
      const result = await Proxy.serve(connector).pipe(
        Effect.flatMap(({ port }) => {
          const client = dial(port)
          client.socket.write(get())
          return Effect.promise(() => client.done)
        }),
        Effect.scoped,
        Effect.provide(loopbackServices),
        Effect.runPromise,
      )
      expect(result).toEqual({ got: answer, ending: "ECONNRESET" })
    },
  )

  it("without a length resets when its stream breaks", async () => {
    let origin!: net.Socket
    const client = dial(
      (await setUp((socket) => (origin = socket).write("HTTP/1.1 200 OK\r\n\r\npart"))).port,
    )
    client.socket.write(get())
    await client.has("part")
    origin.resetAndDestroy()
    expect((await client.done).ending).toBe("ECONNRESET")
  })
})

describe("an upgrade", () => {
  const SWITCH = "HTTP/1.1 101 Go\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
  const upgrade = (to: string) => get("Connection: Upgrade", `Upgrade: ${to}`)

  it("to a WebSocket becomes a tunnel", async () => {
    const { port, heard } = await setUp((socket) =>
      socket.once("data", (data) => socket.end(`echo ${data}`)).write(`${SWITCH}hello `),
    )
    const client = dial(port)
    client.socket.write(upgrade("WebSocket, h2c"))
    await client.has("hello")
    client.socket.write("frame")
    expect(await client.done).toEqual({ got: `${SWITCH}hello echo frame`, ending: "end" })
    expect(heard).toEqual([
      request("GET / HTTP/1.1", "Host: a.test", "Connection: Upgrade", "Upgrade: websocket") + "frame",
    ])
  })

  it.each([
    ["gives the origin no request that waited behind it", upgrade("websocket"), SWITCH, /^HTTP\/1.1 400 /],
    ["is to nothing else", upgrade("websocket"), SWITCH.replace("websocket", "h2c"), /^HTTP\/1.1 502 /],
    ["to h2c is not offered", upgrade("h2c"), SWITCH.replace("websocket", "h2c"), /^HTTP\/1.1 502 /],
  ])("%s", async (_, sent, answer, expected) => {
    const { talk, heard } = await setUp((socket) => socket.write(answer))
    expect((await talk(sent + get("Secret: 1"))).got).toMatch(expected)
    expect(heard.join()).not.toMatch(/Secret|h2c/)
  })
})

describe("an HTTP client's connection", () => {
  const test = (
    name: string,
    answer: string,
    body: (it: Awaited<ReturnType<typeof begin>>) => Promise<void>,
  ) =>
    effectIt.scoped(name, () =>
      Effect.gen(function* () {
        const server = net.createServer((socket) => socket.once("data", () => socket.write(answer)))
        const target = yield* Effect.promise(() => listen(server))
        const { connector, state } = testConnector(() => target)
        const { port } = yield* Proxy.serve(connector)
        const clock = yield* TestClock.testClock()
        yield* Effect.promise(async () => body(await begin(port, server, state, clock)))
      }).pipe(Effect.provide(loopbackServices)),
    )
  const begin = async (
    port: number,
    server: net.Server,
    state: { open: number },
    clock: TestClock.TestClock,
  ) => {
    const client = dial(port)
    client.socket.write(get())
    await once(server, "connection")
    /** Lets time pass, in steps of 10 s, until `isOver`. */
    const passUntil = (isOver: () => boolean) =>
      expect
        .poll(() => Effect.runPromise(clock.adjust("10 seconds")).then(isOver), { timeout: 60_000 })
        .toBe(true)
    return { client, state, passUntil, seconds: () => clock.unsafeCurrentTimeMillis() / 1000 }
  }

  test("is closed cleanly when it has been idle for 30 s", OK, async ({ client, passUntil, seconds }) => {
    await client.has("ok")
    await passUntil(() => client.socket.readableEnded)
    expect(seconds()).toBeGreaterThanOrEqual(30)
  })

  test("takes its stream with it when it is reset", "", async ({ client, state }) => {
    client.socket.resetAndDestroy()
    await expect.poll(() => state.open, { timeout: 60_000 }).toBe(0)
  })

  test("once closed, waits 60 s for a silent origin", "", async ({ client, state, passUntil, seconds }) => {
    client.socket.end()
    await passUntil(() => state.open === 0)
    expect(seconds()).toBeGreaterThanOrEqual(60)
  })
})

describe("with http_proxy,", () => {
  const ecosystem = fileURLToPath(new URL("../../../ecosystem", import.meta.url))
  const newestNode = join(ecosystem, "node_modules/.bin/node")
  const lacks = (program: string) => spawnSync(program, ["--version"]).status !== 0

  /** The origin's name resolves nowhere, so only the proxy can reach it. */
  const through = async (target: number) => {
    const { tor, dials } = await testTor(() => target)
    const env = {
      http_proxy: `http://me:key@127.0.0.1:${(await tor.proxy()).port}`,
      no_proxy: "",
      NO_PROXY: "",
    }
    const run = async (program: string, args: Array<string>, cwd?: string) => {
      const { status, stdout, stderr } = await start(program, args, { env, ...(cwd && { cwd }) }).done
      expect(status, stderr).toBe(0)
      expect(new Set(dials.map(({ isolation }) => isolation))).toEqual(
        new Set([JSON.stringify(["proxy", "", "http", `Basic ${btoa("me:key")}`, "", ""])]),
      )
      return stdout
    }
    return { run, dials }
  }
  const REDIRECTED = "http://origin.test/redirect?status=307&to=http://other.test/echo"
  const expectEcho = (output: string, body: string | Uint8Array) => {
    const echo = JSON.parse(output)
    expect(echo).toMatchObject({ method: "POST", sha256: sha256(body), headers: { host: "other.test" } })
    expect(Object.keys(echo.headers).join()).not.toMatch(/proxy|via|forwarded/)
  }

  for (const [program, ...args] of [
    ["curl", "-sSL", "--data-binary", "@body"],
    ["curl", "-sSL", "--http2", "-H", "Transfer-Encoding: chunked", "--data-binary", "@body"],
    ["wget", "-qO-", "--post-file=body"],
  ] as const)
    it.skipIf(lacks(program))(`${program} ${args.join(" ")} posts 3 MB across a redirect`, async () => {
      const [folder, body] = [scratchFolder(), randomBytes(3e6)]
      writeFileSync(join(folder, "body"), body)
      expectEcho(
        await (await through(await webServer(false))).run(program, [...args, REDIRECTED], folder),
        body,
      )
    })

  it.skipIf(lacks("git"))("git clones", async () => {
    const folder = scratchFolder()
    const git = (...args: Array<string>) => execFileSync("git", args, { cwd: folder, stdio: "ignore" })
    writeFileSync(join(folder, "file"), "content")
    git("init")
    git("add", "file")
    git("-c", "user.name=A", "-c", "user.email=a@a.test", "commit", "-m", "First")
    git("update-server-info")
    const target = await webServer(false, ({ url }, response) => {
      const path = join(folder, url!.split("?")[0]!)
      return existsSync(path) ? response.end(readFileSync(path)) : response.writeHead(404).end()
    })
    // By default git waits to be asked for its credentials, which this proxy never does.
    const clone = ["-c", "http.proxyAuthMethod=basic", "clone", "http://origin.test/.git", "copy"]
    await (await through(target)).run("git", clone, folder)
    expect(readFileSync(join(folder, "copy/file"), "utf8")).toBe("content")
  })

  it.skipIf(!existsSync(newestNode))("axios posts", async () => {
    const script = `const { default: axios } = await import("axios")
      console.log(JSON.stringify((await axios.post("${REDIRECTED}", "sent")).data))`
    const { run } = await through(await webServer(false))
    expectEcho(await run(process.execPath, ["--input-type=module", "-e", script], ecosystem), "sent")
  })

  it.skipIf(!existsSync(newestNode))("node --use-env-proxy posts, twice on one connection", async () => {
    const script = `const post = () => new Promise((resolve) => {
        const request = http.request("http://other.test/echo", { method: "POST" }, async (response) =>
          resolve({ reused: request.reusedSocket, body: (await response.toArray()).join("") }))
        request.end("sent")
      })
      post().then(() => new Promise(setImmediate)).then(post).then((it) => console.log(it.reused && it.body))`
    const { run } = await through(await webServer(false))
    expectEcho(await run(newestNode, ["--use-env-proxy", "-e", script]), "sent")
  })
})

it.each([
  ["a method that is not in capitals", request("Patch / HTTP/1.1", "Host: page.test")],
  ["a long URL", request(`GET /${"a".repeat(70_000)} HTTP/1.1`, "Host: page.test")],
  ["a long method", request(`${"A".repeat(70_000)} / HTTP/1.1`, "Host: page.test")],
])("a web page learns nothing of the proxy from %s", async (_, sent) => {
  const { talk } = await setUp()
  expect((await talk(sent)).got).toBe("")
})

it.each(["Content-Length: 40", "Transfer-Encoding: chunked"])(
  "a 204 loses its %s, by which a client might read the next response as its body",
  async (field) => {
    const { talk } = await setUp(request("HTTP/1.1 204 No Content", field))
    expect((await talk(get())).got).toBe(request("HTTP/1.1 204 No Content"))
  },
)
