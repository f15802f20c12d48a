/** What users touch, with the real client on C tor's network. */
import * as Layer from "effect/Layer"
import { execFile } from "node:child_process"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs"
import * as https from "node:https"
import * as net from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { fileURLToPath } from "node:url"
import { promisify } from "node:util"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { fetch as fetchCommand } from "../../src/cli/commands/fetch.ts"
import { resolve as resolveCommand } from "../../src/cli/commands/resolve.ts"
import { createTor } from "../../src/promise/CreateTor.ts"
import { fromSession, type Tor } from "../../src/promise/PromiseClient.ts"
import * as Session from "../../src/promise/Session.ts"
import type { TorConfig } from "../../src/runtime/node/config/TorConfig.ts"
import { layerOn } from "../../src/runtime/node/NodeClient.ts"
import { Network } from "../../src/runtime/services/Network.ts"
import { startCli, startScript } from "../support/cli.ts"
import { listen, sha256, watchResolver } from "../support/connector.ts"
import { scratchFile, scratchFolder } from "../support/folders.ts"
import { loopbackNetwork, loopbackServices } from "../support/loopback.ts"
import { runHere } from "../support/run-here.ts"
import { describeWithTor, patternSha256, type TestNetwork } from "./network/index.ts"

const HELLO = "hello from the origin\n"
const MB20 = 20_000_000
const run = async (program: string, ...args: Array<string>) =>
  // Only the PATH, so that no proxy variable steers curl.
  (await promisify(execFile)(program, args, { env: { PATH: process.env["PATH"] } })).stdout

/** A client on loopback alone, which notes the port of each TLS connection that it opens. */
const startClient = async (network: TestNetwork, config: TorConfig) => {
  const dialled = new Set<number>()
  const watched = Layer.succeed(Network, {
    ...loopbackNetwork,
    dialTls: (to, options) => (dialled.add(to.port), loopbackNetwork.dialTls(to, options)),
  })
  const layer = layerOn({ network: network.torrc, ...config }).pipe(
    Layer.provide(watched),
    Layer.provide(loopbackServices),
  )
  return { tor: await fromSession(await Session.start(layer)), dialled }
}

describeWithTor("the client as users meet it", (network) => {
  const { origin } = network
  let dataDir: string
  let tor: Tor
  beforeAll(async () => {
    dataDir = mkdtempSync(join(tmpdir(), "effect-tor-"))
    tor = (await startClient(network, { dataDir })).tor
  })
  afterAll(() => tor.close().then(() => rmSync(dataDir, { recursive: true })))

  describe("with promises", () => {
    it("moves 20 MB each way, and asks the local resolver nothing", async () => {
      const lookups = watchResolver()
      const down = await tor.fetch(`${origin.http}/redirect?to=/bytes/${MB20}`)
      expect(sha256(new Uint8Array(await down.arrayBuffer()))).toBe(patternSha256(MB20))
      const body = randomBytes(MB20)
      const up = await tor.fetch(origin.https, { method: "POST", body, ca: origin.ca })
      expect([await up.text(), lookups]).toEqual([`${sha256(body)}\n`, []])
    })

    // A relay cannot read a cell of the other cipher, so a whole body shows that C tor used this one.
    it.each(["cgo", "tor1"])("speaks %s with C tor's exit, in both directions", async (cipher) => {
      const { tor } = await startClient(network, {
        dataDir: scratchFolder(),
        cgo: cipher === "cgo",
        prebuild: false,
      })
      onTestFinished(() => tor.close())
      const down = await tor.fetch(`${origin.http}/bytes/1000000`)
      expect(sha256(new Uint8Array(await down.arrayBuffer()))).toBe(patternSha256(1_000_000))
      const body = randomBytes(1_000_000)
      const up = await tor.fetch(origin.http, { method: "POST", body })
      expect(await up.text()).toBe(`${sha256(body)}\n`)
      expect([down, up].map((response) => tor.circuitOf(response)?.cipher)).toEqual([cipher, cipher])
    })

    it("checks HTTPS certificates", async () => {
      const [response] = await once(
        https.get(origin.https, { agent: tor.httpsAgent({ ca: origin.ca }) }),
        "response",
      )
      expect(await text(response)).toBe(HELLO)
      const refused = { _tag: "HttpError", reason: "certificate" }
      await expect(tor.fetch(origin.https)).rejects.toMatchObject(refused)
      await expect(
        tor.fetch(`https://other.test:${origin.httpsPort}`, { ca: origin.ca }),
      ).rejects.toMatchObject(refused)
    })

    it("gives the exit's reason through fetch", async () => {
      await expect(tor.fetch("http://origin.test:2/")).rejects.toMatchObject({ _tag: "StreamError" })
      await expect(tor.fetch("https://absent.invalid/")).rejects.toMatchObject({ reason: "RESOLVEFAILED" })
    })

    it("takes another circuit for another key and after a new identity, keep-alive or not", async () => {
      const stop = new AbortController()
      const circuits: Array<number | undefined> = []
      const events = tor.events(stop)
      await events.next()
      const watching = (async () => {
        for await (const event of events)
          if (event._tag === "Stream" && event.state === "connected") circuits.push(event.circuit)
      })()
      const get = async (isolation: string) =>
        expect(await (await tor.fetch(origin.http, { isolation })).text()).toBe(HELLO)
      await get("a")
      await get("b")
      await tor.newIdentity("a")
      await get("a")
      await expect.poll(() => new Set(circuits).size, { timeout: 60_000 }).toBe(3)
      stop.abort()
      await expect(watching).rejects.toMatchObject({ name: "AbortError" })
    })

    it("builds, extends and inspects a circuit of one's own", async () => {
      const path = network.exits.slice(0, 3).map(({ fingerprint }) => fingerprint)
      expect((await tor.relays({ flags: ["Exit"] })).map(({ fingerprint }) => fingerprint)).toEqual(
        expect.arrayContaining(path),
      )
      await using circuit = await tor.circuit({ path: path.slice(0, 2) })
      await circuit.extend(path[2])
      expect(circuit.path()).toEqual(path)
      const cell = circuit.link.cells().next()
      // The second hop was once the last, so C tor passes cells on there under Counter Galois Onion.
      expect(await (await circuit.fetch(origin.http)).text()).toBe(HELLO)
      expect((await cell).done).toBe(false)
      const directory = await circuit.directory()
      directory.write("GET /tor/server/authority HTTP/1.0\r\n\r\n")
      expect(await text(directory)).toContain(`router ${network.exits[2]!.name} `)
    })

    it("reports progress, and lets the process exit once closed", async () => {
      const script = fileURLToPath(new URL("../support/fetch-and-close.ts", import.meta.url))
      const args = [network.torrc, scratchFolder(), origin.http]
      const { child, done } = startScript(script, args)
      onTestFinished(() => void child.kill("SIGKILL"))
      expect(await done).toMatchObject({
        status: 0,
        stderr: "",
        stdout: expect.stringMatching(/consensus.*ready\nhello.*left: \[\]/s),
      })
    })

    it("gives up a start when told to", async () => {
      const stop = new AbortController()
      const options = { network: network.torrc, dataDir: scratchFolder(), signal: stop.signal }
      await expect(createTor({ ...options, onProgress: () => stop.abort("why") })).rejects.toBe("why")
    })
  })

  describe("as a proxy", () => {
    const curl = (port: number, scheme: string, ...args: Array<string>) =>
      run("curl", "-q", "-sS", "--proxy", `${scheme}://127.0.0.1:${port}`, ...args)

    it("serves curl in each dialect, and tor-resolve", async () => {
      const lookups = watchResolver()
      await using proxy = await tor.proxy()
      const { port } = proxy
      expect(await curl(port, "socks4", `http://127.0.0.1:${origin.httpPort}`)).toBe(HELLO)
      expect(await curl(port, "socks4a", origin.http)).toBe(HELLO)
      expect(await curl(port, "socks5h", "--proxy-user", "<torS0X>0:key", origin.http)).toBe(HELLO)
      expect(await curl(port, "http", "--cacert", origin.caFile, origin.https)).toBe(HELLO)
      for (const url of ["http://origin.test:2/", "http://absent.invalid/"]) {
        const code = (at: number) =>
          curl(at, "socks5h", url).catch(({ stderr }) => /\((\d)\)$/m.exec(stderr)![1])
        expect(await code(port), "the reply code of C tor").toBe(await code(network.client.socksPort))
      }
      for (const version of ["-4", "-5"])
        expect(await run("tor-resolve", version, "origin.test", `127.0.0.1:${port}`)).toBe("127.0.0.1\n")
      expect(await run("tor-resolve", "-x", "192.0.2.1", `127.0.0.1:${port}`)).toBe("origin.test\n")
      expect(lookups).toEqual([])
    })

    it("holds 1,000 streams at once, and loses none", async () => {
      const waiting: Array<() => void> = []
      const hold = (socket: net.Socket) =>
        socket.once(
          "data",
          (id) => waiting.push(() => socket.end(id)) === 1000 && waiting.forEach((go) => go()),
        )
      const target = await listen(net.createServer(hold))
      await using proxy = await tor.proxy()
      const ids = Array.from({ length: 1000 }, (_, id) => `stream ${id}`)
      const ask = (id: string) => {
        const socket = net.connect(proxy.port, "127.0.0.1")
        socket.write(`CONNECT origin.test:${target} HTTP/1.1\r\n\r\n${id}`)
        return text(socket).then((reply) => expect(reply).toBe(`HTTP/1.1 200 OK\r\n\r\n${id}`))
      }
      await Promise.all(ids.map(ask))
    })
  })

  describe("by a bridge", () => {
    const { plain, obfs4, obfs4proxy, orPort } = network.bridge

    it("dials nothing but a plain one", async () => {
      const { tor, dialled } = await startClient(network, { dataDir: scratchFolder(), bridges: [plain] })
      await using client = tor
      expect(await (await client.fetch(origin.http)).text()).toBe(HELLO)
      expect([...dialled]).toEqual([orPort])
    })

    it.skipIf(!obfs4)("dials nothing but obfs4proxy, which ends with the client", async () => {
      const config = { dataDir: scratchFolder(), bridges: [obfs4!], transports: { obfs4: obfs4proxy! } }
      const { tor, dialled } = await startClient(network, config)
      await using client = tor
      const response = await client.fetch(`${origin.http}/bytes/1000000`)
      expect(sha256(new Uint8Array(await response.arrayBuffer()))).toBe(patternSha256(1_000_000))
      await client.close()
      expect([dialled.size, dialled.has(orPort)]).toEqual([1, false])
      await expect(once(net.connect([...dialled][0]!, "127.0.0.1"), "connect")).rejects.toMatchObject({
        code: "ECONNREFUSED",
      })
    })
  })

  describe("on the command line", () => {
    const joining = (dir = dataDir) => ["--network", network.torrc, "--data-dir", dir]
    const start = (...args: Parameters<typeof startCli>) => {
      const started = startCli(...args)
      onTestFinished(() => void started.child.kill("SIGKILL"))
      return started
    }

    it("fetches with a method, headers, a body and an output file", async () => {
      const [body, output] = [scratchFile("body", randomBytes(100_000)), scratchFile("out", "old")]
      const upload = [
        `${origin.https}/redirect?status=307&to=/`,
        "--cacert",
        origin.caFile,
        "--data-binary",
        `@${body}`,
      ]
      expect(await runHere(fetchCommand, [...upload, "-o", output, ...joining()])).toEqual({
        status: 0,
        stdout: "",
        stderr: "",
      })
      expect(readFileSync(output, "utf8")).toBe(`${sha256(readFileSync(body))}\n`)
      const { stdout } = await runHere(fetchCommand, [
        ...joining(),
        "-X",
        "DELETE",
        "-H",
        "A: b: c",
        `${origin.http}/headers`,
      ])
      expect(JSON.parse(stdout)).toMatchObject({ method: "DELETE", headers: { a: "b: c" } })
    })

    it("fails on an error's status and on a cut body, and keeps the file", async () => {
      const output = scratchFile("out", "precious")
      const cut = await listen(
        net.createServer((it) =>
          it.once("data", () => it.end("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nabc")),
        ),
      )
      for (const url of [`${origin.http}/redirect?status=404`, `http://origin.test:${cut}`])
        expect(await runHere(fetchCommand, [url, "-o", output, ...joining()])).toMatchObject({
          status: 1,
          stderr: expect.stringMatching(/404|complete/),
        })
      expect([readFileSync(output, "utf8"), readdirSync(join(output, ".."))]).toEqual(["precious", ["out"]])
    })

    it("resolves both ways, and logs no destination", async () => {
      const log = join(scratchFolder(), "log")
      const { stdout } = await runHere(resolveCommand, [
        "origin.test",
        "--log-level",
        "debug",
        "--log-file",
        log,
        ...joining(),
      ])
      expect(stdout).toBe("127.0.0.1\n")
      await runHere(fetchCommand, [origin.http, "--log-level", "debug", "--log-file", log, ...joining()])
      expect(readFileSync(log, "utf8")).toMatch(/Stream \d+ connected/)
      expect(readFileSync(log, "utf8")).not.toContain("origin.test")
      expect((await runHere(resolveCommand, ["192.0.2.1", ...joining()])).stdout).toBe("origin.test\n")
    })

    it("ends quietly when its reader does", async () => {
      const { child, done } = start(["fetch", `${origin.http}/bytes/1000000000`, ...joining()])
      child.stdout.once("data", () => child.stdout.destroy())
      expect(await done).toMatchObject({ status: 141, stderr: "" })
    })

    it("shares a data directory with another process, and keeps its guards when one is killed", async () => {
      const dir = scratchFolder()
      const proxies = [1, 2].map(() => start(["proxy", "--port", "0", ...joining(dir)]))
      for (const { line } of proxies) {
        const [, where] = await line(/^listening on (127\.0\.0\.1:\d+)\n/)
        expect(await run("curl", "-q", "-sS", "--socks5-hostname", where!, origin.http)).toBe(HELLO)
      }
      proxies[1]!.child.kill("SIGINT")
      expect(await proxies[1]!.done).toMatchObject({ status: 130, stderr: "" })
      proxies[0]!.child.kill("SIGKILL")
      await proxies[0]!.done

      const file = join(
        dir,
        readdirSync(dir).find((name) => name.startsWith("private-"))!,
        "guards.json",
      )
      const guards = () => new Set(readFileSync(file, "utf8").match(/[0-9A-F]{40}/g))
      const before = guards()
      expect(before.size).toBeGreaterThan(0)
      const piped = start(["fetch", origin.http, "--data-binary", "@-", ...joining(dir)], { input: "abc" })
      expect(await piped.done).toMatchObject({ status: 0, stdout: `${sha256("abc")}\n`, stderr: "" })
      expect([...guards()].slice(0, before.size)).toEqual([...before])
    })
  })
})
