import { createServer, type RequestListener } from "node:http"
import type { AddressInfo } from "node:net"
import { describe, expect, it, onTestFinished } from "vitest"
import { downloadDocuments } from "../../../../../src/promise/PromiseDocuments.ts"
import * as Resource from "../../../../../src/spec/document/Resource.ts"
import { outcome, right, sampleNetwork } from "../../../../support/documents.ts"

const { builder, relays } = sampleNetwork()
const consensus = builder.consensus()
const CONSENSUS = { type: "network-status-consensus-3" } as const

const directory = async (answer: RequestListener) => {
  const paths: Array<string> = []
  const server = createServer((request, response) => (paths.push(request.url!), answer(request, response)))
  await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve))
  onTestFinished(() => void server.close().closeAllConnections())
  return { paths, address: `127.0.0.1:${(server.address() as AddressInfo).port}` }
}

describe("a download", () => {
  it.each<[string, RequestListener]>([
    ["is busy", (_, response) => response.writeHead(503).end()],
    ["cuts the document short", (_, response) => response.end(consensus.subarray(0, 900))],
    ["sends another kind", (_, response) => response.end(relays[0]!.serverDescriptor)],
    ["sends nothing", (_, response) => response.end()],
    ["drops the connection", (request) => request.socket.destroy()],
  ])("goes to the next directory when one %s", async (_, answer) => {
    const [bad, good] = [await directory(answer), await directory((_, response) => response.end(consensus))]
    const [document] = await downloadDocuments(CONSENSUS, [bad.address, good.address])
    expect(document!.value.entries).toHaveLength(3)
    expect([bad.paths, good.paths]).toEqual([
      ["/tor/status-vote/current/consensus"],
      ["/tor/status-vote/current/consensus"],
    ])
  })

  it("gives up after its retries, its time limit or an abort", async () => {
    const busy = await directory((_, response) => response.writeHead(503).end())
    await expect(downloadDocuments(CONSENSUS, [busy.address], { retries: 1 })).rejects.toThrow("answered 503")
    expect(busy.paths).toHaveLength(2)
    const silent = await directory(() => {})
    await expect(
      downloadDocuments(CONSENSUS, [silent.address], { retries: 0, timeout: 50 }),
    ).rejects.toMatchObject({ _tag: "TimeoutError" })
    const abort = new AbortController()
    const aborting = await directory(() => abort.abort(new Error("enough")))
    await expect(downloadDocuments(CONSENSUS, [aborting.address], { signal: abort.signal })).rejects.toThrow(
      "enough",
    )
  })

  it("refuses a descriptor that was not asked for, and leaves out those that the directory lacks", async () => {
    const [held, other] = relays.map(({ fingerprint }) => ({
      type: "server-descriptor" as const,
      fingerprints: [fingerprint],
    }))
    const { address } = await directory((_, response) => response.end(relays[0]!.serverDescriptor))
    expect(await downloadDocuments(held!, [address])).toHaveLength(1)
    await expect(downloadDocuments(other!, [address], { retries: 0 })).rejects.toThrow("not asked for")
    expect(
      await downloadDocuments(held!, [
        (await directory((_, response) => response.writeHead(404).end())).address,
      ]),
    ).toEqual([])
  })

  it("asks in batches, and lets no name into a path that is not one", async () => {
    const digests = Array.from({ length: 200 }, (_, i) => i.toString(16).padStart(64, "0"))
    const requests = right(Resource.requests({ type: "microdescriptor", digests: [...digests, ...digests] }))
    expect(requests.map(({ path }) => path.split("-").length)).toEqual([92, 92, 16])
    expect(outcome(Resource.requests({ type: "extra-info", fingerprints: ["../x"] }))).toContain(
      "is not a fingerprint",
    )
    await expect(downloadDocuments(CONSENSUS, ["example.org:80"])).rejects.toThrow(
      "is not an IP address and port",
    )
  })
})
