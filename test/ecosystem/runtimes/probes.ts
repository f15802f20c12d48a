/** How to run a program of this folder in each runtime, as a user would. */
import { build } from "esbuild"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { binary } from "../installed.ts"

/** The permissions that docs/runtimes.md names. */
const DENO_FLAGS = [
  "--allow-net",
  "--allow-read",
  "--allow-write",
  "--allow-env",
  "--allow-sys",
  "--allow-run",
]

export const runtimes = [
  { name: "Node", command: [binary("node")] },
  { name: "Bun", command: [binary("bun"), "--no-install"] },
  { name: "Deno", command: [binary("deno"), "run", ...DENO_FLAGS] },
]

/** No variable of the caller's, and nothing that a runtime would keep or send of its own. */
export const environment = (folder: string) => ({
  PATH: process.env["PATH"]!,
  HOME: folder,
  NO_COLOR: "1",
  DO_NOT_TRACK: "1",
  DENO_NO_UPDATE_CHECK: "1",
})

/** Puts programs into a user's project, each as NAME.js. */
export const addPrograms = async (folder: string, ...names: Array<string>) => {
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module" }))
  await build({
    entryPoints: names.map((name) => `test/ecosystem/runtimes/${name}.ts`),
    outdir: folder,
    bundle: true,
    // What the project lacks is bundled.
    external: ["effect-tor"],
    format: "esm",
    platform: "node",
  })
}
