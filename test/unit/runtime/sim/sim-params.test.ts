import { describe, expect, it } from "vitest"
import { publicParams } from "../../../../src/entry/sim.ts"
import { corpus, corpusFile } from "../../../support/corpus.ts"

describe.skipIf(!corpus)("the simulator's public parameters", () => {
  it("are the params line of the consensus that they name", () => {
    const text = new TextDecoder().decode(corpusFile("mainnet-2026-03/cached-microdesc-consensus"))
    const line = Object.entries(publicParams).map(([name, value]) => `${name}=${value}`)
    expect(/^valid-after (.*)$/m.exec(text)![1]).toBe("2026-03-15 05:00:00")
    expect(line.join(" ")).toBe(/^params (.*)$/m.exec(text)![1])
  })
})
