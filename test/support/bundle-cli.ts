/** Global setup: bundles the command line once, away from dist/. */
import { copyFileSync, mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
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
  const build = async () => project.provide("cli", await bundleCli(join(folder, "bin")))
  await build()
  project.onTestsRerun(build)
  return () => rmSync(folder, { recursive: true, force: true })
}
