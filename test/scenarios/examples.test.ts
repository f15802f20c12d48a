/** Runs examples/ and the manual's code, each in its own process, beside a private network on loopback. */
import { build } from "esbuild"
import { mkdtempSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import { onPath } from "../interop/network/system.ts"
import { runCli } from "../support/cli.ts"
import { blocks, examples } from "../support/docs.ts"
import { exampleNetwork } from "../support/example-network.ts"

const folder = mkdtempSync(join(tmpdir(), "effect-tor-examples-"))
const network = exampleNetwork(folder)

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

beforeAll(compile)
afterAll(() => rmSync(folder, { recursive: true, force: true }))

const printed = (name: string) => network.printed(join(folder, name.replace(/\.ts$/, ".mjs")))

describe("examples", () => {
  const expected: Record<string, Array<RegExp>> = {
    "fetch.ts": [/^200 hello$/, /^example.test is 127.0.0.1$/, /curl .* 127.0.0.1:\d+ /],
    "onion-service.ts": [/^[a-z2-7]{56}\.onion Reachable/, /^hello from an onion service$/],
    "property.ts": [/agrees on 100 cells/, /from circuit 65536 on/],
    "protocol.ts": [/514 bytes/, /Stream 1 is for example.org/, /^Cell.Relay: needs 509/],
    "simulate.ts": [/^Sunny at \/today$/, /^After an hour offline: Sunny/],
    "tagging.ts": [
      /^tor1: the exit reads the mark; a change is undone$/,
      /^cgo at the exit: the exit reads the mark; a change is undone$/,
      /^cgo at the middle too: the exit reads noise; a change is fatal$/,
    ],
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
  expect(stages.map((stage) => /^\w{8}\.\. 02 .* GET \/ HTTP/.test(stage[2]!))).toEqual([
    false,
    false,
    false,
    true,
  ])
  expect(stdout).toMatch(/200 OK: Hello from the far side[^]*\.onion[^]*200 OK: Hello from an onion service/)
})
