import * as Either from "effect/Either"
import { readdirSync } from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { createVerifier, findDocuments, readDocuments } from "../../../../src/promise/PromiseDocuments.ts"
import * as BandwidthWeights from "../../../../src/protocol/document/BandwidthWeights.ts"
import * as ConsensusDiffs from "../../../../src/protocol/document/ConsensusDiffs.ts"
import * as ConsensusTrust from "../../../../src/protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../../../../src/protocol/document/KeyCertificates.ts"
import * as Microdescriptors from "../../../../src/protocol/document/Microdescriptors.ts"
import * as ServerDescriptors from "../../../../src/protocol/document/ServerDescriptors.ts"
import { publicNetwork } from "../../../../src/spec/PublicNetwork.ts"
import { corpus, corpusFile } from "../../../support/corpus.ts"
import { collect, right, text } from "../../../support/documents.ts"
import { suite } from "../../../support/suites.ts"

const verified = (folder: string) => {
  const unverified = right(ConsensusTrust.parse(corpusFile(`${folder}/cached-microdesc-consensus`)))
  const now = unverified.claimed.validAfter
  const certificates = KeyCertificates.verifyAll(suite, corpusFile(`${folder}/cached-certs`), now).map(right)
  return right(
    ConsensusTrust.verify(suite, unverified, { authorities: publicNetwork().authorities, certificates, now }),
  )
}

describe.skipIf(!corpus)("real documents (TOR_CORPUS)", () => {
  it.each([
    ["mainnet-2026-03", 8, 9372],
    ["mainnet-2025-05", 9, 8557],
  ])(
    "%s verifies under the built-in authorities, and has the weights that we compute",
    (folder, signatures, relays) => {
      const consensus = verified(folder)
      const entries = right(ConsensusTrust.entries(consensus))
      expect([consensus.signedBy.length, entries.length]).toEqual([signatures, relays])
      expect(BandwidthWeights.compute(entries, 10000)).toEqual(consensus.header.bandwidthWeights)
    },
  )

  it("has microdescriptors with the digests that the consensus lists, and each family once", () => {
    const listed = new Set(
      right(ConsensusTrust.entries(verified("mainnet-2025-05"))).map((entry) => entry.microdescriptorDigest),
    )
    const all = [...Microdescriptors.readAll(suite, corpusFile("mainnet-2025-05/cached-microdescs"))].map(
      right,
    )
    expect(all).toHaveLength(1116)
    expect(all.filter(({ digest }) => listed.has(digest)).length).toBeGreaterThan(100)
    expect(new Set(all.map(({ value }) => value.family).filter(Boolean)).size).toBe(179)
  })

  it("reads every file, and every signed descriptor in them verifies", async () => {
    const files = readdirSync(corpus!, { recursive: true, withFileTypes: true }).filter(
      (file) => file.isFile() && file.name !== "README.md",
    )
    const verify = await createVerifier()
    let descriptors = 0
    for (const { parentPath, name } of files) {
      const documents = await collect(readDocuments(join(parentPath, name), { lenient: true }))
      expect(documents.length, name).toBeGreaterThan(0)
      for (const document of documents) {
        if (document.type === "unreadable") expect.unreachable(document.message)
        else if (document.problems.some(({ severity }) => severity === "error")) expect.unreachable(name)
        else if (document.type === "server-descriptor") descriptors += verify(document).signedBy.length
      }
    }
    expect(descriptors).toBeGreaterThan(867)
  })

  it.each(["Akka", "Ukko", "d2d4", "lisdex", "moria1"])(
    "derives the microdescriptor that the authorities did for %s",
    (name) => {
      const descriptor = right(
        ServerDescriptors.verify(
          suite,
          corpusFile(`arti/netdoc-live/consensus--desc--${name}`),
          Date.UTC(2026, 6, 27),
        ),
      )
      expect(text(Microdescriptors.fromDescriptor(suite, descriptor).bytes)).toBe(
        text(corpusFile(`arti/netdoc-live/consensus-microdesc--desc--${name}`)),
      )
    },
  )

  it("applies C tor's diff, and makes one between two full consensuses", () => {
    const [base, target, diff] = ["consensus1", "consensus2", "diff1"].map((name) =>
      corpusFile(`arti/consdiff/${name}.txt`),
    )
    expect(text(right(ConsensusDiffs.apply(suite, base!, diff!)))).toBe(text(target!))
    const [older, newer] = ["2025-05", "2026-03"].map((month) =>
      corpusFile(`mainnet-${month}/cached-microdesc-consensus`),
    )
    const result = ConsensusDiffs.apply(suite, older!, ConsensusDiffs.make(suite, older!, newer!))
    expect(Either.map(result, (bytes) => Buffer.compare(bytes, newer!))).toEqual(Either.right(0))
  })

  it("finds a descriptor in a CollecTor folder and in a tar", async () => {
    const find = async (path, digest) =>
      (await findDocuments(join(corpus!, path), { digest })).map(({ file }) => file.slice(-40))
    for (const [path, digest] of [
      ["zoossh/collector-descriptors", "7aef3ff4d6a3b20c03ebefef94e6dfca4d9b663a"],
      ["stem/collector/server-descriptors-2005-12-cropped.tar", "05a29df7084bd691b6eca920c8ffd469ed64d092"],
      ["stem/collector/extra-infos-2019-04-cropped.tar", "07378648956145ee68b078f0e1ed7e33cb1b02e2"],
      [
        "stem/collector/microdescs-2019-05-cropped.tar",
        "00a1c073e857ec91257b1246d6b98e8696a0a88d843ebbb30f90d009054ed1bf",
      ],
    ])
      expect(await find(path, digest)).toEqual([digest!.slice(-40)])
  })
})
