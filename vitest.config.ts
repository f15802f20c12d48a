import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

const entries = fileURLToPath(new URL("src/entry", import.meta.url))

const resolve = {
  alias: [
    { find: /^effect-tor$/, replacement: `${entries}/index.ts` },
    { find: /^effect-tor\/(\w+)$/, replacement: `${entries}/$1.ts` },
  ],
}

// Deadlines for a hung test, not a measure of speed.
const deadlines = { testTimeout: 180_000, hookTimeout: 300_000 }

export default defineConfig({
  test: {
    globalSetup: ["test/support/bundle-cli.ts"],
    maxWorkers: "100%",
    projects: [
      {
        resolve,
        test: {
          ...deadlines,
          name: "unit",
          setupFiles: ["test/support/take-turns.ts"],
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
          globalSetup: ["test/interop/setup.ts"],
          sequence: { groupOrder: 1 },
          poolOptions: { forks: { singleFork: true } },
        },
      },
    ],
  },
})
