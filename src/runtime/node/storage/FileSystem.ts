/** Two calls of `node:fs` that need more care than Node gives them. */
import * as fs from "node:fs/promises"
import { dirname } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"

/** The waits between the tries of a rename, in ms: 2.55 s in all. */
const RENAME_WAITS: ReadonlyArray<number> = [10, 20, 40, 80, 160, 320, 640, 1280]

/** Whether a call failed with one of these codes. */
export const hasCode = (error: unknown, ...codes: ReadonlyArray<string>): boolean =>
  codes.includes((error as NodeJS.ErrnoException | undefined)?.code ?? "")

/** Whether a call succeeds. */
export const succeeds = (call: Promise<unknown>): Promise<boolean> =>
  call.then(
    () => true,
    () => false,
  )

/**
 * Makes a folder and its parents, for this user alone. Node's `recursive` reports a read-only file system
 * as a missing file, and never returns under /proc.
 */
export const makeFolder = async (path: string): Promise<void> => {
  const make = (): Promise<void> =>
    fs.mkdir(path, { mode: 0o700 }).catch(async (error: unknown) => {
      if (!(await fs.stat(path).catch(() => undefined))?.isDirectory()) throw error
    })
  await make().catch(async (error: unknown) => {
    if (!hasCode(error, "ENOENT") || dirname(path) === path) throw error
    await makeFolder(dirname(path))
    await make()
  })
}

/**
 * Whether a rename to `target` may work in a moment. Windows refuses one while a reader or a virus scanner
 * has either file open, also where its disks are mounted elsewhere.
 */
export const mayPass = async (error: unknown, target: string): Promise<boolean> =>
  hasCode(error, "EPERM", "EACCES", "EBUSY") && succeeds(fs.access(dirname(target), fs.constants.W_OK))

/** Renames a file, and tries again for 2.55 s if the refusal may pass. */
export const rename = async (from: string, to: string): Promise<void> => {
  for (const wait of RENAME_WAITS) {
    try {
      return await fs.rename(from, to)
    } catch (error) {
      if (!(await mayPass(error, to))) throw error
    }
    await sleep(wait)
  }
  return fs.rename(from, to)
}
