/** Paths are from the project's root. `npm run mutate` names the files to mutate. */
export default {
  testRunner: "vitest",
  plugins: [import.meta.resolve("@stryker-mutator/vitest-runner")],
  vitest: { configFile: "test/mutation/vitest.config.ts" },
  ignorePatterns: ["/api", "/bench", "/coverage", "/dist", "/docs", "/test/ecosystem"],
  disableTypeChecks: false,
  concurrency: 1,
  // A mutant that times out counts as killed, so a busy machine must not be enough for that.
  timeoutMS: 15_000,
  timeoutFactor: 3,
  incremental: true,
  incrementalFile: "coverage/mutation/incremental.json",
  tempDirName: "coverage/mutation/sandboxes",
  reporters: ["clear-text", "progress", "html"],
  htmlReporter: { fileName: "coverage/mutation/index.html" },
  clearTextReporter: { reportTests: false, logTests: false },
  thresholds: { high: 90, low: 80 },
}
