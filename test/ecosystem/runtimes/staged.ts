/** The test's side of `stage.ts`. */
import { spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { createInterface } from "node:readline"
import { UNROUTED } from "./places.ts"
import type { Command, Outcome } from "./stage.ts"

/** A network of loopback alone, mounts of its own, and processes that all end with the first. */
const NAMESPACES = ["--map-root-user", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]

/** Whether it asks the C library or reads these files itself, a resolver comes to the stage's name server. */
const RESOLVER = { "resolv.conf": "nameserver 127.0.0.1\n", "nsswitch.conf": "hosts: dns\n" }

export const canStage = spawnSync("unshare", [...NAMESPACES, "ip", "link", "set", "lo", "up"]).status === 0

/** Starts the stage, which writes its network's definition to `torrc`. It runs one command at a time. */
export const openStage = (folder: string) => {
  const files = Object.entries(RESOLVER).map(([name, content]) => {
    writeFileSync(join(folder, name), content)
    return `mount --bind "$0/${name}" /etc/${name}`
  })
  const steps = ["ip link set lo up", `ip route add throw ${UNROUTED} table local`, ...files, 'exec "$@"']
  const torrc = join(folder, "network.torrc")
  const stage = [process.execPath, "--import", "tsx", "test/ecosystem/runtimes/stage.ts", torrc]
  const child = spawn("unshare", [...NAMESPACES, "sh", "-c", steps.join(" && "), folder, ...stage], {
    stdio: ["pipe", "pipe", "inherit"],
  })
  child.stdin.on("error", () => {})
  const ended = once(child, "close")
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]()
  return {
    torrc,
    run: async (command: Command): Promise<Outcome> => {
      child.stdin.write(`${JSON.stringify(command)}\n`)
      const { done, value } = await answers.next()
      if (done) throw new Error("The stage has ended.")
      return JSON.parse(value)
    },
    close: () => (child.stdin.end(), ended),
  }
}
