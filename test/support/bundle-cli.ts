/** Global setup: bundles the command line once, away from dist/. */
import { copyFileSync, mkdtempSync, rmSync, symlinkSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import type { TestProject } from "vitest/node"
import { bundleCli } from "../../scripts/bundle.js"

declare module "vitest" {
  interface ProvidedContext {
    cli: string
  }
}

export default async (project: TestProject) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-tor-cli-"))
  copyFileSync("package.json", join(folder, "package.json"))
  // The xz library is loaded anew for each input, so it stays out of the bundle.
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"))
  const build = async () => project.provide("cli", await bundleCli(join(folder, "bin")))
  await build()
  project.onTestsRerun(build)
  return () => rmSync(folder, { recursive: true, force: true })
}
