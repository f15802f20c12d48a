/** `effect-tor fetch` with curl's flags, beside curl itself. The client is `fetch` over a test Connector. */
import * as Effect from "effect/Effect"
import { spawnSync } from "node:child_process"
import { randomBytes } from "node:crypto"
import { readdirSync, readFileSync } from "node:fs"
import * as net from "node:net"
import { dirname, join } from "node:path"
import * as zlib from "node:zlib"
import { describe, expect, it, onTestFinished, vi } from "vitest"
import { fetch } from "../../../src/cli/commands/fetch.ts"
import { circuitOf, withCircuit } from "../../../src/runtime/io/CircuitOf.ts"
import type { Connector } from "../../../src/runtime/io/Connector.ts"
import { fetchOver } from "../../../src/runtime/node/http/NodeHttp.ts"
import { TorClient } from "../../../src/runtime/TorClient.ts"
import { start } from "../../support/cli.ts"
import { listen, testConnector, webServer } from "../../support/connector.ts"
import { scratchFile, scratchFolder } from "../../support/folders.ts"
import { runHere } from "../../support/run-here.ts"

const PATH = ["A", "B", "C"].map((digit) => digit.repeat(40))

vi.mock("../../../src/cli/ClientOptions.ts", async (original) => ({
  ...(await original<object>()),
  withOneShotClient: (_: unknown, use: () => Effect.Effect<void, unknown, TorClient>) => {
    const { connector } = testConnector()
    const circuit = () => ({ id: 7, path: PATH, exit: PATH[2], stream: 1 })
    const connect: Connector["connect"] = (...args) =>
      Effect.map(connector.connect(...args), (connection) => withCircuit(connection, circuit))
    return fetchOver({ ...connector, connect }).pipe(
      Effect.flatMap((fetch) => Effect.provideService(use(), TorClient, { fetch, circuitOf } as any)),
      Effect.scoped,
    )
  },
}))

const ours = (...args: Array<string>) => runHere(fetch, args)
const curl = (...args: Array<string>) => start("curl", ["-q", "--noproxy", "*", ...args]).done
const hasCurl = spawnSync("curl", ["--version"]).status === 0

/** The URL of a server that answers each path with these bytes, and hangs up. */
const serving = async (answers: Record<string, string | Buffer>) => {
  const server = net.createServer((socket) =>
    socket.once("data", (request) => socket.end(answers[String(request).split(" ")[1]!]!)),
  )
  return `http://127.0.0.1:${await listen(server)}`
}
const answer = (status: string, body: string | Buffer, ...fields: Array<string>) =>
  Buffer.concat([
    Buffer.from(
      [
        `HTTP/1.1 ${status}`,
        "connection: close",
        `content-length: ${Buffer.byteLength(body)}`,
        ...fields,
        "",
        "",
      ].join("\r\n"),
    ),
    Buffer.from(body),
  ])
const site = () =>
  serving({
    "/": answer("200 OK", "hello", "set-cookie: a=1", "set-cookie: b=é"),
    "/old": answer("301 Moved Permanently", "gone", "location: /"),
    "/missing": answer("404 Not Found", "why"),
  })

describe.skipIf(!hasCurl)("fetch does as curl does", () => {
  it.each([
    ["-si", "/"],
    ["-sI", "/"],
    ["-sSLi", "/old"],
    ["-sIL", "/old"],
    ["-fsSL", "/old"],
    ["-sIXGET", "/"],
    ["-sf", "/missing"],
  ])("in what %s prints for %s", async (flags, path) => {
    const url = (await site()) + path
    const [mine, theirs] = [await ours(flags, url), await curl(flags, url)]
    expect([mine.stdout, mine.stderr, mine.status === 0]).toEqual([
      theirs.stdout,
      theirs.stderr,
      theirs.status === 0,
    ])
  })

  it.each([
    [["-d", "a=1", "-db=2 é", "--data", "-abc"]],
    [["-d", ""]],
    [["-d", " a ", "-d", "--b=c", "-d", "-s"]],
    [["--data-binary", " --a=b\n"]],
    [["-d", "@FILE", "-d", "z"]],
    [["--data-binary", "@FILE"]],
    [["-XPUT", "-sd{}", "-HContent-Type: application/json"]],
    [["-sXPOST", "-d", "x=--y"]],
  ])("in what %j sends, also after a redirect", async (given) => {
    const args = given.map((arg) => arg.replace("FILE", () => scratchFile("body", "a=1\r\n&b=2\n")))
    const url = `http://127.0.0.1:${await webServer(false)}/redirect?status=307&to=/echo`
    const sent = ({ stdout }: { stdout: string }) => {
      const { method, sha256, headers } = JSON.parse(stdout)
      return [method, sha256, headers["content-type"], headers["content-length"]]
    }
    expect(sent(await ours(...args, "-sL", url))).toEqual(sent(await curl(...args, "-sL", url)))
  })
})

describe("fetch", () => {
  it("follows redirects without -L, and drops credentials on the way to another origin", async () => {
    const port = await webServer(false)
    const url = `http://a.test:${port}/redirect?to=http://b.test:${port}/echo`
    const { method, headers } = JSON.parse(
      (await ours(url, "-d", "a", "-H", "Authorization: a", "-H", "A: b")).stdout,
    )
    expect([method, headers.authorization, headers.a]).toEqual(["GET", undefined, "b"])
  })

  it("gives up on a loop of redirects", async () => {
    const url = await serving({ "/": answer("302 Found", "", "location: /") })
    expect(await ours(url)).toMatchObject({ status: 1, stderr: expect.stringContaining("more than 20") })
  })

  it("tells of a failure unless -s stands without -S", async () => {
    const url = `${await site()}/missing`
    const told = { status: 1, stdout: "why", stderr: "effect-tor: The server answered 404 Not Found.\n" }
    expect([await ours(url), await ours("-sS", url), await ours("-s", url)]).toEqual([
      told,
      told,
      { ...told, stderr: "" },
    ])
  })

  it("shows each request, its path and its response with -v, on standard error", async () => {
    const { stdout, stderr } = await ours("-vv", "-s", `${await site()}/old`)
    const path = `\\* Circuit 7:\n\\* +guard +${PATH[0]}\n\\* +middle +${PATH[1]}\n\\* +exit +${PATH[2]}\n`
    const step = (target: string, status: number) =>
      `> GET ${target} HTTP/1.1\n(> .+\n)+>\n${path}< HTTP/1.1 ${status} .+\n(< .+\n)+<\n`
    expect([stdout, stderr]).toEqual([
      "hello",
      expect.stringMatching(`^${step("/old", 301)}${step("/", 200)}$`),
    ])
  })

  const content = randomBytes(100_000).toString("hex")
  it.each([
    ["gzip", zlib.gzipSync(content)],
    ["deflate", zlib.deflateSync(content)],
    ["br", zlib.brotliCompressSync(content, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 1 } })],
  ])("keeps a whole body in %s, and none that was cut short", async (coding, whole) => {
    const unframed = (body: Buffer) =>
      Buffer.concat([Buffer.from(`HTTP/1.1 200 OK\r\ncontent-encoding: ${coding}\r\n\r\n`), body])
    const url = await serving({
      "/whole": unframed(whole),
      "/half": unframed(whole.subarray(0, whole.length >> 1)),
      "/nearly": unframed(whole.subarray(0, -1)),
      "/framed": answer("200 OK", whole.subarray(0, -9), `content-encoding: ${coding}`),
    })
    const kept = scratchFile("kept", "precious")
    for (const path of ["/half", "/nearly", "/framed"])
      for (const output of [kept, join(dirname(kept), "new")])
        expect(await ours(url + path, "-o", output)).toMatchObject({ status: 1, stdout: "" })
    expect([readFileSync(kept, "utf8"), readdirSync(dirname(kept))]).toEqual(["precious", ["kept"]])
    expect((await ours(`${url}/whole`, "-o", kept)).status).toBe(0)
    expect(readFileSync(kept, "utf8")).toBe(content)
  })
})

describe("a server's control characters", () => {
  const BODY = "a\r\n\tb\x1b[2J\u009b\u202e\rc\r"

  it("are escaped in its status and headers, and stay in a body that is piped or saved", async () => {
    const url = await serving({
      "/": answer("200 O\u009bK", BODY, "x: \u202e\u009b\t\u2028"),
      "/bad": answer("500 \u009b2J", ""),
    })
    const { stdout, stderr } = await ours("-iv", url)
    expect(stdout).toMatch(/^HTTP\/1.1 200 O\\u009bK\r\n.*x: \\u202e\\u009b \\u2028\r\n\r\n/s)
    expect(stdout.endsWith(`\r\n\r\n${BODY}`)).toBe(true)
    expect(stderr + (await ours(`${url}/bad`)).stderr).toMatch(/^[ -~\n]+$/)
    const file = join(scratchFolder(), "out")
    await ours(url, "-o", file)
    expect(readFileSync(file, "utf8")).toBe(BODY)
  })

  it("are escaped in a body that goes to a terminal, however it is split", async () => {
    const chunks = Array.from(Buffer.from(BODY), (byte) => Buffer.from([49, 13, 10, byte, 13, 10]))
    const head = Buffer.from("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")
    const url = await serving({ "/": Buffer.concat([head, ...chunks, Buffer.from("0\r\n\r\n")]) })
    const { isTTY } = process.stdout
    onTestFinished(() => void (process.stdout.isTTY = isTTY))
    process.stdout.isTTY = true
    expect((await ours(url)).stdout).toBe("a\n\tb\\u001b[2J\\u009b\\u202e\\u000dc\\u000d")
  })
})
