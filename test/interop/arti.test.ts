/** A real Arti as the client of our relays and the visitor of our onion service, where it can reach nothing else. */
import { spawnSync } from "node:child_process"
import { fileURLToPath } from "node:url"
import { expect, it } from "vitest"
import { start } from "../support/cli.ts"
import { scratchFolder } from "../support/folders.ts"
import { onPath } from "./network/system.ts"

/** Arguments for `unshare`: a network of loopback alone, and processes that all end with the first. */
const ISOLATED = [
  "--map-root-user",
  "--net",
  "--pid",
  "--kill-child",
  "sh",
  "-c",
  'ip link set lo up && exec "$@"',
  "sh",
]

const canRun = onPath("arti") !== undefined && spawnSync("unshare", [...ISOLATED, "true"]).status === 0
if (!canRun)
  console.warn("The test with Arti needs arti, ip and unshare on PATH, and user namespaces. Skipping it.")

it.skipIf(!canRun)(
  "Arti moves 4 MB each way to slow readers, and does nothing that we call a violation",
  async () => {
    const script = fileURLToPath(new URL("arti/visit.ts", import.meta.url))
    const command = [process.execPath, "--import", "tsx", script, scratchFolder()]
    const { status, stderr, stdout } = await start("unshare", [...ISOLATED, ...command]).done
    expect(status, stderr).toBe(0)
    const whole = { download: true, upload: true, uploadAndLeave: true }
    expect(JSON.parse(stdout)).toMatchObject({
      exit: whole,
      onion: whole,
      violations: [],
      received: { "End MISC": expect.any(Number) },
    })
  },
)
