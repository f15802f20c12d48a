/** Proof of work against C tor, in both directions. */
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it, vi } from "vitest"
import { launchTor } from "../../src/entry/promise.ts"
import { fromSession } from "../../src/promise/PromiseClient.ts"
import * as Session from "../../src/promise/Session.ts"
import { UPDATE_PERIOD } from "../../src/protocol/onion/pow/SuggestedEffort.ts"
import { layerLogs, layerOn } from "../../src/runtime/node/NodeClient.ts"
import { runCli } from "../support/cli.ts"
import { loopbackServices } from "../support/loopback.ts"
import { curl, folderIn, ourClient } from "../support/onion-interop.ts"
import { forThisTest, HELLO, onNetwork, PATIENCE } from "./controlled.ts"
import { describeWithTor } from "./network/index.ts"

/** The system's clock, but a service's five minutes between adjustments end when the test says. */
const hurriedClock = () => {
  const [system, ended] = [Clock.make(), Effect.unsafeMakeLatch()]
  const sleep = (duration: Duration.Duration) =>
    Duration.toMillis(duration) === UPDATE_PERIOD ? ended.await : system.sleep(duration)
  return {
    layer: Layer.setClock(Object.assign(Object.create(system), { sleep })),
    endPeriod: () => Effect.runSync(ended.release),
  }
}

describeWithTor("proof of work", (network) => {
  it("C tor's service verifies the solution of `fetch --pow-effort`", async () => {
    const log = join(folderIn(network), "rend.log")
    const config = onNetwork(network, { Log: `[rend]info file ${log}` })
    const tor = await forThisTest(launchTor({ config }))
    const pow = { queueRate: 20, queueBurst: 40 }
    const { address } = await tor.hostOnion({ ports: { 80: network.origin.httpPort }, pow, wait: "all" })
    const joining = ["--network", network.torrc, "--data-dir", folderIn(network)]
    const args = ["fetch", `http://${address}/`, "--pow-effort", "12", "--log", "debug", ...joining]
    await vi.waitFor(async () => {
      const stderr = expect.stringMatching(/Proof of work at effort 12: solved/)
      expect(await runCli(args)).toMatchObject({ status: 0, stdout: HELLO, stderr })
    }, PATIENCE)
    const logged = readFileSync(log, "utf8")
    expect(logged).toMatch(/PoW INTRODUCE2 request successfully verified/)
    expect(logged).toMatch(/Dequeued pending rendezvous request with effort: 12\./)
    expect(logged).not.toMatch(/failed to verify/)
  })

  it("our service raises its effort under load, and verifies the solution of C tor's client", async () => {
    const [clock, file] = [hurriedClock(), join(folderIn(network), "service.log")]
    const settings = {
      network: network.torrc,
      dataDir: folderIn(network),
      log: { level: "debug", file },
    } as const
    const layer = Layer.provideMerge(
      layerOn(settings),
      Layer.mergeAll(loopbackServices, layerLogs(settings), clock.layer),
    )
    const host = await forThisTest(Session.start(layer).then(fromSession))
    const pow = { queueRate: 1, queueBurst: 1 }
    const service = await host.hostOnion({ ports: { 80: `${network.origin.httpPort}` }, pow })

    const crowd = await forThisTest(ourClient(network))
    let visitors = 0
    const press = async () => {
      crowd.connect(service.address, 80, { isolation: `${visitors++}` }).catch(() => {})
      const { queued, suggestedEffort } = (await service.status()).pow!
      if (queued > 10) clock.endPeriod()
      expect(suggestedEffort).toBeGreaterThan(0)
    }
    await vi.waitFor(press, PATIENCE)
    await crowd.close()

    const tor = await forThisTest(launchTor({ config: onNetwork(network) }))
    const { port } = (await tor.listeners("socks"))[0] as { port: number }
    // Only C tor is left to pay. If an HSDir is behind, a new identity has it ask again.
    const before = readFileSync(file, "utf8").length
    await vi.waitFor(async () => {
      expect(String(await curl(port, `http://${service.address}/`))).toBe(HELLO)
      await tor.signal("NEWNYM")
      expect(readFileSync(file, "utf8").slice(before)).toMatch(/proof of work of effort \d+ was verified/)
    }, PATIENCE)
  })
})
