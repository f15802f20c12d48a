/** Runs our proxy or C tor's client as a new process on a private network, with curl in front of it. */
import { spawn } from "node:child_process"
import { writeFileSync } from "node:fs"
import { devNull } from "node:os"
import type { TestNetwork } from "../test/interop/network/description.ts"
import * as Torrc from "../test/interop/network/torrc.ts"
import { CLI, freePort, output, stop, untilListening } from "./measure.ts"

/**
 * "C tor" is as its package sets it up, with conflux and Counter Galois Onion, and reads its GeoIP files at
 * each start. "C tor, lean" reads none, like us. "old cipher" is ours with `cgo: false`.
 * "plain HTTP" is ours as an HTTP proxy, which sends a GET without waiting for CONNECTED, as `fetch` does.
 */
export type Client = "effect-tor" | "old cipher" | "plain HTTP" | "C tor" | "C tor, lean"

export interface Proxy {
  /** Gives what curl measures under that name. A path is the origin's, unless it is a whole URL. */
  readonly curl: (path: string, measure: string, ...more: Array<string>) => Promise<number>
  readonly port: number
  readonly pid: number
  /** Seconds from the start of the process to the end of its first page. */
  readonly firstPage: number
}

const startOurs = ({ torrc }: TestNetwork, client: Client, data: string, port: number) =>
  spawn(process.execPath, [CLI, "proxy", "--network", torrc, "--data-dir", data, "--port", `${port}`], {
    stdio: ["ignore", "ignore", "inherit"],
    env: { ...process.env, EFFECT_TOR_CGO: String(client !== "old cipher") },
  })

const startTheirs = ({ definition }: TestNetwork, client: Client, data: string, port: number) => {
  const lines = [
    ...Torrc.joining(definition.authorities),
    ...Torrc.everyNode(`${data}.log`, false).filter(
      (line) => client !== "C tor" || !line.startsWith("GeoIP"),
    ),
    `DataDirectory ${data}`,
    `SocksPort ${port}`,
    `__OwningControllerProcess ${process.pid}`,
  ]
  writeFileSync(`${data}.torrc`, `${lines.join("\n")}\n`)
  return spawn("tor", ["--quiet", "--defaults-torrc", devNull, "-f", `${data}.torrc`], {
    stdio: ["ignore", "ignore", "inherit"],
  })
}

/** Starts a client, fetches a first page through it, and then lets `use` have it. */
export const withClient = async <A>(
  network: TestNetwork,
  client: Client,
  data: string,
  use: (proxy: Proxy) => Promise<A>,
  firstPage = "/",
) => {
  const port = await freePort()
  const started = performance.now()
  const child = (client.startsWith("C tor") ? startTheirs : startOurs)(network, client, data, port)
  const curl: Proxy["curl"] = async (path, measure, ...more) => {
    const quiet = ["-sSf", "-m", "900", "-o", devNull, "-w", `%{${measure}}`]
    const proxy = [
      "--noproxy",
      "",
      "-x",
      `${client === "plain HTTP" ? "http" : "socks5h"}://127.0.0.1:${port}`,
    ]
    return Number(
      await output("curl", [...quiet, ...proxy, ...more, new URL(path, network.origin.http).href]),
    )
  }
  try {
    await untilListening(port)
    await curl(firstPage, "size_download")
    return await use({ curl, port, pid: child.pid!, firstPage: (performance.now() - started) / 1000 })
  } finally {
    await stop(child)
  }
}
