/**
 * Starts one private network for the whole run, or uses the one that TOR_TEST_NETWORK names.
 * It forms while the unit tests run, and each interop file waits for it.
 */
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import type { TestProject } from "vitest/node"
import { noteFailure, openNetwork } from "./network/folder.ts"
import { startNetwork } from "./network/launcher.ts"
import { onPath } from "./network/system.ts"

const PROGRAMS = ["tor", "tor-gencert", "curl", "openssl"]

export default async (project: TestProject) => {
  const running = process.env["TOR_TEST_NETWORK"]
  if (running) return project.provide("networkFolder", openNetwork(running).directory)

  const missing = PROGRAMS.filter((program) => !onPath(program))
  if (missing.length > 0) {
    const notice = `The interop tests need ${missing.join(", ")} on PATH: run "apt install tor obfs4proxy curl openssl" or "brew install tor".`
    if (process.env["CI"] === "true") throw new Error(notice)
    return console.warn(`${notice} Skipping them.`)
  }

  const directory = mkdtempSync(join(tmpdir(), "tor-network-"))
  console.warn(`Starting a private Tor network in ${directory}. This takes about a minute.`)
  project.provide("networkFolder", directory)
  const network = startNetwork(directory).pipe(
    Effect.zipRight(Effect.never),
    Effect.scoped,
    Effect.tapErrorCause((cause) => Effect.sync(() => noteFailure(directory, cause))),
    Effect.runFork,
  )
  return async () => {
    await Effect.runPromise(Fiber.interrupt(network))
    // After a failure, the logs say what tor objected to.
    if (!process.exitCode) rmSync(directory, { recursive: true, force: true })
  }
}
