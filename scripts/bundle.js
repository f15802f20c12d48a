// Bundles the command line, whose start-up is mostly loading.
import { build } from "esbuild"
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"

/** The licences of the packages whose code is in the bundle. */
const notices = (inputs) => {
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []))
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"))
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry))
    return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), "utf8") : ""}`
  })
}

/** Replaces the folder `outdir` with the bundle, and gives the path of its program. */
export const bundle = async (outdir) => {
  rmSync(outdir, { recursive: true, force: true })
  const { metafile } = await build({
    entryPoints: { "effect-tor": "src/cli/main.ts" },
    outdir,
    bundle: true,
    splitting: true,
    minify: true,
    metafile: true,
    format: "esm",
    platform: "node",
    target: "node20.19",
    // Bundled CommonJS packages still `require` Node's own modules.
    banner: {
      js: 'import{createRequire as $require}from"node:module";const require=$require(import.meta.url);',
    },
  })
  const main = join(outdir, "effect-tor.js")
  writeFileSync(main, `#!/usr/bin/env node\n${readFileSync(main, "utf8")}`)
  chmodSync(main, 0o755)
  writeFileSync(join(outdir, "LICENSES.txt"), notices(Object.keys(metafile.inputs)).join("\n\n"))
  return main
}
