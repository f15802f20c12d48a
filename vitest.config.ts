import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"
import { LongestFirst } from "./test/support/longest-first.ts"

const entries = fileURLToPath(new URL("src/entry", import.meta.url))

const resolve = {
  alias: [
    { find: /^effect-tor$/, replacement: `${entries}/index.ts` },
    { find: /^effect-tor\/(\w+)$/, replacement: `${entries}/$1.ts` },
  ],
}

// Deadlines for a hung test, not a measure of speed.
const deadlines = { testTimeout: 180_000, hookTimeout: 300_000 }

// Effect makes much short-lived garbage, and the cores are all busy: so collect it seldom, and on no other thread.
const execArgv = ["--min-semi-space-size=64", "--max-semi-space-size=64", "--single-threaded-gc"]

export default defineConfig({
  test: {
    globalSetup: ["test/support/bundle-cli.ts"],
    maxWorkers: "100%",
    poolOptions: { forks: { execArgv } },
    sequence: { sequencer: LongestFirst },
    projects: [
      {
        resolve,
        test: {
          ...deadlines,
          name: "unit",
          setupFiles: ["test/support/take-turns.ts", "test/support/fast-imports.ts"],
          include: ["test/**/*.test.ts"],
          exclude: ["test/interop/**", "**/node_modules/**"],
        },
      },
      {
        resolve,
        test: {
          ...deadlines,
          name: "interop",
          include: ["test/interop/**/*.test.ts"],
          setupFiles: ["test/support/fast-imports.ts"],
          globalSetup: ["test/interop/setup.ts"],
          // C tor keeps real time, so these wait until the unit tests have left the cores.
          sequence: { groupOrder: 1 },
        },
      },
    ],
  },
})
