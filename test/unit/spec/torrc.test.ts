import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import { credentialsOf } from "../../../src/protocol/TransportMessages.ts"
import * as Bridge from "../../../src/spec/Bridge.ts"
import * as Bytes from "../../../src/spec/Bytes.ts"
import * as Torrc from "../../../src/spec/Torrc.ts"
import * as TorrcPrivacy from "../../../src/spec/TorrcPrivacy.ts"

const [A, B, C] = ["A", "B", "C"].map((digit) => digit.repeat(40)) as [string, string, string]
const authority = `DirAuthority one orport=5000 no-v2 v3ident=${A} 127.0.0.1:7000 ${B}`
const problem = (result: Either.Either<unknown, Error>) => Either.getOrThrow(Either.flip(result)).message

describe("torrc", () => {
  it.each([
    ["  Key   a b  # comment", "a b"],
    ["KEY", ""],
    ['Key "a # b\\t\\x41\\101\\"" # comment', 'a # b\tAA"'],
    ["Key a\\\nb\\\n c", "ab c"],
    ["Key\\\n a", "a"],
    ["Key a\\\n# comment\nb # comment\nc", "ab c"],
    ["Key a # comment \\", "a"],
    ["Key C:\\tor\\data", "C:\\tor\\data"],
    ["Key a\\\r\nb\r", "ab"],
  ])("reads %j", (text, value) => {
    const entries = Either.getOrThrow(Torrc.parse(`# first\n${text}\nNext 1`))
    expect(entries).toMatchObject([{ keyword: "key", value, line: 2 }, { keyword: "next" }])
  })

  it("reads a network, and writes it back", () => {
    const network = Either.getOrThrow(
      Torrc.parseNetwork(`testingtornetwork 1\nSocksPort 0
        DIRAUTHORITY one ORPort=5000 v3ident=${A.toLowerCase()} ipv6=[0::1]:5001 127.0.0.1:7000 ${"BBBB ".repeat(10)}
        DirAuthority bridges orport=5002 bridge 127.0.0.1:7002 ${C}
        FallbackDir 127.0.0.2:80 orport=443 id=${C} weight=2`),
    )
    const endpoints = [
      { address: "127.0.0.1", port: 5000 },
      { address: "::1", port: 5001 },
    ]
    expect(network).toEqual({
      testing: true,
      authorities: [{ nickname: "one", fingerprint: B, v3Identity: A, dirPort: 7000, endpoints }],
      fallbacks: [{ fingerprint: C, endpoints: [{ address: "127.0.0.2", port: 443 }] }],
    })
    expect(Torrc.parseNetwork(Torrc.formatNetwork(network))).toEqual(Either.right(network))
  })

  it.each([
    ["", /no DirAuthority/],
    [`# ${authority}\nFallbackDir 127.0.0.1 orport=1 id=${C}`, /no DirAuthority/],
    [authority.replace("v3ident", "v3idnet"), /line 1: v3ident=/],
    [authority.replace("5000", "70000"), /orport=/],
    [authority.replace("127.0.0.1", "a.test"), /IPv4 address/],
    [authority.slice(0, -1), /fingerprint/],
    [`${authority}\n${authority}`, /line 2: .* twice/],
    [`${authority}\nTestingTorNetwork yes`, /0 or 1/],
    [`${authority}\nFallbackDir 127.0.0.1 orport=1`, /id=/],
    [`${authority}\n%include more`, /%include/],
    [`${authority}\nKey "open`, /line 2: a quoted value/],
  ])("refuses a network file (%#)", (text, expected) =>
    expect(problem(Torrc.parseNetwork(text))).toMatch(expected),
  )
})

describe("lines whose loss costs privacy", () => {
  const lost = (text: string, role: TorrcPrivacy.Role = "client", testing = false) =>
    TorrcPrivacy.lostLines(Either.getOrThrow(Torrc.parse(text)), role, testing)

  it.each([
    ["usebridges 1", /^UseBridges on line 1: use bridges/],
    ["+Bridge 192.0.2.1", /^Bridge on line 1/],
    ["obfs4 192.0.2.1:443 cert=a", /^Bridge on line 1/],
    ["Bridge 192.0.2.1\n".repeat(9), /Bridge on line 5 and 4 more: /],
    ["ExitNode {de}", /^ExitNodes on line 1: use paths.exit.only/],
    ["EntryNodes a", /paths.entry.only/],
    ["ExcludeNodes a\nStrictNodes 1", /ExcludeNodes on line 1, StrictNodes on line 2: use paths.exclude/],
    ["ExcludeExitNodes {us}", /paths.exit.excludeCountries/],
    ["Socks5Proxy 127.0.0.1:1080", /dialled directly/],
    ["OutboundBindAddress 10.8.0.2", /^OutboundBindAddress on/],
    ["SocksPort 9050 IsolateDestAddr", /use isolation/],
    ["ClientUseIPv4 0", /^ClientUseIPv4/],
    ["_HSLayer2Nodes a", /^HSLayer2Nodes/],
  ])("are named (%#)", (text, expected) => expect(lost(text)).toEqual([expect.stringMatching(expected)]))

  it("are not those that ask for nothing, or for what we do anyway", () => {
    const harmless = `${authority}\nUseBridges 0\nExitNodes\n# Bridge 192.0.2.1\nSocksPort 9050\nClientUseIPv6 1
      ExitPolicy reject *:*\nBridgeRelay 1\nLog notice stdout\nUser tor\nConnectionPadding auto\nEnforceDistinctSubnets 1`
    expect(lost(harmless)).toEqual([])
    expect(lost(harmless, "client", true)).toEqual([expect.stringMatching(/^EnforceDistinctSubnets/)])
  })

  it("are others for a relay", () =>
    expect(lost("BridgeRelay 1\nBridge 192.0.2.1", "relay")).toEqual([
      "BridgeRelay on line 1: use --as-bridge",
    ]))
})

describe("bridge lines", () => {
  const endpoint = { address: "192.0.2.1", port: 443 }
  it.each([
    ["192.0.2.1", { endpoint }],
    [` bridge  192.0.2.1:443 ${"aaaa ".repeat(10)}`, { endpoint, fingerprint: A }],
    [
      "obfs4 [2001:DB8::1]:9",
      { endpoint: { address: "2001:db8::1", port: 9 }, transport: { name: "obfs4", arguments: {} } },
    ],
    [
      `Bridge obfs4 192.0.2.1:443 ${A} cert=ab/c== iat-mode=0`,
      {
        endpoint,
        fingerprint: A,
        transport: { name: "obfs4", arguments: { cert: "ab/c==", "iat-mode": "0" } },
      },
    ],
  ])("reads %j", (line, bridge) => expect(Either.getOrThrow(Bridge.parse(line))).toEqual(bridge))

  it.each([
    ["", /IP address/],
    ["obfs4 secret.test:443", /IP address/],
    ["192.0.2.1:0", /IP address/],
    ["192.0.2.1:443 ABC", /fingerprint/],
    [`192.0.2.1:443 ${A} cert=secret`, /name of a transport/],
    ["obfs4 192.0.2.1:443 a=1 secret", /key=value/],
    ["obfs4 192.0.2.1:443 a=1 a=2", /twice/],
    [`obfs4 192.0.2.1:443 a=${"x".repeat(509)}`, /510 bytes/],
  ])("refuses a line without quoting it (%#)", (line, expected) => {
    expect(problem(Bridge.parse(line))).toMatch(expected)
    expect(problem(Bridge.parse(line))).not.toContain("secret")
  })

  it("reads a list as it is pasted", () => {
    const clean = [`obfs4 192.0.2.1:443 ${A} url=https://a.test/#b`, `192.0.2.2:1 ${B}`, "192.0.2.3:443"]
    const pasted = [
      `\ufeff# From the mail\r${clean[0]!.replaceAll(" ", "\u00a0")}\u00a0# at=home\r\rBridge\t${clean[1]}#work\r\n`,
      "",
      "  #192.0.2.9:443\u2028\u200e192.0.2.\u200b3",
    ]
    expect(Either.getOrThrow(Bridge.parseList(pasted)).map(Bridge.format)).toEqual(clean)
    expect(problem(Bridge.parseList(["# one\n192.0.2.1", "secret.test"]))).toMatch(/^bridge 2: /)
  })

  it.each([[["# 192.0.2.1:443"]], [[""]], [["\u200b", " \r"]]])("never takes %j for no bridges", (texts) =>
    expect(problem(Bridge.parseList(texts))).toMatch(/only comments and blank lines/),
  )

  it("packs arguments into SOCKS credentials", () => {
    expect(credentialsOf({})).toBeUndefined()
    expect(credentialsOf({ a: "1;2", b: "\\=" })).toEqual({
      username: Bytes.fromUtf8("a=1\\;2;b=\\\\="),
      password: Uint8Array.of(0),
    })
    expect(credentialsOf({ a: "x".repeat(255) })!.password).toEqual(Bytes.fromUtf8("xx"))
  })
})
