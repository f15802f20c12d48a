/**
 * A lock between processes that survives the death of its holder. Node has no `flock`, so the lock is a
 * folder that holds one file, named for its holder. It is taken by renaming such a folder into place,
 * which fails while another is there. A stale lock is broken by deleting the dead holder's own file, so
 * two processes that break it at once cannot delete a lock that a third has just taken.
 */
import { createHash, randomBytes, randomInt } from "node:crypto"
import * as fs from "node:fs/promises"
import { hostname } from "node:os"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { hasCode, mayPass, succeeds } from "./FileSystem.ts"

/** A holder reads and writes one small file. After this long its process id is taken to be reused. */
const STALE_LOCK_MS = 15_000
const STALE_TEMPORARY_MS = 3_600_000
const MAX_WAIT_MS = 30_000
const TEMPORARY = /^\.tmp-(\d+)-([\da-f]{8})-[\da-f]{16}$/

/** A process id means nothing on another machine, or in another container. */
const machine = (): string => createHash("sha256").update(hostname()).digest("hex").slice(0, 8)

/** A new name for a file that this process will soon rename or delete. */
export const temporaryName = (): string =>
  `.tmp-${process.pid}-${machine()}-${randomBytes(8).toString("hex")}`

/** Turns the errors with these codes into `undefined`. */
export const unless =
  (...codes: ReadonlyArray<string>) =>
  (error: NodeJS.ErrnoException): undefined => {
    if (!hasCode(error, ...codes)) throw error
  }

const isDead = (pid: number): boolean => {
  try {
    return !process.kill(pid, 0)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "ESRCH"
  }
}

/** Deletes the temporary files in a folder whose makers are dead, or that are older than `maxAge`. */
export const sweep = async (folder: string, maxAge: number = STALE_TEMPORARY_MS): Promise<void> => {
  for (const name of (await fs.readdir(folder).catch(unless("ENOENT"))) ?? []) {
    const [, pid, where] = TEMPORARY.exec(name) ?? []
    const stat = pid && (await fs.stat(join(folder, name)).catch(unless("ENOENT")))
    if (!stat) continue
    if ((where === machine() && isDead(Number(pid))) || Math.abs(Date.now() - stat.mtimeMs) > maxAge)
      await fs.rm(join(folder, name), { recursive: true, force: true })
  }
}

/** It fails if another process has the lock, or has removed it, or on Windows is looking at it. */
const removeIfEmpty = (lock: string): Promise<boolean> => succeeds(fs.rmdir(lock))

/** Runs `body` while holding the lock at `lock`. `scratch` is a folder on the same file system. */
export const withLock = async <A>(lock: string, scratch: string, body: () => Promise<A>): Promise<A> => {
  const holder = temporaryName()
  const bid = join(scratch, holder)
  /** Gives the refusal, if it is one to wait out. */
  const take = async (): Promise<unknown> => {
    await fs.writeFile(join(bid, holder), String(Date.now()), { mode: 0o600 })
    return fs.rename(bid, lock).catch(async (error: unknown) => {
      if (hasCode(error, "ENOTEMPTY", "EEXIST") || (await mayPass(error, lock))) return error
      throw error
    })
  }
  await fs.mkdir(bid, { mode: 0o700 })
  try {
    for (let refusal, start = performance.now(); (refusal = await take()); await sleep(randomInt(2, 20))) {
      if (performance.now() - start > MAX_WAIT_MS)
        throw (await succeeds(fs.stat(lock))) ? new Error(`another process holds the lock ${lock}`) : refusal
      await succeeds(sweep(lock, STALE_LOCK_MS))
      await removeIfEmpty(lock)
    }
    return await body()
  } finally {
    // A failure here would hide the outcome. What stays behind goes stale, and is swept.
    await succeeds(fs.rm(bid, { recursive: true, force: true }))
    await succeeds(fs.rm(join(lock, holder), { force: true, recursive: true, maxRetries: 5 }))
    await removeIfEmpty(lock)
  }
}
