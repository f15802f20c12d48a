import { beforeAll } from "vitest"

// Vitest keeps a module's exports as getters in a dictionary, so each use of an import is a look-up and a call.
// V8 gives an object a fixed shape once `for...in` has met it as a prototype, and can then inline the getters.
beforeAll(() => {
  for (const { exports } of globalThis.__vitest_worker__.moduleCache.values())
    if (exports) for (const name in Object.create(exports)) void name
})
