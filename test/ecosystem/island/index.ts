/** A place where a user's programs can leak in earnest and reach nothing: see `main.ts` for what lives there. */
import { type ChildProcess, spawn, spawnSync } from "node:child_process"
import { once } from "node:events"
import { cpSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs"
import { connect } from "node:net"
import { join, resolve } from "node:path"
import { afterAll, beforeAll, expect } from "vitest"
import { onPath } from "../../interop/network/system.ts"
import { start } from "../../support/cli.ts"
import { binary, describeIf, describeInstalled, userProject } from "../installed.ts"

/** Arguments for `unshare`. The next is the file that stands in for resolv.conf, and then comes a command. */
const ISOLATED = [
  ...["--map-root-user", "--net", "--mount", "sh", "-c"],
  'ip link set lo up && mount --bind "$0" /etc/resolv.conf && exec "$@"',
]

/** Before the test's own deadline, so that what a hung program printed is shown. */
const HUNG_MS = 150_000

/** Each Node has a folder, with the newest libraries that it can run. */
export const nodes = [
  { name: "this Node", program: process.execPath, libraries: {} },
  { name: "the newest Node", program: binary("node"), libraries: { got: "got16", undici: "undici8" } },
] as const

export type Node = (typeof nodes)[number]

/** What `attempts.js` prints for each attempt: its value or its error's codes, and what the island saw of it. */
export type Report = Record<string, { readonly outcome: unknown; readonly seen: ReadonlyArray<string> }>

export const BLOCKED = "ERR_DIRECT_CONNECTION_BLOCKED"

/** An entry of a `Report`. */
export const result = (outcome: unknown, ...seen: Array<string>) => ({ outcome, seen })

export const throughTor = result("hello, tor", "tor")

const launch = () => {
  const project = userProject()
  const folderOf = (node: Node) => join(project.folder, String(nodes.indexOf(node)))
  let island: ChildProcess

  beforeAll(async () => {
    for (const node of nodes) {
      cpSync("test/ecosystem/island/programs", folderOf(node), { recursive: true })
      mkdirSync(join(folderOf(node), "node_modules"))
      writeFileSync(join(folderOf(node), "package.json"), '{ "type": "module" }')
      for (const [name, installed] of Object.entries(node.libraries))
        symlinkSync(
          resolve("test/ecosystem/node_modules", installed),
          join(folderOf(node), "node_modules", name),
        )
    }
    const resolvConf = join(project.folder, "resolv.conf")
    writeFileSync(resolvConf, "nameserver 127.0.0.1\nsearch .\n")
    const main = [process.execPath, "--import", "tsx", "test/ecosystem/island/main.ts", project.folder]
    island = spawn("unshare", [...ISOLATED, resolvConf, ...main], { stdio: ["pipe", "pipe", "inherit"] })
    const [first] = await Promise.race([once(island.stdout!, "data"), once(island, "exit")])
    expect(String(first)).toBe("ready\n")
  })
  afterAll(() => void island.kill())

  /** Runs a command on the island, in a Node's folder. It must end by itself, and well. */
  const run = async (node: Node, command: ReadonlyArray<string>, env?: Record<string, string>) => {
    const enter = ["--target", String(island.pid), "--user", "--preserve-credentials", "--net", "--mount"]
    const variables = {
      ISLAND: project.folder,
      CHROMIUM: onPath("chromium") ?? "",
      EFFECT_TOR_NETWORK: join(project.folder, "network.torrc"),
      EFFECT_TOR_DATA_DIR: join(project.folder, "data"),
      NODE_EXTRA_CA_CERTS: resolve("test/fixtures/tls/origin.crt"),
      ...env,
    }
    const { child, done } = start("nsenter", [...enter, `--wd=${folderOf(node)}`, ...command], {
      env: variables,
    })
    const deadline = setTimeout(() => child.kill("SIGKILL"), HUNG_MS)
    const { status, stderr, stdout } = await done.finally(() => clearTimeout(deadline))
    expect(status, stdout + stderr).toBe(0)
    return stdout
  }

  const report = async (
    node: Node,
    args: ReadonlyArray<string>,
    env?: Record<string, string>,
  ): Promise<Report> => JSON.parse(await run(node, [node.program, ...args], env))

  /** What the island has seen since it was last asked. */
  const seen = async (): Promise<Array<string>> => {
    const watch = connect(join(project.folder, "watch.sock"))
    watch.write("?")
    return JSON.parse(String(await once(watch, "data").finally(() => watch.destroy())))
  }

  return { folderOf, run, report, seen }
}

/** A suite with an island of its own. */
export const describeOnIsland = (name: string, suite: (island: ReturnType<typeof launch>) => void) => {
  const canIsolate = spawnSync("unshare", [...ISOLATED, "/dev/null", "nsenter", "--version"]).status === 0
  describeInstalled(name, () =>
    describeIf(canIsolate, "ip, unshare, nsenter and user namespaces", "on an island", () => suite(launch())),
  )
}
