import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import { credentialsOf } from "../../src/protocol/TransportMessages.ts"
import * as Bridge from "../../src/spec/Bridge.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Torrc from "../../src/spec/Torrc.ts"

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

  it("packs arguments into SOCKS credentials", () => {
    expect(credentialsOf({})).toBeUndefined()
    expect(credentialsOf({ a: "1;2", b: "\\=" })).toEqual({
      username: Bytes.fromUtf8("a=1\\;2;b=\\\\="),
      password: Uint8Array.of(0),
    })
    expect(credentialsOf({ a: "x".repeat(255) })!.password).toEqual(Bytes.fromUtf8("xx"))
  })
})
