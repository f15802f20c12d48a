import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it, onTestFinished, vi } from "vitest"
import * as Sources from "../../../../../src/runtime/node/config/Sources.ts"
import { settings, TorConfig } from "../../../../../src/runtime/node/config/TorConfig.ts"
import { readNetwork } from "../../../../../src/runtime/node/storage/Files.ts"
import { scratchFile } from "../../../../support/folders.ts"
import { withLogs } from "../../../../support/logs.ts"

const load = (given: object, env = {}) => Effect.runPromise(Sources.load(given, env))
const problem = (given: object, env = {}) =>
  Effect.runPromise(Effect.flip(Sources.load(given, env))).then(String)
const inFile = (text: string | Uint8Array) => ({ config: scratchFile("tor.yaml", text) })

it("lets options win over variables, and those over the file, setting by setting", async () => {
  const { config } = inFile("hops: 4\ntimeouts: { bootstrap: 1, connect: 1, circuit: 1 }\nbridges: [a, b]")
  const env = {
    EFFECT_TOR_CONFIG: config,
    EFFECT_TOR_TIMEOUTS_CONNECT: "2",
    EFFECT_TOR_TIMEOUTS_CIRCUIT: "2",
  }
  expect(await load({ hops: undefined, timeouts: { circuit: 3 }, bridges: ["c"] }, env)).toMatchObject({
    hops: 4,
    timeouts: { bootstrap: 1, connect: 2, circuit: 3 },
    bridges: ["c"],
  })
})

it("reads each kind of variable, and leaves unrelated ones alone", async () => {
  const env = {
    EFFECT_TOR_DATA_DIR: "/data",
    EFFECT_TOR_PROXY_EXTENDED_ERRORS: "TRUE",
    EFFECT_TOR_PATHS_EXIT_COUNTRIES: "de, nl",
    EFFECT_TOR_BRIDGES: "snowflake 192.0.2.1:1 ice=a,b\n192.0.2.2:2",
    EFFECT_TOR_TRANSPORTS: "obfs4=/bin/a=b",
    EFFECT_TOR_CONTROL_PASSWORD: "secret",
  }
  expect(await load({}, env)).toEqual({
    dataDir: "/data",
    proxy: { extendedErrors: true },
    paths: { exit: { countries: ["de", "nl"] } },
    bridges: ["snowflake 192.0.2.1:1 ice=a,b", "192.0.2.2:2"],
    transports: { obfs4: "/bin/a=b" },
  })
})

it("starts a file's paths from its folder, and reads JSON", async () => {
  const given = inFile(
    '{\n\t"network": "net.torrc", "log": {"file": "/log"}, "transports": {"a": ["./a", "./x"], "b": "b"}}',
  )
  expect(await load(given)).toMatchObject({
    network: join(given.config, "../net.torrc"),
    log: { file: "/log" },
    transports: { a: [join(given.config, "../a"), "./x"], b: ["b"] },
  })
})

it("reads a value of another type or case as it would read a variable, in a file and in code", async () => {
  const loose = {
    hops: "3",
    padding: "Reduced",
    storage: "MEMORY",
    prebuild: "no",
    congestionControl: 1,
    timeouts: { connect: " 60000 " },
    paths: { exit: { countries: "de, no" }, longLivedPorts: ["22", 706] },
    bridges: "a b=1,2\rc",
    geoIp: "/a,b",
    log: { level: "INFO" },
  }
  const strict = {
    hops: 3,
    padding: "reduced",
    storage: "memory",
    prebuild: false,
    congestionControl: true,
    timeouts: { connect: 60000 },
    paths: { exit: { countries: ["de", "no"] }, longLivedPorts: [22, 706] },
    bridges: ["a b=1,2", "c"],
    log: { level: "info" },
  }
  expect(await load(loose)).toEqual({ ...strict, geoIp: "/a,b" })
  expect(await load(inFile(JSON.stringify(loose)))).toMatchObject({ ...strict, geoIp: ["/a,b"] })
  expect(await load({}, { EFFECT_TOR_LOG_LEVEL: "WARN" })).toEqual({ log: { level: "warning" } })
})

it("takes no-break spaces for spaces in a file's layout, but not inside a value", async () => {
  const text = "hops:_4_# four\nbridges:_\n__-_a\n_ - b_\nlog:\n__file:_/a_b".replaceAll("_", "\u00a0")
  expect(await load(inFile(text))).toMatchObject({ hops: 4, bridges: ["a", "b"], log: { file: "/a\u00a0b" } })
})

it("logs the lines of a network file that would have protected its user, and none of their values", async () => {
  const torrc = `DirAuthority a orport=1 v3ident=${"A".repeat(40)} 127.0.0.1:2 ${"B".repeat(40)}\n`
  const file = scratchFile("torrc", `${torrc}UseBridges 1\nBridge 192.0.2.7:443\nExitNodes {de}\n`)
  const [, logs] = await withLogs(readNetwork(file, "client"))
  expect(logs).toEqual([
    `The network file ${file} only names the network. Ignored: UseBridges on line 2, Bridge on line 3: use bridges (--bridge).`,
    expect.stringMatching(/ExitNodes on line 4: use paths.exit.only \(--exit\)/),
  ])
  await expect(withLogs(readNetwork(scratchFile("torrc", torrc.padEnd(2 ** 20 + 1))))).rejects.toThrow(
    /1 MiB/,
  )
})

it("reads JSON with lines of comments, and warns of a file with nothing in it", async () => {
  expect(await load(inFile('// Mine\n{\n  // "hops": 5,\n  "dataDir": "//a"\n}'))).toMatchObject({
    dataDir: "/a",
  })
  const warn = vi.spyOn(process, "emitWarning").mockImplementation(() => {})
  onTestFinished(() => warn.mockRestore())
  for (const text of ["# Nothing yet", "\n"]) await load(inFile(text))
  expect(warn.mock.calls.map(([message]) => message)).toEqual([expect.stringMatching(/tor.yaml is empty/)])
})

it("keeps a predicate", async () => {
  const exclude = [() => true]
  expect((await load({ paths: { exclude } })).paths).toEqual({ exclude })
})

const utf16 = (text: string) => Buffer.from(`\ufeff${text}`, "utf16le")

it.each<[string, (text: string) => string | Buffer]>([
  ["CRLF", (text) => text.replaceAll("\n", "\r\n")],
  ["a byte-order mark", (text) => `\ufeff${text}`],
  ["UTF-16", (text) => utf16(text.replaceAll("\n", "\r\n"))],
  ["big-endian UTF-16", (text) => utf16(text).swap16()],
])("reads files with %s like clean ones", async (_, save) => {
  expect(await load(inFile(save("hops: 4\ndataDir: /dätä\n")))).toMatchObject({ hops: 4, dataDir: "/dätä" })
  const torrc = `TestingTorNetwork 1\nDirAuthority a orport=1 \\\nv3ident=${"A".repeat(40)} 127.0.0.1:2 ${"B".repeat(40)}\n`
  const read = (content: string | Buffer) => Effect.runPromise(readNetwork(scratchFile("torrc", content)))
  expect(await read(save(torrc))).toEqual(await read(torrc))
})

it.each([
  ["data_dir: x", /no setting "data_dir" \(did you mean dataDir\?\)/],
  ["paths: { exit: { contries: [de] } }", /"paths.exit.contries" \(did you mean paths.exit.countries\?\)/],
  ["logLevel: debug", /did you mean log.level/],
  ["constructor: 1", /no setting "constructor"/],
  ["__proto__: { hops: 4 }", /no setting "__proto__"/],
  ["hops: 1", /hops must be a whole number from 2 to 8/],
  ["network:", /network must be the path of a torrc/],
  ["bridges: { secret: 1 }", /bridges must be a list of bridge lines\.$/],
  ['bridges: ""', /bridges must be a list/],
  ['paths: { exclude: " , " }', /paths.exclude must be a list/],
  ['hops: "three"', /hops must be a whole number/],
  ["hops: 3\n---\nhops: 4", /second document begins at line 2/],
  ["hops: [3", /neither YAML nor JSON .* at line 1/],
  [`bridges:\n${"  - a\n".repeat(200_000)}`, /larger than 1 MiB/],
  [`bridges: [${"a,".repeat(100_000)}]`, /over 200000 words and signs/],
  ["[".repeat(500_000), /nested over 32 deep/],
  ["- ".repeat(400_000), /nested over 32 deep/],
  [`a: &a x\nb: [${"*a,".repeat(101)}]`, /over 100 aliases/],
  [
    Array.from({ length: 30 }, (_, i) => `a${i}: &a${i} [${i ? `*a${i - 1},`.repeat(3) : "x"}]`).join("\n"),
    /alias count/,
  ],
  ["paths: &loop { exclude: *loop }", /paths.exclude must be/],
  ["transports: { not-a-name: x }", /transports must be/],
  ["proxy: 9050", /proxy must be a mapping/],
  ["proxy: []", /proxy must be a mapping/],
  ["- hops", /the whole must be a mapping/],
  ["SocksPort 9050", /the whole must be a mapping/],
  ["hops: 3\nhops: 4", /unique at line 2, column 1\)\.$/],
  [Buffer.from("dataDir: /données", "latin1"), /not UTF-8/],
  ["config: other.yaml", /cannot name another/],
])("names what is wrong with a file (%#)", async (text, expected) => {
  const given = inFile(text)
  expect(await problem(given)).toMatch(expected)
  expect(await problem(given)).toContain(given.config)
})

it("names a wrong option or variable", async () => {
  expect(await problem({ bridge: [] })).toMatch(/In the options, .*did you mean bridges/)
  expect(await problem({}, { EFFECT_TOR_NETWROK: "x" })).toMatch(/did you mean EFFECT_TOR_NETWORK/)
  expect(await problem({}, { EFFECT_TOR_HOPS: "3.5" })).toMatch(/EFFECT_TOR_HOPS must be a whole number/)
  // What a script gives when its own variable is unset must not mean the public network, or no bridge.
  for (const name of ["EFFECT_TOR_NETWORK", "EFFECT_TOR_BRIDGES"])
    expect(await problem({}, { [name]: "" })).toContain(name)
})

it("is a Schema that refuses unknown keys", () => {
  expect(Schema.decodeUnknownSync(TorConfig)({ hops: 3 })).toEqual({ hops: 3 })
  expect(() => Schema.decodeUnknownSync(TorConfig)({ proxy: { prot: 3 } })).toThrow(/prot/)
})

it("has every setting in the manual", () => {
  const manual = readFileSync(new URL("../../../../../docs/configuration.md", import.meta.url), "utf8")
  const written = [...settings.keys()].map((name) =>
    name.replace(/^paths\.\w+\.(only|exclude|minBandwidth)$/, "paths.POSITION.$1"),
  )
  expect(written.filter((name) => !manual.includes(`\`${name}\``))).toEqual([])
})
