/** Our proxy beside C tor's client, in turn, on private networks: `npm run bench [-- --runs N] [--only PART,...]`. */
import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { once } from "node:events"
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { connect } from "node:net"
import { cpus, tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout } from "node:timers/promises"
import { parseArgs } from "node:util"
import type { TestNetwork } from "../test/interop/network/description.ts"
import { openNetwork, startNetwork } from "../test/interop/network/launcher.ts"
import { pattern, patternSha256 } from "../test/interop/network/pattern.ts"
import { cpuSeconds, median, residentMb } from "./measure.ts"
import { type Client, type Proxy, withClient } from "./proxies.ts"

const DOWNLOAD = 150_000_000
const UPLOAD = 50_000_000
const GIB = 2 ** 30
/** One way on each link, in ms: about the public network's. */
const DELAY = 40
const IDENTITIES = 20
/** After its first page a client has so long, in ms, to finish its cache and build its spare circuits. */
const SETTLE = 2000

/** The same for onion circuits, which both clients build one a second, after those to exits. */
const SETTLE_ONION = 10_000

const PARTS = ["start", "throughput", "cpu", "limits", "delay", "onion"] as const
const { values } = parseArgs({
  options: { runs: { type: "string", default: "5" }, only: { type: "string", default: PARTS.join() } },
})
const runs = Number(values.runs)
const only = values.only.split(",")
if (!(runs >= 1) || !only.every((part) => PARTS.some((known) => known === part)))
  throw new Error(`Give --runs a number, and --only some of ${PARTS.join()}.`)
const wanted = (...parts: Array<(typeof PARTS)[number]>) => parts.some((part) => only.includes(part))
if (!existsSync("/usr/share/tor/geoip"))
  console.warn('Without Debian\'s tor-geoipdb, "C tor" starts as quickly as "C tor, lean".')
const folder = mkdtempSync(join(tmpdir(), "effect-tor-bench-"))

type Note = (name: string, value: number) => void

/** Runs `job` for each client in turn, each time with a new data directory, and prints the medians. */
const compare = async (
  title: string,
  clients: ReadonlyArray<Client>,
  job: (client: Client, data: string, note: Note) => Promise<void>,
) => {
  const samples: Record<string, Partial<Record<Client, Array<number>>>> = {}
  for (let run = 0; run < runs; run++) {
    for (const client of run % 2 ? clients.toReversed() : clients) {
      const note: Note = (name, value) => void ((samples[name] ??= {})[client] ??= []).push(value)
      await job(client, mkdtempSync(join(folder, "data-")), note)
    }
  }
  const rows = Object.entries(samples).map(([name, all]) => {
    const cells = Object.entries(all).map(([client, its]) => {
      const ratio = client === "C tor" ? "" : `: ${(median(its) / median(all["C tor"]!)).toFixed(2)}×`
      const [middle, least, most] = [median(its), Math.min(...its), Math.max(...its)].map((it) =>
        it.toFixed(2),
      )
      return [client, `${middle} (${least} to ${most})${ratio}`] as const
    })
    return [name, Object.fromEntries(cells)] as const
  })
  console.log(title)
  console.table(Object.fromEntries(rows))
}

const starts = async (network: TestNetwork, client: Client, data: string, note: Note) => {
  for (const cache of ["empty", "filled"]) {
    await withClient(network, client, data, async ({ firstPage }) => {
      note(`new process to first page, ${cache} cache (s)`, firstPage)
      await setTimeout(SETTLE)
    })
  }
}

const transfers = async ({ curl, pid }: Proxy, note: Note) => {
  await setTimeout(SETTLE)
  const before = cpuSeconds(pid)
  note("download (MB/s)", (await curl(`/bytes/${DOWNLOAD}`, "speed_download")) / 1e6)
  note("client CPU for that, scaled to 1 GiB (s)", ((cpuSeconds(pid) - before) * GIB) / DOWNLOAD)
  // Scaling counts seven times what a process does once, such as compiling.
  if (wanted("cpu")) {
    await curl(`/bytes/${GIB - DOWNLOAD}`, "size_download")
    note("client CPU for a whole GiB (s)", cpuSeconds(pid) - before)
  }
  note(
    "upload (MB/s)",
    (await curl("/", "speed_upload", "-T", join(folder, "upload"), "-H", "Expect:")) / 1e6,
  )
}

/** Each SOCKS user name is an identity, and gets a circuit of its own. */
const waits = async ({ curl }: Proxy, note: Note) => {
  await setTimeout(SETTLE)
  note("16 MiB (s)", await curl(`/bytes/${16 * 2 ** 20}`, "time_total"))
  const started = performance.now()
  await Promise.all(
    Array.from({ length: IDENTITIES }, (_, n) => curl("/", "size_download", "-U", `user${n}:x`)),
  )
  note(`${IDENTITIES} new identities at once (s)`, (performance.now() - started) / 1000)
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

const onLoopback = async (network: TestNetwork) => {
  writeFileSync(join(folder, "upload"), pattern(UPLOAD))
  if (wanted("start"))
    await compare("Starts on loopback", ["effect-tor", "C tor", "C tor, lean"], (...job) =>
      starts(network, ...job),
    )
  if (wanted("throughput", "cpu"))
    await compare("Transfers on loopback", ["effect-tor", "old cipher", "C tor"], (client, data, note) =>
      withClient(network, client, data, (proxy) => transfers(proxy, note)),
    )
  if (wanted("limits")) await limits(network)
}

/** To C tor's service, by a client that has not been there before. */
const visits = async (network: TestNetwork, client: Client, data: string, note: Note) => {
  const url = `http://${network.onion.address}/`
  await withClient(network, client, data, async ({ curl }) => {
    await setTimeout(SETTLE_ONION)
    note("first visit of a running client (s)", await curl(url, "time_total"))
    await setTimeout(SETTLE)
  })
  const cold = async ({ firstPage }: Proxy) => note("new process to first visit, filled cache (s)", firstPage)
  await withClient(network, client, data, cold, url)
}

const withDelay = async (network: TestNetwork) => {
  if (wanted("delay"))
    await compare(`With ${DELAY} ms on each link`, ["effect-tor", "C tor"], async (client, data, note) => {
      await starts(network, client, data, note)
      await withClient(network, client, data, (proxy) => waits(proxy, note))
    })
  if (wanted("onion"))
    await compare(
      `An onion service, with ${DELAY} ms on each link`,
      ["effect-tor", "plain HTTP", "C tor"],
      (...job) => visits(network, ...job),
    )
}

/** TOR_TEST_NETWORK names a network that is already up, whatever its delay. */
const on = (name: string, delay: number | undefined, use: (network: TestNetwork) => Promise<void>) => {
  const running = process.env["TOR_TEST_NETWORK"]
  const network = running
    ? Effect.sync(() => openNetwork(running))
    : startNetwork(join(folder, name), { delay })
  return Effect.runPromise(Effect.scoped(Effect.flatMap(network, (it) => Effect.promise(() => use(it)))))
}

try {
  console.log(
    `Medians of ${runs}, and their multiple of C tor's, on ${cpus().length} × ${cpus()[0]!.model}, Node ${process.version}`,
  )
  if (wanted("start", "throughput", "cpu", "limits")) await on("near", undefined, onLoopback)
  if (wanted("delay", "onion")) await on("far", DELAY, withDelay)
} finally {
  rmSync(folder, { recursive: true, force: true })
}
