/** The tests that mutants are run against: the quick ones, which use no simulator, socket or process. */
import { Tinypool } from "tinypool"
import { defineConfig } from "vitest/config"
import { BaseSequencer, type TestSpecification } from "vitest/node"

// Vitest 3 replaces its worker after each run, even with `isolate` off, and has no option to keep it.
Tinypool.prototype.recycleWorkers = async () => {}

const isProperty = ({ moduleId }: TestSpecification) => Number(moduleId.includes("/test/properties/"))

/** A mutant's run ends at the first failure, so the quickest tests come first. */
class ExamplesFirst extends BaseSequencer {
  override async sort(files: Array<TestSpecification>) {
    return (await super.sort(files)).sort((a, b) => isProperty(a) - isProperty(b))
  }
}

export default defineConfig({
  test: {
    include: [
      "test/unit/protocol/{channel,circuit,handshake,link,relay-crypto,stream,tunnel}/*.test.ts",
      "test/unit/protocol/document/consensus-trust.test.ts",
      "test/unit/protocol/relay/relay-machine.test.ts",
      "test/vectors/{cells,circuit-cryptography}.test.ts",
      "test/properties/{batch,circuit-machine,circuit-mux,link-machine,stream-machine}.test.ts",
    ],
    setupFiles: ["test/mutation/setup.ts"],
    // Loading Effect anew would take longer than most mutants do. See setup.ts.
    isolate: false,
    sequence: { sequencer: ExamplesFirst },
    env: { FUZZ_SCALE: "0.25" },
    testTimeout: 180_000,
  },
})
