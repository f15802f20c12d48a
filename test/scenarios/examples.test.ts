/** Runs examples/ and the manual's code, each in its own process, beside a private network on loopback. */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import { build } from "esbuild"
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest"
import * as LocalNetwork from "../../src/cli/demo/LocalNetwork.ts"
import { Network } from "../../src/runtime/Network.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { formatNetwork } from "../../src/spec/Torrc.ts"
import { onPath } from "../interop/network/system.ts"
import { runCli, start } from "../support/cli.ts"
import { blocks, examples } from "../support/docs.ts"
import { scratchFolder } from "../support/folders.ts"
import { loopbackServices } from "../support/loopback.ts"

const folder = mkdtempSync(join(tmpdir(), "effect-tor-examples-"))
const torrc = join(folder, "network.torrc")
let url = ""

const network = Effect.gen(function* () {
  const answer = Bytes.fromUtf8("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nConnection: close\r\n\r\nhello")
  const site = yield* (yield* Network).listen({ address: "127.0.0.1", port: 0 }, (socket) =>
    Effect.ignore(Effect.all([socket.read, socket.write(answer), socket.end])),
  )
  const { definition } = yield* LocalNetwork.start({
    authorities: ["one"],
    relays: ["a", "b", "c", "d", "e", "f"],
    site: { ...site, name: "example.test" },
    tap: () => {},
  })
  writeFileSync(torrc, formatNetwork(definition))
  url = `http://example.test:${site.port}/`
})
const runtime = ManagedRuntime.make(Layer.provide(Layer.scopedDiscard(network), loopbackServices))

const compile = () => {
  const programs = [...examples, ...blocks]
  for (const { code, name } of programs) writeFileSync(join(folder, name), code)
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"))
  const entries = ["spec", "protocol", "node", "sim", "control", "promise"]
  return build({
    entryPoints: programs.map(({ name }) => join(folder, name)),
    alias: {
      "effect-tor": resolve("src/entry/index.ts"),
      ...Object.fromEntries(entries.map((name) => [`effect-tor/${name}`, resolve(`src/entry/${name}.ts`)])),
    },
    outdir: folder,
    outExtension: { ".js": ".mjs" },
    bundle: true,
    splitting: true,
    packages: "external",
    format: "esm",
    platform: "node",
    target: "node20.19",
  })
}

beforeAll(() => Promise.all([compile(), runtime.runtime()]))
afterAll(() => runtime.dispose().then(() => rmSync(folder, { recursive: true, force: true })))

/** What a program prints, given the site's URL as its argument. It must end by itself, and well. */
const printed = async (name: string) => {
  const program = join(folder, name.replace(/\.ts$/, ".mjs"))
  const guard = new URL("../support/only-loopback.js", import.meta.url).href
  const env = { EFFECT_TOR_NETWORK: torrc, EFFECT_TOR_DATA_DIR: scratchFolder() }
  const { child, done } = start(process.execPath, ["--import", guard, program, url], { cwd: folder, env })
  onTestFinished(() => void child.kill())
  const { status, stderr, stdout } = await done
  expect(status, stderr).toBe(0)
  return stdout
}

describe("examples", () => {
  const expected: Record<string, Array<RegExp>> = {
    "fetch.ts": [/^200 hello$/, /^example.test is 127.0.0.1$/, /curl .* 127.0.0.1:\d+ /],
    "onion-service.ts": [/^[a-z2-7]{56}\.onion Reachable/, /^hello from an onion service$/],
    "property.ts": [/agrees on 100 cells/, /from circuit 65536 on/],
    "protocol.ts": [/514 bytes/, /Stream 1 is for example.org/, /^Cell.Relay: needs 509/],
    "simulate.ts": [/^Sunny at \/today$/, /^After an hour offline: Sunny/],
  }

  it.each(examples)("$name does what it says", async ({ name }) => {
    const lines = (await printed(name)).trimEnd().split("\n")
    expect(lines).toEqual(expected[name]?.map((line) => expect.stringMatching(line)))
  })
})

describe.each(blocks)("the manual's $name", ({ code, name }) => {
  const startsTor = /\blaunch(Tor)?\(/.test(code)

  it.skipIf(startsTor && !onPath("tor"))("runs", async () => {
    if (startsTor) expect(code, "A test's tor must stay off the network.").toContain("DisableNetwork: true")
    expect(await printed(name)).toMatch(code.includes("process.argv") ? /hello/ : /\S/)
  })
})

it("the demo shows a path, a page, a cell losing three layers, and an onion service", async () => {
  const { status, stderr, stdout } = await runCli(["demo"])
  expect({ status, stderr }).toEqual({ status: 0, stderr: "" })
  const path = Array.from(
    stdout.matchAll(/^ +(?:guard|middle|exit) +(\w+) +127.0.0.1:\d+ +[0-9A-F]{40}$/gm),
    (m) => m[1],
  )
  const stages = Array.from(stdout.matchAll(/^ +(?:leaves the|after) (\w+) +(?:\d layers?|clear) +(.*)$/gm))
  expect(new Set(path).size).toBe(3)
  expect(stages.map((stage) => stage[1])).toEqual(["client", ...path])
  expect(stages.map((stage) => /^02 0000 .* GET \/ HTTP/.test(stage[2]!))).toEqual([
    false,
    false,
    false,
    true,
  ])
  expect(stdout).toMatch(/200 OK: Hello from the far side[^]*\.onion[^]*200 OK: Hello from an onion service/)
})
