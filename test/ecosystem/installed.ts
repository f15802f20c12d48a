/** The runtimes and libraries that `npm ci --prefix test/ecosystem` installs, and a user's project among them. */
import { copyFileSync, existsSync, mkdirSync, mkdtempSync, rmSync, symlinkSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import { bundleLibrary } from "../../scripts/bundle.js"

const modules = resolve("test/ecosystem/node_modules")

/** The path of an installed program: `bun`, `deno`, `node` or `pnpm`. */
export const binary = (name: string) => join(modules, ".bin", name)

/** A suite that needs something which may be missing. Then it shows as skipped, or in CI fails. */
export const describeIf = (isThere: boolean, needs: string, name: string, suite: () => void) =>
  describe.skipIf(!isThere && !process.env["CI"])(name, () =>
    isThere ? suite() : void it(`needs ${needs}`, () => expect.unreachable(`This suite needs ${needs}.`)),
  )

/** A suite that needs what is installed here. */
export const describeInstalled = (name: string, suite: () => void) =>
  describeIf(existsSync(modules), '"npm ci --prefix test/ecosystem"', name, suite)

/**
 * A folder that lasts as long as the calling suite. A program in it can import `effect-tor`, built as it ships
 * for Node, and all that is installed here.
 */
export const userProject = () => {
  const project = { folder: "" }
  let root = ""
  beforeAll(async () => {
    root = mkdtempSync(join(tmpdir(), "effect-tor-user-"))
    project.folder = join(root, "project")
    const ours = join(project.folder, "node_modules/effect-tor")
    mkdirSync(ours, { recursive: true })
    copyFileSync("package.json", join(ours, "package.json"))
    symlinkSync(resolve("node_modules"), join(ours, "node_modules"))
    symlinkSync(modules, join(root, "node_modules"))
    await bundleLibrary(join(ours, "dist/node"))
  })
  afterAll(() => rmSync(root, { recursive: true, force: true }))
  return project
}
