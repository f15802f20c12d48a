// The short bodies here are from the same source as cells.json: Arti, crates/tor-cell/tests.
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Bytes from "../../src/spec/Bytes.ts"
import { Cell, NarrowCell } from "../../src/spec/Cell.ts"
import { RelayMessage, RelayMessageV1 } from "../../src/spec/RelayMessage.ts"
import { hex } from "../support/suites.ts"
import captured from "./cells.json" with { type: "json" }

const fill = (bytes: Uint8Array) => Bytes.concat([bytes, new Uint8Array(509 - bytes.length)])
const u16 = (n: number) => [n >> 8, n & 255]

const cell = (width: number, id: number, command: number, text: string) => {
  const body = hex(text)
  const header = Uint8Array.of(...Array(width - 1).fill(0), id, command)
  return Bytes.concat([
    header,
    ...(command === 7 || command >= 128 ? [Uint8Array.from(u16(body.length)), body] : [fill(body)]),
  ])
}

const message = (command: number, streamId: number, text: string) =>
  fill(Uint8Array.of(command, 0, 0, ...u16(streamId), 0, 0, 0, 0, ...u16(hex(text).length), ...hex(text)))

const v4 = { _tag: "Ipv4", address: "127.0.0.1" }
const challenge = "00DA5C085DEE4F3656710DA3B73652E48ACD5BAE608335FCA3FB6C4DEE104A51"

describe.each([
  [4, Cell],
  [2, NarrowCell],
] as const)("cells with %i-byte circuit ids", (width, format) => {
  it.each([
    ["Padding", 0, 0, "", {}],
    ["Create", 9, 1, captured.create, { circuitId: 9, handshake: hex(captured.create) }],
    ["Created", 9, 2, captured.created, { handshake: hex(captured.created) }],
    ["Relay", 9, 3, "6e6f74", { body: fill(hex("6e6f74")) }],
    ["Destroy", 9, 4, "04", { reason: "HIBERNATING" }],
    ["CreateFast", 9, 5, captured.create_fast, { handshake: hex(captured.create_fast) }],
    ["CreatedFast", 9, 6, captured.created_fast, { handshake: hex(captured.created_fast) }],
    ["Versions", 0, 7, "000300040005", { versions: [3, 4, 5] }],
    ["Netinfo", 0, 8, "00000000 04 04 7F000001 00", { time: 0, yourAddress: v4, myAddresses: [] }],
    ["Netinfo", 0, 8, "5F6F80E1 04 04 7F000001 01 04 04 7F000001", { time: 0x5f6f80e1, myAddresses: [v4] }],
    [
      "Netinfo",
      0,
      8,
      "5F6F859C 06 09 000000000000000000 01 06 10 00000000000000000000000000000001",
      { yourAddress: { _tag: "Unknown" }, myAddresses: [{ address: "::1" }] },
    ],
    ["RelayEarly", 9, 9, "6e6f74", { body: fill(hex("6e6f74")) }],
    [
      "Create2",
      9,
      10,
      captured.create2,
      { handshakeType: "NTOR", handshake: hex(captured.create2).subarray(4) },
    ],
    ["Created2", 9, 11, captured.created2, { handshake: hex(captured.created2).subarray(2) }],
    ["PaddingNegotiate", 0, 12, "00 02 0100 0200", { command: "START", lowMs: 256, highMs: 512 }],
    ["VPadding", 0, 128, "00000000000000000000", { padding: new Uint8Array(10) }],
    [
      "Certs",
      0,
      129,
      captured.certs,
      {
        certificates: ["RSA_LINK", "RSA_IDENTITY", "SIGNING_KEY", "TLS_LINK", "RSA_CROSS"].map((type) => ({
          type,
        })),
      },
    ],
    ["AuthChallenge", 0, 130, `${challenge} 0002 0001 0003`, { challenge: hex(challenge), methods: [1, 3] }],
    ["Unknown", 9, 99, "4120", { command: 99, circuitId: 9 }],
    ["UnknownVariable", 0, 200, "6265", { command: 200, body: hex("6265") }],
  ])("%s, case %#", (_tag, id, command, body, fields) => {
    const bytes = cell(width, id, command, body)
    const decoded = Either.getOrThrow(format.decode(bytes))
    expect(decoded).toMatchObject({ _tag, ...fields })
    expect(format.encode(decoded)).toEqual(Either.right(bytes))
  })

  it.each([
    ["an unknown padding version", 0, 12, "90 0303"],
    ["VERSIONS of odd length", 0, 7, "000300"],
    ["a link cell with a circuit id", 1, 8, "00000000 04 04 7F000001 00"],
    ["a circuit cell without one", 0, 4, "01"],
    ["a handshake longer than its cell", 1, 11, "01FC"],
  ])("refuse %s", (_, id, command, body) => {
    expect(Either.isLeft(format.decode(cell(width, id, command, body)))).toBe(true)
  })
})

describe("relay messages", () => {
  it.each([
    [
      "Begin",
      1,
      7,
      "3132372E302E302E313A3730303300",
      { target: { host: "127.0.0.1", port: 7003 }, flags: undefined },
    ],
    [
      "Begin",
      1,
      7,
      "7777772e786b63642e636f6d3a34343300 00000003",
      { target: { host: "www.xkcd.com", port: 443 }, flags: 3 },
    ],
    ["Begin", 1, 7, "5b323030313a6462383a3a315d3a323200", { target: { host: "2001:db8::1", port: 22 } }],
    ["End", 3, 7, "06", { reason: "DONE", refused: undefined }],
    [
      "End",
      3,
      7,
      "04 7f000007 00000100",
      { reason: "EXITPOLICY", refused: { address: "127.0.0.7", ttl: 256 } },
    ],
    ["End", 3, 7, "04 7f000007", { refused: { address: "127.0.0.7", ttl: undefined } }],
    [
      "End",
      3,
      7,
      "04 20010db8 00000000 00000000 0000f00b 00000200",
      { refused: { address: "2001:db8::f00b", ttl: 512 } },
    ],
    ["Connected", 4, 7, "", { to: undefined }],
    ["Connected", 4, 7, "7F000001 00000E10", { to: { ...v4, ttl: 3600 } }],
    [
      "Connected",
      4,
      7,
      "00000000 06 20010db8 00000000 00000000 00001122 00000E10",
      { to: { address: "2001:db8::1122" } },
    ],
    ["StreamSendme", 5, 7, "", { streamId: 7 }],
    ["CircuitSendme", 5, 0, "", { proof: undefined }],
    [
      "Extend",
      6,
      0,
      captured.extend,
      { address: "127.0.0.1", port: 5004, rsaIdentity: hex(captured.extend).subarray(-20) },
    ],
    ["Extended", 7, 0, captured.extended, { handshake: hex(captured.extended) }],
    ["Truncated", 9, 0, "08", { reason: "CHANNEL_CLOSED" }],
    ["Drop", 10, 0, "", {}],
    [
      "CircuitSendme",
      5,
      0,
      "01 0014 F01234989823478bcdefabcdef01234567890123",
      { proof: { _tag: "V1", digest: hex("F01234989823478bcdefabcdef01234567890123") } },
    ],
    ["Resolve", 11, 7, "7777772e746f7270726f6a6563742e6f726700", { name: "www.torproject.org" }],
    [
      "Resolved",
      12,
      7,
      "04 04 7f000001 00000E10 04 04 7f000002 00001c20",
      {
        answers: [
          { ...v4, ttl: 3600 },
          { address: "127.0.0.2", ttl: 7200 },
        ],
      },
    ],
    [
      "Resolved",
      12,
      7,
      "06 10 12340000000000000000000000005678 00000080",
      { answers: [{ address: "1234::5678", ttl: 128 }] },
    ],
    [
      "Resolved",
      12,
      7,
      "00 12 7777772e746f7270726f6a6563742e6f7267 00000258",
      { answers: [{ name: "www.torproject.org" }] },
    ],
    ["Resolved", 12, 7, "00 05 612000e9ff 00000258", { answers: [{ name: "a \0\xe9\xff" }] }],
    ["Resolved", 12, 7, "F0 00 00000E10", { answers: [{ _tag: "TransientError" }] }],
    [
      "Resolved",
      12,
      7,
      "63 12 7777772e746f7270726f6a6563742e6f7267 00000258",
      { answers: [{ _tag: "Unknown", type: 99 }] },
    ],
    ["BeginDir", 13, 7, "", { streamId: 7 }],
    [
      "Extend2",
      14,
      0,
      captured.extend2,
      { linkSpecifiers: [{ ...v4, port: 5000 }, { _tag: "RsaIdentity" }], handshakeType: "NTOR" },
    ],
    ["Extended2", 15, 0, captured.extended2, { handshake: hex(captured.extended2).subarray(2) }],
  ])("%s, case %#", (_tag, command, streamId, body, fields) => {
    const bytes = message(command, streamId, body)
    const decoded = Either.getOrThrow(RelayMessage.decode(bytes))
    expect(decoded).toMatchObject({ _tag, ...fields })
    expect(RelayMessage.encode(decoded)).toEqual(Either.right(bytes))
  })

  it("read the IPv6 address that C tor's BEGIN can have without brackets", () =>
    expect(Either.getOrThrow(RelayMessage.decode(message(1, 7, "3a3a313a383000")))).toMatchObject({
      target: { host: "::1", port: 80 },
    }))

  it("read the empty name that an exit gives for a PTR record of the root", () =>
    expect(Either.getOrThrow(RelayMessage.decode(message(12, 7, "00 00 00000001")))).toMatchObject({
      answers: [{ _tag: "Name", name: "" }],
    }))

  it("read an empty END as MISC, and pass over an address of the wrong length", () => {
    expect(Either.getOrThrow(RelayMessage.decode(message(3, 7, "")))).toMatchObject({ reason: "MISC" })
    expect(Either.getOrThrow(RelayMessage.decode(message(3, 7, "04 7f0000")))).toMatchObject({
      reason: "EXITPOLICY",
    })
  })

  it.each([
    ["BEGIN without a port", 1, 7, "5b3a3a5d2100"],
    ["BEGIN with an IPv6 address and no port", 1, 7, "3a3a3100"],
    ["BEGIN with a colon in its name", 1, 7, "613a623a383000"],
    ["BEGIN that is not ASCII", 1, 7, "746f7270726f6a656374e284a22e6f72673a34343300"],
    [
      "CONNECTED with an unknown address type",
      4,
      7,
      "00000000 07 20010db8 00000000 00000000 00001122 00000E10",
    ],
    ["RESOLVED with a short address", 12, 7, "04 03 010203 00000001"],
    ["RESOLVE of a name with a space", 11, 7, "61206200"],
    ["DATA without a stream", 2, 0, "00"],
    ["EXTENDED2 with a stream", 15, 7, "0000"],
    ["SENDME of an unknown version", 5, 0, "02 0000"],
    ["SENDME with a short digest", 5, 0, "01 0002 abcd"],
  ])("refuse %s", (_, command, streamId, body) => {
    expect(Either.isLeft(RelayMessage.decode(message(command, streamId, body)))).toBe(true)
  })

  it("refuse a length beyond the cell", () => {
    const bytes = message(2, 7, "00")
    bytes.set(u16(499), 9)
    expect(Either.isLeft(RelayMessage.decode(bytes))).toBe(true)
  })
})

describe("relay messages under Counter Galois Onion", () => {
  const afterTag = (text: string) => fill(Bytes.concat([new Uint8Array(16), hex(text)]))
  const handshake = "686f7720646f20796f7520646f20616e64207368616b652068616e6473"
  const [long, short] = ["326e64206c656e20697320726564756e64616e74", "00112233445566778899aabbccddeeff"]

  it.each([
    [
      "02 000c 3230 6e6565642d746f2d6b6e6f77",
      { _tag: "Data", streamId: 0x3230, data: Bytes.fromUtf8("need-to-know") },
    ],
    [`0f 001f 001d ${handshake}`, { _tag: "Extended2", handshake: hex(handshake) }],
    [`05 0017 01 0014 ${long}`, { _tag: "CircuitSendme", proof: { _tag: "V1", digest: hex(long) } }],
    [`05 0013 01 0010 ${short}`, { _tag: "CircuitSendme", proof: { _tag: "V1", digest: hex(short) } }],
    ["02 01e8 3231", { _tag: "Data", streamId: 0x3231, data: new Uint8Array(488) }],
  ])("%s", (text, value) => {
    expect(Either.getOrThrow(RelayMessageV1.decode(afterTag(text)))).toEqual(value)
    expect(Either.getOrThrow(RelayMessageV1.encode(value as RelayMessage))).toEqual(afterTag(text))
  })

  it.each([
    ["DATA without a stream", "02 0001 0000 ff"],
    ["DATA of 489 bytes", "02 01e9 3231 00"],
    ["a circuit's message of 491 bytes", "0a 01eb"],
    ["an unknown command", "f0 0000"],
    ["a SENDME whose tag has 17 bytes", `05 0014 01 0011 ${short} 00`],
  ])("refuse %s", (_, text) => expect(Either.isLeft(RelayMessageV1.decode(afterTag(text)))).toBe(true))

  it("cannot hold a stream's SENDME", () =>
    expect(Either.isLeft(RelayMessageV1.encode({ _tag: "StreamSendme", streamId: 1 }))).toBe(true))
})
