/** Events that a private network cannot raise, and the ways in which a newer or older tor may differ. */
import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Uploads from "../../../../src/protocol/control/Uploads.ts"
import * as View from "../../../../src/protocol/control/View.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { unquote } from "../../../../src/spec/control/Arguments.ts"
import { Event } from "../../../../src/spec/control/Event.ts"

const decode = (...lines: Array<string>) => Event.decode(Bytes.fromUtf8(`${lines.join("\r\n")}\r\n`))
const event = (...lines: Array<string>): any => Either.getOrThrowWith(decode(...lines), (error) => error)
const [A, B] = ["A".repeat(40), "B".repeat(40)]

describe("control events", () => {
  it.each<[string, object]>([
    [
      '650 CLIENTS_SEEN TimeStarted="2030-01-02 03:04:05" CountrySummary=fr=24,??=8 IPVersions=v4=32',
      { started: Date.UTC(2030, 0, 2, 3, 4, 5), countries: { fr: 24, "??": 8 }, ipVersions: { v4: 32 } },
    ],
    [
      "650 TB_EMPTY ORCONN ID=7 READ=1 WRITTEN=2 LAST=3",
      { bucket: "ORCONN", id: "7", readEmpty: 1, writeEmpty: 2, sinceRefill: 3 },
    ],
    [
      '650 PT_LOG PT=/bin/pt SEVERITY=info MESSAGE="a \\"b\\" c=d"',
      { program: "/bin/pt", severity: "info", message: 'a "b" c=d' },
    ],
    [
      "650 PT_STATUS PT=/bin/pt TRANSPORT=obfs4 CONNECT=Failed",
      { transport: "obfs4", extra: { CONNECT: "Failed" } },
    ],
    [
      "650+AUTHDIR_NEWDESCS\r\nDROPPED\r\nToo old\r\nrouter a\r\n..b\r\n.\r\n650 OK",
      { action: "DROPPED", message: "Too old", descriptor: "router a\n.b\n" },
    ],
    ["650+WARN\r\none\r\ntwo\r\n.\r\n650 OK", { _tag: "WARN", message: "one\ntwo" }],
    [
      `650 CIRC 1 EXTENDED $${A}=old,$${B},bare`,
      { path: [{ fingerprint: A, nickname: "old" }, { fingerprint: B }, { nickname: "bare" }] },
    ],
    [
      "650 CIRC 1 LAUNCHED TIME_CREATED=2030-01-02T03:04:05.678901",
      { path: undefined, created: Date.UTC(2030, 0, 2, 3, 4, 5, 678) },
    ],
    ["650 STREAM 1 NEW 0 [::1]:80", { circuitId: undefined, target: { host: "::1", port: 80 } }],
    [
      "650 STREAM 1 NEW 0 fe80::2:443 SOURCE_ADDR=(Tor_internal):0",
      { target: { host: "fe80::2", port: 443 }, sourceAddress: { host: "(Tor_internal)" } },
    ],
    ["650 ORCONN 192.0.2.1:9001 NEW", { peer: { host: "192.0.2.1", port: 9001 } }],
  ])("reads %j", (line, fields) => expect(event(line)).toMatchObject(fields))

  it("keeps unknown values, arguments, pairs and lines", () =>
    expect(
      event(
        `650-CIRC 9 FROZEN $${A} 0x1 COLOUR="dark red" __proto__=x`,
        "650-DEPTH=3",
        "650 TIME_CREATED=soon",
      ),
    ).toMatchObject({
      status: "FROZEN",
      created: undefined,
      extraArguments: ["0x1"],
      extra: JSON.parse('{"COLOUR":"dark red","__proto__":"x","DEPTH":"3","TIME_CREATED":"soon"}'),
    }))

  it.each(["FUTURE", "constructor"])("keeps the unknown event %s whole", (name) =>
    expect(event(`650+${name} a`, "b", ".", "650 OK")).toEqual({
      _tag: "Unknown",
      name,
      reply: [
        { status: 650, text: `${name} a`, data: "b\n" },
        { status: 650, text: "OK" },
      ],
    }),
  )

  it.each([
    "650 BW 1",
    "650 BW one two",
    "650 STREAM 1 NEW 0 noport",
    "250 BW 1 2",
    "650-BW 1 2",
    "650-BW 1 2\r\n250 OK",
  ])("rejects %j", (line) => expect(decode(line)).toMatchObject({ left: { _tag: "FormatError" } }))

  it("reads both kinds of quoted string", () =>
    expect(unquote('"\\n\\t\\r\\303\\251\\7\\q\\\\\\""')).toBe('\n\t\ré\x07q\\"'))
})

describe("descriptor uploads", () => {
  const [ours, theirs] = ["a".repeat(56), "b".repeat(56)]
  const after = (...lines: Array<string>) =>
    lines.reduce((uploads, line) => Uploads.step(uploads, ours, event(`650 HS_DESC ${line}`)), Uploads.none)
  const begun = [
    `UPLOAD ${ours} UNKNOWN $${A}`,
    `UPLOAD ${ours} UNKNOWN $${A}`,
    `UPLOAD ${ours} UNKNOWN $${B}`,
  ]

  it("counts each upload, and a failure that names only the directory", () =>
    expect(
      after(
        ...begun,
        `UPLOADED ${ours} UNKNOWN $${A}`,
        `FAILED UNKNOWN UNKNOWN $${B} REASON=UPLOAD_REJECTED`,
      ),
    ).toMatchObject({
      uploaded: 1,
      failed: 1,
      pending: 1,
    }))

  it("ignores other services, and failed fetches", () =>
    expect(
      after(
        ...begun,
        `UPLOAD ${theirs} UNKNOWN $${A}`,
        `UPLOADED ${theirs} UNKNOWN $${A}`,
        `FAILED ${ours} NO_AUTH $${A} REASON=NOT_FOUND`,
      ),
    ).toMatchObject({ uploaded: 0, failed: 0, pending: 3 }))
})

describe("the view", () => {
  const after = (...lines: Array<string>) =>
    lines.reduce((view, line) => View.step(view, event(`650 ${line}`)), View.make([], [], []))

  it("keeps what only a stream's first event tells", () => {
    const born = "STREAM 1 NEW 0 a.test:80 SOURCE_ADDR=127.0.0.1:5 PURPOSE=USER"
    const kept = { sourceAddress: { port: 5 }, purpose: "USER" }
    expect(after(born, "STREAM 1 XOFF_SENT 4 a.test:80").streams.get("1")).toMatchObject({
      ...kept,
      status: "SUCCEEDED",
      circuitId: "4",
    })
    expect(after(born, "STREAM 1 DETACHED 4 a.test:80").streams.get("1")).toMatchObject({
      ...kept,
      circuitId: undefined,
    })
  })

  it("does not bring an ended circuit back", () =>
    expect(after("CIRC 1 LAUNCHED", "CIRC 1 FAILED", "CIRC_MINOR 1 PURPOSE_CHANGED").circuits.size).toBe(0))
})
