/** Full vanguards through C tor's relays, in both directions. */
import { readdirSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { sha256 } from "../support/connector.ts"
import { curl, folderIn, ourClient, site } from "../support/onion-interop.ts"
import { describeWithTor, patternSha256 } from "./network/index.ts"

const SIZE = 200_000

describeWithTor("full vanguards", (network) => {
  /** A client, and a way to get the lengths of its circuits once they are checked against the stored layers. */
  const start = async (side: "client" | "service") => {
    const dataDir = folderIn(network)
    const tor = await ourClient(network, { dataDir, vanguards: "full" })
    onTestFinished(() => tor.close())
    const paths = new Map<number, ReadonlyArray<string>>()
    void (async () => {
      for await (const event of tor.events())
        if (event._tag === "Circuit" && event.path.length > 0) paths.set(event.id, event.path)
    })()
    const lengths = () => {
      const folder = readdirSync(dataDir).find((name) => name.startsWith("private-"))!
      const { layer2, layer3 } = JSON.parse(readFileSync(join(dataDir, folder, "vanguards.json"), "utf8"))[
        side
      ]
      for (const [, second, third] of paths.values()) {
        expect(layer2.map(({ fingerprint }) => fingerprint)).toContain(second)
        expect(layer3.map(({ fingerprint }) => fingerprint)).toContain(third)
      }
      return [...paths.values()].map(({ length }) => length)
    }
    return { tor, lengths }
  }

  it("take our client to C tor's service", async () => {
    const { lengths, tor } = await start("client")
    const response = await tor.fetch(`http://${network.onion.address}/bytes/${SIZE}`)
    expect(sha256(new Uint8Array(await response.arrayBuffer()))).toBe(patternSha256(SIZE))
    expect(Math.min(...lengths())).toBe(4)
    expect(lengths()).toContain(5)
  })

  it("take our service to C tor's client", async () => {
    const { lengths, tor } = await start("service")
    const { address } = await tor.hostOnion({ ports: { 80: site() } })
    expect(sha256(await curl(network.client.socksPort, `http://${address}/bytes/${SIZE}`))).toBe(
      patternSha256(SIZE),
    )
    expect(Math.min(...lengths())).toBe(4)
    expect(lengths()).toContain(5)
  })
})
