/** Our proxy beside C tor's client, in turn, on one private network: `npm run bench [-- --runs N] [--only start|throughput|cpu|limits]`. */
import * as Effect from "effect/Effect"
import { spawn } from "node:child_process"
import { createHash } from "node:crypto"
import { once } from "node:events"
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { connect } from "node:net"
import { cpus, devNull, tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { parseArgs } from "node:util"
import type { TestNetwork } from "../test/interop/network/description.ts"
import { openNetwork, startNetwork } from "../test/interop/network/launcher.ts"
import { pattern, patternSha256 } from "../test/interop/network/pattern.ts"
import * as Torrc from "../test/interop/network/torrc.ts"
import { CLI, cpuSeconds, freePort, median, output, residentMb, stop, untilListening } from "./measure.ts"

const DOWNLOAD = 150_000_000
const UPLOAD = 50_000_000
const GIB = 2 ** 30

const { values } = parseArgs({
  options: { runs: { type: "string", default: "5" }, only: { type: "string" } },
})
const runs = Number(values.runs)
const wanted = (name: "start" | "throughput" | "cpu" | "limits") => (values.only ?? name) === name
if (!existsSync("/usr/share/tor/geoip"))
  console.warn('Without Debian\'s tor-geoipdb, "C tor" starts as quickly as "C tor, lean".')
const folder = mkdtempSync(join(tmpdir(), "effect-tor-bench-"))

/**
 * "C tor" is as its package sets it up. It then reads its GeoIP files at each start, and spreads a stream
 * over two circuits (conflux). We do neither, and nor does "C tor, lean".
 */
const CLIENTS = ["effect-tor", "C tor", "C tor, lean"] as const
type Client = (typeof CLIENTS)[number]

const command = (
  network: TestNetwork,
  client: Client,
  data: string,
  port: number,
): [string, Array<string>] => {
  if (client === "effect-tor")
    return [
      process.execPath,
      [CLI, "proxy", "--network", network.torrc, "--data-dir", data, "--port", `${port}`],
    ]
  const lean = [...Torrc.joining(network.definition.authorities), ...Torrc.everyNode(`${data}.log`, false)]
  const lines =
    client === "C tor" ? lean.filter((line) => !line.startsWith("GeoIP")) : [...lean, "ConfluxEnabled 0"]
  writeFileSync(
    `${data}.torrc`,
    [
      ...lines,
      `DataDirectory ${data}`,
      `SocksPort ${port}`,
      `__OwningControllerProcess ${process.pid}`,
      "",
    ].join("\n"),
  )
  return ["tor", ["--quiet", "--defaults-torrc", devNull, "-f", `${data}.torrc`]]
}

/** Starts a client, fetches a first page through it, and then lets `use` have it. */
const withClient = async <A>(
  network: TestNetwork,
  client: Client,
  data: string,
  use: (proxy: Proxy) => Promise<A>,
) => {
  const port = await freePort()
  const [program, args] = command(network, client, data, port)
  const started = performance.now()
  const child = spawn(program, args, { stdio: ["ignore", "ignore", "inherit"] })
  const curl = async (path: string, measure: string, ...more: Array<string>) =>
    Number(
      await output("curl", [
        "-sSf",
        "-m",
        "900",
        "-o",
        devNull,
        "-w",
        `%{${measure}}`,
        "--noproxy",
        "",
        "-x",
        `socks5h://127.0.0.1:${port}`,
        ...more,
        network.origin.http + path,
      ]),
    )
  try {
    await untilListening(port)
    await curl("/", "size_download")
    return await use({ curl, port, pid: child.pid!, firstPage: (performance.now() - started) / 1000 })
  } finally {
    await stop(child)
  }
}

interface Proxy {
  readonly curl: (path: string, measure: string, ...more: Array<string>) => Promise<number>
  readonly port: number
  readonly pid: number
  readonly firstPage: number
}

const samples = new Map<string, Record<Client, Array<number>>>()
const note = (name: string, client: Client, value: number) => {
  if (!samples.has(name)) samples.set(name, { "effect-tor": [], "C tor": [], "C tor, lean": [] })
  samples.get(name)![client].push(value)
}

const oneRun = async (network: TestNetwork, client: Client) => {
  const data = mkdtempSync(join(folder, "data-"))
  if (wanted("start")) {
    for (const cache of ["empty", "filled"]) {
      await withClient(network, client, data, async ({ firstPage }) => {
        note(`new process to first page, ${cache} cache (s)`, client, firstPage)
        // Time for either to finish its cache.
        await setTimeout(1000)
      })
    }
  }
  if (!wanted("throughput") && !wanted("cpu")) return
  await withClient(network, client, data, async ({ curl, pid }) => {
    const before = cpuSeconds(pid)
    note("download (MB/s)", client, (await curl(`/bytes/${DOWNLOAD}`, "speed_download")) / 1e6)
    note("client CPU for that, scaled to 1 GiB (s)", client, ((cpuSeconds(pid) - before) * GIB) / DOWNLOAD)
    // Scaling counts seven times what a process does once, such as compiling.
    if (wanted("cpu") && client !== "C tor, lean") {
      await curl(`/bytes/${GIB - DOWNLOAD}`, "size_download")
      note("client CPU for a whole GiB (s)", client, cpuSeconds(pid) - before)
    }
    note(
      "upload (MB/s)",
      client,
      (await curl("/", "speed_upload", "-T", join(folder, "upload"), "-H", "Expect:")) / 1e6,
    )
  })
}

/** Opens all streams before any is used, so that they really are open at once. */
const manyStreams = async ({ origin }: TestNetwork, { port }: Proxy, count: number, size: number) => {
  const open = async () => {
    const socket = connect(port, "127.0.0.1")
    socket.write(`CONNECT origin.test:${origin.httpPort} HTTP/1.0\r\n\r\n`)
    if (!/^HTTP\/1.. 200/.test(String((await once(socket, "data"))[0]))) throw new Error("refused")
    return socket.pause()
  }
  const opened = await Promise.allSettled(Array.from({ length: count }, open))
  const bodies = await Promise.allSettled(
    opened.map(async (result) => {
      if (result.status === "rejected") throw result.reason
      result.value.write(`GET /bytes/${size} HTTP/1.0\r\n\r\n`)
      return createHash("sha256")
        .update(Buffer.concat(await result.value.toArray()).subarray(-size))
        .digest("hex")
    }),
  )
  const expected = patternSha256(size)
  return bodies.filter((body) => body.status === "fulfilled" && body.value === expected).length
}

const limits = (network: TestNetwork) =>
  withClient(network, "effect-tor", join(folder, "limits"), async (proxy) => {
    const resident: Array<number> = []
    const sampling = setInterval(() => resident.push(residentMb(proxy.pid)), 500)
    const size = await proxy.curl(`/bytes/${GIB}`, "size_download").finally(() => clearInterval(sampling))
    const quarter = (n: number) =>
      Math.max(...resident.slice((resident.length * n) / 4, (resident.length * (n + 1)) / 4)).toFixed(0)
    console.log(
      `${size} bytes through one stream; most MB resident in each quarter: ${[0, 1, 2, 3].map(quarter).join(", ")}`,
    )
    console.log(
      `1,000 streams at once, 100 KB each: ${await manyStreams(network, proxy, 1000, 100_000)} whole`,
    )
  })

const measure = async (network: TestNetwork) => {
  writeFileSync(join(folder, "upload"), pattern(UPLOAD))
  for (let run = 0; run < runs; run++)
    for (const client of run % 2 ? CLIENTS.toReversed() : CLIENTS) await oneRun(network, client)
  console.log(`Medians of ${runs}, on ${cpus().length} × ${cpus()[0]!.model}, Node ${process.version}`)
  const show = (all: Array<number>) =>
    `${median(all).toFixed(2)} (${Math.min(...all).toFixed(2)} to ${Math.max(...all).toFixed(2)})`
  const rows = [...samples].map(([name, all]) => {
    const ratio = (client: Client) =>
      client === "effect-tor" ? "" : `; ours ${(median(all["effect-tor"]) / median(all[client])).toFixed(2)}×`
    return [
      name,
      Object.fromEntries(
        CLIENTS.filter((client) => all[client].length > 0).map((client) => [
          client,
          show(all[client]) + ratio(client),
        ]),
      ),
    ]
  })
  console.table(Object.fromEntries(rows))
  if (wanted("limits")) await limits(network)
}

const running = process.env["TOR_TEST_NETWORK"]
await Effect.runPromise(
  Effect.scoped(
    Effect.flatMap(
      running ? Effect.sync(() => openNetwork(running)) : startNetwork(join(folder, "network")),
      (network) => Effect.promise(() => measure(network)),
    ),
  ),
).finally(() => rmSync(folder, { recursive: true, force: true }))
