import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { onTestFinished } from "vitest"

/** A folder that lasts until the test ends. */
export const scratchFolder = () => {
  const folder = mkdtempSync(join(tmpdir(), "effect-tor-"))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/** A file that lasts until the test ends. */
export const scratchFile = (name: string, content: string | Uint8Array) => {
  const path = join(scratchFolder(), name)
  writeFileSync(path, content)
  return path
}
