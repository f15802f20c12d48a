import * as Effect from "effect/Effect"
import { readdirSync } from "node:fs"
import { format } from "node:util"
import { afterEach, describe, expect, it, vi } from "vitest"
import * as LocalNetwork from "../../src/cli/demo/LocalNetwork.ts"
import { Network } from "../../src/runtime/Network.ts"
import { formatNetwork } from "../../src/spec/Torrc.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { runCli } from "../support/cli.ts"
import { scratchFile, scratchFolder } from "../support/folders.ts"
import { loopbackServices } from "../support/loopback.ts"

const printed = async (file: string) => {
  const log = vi.spyOn(console, "log").mockImplementation(() => {})
  vi.spyOn(console, "error").mockImplementation(() => {})
  await import(/* @vite-ignore */ `../../examples/${file}`)
  return log.mock.calls.map((call) => format(...call))
}

/** For the examples that would join the public network: a private one on loopback, named by a variable. */
const printedOnLoopback = (file: string) =>
  Effect.gen(function* () {
    const answer = Bytes.fromUtf8("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello")
    const site = yield* (yield* Network).listen({ address: "127.0.0.1", port: 0 }, (socket) =>
      Effect.ignore(Effect.all([socket.read, socket.write(answer), socket.end])),
    )
    const { definition } = yield* LocalNetwork.start({
      authorities: ["one"],
      relays: ["a", "b", "c", "d", "e", "f"],
      site: { ...site, name: "example.test" },
      tap: () => {},
    })
    vi.stubEnv("EFFECT_TOR_NETWORK", scratchFile("network.torrc", formatNetwork(definition)))
    vi.stubEnv("EFFECT_TOR_DATA_DIR", scratchFolder())
    vi.spyOn(process, "argv", "get").mockReturnValue(["node", file, `http://example.test:${site.port}/`])
    return yield* Effect.promise(() => printed(file))
  }).pipe(Effect.scoped, Effect.provide(loopbackServices), Effect.runPromise)

const examples: Array<[string, typeof printed, Array<RegExp>]> = [
  ["fetch.ts", printedOnLoopback, [/^200 hello$/, /^example.test is 127.0.0.1$/, /curl .* 127.0.0.1:\d+ /]],
  [
    "onion-service.ts",
    printedOnLoopback,
    [/^[a-z2-7]{56}\.onion Reachable/, /^hello from an onion service$/],
  ],
  ["property.ts", printed, [/agrees on 100 cells/, /from circuit 65536 on/]],
  ["protocol.ts", printed, [/514 bytes/, /Stream 1 is for example.org/, /^Cell.Relay: needs 509/]],
  ["simulate.ts", printed, [/^Sunny at \/today$/, /^After an hour offline: Sunny/]],
]

afterEach(() => {
  vi.restoreAllMocks()
  vi.unstubAllEnvs()
})

describe("examples", () => {
  it("are all run here", () => {
    expect(readdirSync(new URL("../../examples", import.meta.url)).sort()).toEqual(
      examples.map(([file]) => file),
    )
  })

  it.each(examples)("%s does what it says", async (file, run, lines) => {
    expect(await run(file)).toEqual(lines.map((line) => expect.stringMatching(line)))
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
