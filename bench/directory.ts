/**
 * A client with a directory of the public network's size: `npm run bench:directory`. This process signs a
 * consensus of 9,000 relays and serves it from a bridge on loopback; the client is a process of its own.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { spawn } from "node:child_process"
import { once } from "node:events"
import { cpSync, mkdtempSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { fileURLToPath } from "node:url"
import * as Rsa from "../src/protocol/crypto/Rsa.ts"
import * as Relay from "../src/runtime/relay/Relay.ts"
import { Resolver } from "../src/runtime/relay/Resolver.ts"
import * as World from "../src/runtime/services/World.ts"
import * as Authorities from "../src/runtime/sim/Authorities.ts"
import * as Hosts from "../src/runtime/sim/Hosts.ts"
import * as Keys from "../src/runtime/sim/Keys.ts"
import * as RelayEntries from "../src/runtime/sim/RelayEntries.ts"
import { loopbackServices } from "../test/support/loopback.ts"
import { CLI, freePort, median, output, residentMb, stop } from "./measure.ts"

const RELAYS = 9000
const RUNS = 5

/** The share of relays that a renewal brings in. */
const CHURN = 0.03

const folder = mkdtempSync(join(tmpdir(), "effect-tor-bench-"))
const client = fileURLToPath(new URL("directory-client.js", import.meta.url))

/** `effect-tor proxy` prints its first line when it is ready. */
const startCommand = async (data: string) => {
  const started = performance.now()
  const args = [CLI, "proxy", "--port", "0", "--config", join(folder, "config.json"), "--data-dir", data]
  const child = spawn(process.execPath, args, { stdio: ["ignore", "pipe", "inherit"] })
  await once(child.stdout, "data", { signal: AbortSignal.timeout(60_000) })
  const report = {
    "ready (ms)": performance.now() - started,
    "peak resident (MB)": residentMb(child.pid!, "VmHWM"),
  }
  return stop(child).then(() => report)
}

const program = Effect.gen(function* () {
  const world = yield* World.current
  const keys = Keys.make(world.suite, world.rng, Rsa.generate(world.suite, world.rng, 2048))
  const enrol = RelayEntries.make(keys)
  let renewed = false
  const listing = (
    role: RelayEntries.Role,
    options: RelayEntries.SimulatedRelayOptions,
    isListed = () => true,
  ) => {
    const member = Either.getOrThrow(enrol(role, options))
    return { member, isListed, endpoints: member.addresses.map((address) => ({ address, port: 9001 })) }
  }
  const listings = [
    ...Array.from({ length: 9 }, () => listing("authority", {})),
    ...RelayEntries.crowd(world.rng, RELAYS - 9).map((options, i) =>
      listing("relay", options, () => renewed || i % Math.round(1 / CHURN) > 0),
    ),
  ]
  // First a consensus that has just expired, so that a client which has it in its cache renews at once.
  const authorities = Authorities.make(
    { ...world, now: () => world.now() - (renewed ? 0 : 4 * 3_600_000) },
    keys,
    listings,
  )

  const { member } = listing("bridge", {})
  const endpoint = { address: "127.0.0.1", port: yield* Effect.promise(freePort) }
  yield* Relay.make({
    ...RelayEntries.relayOptions(member),
    endpoints: [endpoint],
    directory: authorities.current,
  }).pipe(Effect.provideService(Resolver, Hosts.resolver([])))
  // With a bridge the client dials nothing else, and `prebuild: false` keeps the bridge from being asked to.
  const config = {
    network: { authorities: authorities.authorities, fallbacks: [], testing: false },
    bridges: [`127.0.0.1:${endpoint.port} ${member.keys.fingerprint}`],
    prebuild: false,
  }
  writeFileSync(join(folder, "config.json"), JSON.stringify(config))

  const run = (data: string, relays: number) =>
    Effect.promise(async () =>
      JSON.parse(
        await output(process.execPath, [
          client,
          join(folder, "config.json"),
          join(folder, data),
          `${relays}`,
        ]),
      ),
    )
  const repeat = (from: string, name: string) =>
    Effect.forEach(
      Array.from({ length: RUNS }, (_, i) => `${name}${i}`),
      (data) => {
        cpSync(join(folder, from), join(folder, data), { recursive: true })
        return run(data, RELAYS)
      },
    )
  const medians = (all: Array<Record<string, number>>) =>
    Object.fromEntries(
      Object.keys(all[0]!).map((key) => [key, Math.round(median(all.map((one) => one[key]!)))]),
    )

  authorities.current()
  const cold = yield* run("old", 0)
  renewed = true
  authorities.current()
  const renewals = yield* repeat("old", "renewed")
  const warm = yield* repeat("renewed0", "warm")
  const command = yield* Effect.replicateEffect(
    Effect.promise(() => startCommand(join(folder, "warm0"))),
    RUNS,
  )
  const files = readdirSync(join(folder, "warm0"), { recursive: true }).map(
    (name) => statSync(join(folder, "warm0", String(name))).size,
  )
  console.log(
    `${RELAYS} relays, ${(files.reduce((a, b) => a + b) / 1e6).toFixed(1)} MB cached; medians of ${RUNS}, but for the cold start`,
  )
  console.table({
    "cold start": medians([cold]),
    "warm start": medians(warm),
    "warm start of the command": medians(command),
    "warm start, then a renewal": medians(renewals),
  })
})

await Effect.runPromise(program.pipe(Effect.scoped, Effect.provide(loopbackServices))).finally(() =>
  rmSync(folder, { recursive: true, force: true }),
)
