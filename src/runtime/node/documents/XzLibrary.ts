/** The library lets only one stream be open for each copy of itself. In bundles, scripts/bundle.js replaces this file. */
import { createRequire } from "node:module"

/** A new copy of the library. */
export const load = (): typeof import("xz-decompress") => {
  const require = createRequire(import.meta.url)
  delete require.cache[require.resolve("xz-decompress")]
  return require("xz-decompress") as typeof import("xz-decompress")
}
