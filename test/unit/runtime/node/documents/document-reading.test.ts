import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { dirname, join } from "node:path"
import { Readable } from "node:stream"
import { fileURLToPath } from "node:url"
import { createGzip, deflateSync, gunzipSync, gzipSync } from "node:zlib"
import { afterAll, describe, expect, it } from "vitest"
import {
  createDocumentBuilder,
  createVerifier,
  findDocuments,
  joinDescriptors,
  openConsensus,
  readDocuments,
} from "../../../../../src/promise/PromiseDocuments.ts"
import { digestsOf } from "../../../../../src/runtime/node/documents/Checks.ts"
import * as Documents from "../../../../../src/runtime/node/documents/Documents.ts"
import * as Bytes from "../../../../../src/spec/Bytes.ts"
import {
  bytesOf,
  collect,
  decoded,
  edited,
  NOW,
  sampleNetwork,
  samples,
  text,
} from "../../../../support/documents.ts"

const network = sampleNetwork()
const built = samples(network)
const descriptors = network.relays.map(({ serverDescriptor }) => serverDescriptor)
const consensus = built["network-status-consensus-3"]

const fixture = (name: string) =>
  fileURLToPath(new URL(`../../../../fixtures/documents/${name}`, import.meta.url))
const root = mkdtempSync(join(tmpdir(), "effect-tor-documents-"))
afterAll(() => rmSync(root, { recursive: true }))

const save = (path: string, bytes: Uint8Array | string) => {
  mkdirSync(dirname(join(root, path)), { recursive: true })
  writeFileSync(join(root, path), bytes)
  return join(root, path)
}

const lenient = (source): Promise<Array<any>> => collect(readDocuments(source, { lenient: true }))
const summary = async (source) =>
  (await lenient(source)).map((item) => item.message ?? item.value.nickname ?? item.type)

describe("reading documents", () => {
  it("takes the type from the caller, else from @type, else from the content", async () => {
    const entry = /^r [^]*?\n(?=r )/m.exec(text(consensus))![0]
    const typeOf = async (input, options?) => (await collect(readDocuments(bytesOf(input), options)))[0]!.type
    expect(await typeOf(entry)).toBe("status-entry")
    expect(await typeOf(`@type status-entry-vote 1.0\n${entry}`)).toBe("status-entry-vote")
    expect(await typeOf(`@type status-entry-vote 1.0\n${entry}`, { type: "status-entry-2" })).toBe(
      "status-entry-2",
    )
    await expect(typeOf(`@type status-entry 2.0\n${entry}`)).rejects.toThrow(
      'input:1: the type "status-entry 2" is not one that is known',
    )
    await expect(typeOf(entry, { type: "relay" })).rejects.toThrow("is not a type of document")
  })

  it("cuts apart documents of different kinds, and gives each its bytes, annotations and line", async () => {
    const parts = [
      built["server-descriptor"],
      built["extra-info"],
      built["dir-key-certificate-3"],
      built["network-status-vote-3"],
      consensus,
    ]
    const documents = await collect(readDocuments(Bytes.concat([bytesOf('@source "192.0.2.1"\n'), ...parts])))
    expect(documents.map(({ bytes }) => text(bytes))).toEqual(parts.map(text))
    expect(documents[0]!.annotations).toEqual([{ keyword: "source", text: '"192.0.2.1"' }])
    expect(documents[1]!.line).toBe(text(parts[0]!).split("\n").length + 1)
  })

  const saved = {
    CRLF: (clean: string) => Buffer.from(clean.replaceAll("\n", "\r\n")),
    "a byte-order mark": (clean: string) => Buffer.from(`\uFEFF${clean}`),
    "UTF-16LE and CRLF": (clean: string) => Buffer.from(`\uFEFF${clean.replaceAll("\n", "\r\n")}`, "utf16le"),
    "UTF-16BE": (clean: string) => Buffer.from(`\uFEFF${clean}`, "utf16le").swap16(),
    "spaces after every line": (clean: string) => Buffer.from(clean.replaceAll("\n", "  \n")),
    "blank lines at the end": (clean: string) => Buffer.from(`${clean}\n \t\n\n`),
    "no last newline": (clean: string) => Buffer.from(clean.slice(0, -1)),
    "CRLF and no last newline": (clean: string) => Buffer.from(clean.slice(0, -1).replaceAll("\n", "\r\n")),
  }

  it.each(Object.entries(saved))(
    "reads a file saved with %s like the clean one, to the byte",
    async (_, convert) => {
      for (const clean of [...Object.values(built), Bytes.concat(descriptors)])
        expect(await lenient(convert(Bytes.toUtf8(clean)))).toEqual(await lenient(clean))
    },
  )

  it("leaves a carriage return that ends only a contact line", async () => {
    const bytes = edited(descriptors[0]!, /contact .*/, "$&\r")
    expect(text((await lenient(bytes))[0].bytes)).toBe(text(bytes))
  })

  it("goes on after a bad descriptor only when lenient", async () => {
    const path = save(
      "three",
      Bytes.concat([descriptors[0]!, edited(descriptors[1]!, " 9001 ", " port "), descriptors[2]!]),
    )
    const message = `${path}:${text(descriptors[0]!).split("\n").length}: router: "port" is not an integer from 0 to 65535`
    expect(await summary(path)).toEqual(["alpha", message, "gamma"])
    await expect(collect(readDocuments(path))).rejects.toMatchObject({
      _tag: "InputError",
      message,
      cause: { file: path },
    })
    const failure = await Effect.runPromise(Effect.flip(Stream.runDrain(Documents.read(path))))
    expect(failure.message).toBe(message)
  })

  it("notices a descriptor or a consensus that is cut short anywhere", async () => {
    const firstSignature = text(consensus).indexOf("END SIGNATURE")
    for (const [bytes, end] of [
      [descriptors[0]!, descriptors[0]!.length - 1],
      [consensus, firstSignature],
    ] as const) {
      for (let cut = 1; cut < end; cut += 7) {
        const [result] = await lenient(bytes.subarray(0, cut))
        expect(result.type === "unreadable" || result.problems.length > 0, `cut at ${cut}`).toBe(true)
      }
    }
    expect(await summary(bytesOf(text(consensus).replace(/(?<=-\ndirectory-sig)[^]*/, "")))).toEqual([
      expect.stringContaining("cut short"),
    ])
  })

  it("gives one error for a foreign or missing file, and nothing for an empty one", async () => {
    expect(await summary(bytesOf("<html>\n@import\nrouter x\n".repeat(9999)))).toEqual([
      'input:1: this is not a Tor directory document: it starts with "<html>"',
    ])
    expect(await summary(join(root, "absent"))).toEqual([
      `${join(root, "absent")}: there is no such file or folder`,
    ])
    expect(await summary(edited(consensus, /\n/g, "\r"))).toEqual([
      "input:1: its lines end in carriage returns alone",
    ])
    expect(await summary(save("empty", ""))).toEqual([])
  })

  it("stops at a document that never ends", async () => {
    const filler = bytesOf(`x-${"y".repeat(65533)}\n`)
    const endless = async function* () {
      for (yield bytesOf("router a\n"); ;) yield filler
    }
    expect(await summary(endless())).toEqual([
      expect.stringContaining("the document is over 67108864 bytes long"),
    ])
  })
})

describe("archives", () => {
  const tar = gunzipSync(readFileSync(fixture("descriptors.tar.gz")))
  const NAMES = ["alpha", "beta", "gamma"]

  it.each(["gz", "xz", "bz2", "zst"])("reads a tar.%s, whole or a byte at a time", async (extension) => {
    const path = fixture(`descriptors.tar.${extension}`)
    const documents = await lenient(path)
    expect(documents.map(({ value }) => value.nickname).sort()).toEqual(NAMES)
    expect(documents[0].file).toMatch(/\.tar\.\w+!server-descriptors-2026-01\/.\/.\/[0-9a-f]{40}$/)
    expect(
      (await summary(Readable.from(Array.from(readFileSync(path), (byte) => Uint8Array.of(byte))))).sort(),
    ).toEqual(NAMES)
  })

  const compressed = {
    gzip: gzipSync(Bytes.concat(descriptors)),
    xz: readFileSync(fixture("descriptors.xz")),
    bzip2: readFileSync(fixture("descriptors.bz2")),
    zstd: readFileSync(fixture("descriptors.zst")),
  }

  it.each(Object.entries(compressed))(
    "reads concatenated %s files, and reports one that is cut short",
    async (name, bytes) => {
      expect((await summary(Bytes.concat([bytes, bytes]))).sort()).toEqual([...NAMES, ...NAMES].sort())
      for (const cut of [8, bytes.length >> 1, bytes.length - 6])
        expect((await summary(bytes.subarray(0, cut))).at(-1)).toContain(
          `the ${name} data is damaged or cut short`,
        )
    },
  )

  it("reads a plain tar and zlib, and reports a tar that is cut short", async () => {
    expect((await summary(tar)).sort()).toEqual(NAMES)
    expect(await summary(deflateSync(descriptors[0]!))).toEqual(["alpha"])
    for (const cut of [1024, 2500, 5000])
      expect((await lenient(tar.subarray(0, cut))).at(-1)).toMatchObject({ type: "unreadable" })
  })

  it("reads two xz archives at the same time", async () => {
    const first = readDocuments(fixture("descriptors.tar.xz"))
    await first.next()
    expect(await lenient(fixture("descriptors.tar.xz"))).toHaveLength(3)
    expect(await collect(first)).toHaveLength(2)
  })

  it("refuses endless layers of compression", async () => {
    expect(
      await summary(Array.from({ length: 9 }).reduce((bytes: any) => gzipSync(bytes), descriptors[0])),
    ).toEqual([expect.stringContaining("layers")])
  })

  const members = tar.subarray(0, (tar.findLastIndex((byte) => byte !== 0) | 511) + 1)

  it.each([
    ["file", descriptors[0]!, false],
    ["tar", members, false],
    ["tar.gz", members, true],
  ])("reads an endless %s no faster than it is used, and closes it", async (_, unit, gzip) => {
    const source = { given: 0, closed: false }
    const endless = async function* () {
      try {
        for (; ; source.given += unit.length) yield unit
      } finally {
        source.closed = true
      }
    }
    const input = Readable.from(endless())
    const stream = gzip ? input.pipe(createGzip({ level: 0 })).on("close", () => input.destroy()) : input
    let left = 100
    for await (const document of readDocuments(stream)) {
      await new Promise(setImmediate)
      if (document.type === "server-descriptor" && --left === 0) break
    }
    await expect.poll(() => source.closed, { timeout: 60_000 }).toBe(true)
    expect(source.given).toBeLessThan(8_000_000)
  })
})

describe("folders", () => {
  it("reads only the caches of tor's data directory, and follows no link to a folder", async () => {
    for (const name of ["lock", "state", "keys/secret_id_key", "cached-microdescs.new"])
      save(`tor/${name}`, name === "cached-microdescs.new" ? "" : "private")
    save("tor/cached-descriptors", descriptors[1]!)
    symlinkSync(root, join(root, "tor/cached-loop"))
    expect(await summary(join(root, "tor"))).toEqual(["beta"])
  })

  it("goes straight to a digest in a CollecTor folder, and believes no file's name", async () => {
    const [one, two, three] = descriptors.map((bytes) => digestsOf(decoded(bytes)).sha1!.toLowerCase())
    const place = (digest) => `collector/2026-01/${digest[0]}/${digest[1]}/${digest}`
    save(place(one), descriptors[0]!)
    save(place(two), descriptors[2]!)
    const find = async (query) =>
      (await findDocuments(join(root, "collector"), query)).map(({ value }: any) => value.nickname)
    expect(await find({ digest: Buffer.from(one!, "hex").toString("base64") })).toEqual(["alpha"])
    expect(await find({ digest: two })).toEqual([])
    expect(await find({ digest: three })).toEqual([])
    expect(await find({ fingerprint: network.relays[2]!.fingerprint })).toEqual(["gamma"])
    await expect(find({ digest: "abc" })).rejects.toThrow("is not a digest")
    await expect(findDocuments(join(root, "absent"), { digest: one! })).rejects.toThrow("no such file")
  })
})

describe("a consensus", () => {
  it("is joined to its descriptors or microdescriptors by digest", async () => {
    const sources = [
      descriptors[0]!,
      edited(descriptors[1]!, " 9001 ", " 9002 "),
      network.relays[2]!.microdescriptor,
    ]
    const joined = async (bytes) =>
      (await joinDescriptors(decoded(bytes).value.entries, ...sources)).flatMap(
        ({ entry, descriptor }: any) => (descriptor ? [entry.nickname] : []),
      )
    expect(await joined(consensus)).toEqual(["alpha"])
    expect(await joined(built["network-status-microdesc-consensus-3"])).toEqual(["gamma"])
  })

  it("is opened lazily", async () => {
    const lazy = await openConsensus(save("consensus", text(consensus).replaceAll("\n", "\r\n")))
    expect([lazy.flavor, lazy.size, lazy.header.params]).toEqual(["ns", 3, { circwindow: 900 }])
    expect([...lazy]).toEqual(decoded(consensus).value.entries)
    expect(lazy.find(network.relays[1]!.fingerprint)?.nickname).toBe("beta")
  })

  it("from a seeded builder is always the same, and verifies under its authorities", async () => {
    const [builder, twin] = await Promise.all([1, 2].map(() => createDocumentBuilder({ seed: 7, now: NOW })))
    expect(builder!.relay()).toEqual(twin!.relay())
    const document = decoded(builder!.consensus())
    const options = { keys: [builder!.certificates], authorities: builder!.authorities }
    expect((await createVerifier({ ...options, at: NOW }))(document).signedBy).toHaveLength(3)
    const late = await Effect.runPromise(Documents.verifier({ ...options, at: 2 * NOW }))
    expect(late(document)).toMatchObject({ left: { message: "the consensus has expired" } })
  })
})
