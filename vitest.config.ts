import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

const entries = fileURLToPath(new URL("src/entry", import.meta.url))

export default defineConfig({
  resolve: {
    alias: [
      { find: /^effect-tor$/, replacement: `${entries}/index.ts` },
      { find: /^effect-tor\/(\w+)$/, replacement: `${entries}/$1.ts` },
    ],
  },
  test: {
    // A deadline for a hung test, not a measure of speed.
    testTimeout: 180_000,
    hookTimeout: 300_000,
    projects: [
      { extends: true, test: { name: "unit", include: ["test/**/*.test.ts"], exclude: ["test/interop/**"] } },
      {
        extends: true,
        test: {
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
