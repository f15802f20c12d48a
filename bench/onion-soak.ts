/**
 * Keeps our onion services and C tor's running on a private network, across its time periods. Every
 * minute a new client of each kind fetches from the other kind's open and private service. Our open one has a
 * puzzle, our private one full vanguards, and every other client of ours full vanguards too.
 *
 *   node --import tsx bench/onion-soak.ts [MINUTES]     (TOR_TEST_NETWORK names a network that is up)
 */
import * as Effect from "effect/Effect"
import { mkdtempSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import type { TestNetwork } from "../test/interop/network/description.ts"
import { startTor } from "../test/interop/network/extra-tor.ts"
import { openNetwork, startNetwork } from "../test/interop/network/launcher.ts"
import { pattern } from "../test/interop/network/pattern.ts"
import { authorizing, curl, ourClient, site } from "../test/support/onion-interop.ts"

const MINUTES = Number(process.argv[2] ?? 20)
const SIZE = 100_000

const successes = new Map<string, number>()

/** One try, with no second chance. */
const attempt = async (name: string, host: string, get: (url: string) => Promise<Uint8Array>) => {
  const started = performance.now()
  const problem = await get(`http://${host}/bytes/${SIZE}`).then(
    (body) => (Buffer.compare(body, pattern(SIZE)) === 0 ? undefined : "wrong bytes"),
    (error) => error.message,
  )
  successes.set(name, (successes.get(name) ?? 0) + (problem ? 0 : 1))
  console.log(`  ${name}: ${problem ?? "ok"} (${((performance.now() - started) / 1000).toFixed(1)} s)`)
}

const soak = async (network: TestNetwork) => {
  const host = await ourClient(network, { prebuild: true })
  const guarded = await ourClient(network, { prebuild: true, vanguards: "full" })
  const { publicKey, privateKey } = await host.generateOnionClientKey()
  const open = await host.hostOnion({ ports: { 80: site() }, pow: true })
  const closed = await guarded.hostOnion({ ports: { 80: site() }, authorizedClients: [publicKey] })

  const fromOurs = async (vanguards: string) => {
    const tor = await ourClient(network, {
      onionAuthDir: network.onion.authDirectory,
      prebuild: true,
      vanguards,
    })
    const get = async (url: string) => new Uint8Array(await (await tor.fetch(url)).arrayBuffer())
    await attempt("our client to C tor's open service", network.onion.address, get)
    await attempt("our client to C tor's private service", network.onion.privateAddress, get)
    await tor.close()
  }
  const fromTheirs = () =>
    Effect.runPromise(
      Effect.scoped(
        Effect.flatMap(
          startTor(network, [authorizing(network, closed.address, privateKey)], { bootstrap: false }),
          ({ socksPort }) =>
            Effect.promise(async () => {
              await attempt("C tor's client to our open service", open.address, (url) => curl(socksPort, url))
              await attempt("C tor's client to our private service", closed.address, (url) =>
                curl(socksPort, url),
              )
            }),
        ),
      ),
    )

  const rounds = []
  for (let minute = 0; minute < MINUTES; minute++) {
    console.log(`minute ${minute}: ${(await open.status()).message}`)
    rounds.push(fromOurs(minute % 2 ? "full" : "lite"), fromTheirs())
    await sleep(60_000)
  }
  await Promise.all(rounds)
  await Promise.all([host.close(), guarded.close()])
}

const running = process.env["TOR_TEST_NETWORK"]
await Effect.runPromise(
  Effect.scoped(
    Effect.gen(function* () {
      const network = running
        ? openNetwork(running)
        : yield* startNetwork(mkdtempSync(join(tmpdir(), "onion-soak-")))
      yield* Effect.promise(() => soak(network))
    }),
  ),
)
for (const [name, count] of successes) console.log(`${name}: ${count} of ${MINUTES}`)
process.exitCode = [...successes.values()].every((count) => count === MINUTES) ? 0 : 1
