/** Starts one private network for the whole run, or uses the one that TOR_TEST_NETWORK names. */
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import type { TestProject } from "vitest/node"
import { openNetwork, startNetwork } from "./network/launcher.ts"
import { onPath } from "./network/system.ts"

const PROGRAMS = ["tor", "tor-gencert", "curl", "openssl"]

export default async (project: TestProject) => {
  const running = process.env["TOR_TEST_NETWORK"]
  if (running) return project.provide("network", openNetwork(running))

  const missing = PROGRAMS.filter((program) => !onPath(program))
  if (missing.length > 0) {
    const notice = `The interop tests need ${missing.join(", ")} on PATH: run "apt install tor obfs4proxy curl openssl" or "brew install tor".`
    if (process.env["CI"] === "true") throw new Error(notice)
    return console.warn(`${notice} Skipping them.`)
  }

  const directory = mkdtempSync(join(tmpdir(), "tor-network-"))
  const scope = Effect.runSync(Scope.make())
  const stop = Scope.close(scope, Exit.void)
  console.warn(`Starting a private Tor network in ${directory}. This takes about a minute.`)
  const started = Scope.extend(startNetwork(directory), scope).pipe(Effect.onError(() => stop))
  project.provide("network", await Effect.runPromise(started))
  return async () => {
    await Effect.runPromise(stop)
    // After a failure, the logs say what tor objected to.
    if (!process.exitCode) rmSync(directory, { recursive: true, force: true })
  }
}
