import { describe, expect, it } from "vitest"
import { read } from "../../../../../src/runtime/node/documents/Archive.ts"
import { MicrodescEntry, NsEntry, V2Entry } from "../../../../../src/spec/document/StatusEntry.ts"
import { corpus } from "../../../../support/corpus.ts"
import { collect, decoded, edited, right, sampleNetwork, samples } from "../../../../support/documents.ts"
import { expectSameAsStem, runStem, stemReads, withoutStem } from "../../../../support/stem/index.ts"

describe.skipIf(withoutStem)("stem (apt install python3-stem)", () => {
  const network = sampleNetwork()
  const built = samples(network)

  it("validates what the builders make, and reads the same fields", async () => {
    const documents = Object.values(built)
      .map((bytes) => decoded(bytes))
      .filter(({ type }) => stemReads(type))
    expect(documents).toHaveLength(15)
    await expectSameAsStem(documents)
  })

  it("reads single status entries alike", async () => {
    const [ns] = decoded(built["network-status-consensus-3"]).value.entries
    const [micro] = decoded(built["network-status-microdesc-consensus-3"]).value.entries
    await expectSameAsStem([
      decoded(right(NsEntry.encode(ns))),
      decoded(right(MicrodescEntry.encode(micro))),
      decoded(right(V2Entry.encode(ns)), { type: "status-entry-2" }),
    ])
  })

  it("accepts our signatures on a consensus and a descriptor, and not on altered ones", async () => {
    const { certificates } = network.builder
    const [consensus, descriptor] = [built["network-status-consensus-3"], built["server-descriptor"]]
    const results = await runStem(
      [
        { type: "network-status-consensus-3", bytes: consensus, certificates },
        { type: "server-descriptor", bytes: descriptor },
        { type: "network-status-consensus-3", bytes: edited(consensus, "=900", "=901"), certificates },
        { type: "server-descriptor", bytes: edited(descriptor, "uptime 3600", "uptime 3601") },
      ],
      true,
    )
    expect(results.map(({ error }) => error !== undefined)).toEqual([false, false, true, true])
  })

  it.skipIf(!corpus)("agrees on every field of the corpus", async () => {
    const documents: Array<any> = (await collect(read(corpus!, { lenient: true }))).filter(({ type }) =>
      stemReads(type),
    )
    expect(documents.length).toBeGreaterThan(2000)
    // stem cannot read the two consensuses that were saved before they were signed.
    await expectSameAsStem(documents.filter(({ value }) => value.signatures?.length !== 0))
  })
})
