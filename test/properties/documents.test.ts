import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as fc from "fast-check"
import { describe, expect, it } from "vitest"
import * as ConsensusDiffs from "../../src/protocol/document/ConsensusDiffs.ts"
import * as Verification from "../../src/protocol/document/Verification.ts"
import { DocumentReader } from "../../src/runtime/documents/DocumentReader.ts"
import * as Address from "../../src/spec/Address.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as Any from "../../src/spec/document/AnyDocument.ts"
import * as Base64 from "../../src/spec/document/Base64.ts"
import { NsConsensus } from "../../src/spec/document/Consensus.ts"
import * as Document from "../../src/spec/document/Document.ts"
import * as ExitPolicy from "../../src/spec/document/ExitPolicy.ts"
import { Pool } from "../../src/spec/document/Pool.ts"
import * as PortPolicy from "../../src/spec/document/PortPolicy.ts"
import * as Value from "../../src/spec/document/Value.ts"
import {
  bytesOf,
  decoded,
  decodedAll,
  NOW,
  right,
  sampleNetwork,
  samples,
  text,
} from "../support/documents.ts"
import { check, chunked, mutated } from "../support/property.ts"
import { suite } from "../support/suites.ts"

const network = sampleNetwork()
const built = Object.values(samples(network))
const valid = fc.constantFrom(...built)

/** A line removed, doubled, moved or given a prefix, which goes deeper than a changed byte. */
const shuffled = fc.tuple(valid, fc.nat(), fc.nat(), fc.nat(3)).map(([bytes, from, to, kind]) => {
  const lines = text(bytes).split("\n")
  const [line] = lines.splice(from % lines.length, kind === 1 ? 0 : 1)
  if (kind > 0)
    lines.splice(to % lines.length, 0, `${kind === 3 ? "opt " : ""}${line ?? lines[from % lines.length]}`)
  return bytesOf(lines.join("\n"))
})
const damaged = fc.oneof(mutated(valid), shuffled)

const read = (chunks: ReadonlyArray<Uint8Array>) => {
  const reader = new DocumentReader("file", { lenient: true, pool: new Pool() })
  return [...chunks, undefined].flatMap((chunk) => [...reader.push(chunk)])
}

describe("documents", () => {
  it("are read alike in any chunks, however they were saved or damaged", () => {
    const save = fc.constantFrom(
      (file: string) => bytesOf(file),
      (file: string) => bytesOf(file.replaceAll("\n", "\r\n")),
      (file: string) => Buffer.from(`\uFEFF${file}`, "utf16le"),
    )
    check(
      fc.property(
        fc.array(fc.oneof(valid, valid, damaged), { maxLength: 12 }),
        save,
        fc.array(fc.nat(), { maxLength: 30 }),
        (parts, convert, cuts) => {
          const file = convert(text(Bytes.concat(parts)))
          expect(
            JSON.stringify(read(chunked(file, cuts)), (_, v) => (typeof v === "bigint" ? `${v}` : v)),
          ).toBe(
            JSON.stringify(read([Uint8Array.from(file)]), (_, v) => (typeof v === "bigint" ? `${v}` : v)),
          )
        },
      ),
      40,
    )
  })

  it("that are damaged give a value or a typed error, and verify only if they say the same", () => {
    const { authorities, certificates } = network.builder
    const originals = built.map((bytes) => decoded(bytes))
    const verify = Verification.make(suite, NOW, {
      authorities,
      keys: [...decodedAll(certificates), ...originals],
    })
    // Anyone can add to or take from the list of signatures.
    const signed = ({ signatures, unknown, extraArguments, ...rest }: any) =>
      signatures ? rest : { ...rest, unknown }
    check(
      fc.property(damaged, fc.boolean(), (bytes, lenient) => {
        const result = Any.decode(bytes, { lenient })
        if (Either.isLeft(result)) return void expect(result.left._tag).toBe("FormatError")
        const { type, value } = result.right
        if (type !== "detached-signature-3" && Either.isRight(verify(result.right)))
          expect(signed(value)).toEqual(signed(originals.find((original) => original.type === type).value))
      }),
      1500,
    )
  })

  it("have diffs that lead from any consensus to any other", () => {
    const consensus = Arbitrary.make(Schema.typeSchema(NsConsensus))
    check(
      fc.property(consensus, consensus, (a, b) => {
        const [base, target] = [a, { ...b, entries: [...b.entries, ...a.entries.slice(1)] }].map((value) =>
          right(NsConsensus.encode(value)),
        )
        expect(
          text(right(ConsensusDiffs.apply(suite, base!, ConsensusDiffs.make(suite, base!, target!)))),
        ).toBe(text(target!))
      }),
      20,
    )
  })
})

it("base64 is read as Node reads it", () => {
  check(
    fc.property(
      fc.oneof(fc.uint8Array({ maxLength: 70 }), fc.uint8Array({ minLength: 760, maxLength: 780 })),
      (bytes) => {
        const padded = Buffer.from(bytes).toString("base64")
        expect([Base64.decode(padded), Base64.decode(padded.replaceAll("=", ""))]).toEqual([bytes, bytes])
        expect([Base64.padded(bytes), Base64.bare(bytes)]).toEqual([padded, padded.replaceAll("=", "")])
      },
    ),
  )
})

it("the summary of a policy on ports alone answers as the policy does", () => {
  const rule = fc
    .tuple(fc.constantFrom("accept", "reject"), fc.nat(30), fc.nat(9))
    .map(([action, low, more]) => `${action} *:${low}-${low + more}`)
  check(
    fc.property(fc.array(rule), fc.constantFrom("", "accept *:*"), (rules, last) => {
      const policy = right(ExitPolicy.parse([...rules, last].join()))
      const summary = ExitPolicy.summarize(policy, 4)
      for (let port = 0; port < 42; port++)
        expect(PortPolicy.allows(summary, port)).toBe(ExitPolicy.allows(policy, "192.0.2.1", port))
    }),
  )
})

it("the short cut for canonical IPv6 addresses agrees with the full parser", () => {
  const group = fc.constantFrom("0", "0", "1", "a0", "00", "01", "F", "ffff", "10000", "")
  check(
    fc.property(fc.array(group, { minLength: 3, maxLength: 9 }), fc.nat(9), (groups, gap) => {
      const endpoint = `[${groups.map((one, i) => (i === gap ? `:${one}` : one)).join(":")}]:443`
      expect(Either.getOrUndefined(Value.parse(Value.endpoint, endpoint))).toEqual(Address.parse(endpoint))
    }),
    5000,
  )
})

it("a signed part ends at the first marker, wherever that is and whatever resembles it", () => {
  const letters = (minLength: number, maxLength: number) =>
    fc.string({ unit: fc.constantFrom("a", "b", "\n"), minLength, maxLength, size: "max" })
  check(
    fc.property(letters(0, 80), letters(1, 5), (input, marker) => {
      const at = input.indexOf(marker)
      expect(Document.through(bytesOf(input), marker)?.length).toBe(at < 0 ? undefined : at + marker.length)
    }),
    1000,
  )
})
