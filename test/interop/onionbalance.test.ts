/** The real Onionbalance, with one frontend for an instance of C tor's and one for an instance of ours. */
import * as Effect from "effect/Effect"
import { generateKeyPairSync } from "node:crypto"
import { existsSync } from "node:fs"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import * as OnionAddress from "../../src/protocol/onion/OnionAddress.ts"
import { start } from "../support/cli.ts"
import { sha256 } from "../support/connector.ts"
import { curl, folderIn, ourClient, site } from "../support/onion-interop.ts"
import { describeWithTor, eventually, patternSha256, startTor } from "./network/index.ts"
import { onPath, read, write } from "./network/system.ts"
import { onionService } from "./network/torrc.ts"

/** More than a window, so both ends must agree on flow control, of which the frontend's descriptor says nothing. */
const SIZE = 1_000_000

const program = onPath("onionbalance") ?? ["/usr/sbin/onionbalance"].find(existsSync)
if (!program) console.warn("The test with Onionbalance needs onionbalance on PATH. Skipping it.")

/** Starts it with its own Python. Even on a testing network it would idle for 90 s first, and no flag changes that. */
const startOnionbalance = (args: ReadonlyArray<string>) => {
  const [python, ...flags] = /^#!\s*(.*)/.exec(read(program!))![1]!.trim().split(/\s+/)
  const script = [
    "import onionbalance.manager, onionbalance.hs_v3.params as params",
    "params.INITIAL_CALLBACK_DELAY = 2",
    "onionbalance.manager.main()",
  ]
  return start(python!, [...flags, "-c", script.join("\n"), ...args])
}

const frontendIn = (folder: string, name: string) => {
  const { privateKey, publicKey } = generateKeyPairSync("ed25519")
  const identity = publicKey.export({ type: "spki", format: "der" }).subarray(-32)
  const key = write(join(folder, name), String(privateKey.export({ type: "pkcs8", format: "pem" })))
  return { key, address: OnionAddress.fromIdentity(identity).hostname }
}

describeWithTor("Onionbalance", (network) => {
  it.skipIf(!program)("leads our client to C tor's instance, and both clients to ours", async () => {
    const folder = folderIn(network)
    const [theirs, ours] = [frontendIn(folder, "theirs.key"), frontendIn(folder, "ours.key")]
    const dir = join(folder, "instance")
    write(join(dir, "ob_config"), `MasterOnionAddress ${theirs.address}\n`)
    const [host, visitor] = await Promise.all([ourClient(network), ourClient(network)])
    onTestFinished(async () => void (await Promise.all([host.close(), visitor.close()])))

    const download = (address: string) =>
      Effect.tryPromise(async () => {
        await visitor.newIdentity()
        const response = await visitor.fetch(`http://${address}/bytes/${SIZE}`)
        return sha256(new Uint8Array(await response.arrayBuffer()))
      })

    await Effect.gen(function* () {
      const [instance, controlled] = yield* Effect.all(
        [
          Effect.promise(() =>
            host.hostOnion({ ports: { 80: site() }, onionbalanceFrontends: [ours.address] }),
          ),
          startTor(network),
          startTor(network, [
            ...onionService(dir, network.origin.httpPort),
            "HiddenServiceOnionbalanceInstance 1",
          ]),
        ],
        { concurrency: "unbounded" },
      )
      const services = [
        { key: theirs.key, instances: [{ address: read(dir, "hostname").trim() }] },
        { key: ours.key, instances: [{ address: instance.address }] },
      ]
      const config = write(join(folder, "config.yaml"), JSON.stringify({ services }))
      // It tries a socket before the port, and by default that of the system's tor.
      const control = ["--socket", join(folder, "none"), "--port", String(controlled.controlPort)]
      const { done } = yield* Effect.acquireRelease(
        Effect.sync(() => startOnionbalance(["--is-testnet", "--config", config, ...control])),
        ({ child }) => Effect.sync(() => child.kill("SIGKILL")),
      )
      const ended = Effect.flatMap(
        Effect.promise(() => done),
        ({ stderr }) => Effect.dieMessage(`Onionbalance has ended: ${stderr}`),
      )
      for (const { address } of [theirs, ours]) {
        const reached = eventually(
          "the frontend",
          Effect.tapError(download(address), () => Effect.sleep(2000)),
        )
        expect(yield* Effect.raceFirst(reached, ended)).toBe(patternSha256(SIZE))
      }
      const url = `http://${ours.address}/bytes/${SIZE}`
      expect(sha256(yield* Effect.promise(() => curl(network.client.socksPort, url)))).toBe(
        patternSha256(SIZE),
      )
      expect(yield* download(instance.address)).toBe(patternSha256(SIZE))
    }).pipe(Effect.scoped, Effect.runPromise)
  })
})
