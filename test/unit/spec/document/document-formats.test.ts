import * as Schema from "effect/Schema"
import { describe, expect, it } from "vitest"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { BandwidthFile } from "../../../../src/spec/document/BandwidthFile.ts"
import { MicrodescConsensus, NsConsensus } from "../../../../src/spec/document/Consensus.ts"
import * as ConsensusIndex from "../../../../src/spec/document/ConsensusIndex.ts"
import * as Document from "../../../../src/spec/document/Document.ts"
import * as Fingerprint from "../../../../src/spec/document/Fingerprint.ts"
import { Microdescriptor } from "../../../../src/spec/document/Microdescriptor.ts"
import { ExitList } from "../../../../src/spec/document/NetworkStatus.ts"
import * as Params from "../../../../src/spec/document/Params.ts"
import * as Protocols from "../../../../src/spec/document/Protocols.ts"
import * as Relays from "../../../../src/spec/document/Relays.ts"
import {
  BridgeDescriptor,
  scrubbingIssues,
  ServerDescriptor,
} from "../../../../src/spec/document/ServerDescriptor.ts"
import * as Table from "../../../../src/spec/document/Table.ts"
import * as TorVersion from "../../../../src/spec/document/TorVersion.ts"
import * as Value from "../../../../src/spec/document/Value.ts"
import { decodeTextFile } from "../../../../src/spec/Text.ts"
import { bytesOf, decoded, edited, outcome, right, samples, text } from "../../../support/documents.ts"

const built = samples()

describe("the meta-format (dir-spec §1.2)", () => {
  const Toy = Document.make(
    "Toy",
    Table.make(
      Table.first("toy 1", { size: Value.uint(9) }),
      Table.optional("note", { note: Value.text }),
      Table.optional("key rsa", { key: Value.object("KEY") }),
      Table.optional("when", { when: Value.time }),
      Table.sections({
        parts: Table.make(
          Table.first("part", { name: Value.nickname }),
          Table.once("count", { count: Value.uint() }),
        ),
      }),
      Table.last("end", {}),
    ),
  )
  const KEY = "-----BEGIN KEY-----\nAQID\n-----END KEY-----\n"

  it("keeps unknown lines, their objects, extra arguments and annotations, and writes them back", () => {
    const document = `toy 1 3 more words\nkey other x\nx-new a  b\n${KEY}part p\ncount 1 2\nx-inner\nend\n`
    const { value, annotations, bytes } = right(
      Toy.read(bytesOf(`@type toy 1.0\n@source "here"\n${document}`)),
    )
    expect(annotations).toEqual([
      { keyword: "type", text: "toy 1.0" },
      { keyword: "source", text: '"here"' },
    ])
    expect(text(bytes)).toBe(document)
    expect(value.extraArguments).toEqual([{ keyword: "toy 1", index: 0, text: "more words" }])
    expect(value.unknown).toEqual([
      { keyword: "key", text: "other x" },
      { keyword: "x-new", text: "a  b", object: { label: "KEY", bytes: Uint8Array.of(1, 2, 3) } },
    ])
    expect(value.parts[0]).toMatchObject({
      count: 1,
      unknown: [{ keyword: "x-inner" }],
      extraArguments: [{ text: "2" }],
    })
    expect(text(right(Toy.encode(value)))).toBe(document)
  })

  it("allows tabs, runs of spaces and blank lines", () => {
    expect(right(Toy.decode(bytesOf("toy\t1  3 \n\n \t\npart p\ncount\t4\nend\n\n")))).toMatchObject({
      size: 3,
      parts: [{ count: 4 }],
    })
  })

  it.each([
    ["note a\ntoy 1 3\nend\n", 'line 1: does not start with "toy 1"'],
    ["toy 2 3\nend\n", 'line 1: does not start with "toy 1"'],
    ["@type toy\ntoy 1 3\nend\n", "line 1: does not start"],
    ["toy 1\nend\n", "line 1: toy: has too few arguments"],
    ["toy 1 10\nend\n", 'line 1: toy: "10" is not an integer from 0 to 9'],
    ["toy 1 +3\nend\n", "is not an integer"],
    ["toy 1 3\nnote a\nnote b\nend\n", 'line 3: "note" appears twice'],
    ["toy 1 3\npart p\ncount 1\nnote a\nend\n", 'line 4: "note" may not follow "part"'],
    ["toy 1 3\npart p\npart q\ncount 1\nend\n", 'line 2: "count" is missing'],
    ["toy 1 3\n", '"end" is missing: the document may be cut short'],
    ["toy 1 3\nend", "line 2: the document is cut short"],
    ["toy 1 3\nend\nx-more\n", 'line 3: nothing may follow "end"'],
    ["toy 1 3\n note a\nend\n", "line 2: the line starts with a space"],
    ["toy 1 3\n@note a\nend\n", "is not a keyword"],
    ["toy 1 3\nnote a\0\nend\n", "line 2: has a NUL byte"],
    ["toy 1 3\nkey rsa\nend\n", "key: lacks its object"],
    [`toy 1 3\nnote a\n${KEY}end\n`, "note: has an object that it should not"],
    [`toy 1 3\nkey rsa\n${KEY.replace("END KEY", "END LOCK")}end\n`, "BEGIN and END lines do not match"],
    [`toy 1 3\nkey rsa\n${KEY.replaceAll("KEY", "LOCK")}end\n`, '"LOCK" is not KEY'],
    [`toy 1 3\nkey rsa\n${KEY.replace("AQID", "A=ID")}end\n`, "is not base64"],
    [`toy 1 3\nkey rsa\n${KEY.slice(0, 25)}`, "is cut short"],
    [
      `toy 1 3\nkey rsa\n${KEY}when 2025-02-29 00:00:00\nend\n`,
      'line 6: when: "2025-02-29 00:00:00" is not a date',
    ],
    ["toy 1 3\nwhen 2024-01-01 24:00:00\nend\n", "is not a date"],
  ])("refuses %j", (document, problem) => {
    expect(outcome(Toy.decode(bytesOf(document)))).toContain(problem)
  })

  it("reports a bad section in a lenient read and goes on", () => {
    const document = bytesOf("toy 1 3\npart p\ncount x\npart q\npart r\ncount 2\nend\n")
    const { value, problems } = right(Toy.read(document, { lenient: true }))
    expect(value.parts.map(({ name }) => name)).toEqual(["r"])
    expect(problems.map(({ severity, line }) => [severity, line])).toEqual([
      ["error", 3],
      ["error", 4],
    ])
  })

  it.each([
    [{ note: "a\nend" }, "has a line break"],
    [{ note: "a\rb" }, "has a carriage return"],
    [{ parts: [{ name: "two words", count: 1 }] }, "is not one word"],
    [{ parts: [{ count: 1 } as any] }, "name is missing"],
    [{ size: 1.5 }, "is not an integer"],
    [{ when: NaN }, "is not a time"],
  ])("does not write %j", (fields, problem) => {
    expect(outcome(Toy.encode({ size: 1, ...fields }))).toContain(problem)
  })

  it("is a Schema", () => {
    const value = Schema.decodeSync(Toy)(bytesOf("toy 1 3\nwhen 2024-02-29 23:59:59\nend\n"))
    expect(value.when).toBe(Date.UTC(2024, 1, 29, 23, 59, 59))
    expect(() => Schema.encodeSync(Toy)({ ...value, size: 10 })).toThrow()
  })
})

describe("documents of every kind", () => {
  it.each(Object.entries(built))("tells a %s by its content, with nothing unknown", (type, bytes) => {
    const document = decoded(bytes)
    expect(document.type).toBe(type)
    expect([
      ...(document.value.unknown ?? []),
      ...(document.value.extraArguments ?? []),
      ...document.problems,
    ]).toEqual([])
  })

  it.each([
    ["\nuptime", "\nopt uptime", 'has the obsolete prefix "opt"', { uptime: 3600 }],
    ["uptime 3600", "uptime -31", "uptime: is negative", { uptime: -31 }],
    [/contact .*/, "contact Zo\xeb", "contact: is not UTF-8", { contact: "Zo\uFFFD" }],
    [/contact .*/, "contact a\rb", "contact: has a carriage return", { contact: "a\rb" }],
  ])("reads the oddity %j -> %j only when lenient", (from, to, problem, fields) => {
    const bytes = edited(built["server-descriptor"], from, to)
    expect(outcome(ServerDescriptor.decode(bytes))).toContain(problem)
    const { value, problems } = right(ServerDescriptor.read(bytes, { lenient: true }))
    expect(value).toMatchObject(fields)
    expect(problems).toEqual([
      { severity: "oddity", line: expect.any(Number), message: expect.stringContaining(problem) },
    ])
  })

  it("says why a bridge descriptor is not scrubbed", () => {
    const bytes = built["bridge-server-descriptor"]
    expect(scrubbingIssues(right(BridgeDescriptor.decode(bytes)))).toEqual([])
    const raw = Bytes.concat([built["server-descriptor"], bytesOf(`router-digest ${"A".repeat(40)}\n`)])
    const issues = scrubbingIssues(right(BridgeDescriptor.decode(raw))).join("\n")
    for (const part of [
      "198.18.0.1",
      "2001:db8::1",
      "contact",
      "signing-key",
      "onion-key",
      "router-signature",
    ])
      expect(issues).toContain(part)
  })

  it("keeps equal family lines once, across documents", () => {
    const one = "onion-key\nfamily $AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA nick\nid future x\n"
    const [a, b] = [...Document.readAll(Microdescriptor, bytesOf(`${one}@last-listed x\n${one}`))].map(right)
    expect(a!.value.family).toHaveLength(2)
    expect(a!.value.family).toBe(b!.value.family)
    expect(text(b!.bytes)).toBe(one)
  })

  it("reads bandwidth files of version 1.0, and with either terminator", () => {
    const line = `bw=7 node_id=$${"ab".repeat(20)} time=2019-01-12T15:00:59 ratio=0.5 nick=n\n`
    const entries = [
      {
        fingerprint: "AB".repeat(20),
        bandwidth: 7,
        nickname: "n",
        details: { time: Date.UTC(2019, 0, 12, 15, 0, 59), ratio: 0.5 },
      },
    ]
    expect(right(BandwidthFile.decode(bytesOf(`1547487689\n${line}`)))).toEqual({
      timestamp: 1547487689000,
      headers: {},
      entries,
    })
    for (const end of ["====", "====="])
      expect(
        right(BandwidthFile.decode(bytesOf(`1547487689\nsoftware_version=1.10\n${end}\n${line}`))),
      ).toMatchObject({
        headers: { software_version: "1.10" },
        entries,
      })
    expect(outcome(BandwidthFile.decode(bytesOf("1547487689\nbw=7\n")))).toContain(
      "line 2: a relay's line needs node_id",
    )
  })

  it("reads an exit list with or without its first line", () => {
    const bare = edited(built.tordnsel, /^Downloaded.*\n/, "")
    expect(decoded(bare).type).toBe("tordnsel")
    expect(right(ExitList.decode(bare)).entries).toEqual(right(ExitList.decode(built.tordnsel)).entries)
    expect(right(ExitList.decode(bare)).entries[0]!.exitAddresses[0]!.address).toBe("198.18.0.1")
  })

  it("finds a relay in a consensus without decoding a bad one elsewhere", () => {
    const bytes = built["network-status-microdesc-consensus-3"]
    const { entries } = right(MicrodescConsensus.decode(bytes))
    for (const entry of entries)
      expect(
        right(ConsensusIndex.find(right(ConsensusIndex.open(bytes)), entry.fingerprint.toLowerCase())),
      ).toEqual(entry)
    const index = right(ConsensusIndex.open(edited(bytes, / 9001 /, " 99999 ")))
    expect(right(ConsensusIndex.find(index, entries[2]!.fingerprint))).toEqual(entries[2])
    expect(right(ConsensusIndex.find(index, "F".repeat(40)))).toBeUndefined()
    expect(outcome(index.entries[0]!.decode())).toContain(`line ${index.entries[0]!.line}: r: "99999"`)
  })
})

describe("lists of relays", () => {
  const { entries } = right(NsConsensus.decode(built["network-status-consensus-3"]))
  const [alpha, beta, gamma] = ["alpha", "beta", "gamma"].map((name) =>
    entries.find(({ nickname }) => nickname === name)!,
  )
  const names = (relays: ReadonlyArray<Relays.Relay>) =>
    relays
      .map(({ nickname }) => nickname)
      .sort()
      .join()

  it.each([
    [{}, "alpha,beta,gamma"],
    [{ fingerprint: [`$${beta!.fingerprint.toLowerCase()}`, gamma!.fingerprint] }, "beta,gamma"],
    [{ nickname: "ALPHA" }, "alpha"],
    [{ address: "198.18.0.2/31" }, "beta,gamma"],
    [{ address: "2001:DB8:0::1" }, "alpha"],
    [{ flags: ["Stable", "Guard"] }, "beta"],
    [{ flags: "Stable", nickname: "alpha" }, ""],
  ])("filters by %j", (criteria, expected) => {
    expect(names(entries.filter(Relays.matching(criteria)))).toBe(expected)
  })

  it("refuses a criterion that could match nothing", () => {
    expect(() => Relays.matching({ fingerprint: "ABC" })).toThrow("is not a fingerprint")
    expect(() => Relays.matching({ address: "10.0.0.0/33" })).toThrow("is not an IP address or network")
  })

  it("intersects, subtracts, merges and compares", () => {
    const moved = { ...beta!, orPort: 1 }
    const [a, b] = [
      [alpha!, beta!],
      [moved, gamma!],
    ]
    expect(Relays.intersect(a, b)).toEqual([beta])
    expect(Relays.subtract(a, b)).toEqual([alpha])
    expect(Relays.merge(a, b)).toEqual(entries.map((entry) => (entry === beta ? moved : entry)))
    expect(Relays.compare(a, b)).toEqual({
      came: [gamma],
      went: [alpha],
      changed: [{ before: beta, after: moved, fields: ["orPort"] }],
    })
  })
})

describe("small formats", () => {
  it("reads a fingerprint in any usual spelling", () => {
    const hex = "000A10D43011EA4928A35F610405F92B4433B4DC"
    const spellings = [
      hex.toLowerCase(),
      `$${hex}`,
      `0x${hex}`,
      `$${hex}=seele`,
      `$${hex}~seele`,
      ` ${Fingerprint.grouped(hex)}\n`,
    ]
    for (const spelling of [
      ...spellings,
      hex.replace(/..(?=.)/g, "$&:"),
      "AAoQ1DAR6kkoo19hBAX5K0QztNw",
      "AAoQ1DAR6kkoo19hBAX5K0QztNw=",
    ])
      expect(Fingerprint.parse(spelling)).toBe(hex)
    for (const wrong of ["", "seele", hex.slice(1), `${hex}0`, `${hex.slice(1)}G`])
      expect(Fingerprint.parse(wrong)).toBeUndefined()
  })

  it("orders versions of tor (version-spec)", () => {
    const ordered = [
      "0.0.8pre1",
      "0.0.8pre2",
      "0.0.8rc1",
      "0.0.8.0",
      "0.0.8.1",
      "0.1.1.0-alpha",
      "0.1.1.0-alpha-dev",
      "0.4.8.9",
      "0.4.8.10",
      "0.4.9.4-rc (git-01ab)",
    ]
    const versions = ordered.toReversed().map((version) => TorVersion.parse(version)!)
    expect(versions.sort(TorVersion.compare).map(TorVersion.format)).toEqual(ordered)
    expect(TorVersion.parse("Tor 0.2.0.26-rc (r14597) on Linux")).toMatchObject({
      micro: 0,
      patch: 26,
      status: "rc",
      extra: ["r14597"],
    })
    expect(TorVersion.parse("Arti 1.2.3")).toBeUndefined()
  })

  it("takes each protocol version as a flag of its own", () => {
    const protocols = Protocols.of("Relay=4,1-2 Link=5 Relay=2, Empty=")
    expect(Protocols.format(protocols)).toBe("Empty= Link=5 Relay=1-2,4")
    expect([3, 4].map((version) => Protocols.supports(protocols, "Relay", version))).toEqual([false, true])
    expect(Protocols.supports(protocols, "constructor", 1)).toBe(false)
    expect(Protocols.missing(Protocols.of("Link=4-5 Relay=2"), protocols)).toEqual({ Link: [4] })
    for (const wrong of ["Link=64", "Link=5-4", "Link", "=1", "Li_nk=1"])
      expect(outcome(Protocols.parse(wrong))).not.toBe("passed")
  })

  it("gives parameters their defaults and holds them to their bounds", () => {
    const params = Params.resolve({
      circwindow: 5,
      cc_sendme_inc: 9999,
      nf_ito_low: 20000,
      circ_max_cell_queue_size: 1250,
      other: 1,
    })
    expect(params).toMatchObject({
      circwindow: 100,
      cc_sendme_inc: 254,
      nf_ito_high: 20000,
      circ_max_cell_queue_size_out: 1250,
      cbtquantile: 80,
    })
    expect(params).not.toHaveProperty("other")
  })

  it("decodes a text file however it was saved", () => {
    const saved = Buffer.from("\uFEFFa é\r\nb\r\n", "utf16le")
    for (const bytes of [
      saved,
      saved.subarray(2),
      Buffer.from(saved).swap16(),
      Buffer.from("\uFEFFa é\r\nb\r"),
    ])
      expect(decodeTextFile(bytes)).toBe("a é\nb\n")
  })
})
