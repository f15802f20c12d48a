// The client of directory.ts, on the built package: it starts, waits until it knows so many relays, and reports.
import { createTor } from "effect-tor/promise"
import { readFileSync } from "node:fs"
import { monitorEventLoopDelay } from "node:perf_hooks"
import { setTimeout } from "node:timers/promises"

const [config, dataDir, relays] = process.argv.slice(2)
const tor = await createTor({ ...JSON.parse(readFileSync(config, "utf8")), dataDir })
await tor.relays({ nickname: "none" })
const ready = performance.now()

const delay = monitorEventLoopDelay({ resolution: 1 })
delay.enable()
const described = async () => (await tor.relays()).filter(({ ntorKey }) => ntorKey).length
while ((await described()) < Number(relays)) await setTimeout(200)
// The cache is written after the new directory is in use.
await setTimeout(3000)
const report = {
  "ready (ms)": ready,
  "longest pause after that (ms)": delay.max / 1e6,
  "resident (MB)": process.memoryUsage.rss() / 1e6,
  "peak resident (MB)": (process.resourceUsage().maxRSS * 1024) / 1e6,
}
await tor.close()
console.log(JSON.stringify(report))
