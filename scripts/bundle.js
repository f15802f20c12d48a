// Bundles the command line, and the library for Node: a start is mostly loading.
import { build } from "esbuild"
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire, isBuiltin } from "node:module"
import { join, resolve } from "node:path"
import manifest from "../package.json" with { type: "json" }

/** The licences of the packages whose code is in the bundle. */
const notices = (inputs) => {
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []))
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"))
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry))
    return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), "utf8") : ""}`
  })
}

const XZ = createRequire(import.meta.url).resolve("xz-decompress")

/** A bundle has no `require.cache` to empty, so the xz library's source becomes the function that makes a copy. */
const xzCopies = {
  name: "xz",
  setup: (plugin) =>
    plugin.onLoad({ filter: /XzLibrary\.ts$/ }, () => ({
      contents: `export const load = () => {
        const module = { exports: {} }, exports = module.exports;
        ${readFileSync(XZ, "utf8")}
        return module.exports
      }`,
    })),
}

const NODE = { bundle: true, platform: "node", target: "node20.19", metafile: true, plugins: [xzCopies] }

const writeNotices = (outdir, results) => {
  const inputs = results.flatMap(({ metafile }) => Object.keys(metafile.inputs).map((path) => resolve(path)))
  writeFileSync(join(outdir, "LICENSES.txt"), notices([...inputs, XZ]).join("\n\n"))
}

/** Large, and loaded on demand. */
const PARTS = ["undici", "yaml"]

/** One script for src/cli/launch.ts to load. It is a function, as a CommonJS module is. */
const part = (entry, outfile, external) =>
  build({
    ...NODE,
    entryPoints: [entry],
    outfile,
    external,
    alias: { "undici/index.js": "undici" },
    format: "cjs",
    minify: true,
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
  writeNotices(outdir, parts)
  return program
}

/** These `require` Node's modules, which a user's bundle in ESM cannot do. So they are inside ours. */
const COMMON_JS = ["undici", "unbzip2-stream", "yaml"]

/** Turns each `require` of one of Node's modules into a call that no bundler rewrites. */
const builtins = {
  name: "builtins",
  setup: (plugin) => {
    plugin.onResolve({ filter: /^[^.]/ }, ({ kind, path }) =>
      kind === "require-call" && (isBuiltin(path) || path.startsWith("node:"))
        ? { path, namespace: "builtin" }
        : undefined,
    )
    plugin.onLoad({ filter: /./, namespace: "builtin" }, ({ path }) => ({
      contents: `module.exports = process.getBuiltinModule("${path}")`,
    }))
  },
}

/** The entry points in a few shared files: Node takes a millisecond for each module. */
export const bundleLibrary = async (outdir) => {
  const result = await build({
    ...NODE,
    entryPoints: ["src/entry/*.ts"],
    outdir,
    format: "esm",
    splitting: true,
    external: Object.keys(manifest.dependencies).filter((name) => !COMMON_JS.includes(name)),
    plugins: [xzCopies, builtins],
  })
  writeNotices(outdir, [result])
}
