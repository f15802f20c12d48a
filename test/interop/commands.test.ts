/** Named exits and the proxy's plain HTTP, on C tor's network. */
import { mkdtempSync, rmSync } from "node:fs"
import * as http from "node:http"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { buffer } from "node:stream/consumers"
import { afterAll, beforeAll, expect, it } from "vitest"
import { fetch as fetchCommand } from "../../src/cli/commands/fetch.ts"
import { createTor } from "../../src/promise/CreateTor.ts"
import type { Tor } from "../../src/promise/PromiseClient.ts"
import { sha256 } from "../support/connector.ts"
import { runHere } from "../support/run-here.ts"
import { describeWithTor, pattern, patternSha256 } from "./network/index.ts"

const HELLO = "hello from the origin\n"

describeWithTor("on C tor's relays", (network) => {
  const { exits, origin } = network
  let dataDir: string
  let tor: Tor
  beforeAll(async () => {
    dataDir = mkdtempSync(join(tmpdir(), "effect-tor-"))
    tor = await createTor({ network: network.torrc, dataDir, prebuild: false })
  })
  afterAll(() => tor.close().then(() => rmSync(dataDir, { recursive: true })))

  it("a circuit ends at the exit that it names", async () => {
    for (const { fingerprint, name } of exits)
      for (const exit of [fingerprint, name]) {
        await using circuit = await tor.circuit({ exit, port: origin.httpPort })
        expect([circuit.path()[2], await (await circuit.fetch(origin.http)).text()]).toEqual([
          fingerprint,
          HELLO,
        ])
      }
  })

  it("fetch -v shows the exit that --exit names by nickname", async () => {
    const { fingerprint, name } = exits[0]!
    const args = ["-sSv", "--exit", name, origin.http, "--network", network.torrc, "--data-dir", dataDir]
    expect(await runHere(fetchCommand, args)).toEqual({
      status: 0,
      stdout: HELLO,
      stderr: expect.stringMatching(`\\* +guard +\\w{40}\n\\* +middle +\\w{40}\n\\* +exit +${fingerprint}\n`),
    })
  })

  it("the proxy forwards to an origin and to an onion service on one connection", async () => {
    await using proxy = await tor.proxy()
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
    const sockets = new Set()
    const ask = (path: string, body?: Uint8Array) =>
      new Promise<Buffer>((resolve, reject) => {
        const options = { host: proxy.address, port: proxy.port, path, agent, method: body ? "POST" : "GET" }
        const request = http.request(options, (response) => resolve(buffer(response)))
        request.on("socket", (socket) => sockets.add(socket)).on("error", reject)
        request.end(body)
      })
    expect(sha256(await ask(`${origin.http}/bytes/2000000`))).toBe(patternSha256(2_000_000))
    expect(String(await ask(`${origin.http}/`, pattern(2_000_000)))).toBe(`${patternSha256(2_000_000)}\n`)
    expect(String(await ask(`http://${network.onion.address}/`))).toBe(HELLO)
    expect(sockets.size).toBe(1)
    agent.destroy()
  })
})
