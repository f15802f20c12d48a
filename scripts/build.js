// Compiles the library module by module, and bundles the command line, whose start-up is mostly loading.
import { build } from "esbuild"
import { execFileSync } from "node:child_process"
import { chmodSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"
import { join } from "node:path"

const BIN = "dist/bin"

/** The licences of the packages whose code is in the bundle. */
const notices = (inputs) => {
  const folders = new Set(inputs.flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []))
  return [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"))
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry))
    return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), "utf8") : ""}`
  })
}

const bundle = async () => {
  rmSync(BIN, { recursive: true, force: true })
  const { metafile } = await build({
    entryPoints: { "effect-tor": "src/cli/main.ts" },
    outdir: BIN,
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
  const main = join(BIN, "effect-tor.js")
  writeFileSync(main, `#!/usr/bin/env node\n${readFileSync(main, "utf8")}`)
  chmodSync(main, 0o755)
  writeFileSync(join(BIN, "LICENSES.txt"), notices(Object.keys(metafile.inputs)).join("\n\n"))
}

const compile = () => {
  rmSync("dist", { recursive: true, force: true })
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc")
  // `npm run typecheck` checks; an install should not wait for it.
  execFileSync(process.execPath, [tsc, "--project", "tsconfig.build.json"], { stdio: "inherit" })
}

if (!process.argv.includes("--cli")) compile()
await bundle()
