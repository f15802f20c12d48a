// Bundles the command line, and the library for Node: a start is mostly loading.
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

const NODE = { bundle: true, platform: "node", target: "node20.19" }

/** Large, and loaded on demand. */
const PARTS = ["undici", "yaml"]

/** One script for src/cli/launch.ts to load. It is a function, as a CommonJS module is. */
const part = (entry, outfile, external) =>
  build({
    ...NODE,
    entryPoints: [entry],
    outfile,
    external,
    format: "cjs",
    minify: true,
    metafile: true,
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "__filename" },
    banner: { js: '(function(module,require,__filename){"use strict";var exports=module.exports;' },
    footer: { js: "})" },
  })

/** Replaces the folder `outdir` with the command line, and gives the path of its program. */
export const bundleCli = async (outdir) => {
  rmSync(outdir, { recursive: true, force: true })
  const parts = await Promise.all([
    part("src/cli/main.ts", join(outdir, "parts/main.js"), PARTS),
    ...PARTS.map((name) => part(name, join(outdir, `parts/${name}.js`), [])),
  ])
  const program = join(outdir, "effect-tor.cjs")
  await build({
    ...NODE,
    entryPoints: ["src/cli/launch.ts"],
    outfile: program,
    format: "cjs",
    define: { PARTS: JSON.stringify(PARTS) },
    banner: { js: "#!/usr/bin/env node" },
  })
  chmodSync(program, 0o755)
  const inputs = parts.flatMap(({ metafile }) => Object.keys(metafile.inputs))
  writeFileSync(join(outdir, "LICENSES.txt"), notices(inputs).join("\n\n"))
  return program
}

/** The entry points in a few shared files, with no dependency in them. Node takes a millisecond for each module. */
export const bundleLibrary = (outdir) =>
  build({
    ...NODE,
    entryPoints: ["src/entry/*.ts"],
    outdir,
    format: "esm",
    splitting: true,
    packages: "external",
  })
