import { BaseSequencer, type TestSpecification } from "vitest/node"

/** Where the long files are, longest first. Without times from an earlier run, vitest would go by a file's size. */
const LONG = [
  /\/test\/interop\/relay\.test/,
  /\/test\/interop\/(arti|client|delay|guard|onion|onionbalance)\.test/,
  /\/test\/(package|ecosystem|scenarios)\//,
  /\/test\/properties\//,
]

const rank = ({ moduleId }: TestSpecification) => {
  const index = LONG.findIndex((pattern) => pattern.test(moduleId))
  return index < 0 ? LONG.length : index
}

/** Leaves the short files for last, so that no worker is idle while another finishes a long one. */
export class LongestFirst extends BaseSequencer {
  override async sort(files: Array<TestSpecification>) {
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b))
  }
}
