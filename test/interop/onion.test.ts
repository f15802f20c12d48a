/** Onion services against C tor, in both directions. */
import * as Effect from "effect/Effect"
import { randomBytes } from "node:crypto"
import { once } from "node:events"
import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs"
import * as http from "node:http"
import { join } from "node:path"
import { text } from "node:stream/consumers"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import { launchTor } from "../../src/entry/promise.ts"
import type { Tor } from "../../src/promise/PromiseClient.ts"
import { runCli, startCli } from "../support/cli.ts"
import { sha256 } from "../support/connector.ts"
import { scratchFile } from "../support/folders.ts"
import { authorizing, curl, folderIn, ourClient, site } from "../support/onion-interop.ts"
import { forThisTest, onNetwork } from "./controlled.ts"
import { describeWithTor, eventually, pattern, patternSha256, startTor } from "./network/index.ts"

const MB8 = 8_000_000
const HELLO = "hello from the origin\n"

describeWithTor("onion services", (network) => {
  const { address, authDirectory, privateAddress } = network.onion
  const upload = randomBytes(MB8)
  let tor: Tor
  beforeAll(async () => void (tor = await ourClient(network, { onionAuthDir: authDirectory })))
  afterAll(() => tor.close())

  const withTor = <A>(lines: Array<string>, use: (node: any) => Promise<A>) =>
    Effect.runPromise(
      Effect.scoped(Effect.flatMap(startTor(network, lines), (node) => Effect.promise(() => use(node)))),
    )

  describe("our client and C tor's service", () => {
    it.each([
      ["anyone", address],
      ["authorized clients", privateAddress],
    ])("move 8 MB each way, with a service for %s", async (_, host) => {
      const down = await tor.fetch(`http://${host}/bytes/${MB8}`)
      expect(sha256(new Uint8Array(await down.arrayBuffer()))).toBe(patternSha256(MB8))
      const up = await tor.fetch(`http://${host}/`, { method: "POST", body: upload })
      expect(await up.text()).toBe(`${sha256(upload)}\n`)
    })

    it("do without congestion control, and tell the failures apart", async () => {
      const plain = await ourClient(network, { congestionControl: false })
      onTestFinished(() => plain.close())
      const down = await plain.fetch(`http://${address}/bytes/1000000`)
      expect(sha256(new Uint8Array(await down.arrayBuffer()))).toBe(patternSha256(1_000_000))

      await expect(plain.connect(privateAddress, 80)).rejects.toMatchObject({ reason: "keyMissing" })
      const { port } = await plain.proxy({ extendedErrors: true })
      await expect(curl(port, `http://${privateAddress}/`)).rejects.toThrow("(244)")
      await plain.addOnionClientKey(privateAddress, (await plain.generateOnionClientKey()).privateKey)
      await expect(plain.connect(privateAddress, 80)).rejects.toMatchObject({ reason: "keyWrong" })
      const gone = await plain.hostOnion({ ports: { 80: site() }, wait: false, introductionPoints: 1 })
      await gone.close()
      await expect(plain.connect(gone.address, 80)).rejects.toMatchObject({ reason: "notFound" })
    })

    it("meet when that is a single onion service", async () => {
      const config = { SocksPort: 0, HiddenServiceSingleHopMode: 1, HiddenServiceNonAnonymousMode: 1 }
      const host = await forThisTest(launchTor({ config: onNetwork(network, config) }))
      const ports = { 80: network.origin.httpPort }
      const single = await host.hostOnion({ ports, singleHop: true, wait: "all" })
      const down = await tor.fetch(`http://${single.address}/bytes/1000000`)
      expect(sha256(new Uint8Array(await down.arrayBuffer()))).toBe(patternSha256(1_000_000))
    })

    it("work from the command line, with --onion-auth-dir", async () => {
      const args = [
        "fetch",
        `http://${privateAddress}/`,
        "--network",
        network.torrc,
        "--data-dir",
        folderIn(network),
      ]
      expect(await runCli([...args, "--onion-auth-dir", authDirectory])).toMatchObject({
        status: 0,
        stdout: HELLO,
      })
      expect(await runCli(args)).toMatchObject({
        status: 1,
        stdout: "",
        stderr: expect.stringMatching(/key/),
      })
    })

    it("work through an Agent and the proxy", async () => {
      const agent = tor.httpAgent()
      const [response] = await once(http.get(`http://www.${address}/`, { agent }), "response")
      expect(await text(response)).toBe(HELLO)
      const { port } = await tor.proxy()
      expect(String(await curl(port, `http://${address.toUpperCase()}./`))).toBe(HELLO)
    })
  })

  describe("C tor's client and our service", () => {
    it("meet at a port that is forwarded to a Unix socket", async () => {
      const path = `${folderIn(network)}.sock`
      const server = http.createServer((_, response) => response.end(HELLO))
      await once(server.listen(path), "listening")
      onTestFinished(() => void server.close())
      const service = await tor.hostOnion({ ports: { 80: { path } } })
      onTestFinished(() => service.close())
      expect(String(await curl(network.client.socksPort, `http://${service.address}/`))).toBe(HELLO)
    })

    const bothWays = async (socksPort: number, host: string) => {
      expect(sha256(await curl(socksPort, `http://${host}/bytes/${MB8}`))).toBe(patternSha256(MB8))
      const answer = await curl(
        socksPort,
        "--data-binary",
        `@${scratchFile("upload", upload)}`,
        `http://${host}/`,
      )
      expect(String(answer)).toBe(`${sha256(upload)}\n`)
    }

    it("move 8 MB each way, with a service for anyone", async () => {
      const service = await tor.hostOnion({
        ports: { 80: site() },
        introductionRate: { perSecond: 10, burst: 50 },
      })
      onTestFinished(() => service.close())
      await bothWays(network.client.socksPort, service.address)
    })

    it("move 8 MB each way, with a single onion service that uploads over full paths", async () => {
      const host = await ourClient(network)
      onTestFinished(() => host.close())
      const lengths: Array<number> = []
      void (async () => {
        for await (const event of host.events())
          if (event._tag === "Circuit" && event.state === "built") lengths.push(event.path.length)
      })()
      const service = await host.hostOnion({ ports: { 80: site() }, dangerouslyNonAnonymous: true })
      const direct = () => lengths.filter((length) => length === 1).length
      const toPoints = direct()
      expect(toPoints).toBeGreaterThanOrEqual(6)
      expect(new Set(lengths)).toEqual(new Set([1, 4]))
      await bothWays(network.client.socksPort, service.address)
      expect(direct()).toBeGreaterThan(toPoints)
    })

    it("meet at a listener, and go on after it has thrown", async () => {
      const listener = (socket, { port }) =>
        socket.once("data", () => socket.end(`HTTP/1.0 200 OK\r\n\r\nport ${port}`))
      const service = await tor.hostOnion({
        ports: { 81: listener, 82: () => Promise.reject(new Error("expected")) },
      })
      onTestFinished(() => service.close())
      await expect(curl(network.client.socksPort, `http://${service.address}:82/`)).rejects.toThrow("curl")
      expect(String(await curl(network.client.socksPort, `http://${service.address}:81/`))).toBe("port 81")
    })

    it("move 8 MB each way, with a service for authorized clients, until the client is revoked", async () => {
      const [alice, bob] = [await tor.generateOnionClientKey(), await tor.generateOnionClientKey()]
      const path = join(folderIn(network), "socket")
      const server = site().listen(path)
      const service = await tor.hostOnion({
        ports: { 80: { path } },
        authorizedClients: [alice.publicKey, bob.publicKey],
      })
      onTestFinished(() => service.close().then(() => void server.close()))
      const url = `http://${service.address}/bytes/1`
      await expect(curl(network.client.socksPort, url)).rejects.toThrow("(244)")

      await withTor(
        [authorizing(network, service.address, alice.privateKey), "SocksPort auto ExtendedErrors"],
        async ({ socksPort }) => {
          await bothWays(socksPort, service.address)
          await service.setAuthorizedClients([bob.publicKey])
          // Other credentials make for another circuit.
          await expect(curl(socksPort, "--proxy-user", "after:revocation", url)).rejects.toThrow("(245)")
        },
      )
    })
  })

  describe("a HiddenServiceDir", () => {
    /** What a client with nothing cached gets from an address. */
    const fresh = async (host: string) => {
      await tor.newIdentity()
      return new Uint8Array(await (await tor.fetch(`http://${host}/bytes/100`)).arrayBuffer())
    }
    const hostname = (dir: string) => readFileSync(join(dir, "hostname"), "utf8").trim()
    const hostedByTor = (dir: string) =>
      withTor(
        [`HiddenServiceDir ${dir}`, `HiddenServicePort 80 127.0.0.1:${network.origin.httpPort}`],
        async () => {
          const attempt = Effect.promise(() => fresh(hostname(dir)).catch(() => undefined))
          expect(await Effect.runPromise(eventually("C tor's service", attempt))).toEqual(pattern(100))
          return hostname(dir)
        },
      )

    it("of ours is served by C tor, whose descriptors replace ours, and then by us again", async () => {
      const dir = join(folderIn(network), "service")
      const first = await tor.hostOnion({ dir, ports: { 80: site() } })
      await first.close()
      expect(await hostedByTor(dir)).toBe(first.address)

      const second = await tor.hostOnion({ dir, ports: { 80: site() } })
      onTestFinished(() => second.close())
      expect([second.address, second.exportKey()]).toEqual([first.address, first.exportKey()])
      expect(
        new Uint8Array(await curl(network.client.socksPort, `http://${second.address}/bytes/100`)),
      ).toEqual(pattern(100))
    })

    it("that was private stays so under C tor, with a client and without", async () => {
      const dir = join(folderIn(network), "service")
      const { publicKey, privateKey } = await tor.generateOnionClientKey()
      const ours = await tor.hostOnion({
        dir,
        ports: { 80: site() },
        authorizedClients: [publicKey],
        wait: false,
      })
      await ours.close()
      const lines = [`HiddenServiceDir ${dir}`, `HiddenServicePort 80 127.0.0.1:${network.origin.httpPort}`]
      const outcome = () => fresh(ours.address).catch(({ reason }) => reason)
      await tor.addOnionClientKey(ours.address, privateKey)
      const patience = { timeout: 120_000, interval: 500 }
      await withTor(lines, () => expect.poll(outcome, patience).toEqual(pattern(100)))
      const given = `effect-tor-${publicKey.toLowerCase()}.auth`
      rmSync(join(dir, "authorized_clients", given))
      await withTor(lines, () => expect.poll(outcome, patience).toBe("keyWrong"))
    })

    it("of C tor's is served by `onion serve`, which reads its clients again on SIGHUP", async () => {
      const dir = join(folderIn(network), "service")
      const host = await hostedByTor(dir)
      expect(existsSync(join(dir, "hs_ed25519_secret_key"))).toBe(true)
      const { child, done, line } = startCli([
        ...["onion", "serve", "--dir", dir, "--port", `80=127.0.0.1:${network.origin.httpPort}`],
        ...["--network", network.torrc, "--data-dir", folderIn(network)],
      ])
      onTestFinished(() => void child.kill())
      let notes = ""
      child.stderr.on("data", (chunk) => (notes += chunk))
      expect((await line(/^(.*)\n/))[1]).toBe(host)
      expect(String(await curl(network.client.socksPort, `http://${host}/`))).toBe(HELLO)

      const { publicKey, privateKey } = await tor.generateOnionClientKey()
      writeFileSync(join(dir, "authorized_clients", "alice.auth"), `descriptor:x25519:${publicKey}\n`)
      child.kill("SIGHUP")
      await Effect.runPromise(
        eventually(
          "the reload",
          Effect.sync(() => notes.includes("Authorized clients: 1.")),
        ),
      )
      await expect(fresh(host)).rejects.toMatchObject({ reason: "keyMissing" })
      await tor.addOnionClientKey(host, privateKey)
      expect(await fresh(host)).toEqual(pattern(100))

      // A file that cannot be used holds up no revocation.
      renameSync(join(dir, "authorized_clients", "alice.auth"), join(dir, "authorized_clients", "alice.txt"))
      child.kill("SIGHUP")
      await expect
        .poll(() => notes, { timeout: 120_000 })
        .toMatch(/alice\.txt seems[^]*Authorized clients: 0\./)
      await expect(fresh(host)).rejects.toMatchObject({ reason: "keyWrong" })

      child.kill("SIGINT")
      expect((await done).stderr).toMatch(/^Reachable: \d of \d HSDirs hold the descriptor/m)
    })
  })
})
