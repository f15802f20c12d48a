import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { once } from "node:events"
import { mkdtempSync, writeFileSync } from "node:fs"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { Http, memoryStorage, Storage, TorClient } from "../../src/entry/index.ts"
import { Documents } from "../../src/entry/node.ts"
import {
  createVerifier,
  digestsOf,
  downloadDocuments,
  joinDescriptors,
  readDocuments,
} from "../../src/entry/promise.ts"
import { fromSession } from "../../src/promise/PromiseClient.ts"
import * as Session from "../../src/promise/Session.ts"
import * as ConsensusDiffs from "../../src/protocol/document/ConsensusDiffs.ts"
import * as Microdescriptors from "../../src/protocol/document/Microdescriptors.ts"
import * as ServerDescriptors from "../../src/protocol/document/ServerDescriptors.ts"
import { fetchOver } from "../../src/runtime/node/http/NodeHttp.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { bytesOf, collect, decoded, edited, HOUR, right, sampleNetwork, text } from "../support/documents.ts"
import { loopbackServices } from "../support/loopback.ts"
import { expectSameAsStem, withoutStem } from "../support/stem/index.ts"
import { suite } from "../support/suites.ts"
import { forThisTest, offlineTor } from "./controlled.ts"
import { describeWithTor } from "./network/index.ts"

const PATIENT = { timeout: 120_000, interval: 500 }

describeWithTor("documents that C tor wrote", (network) => {
  const dirPorts = network.authorities.map(({ dirPort }) => `127.0.0.1:${dirPort}`)
  const download = (resource): Promise<Array<any>> => downloadDocuments(resource, dirPorts)

  const everything = async () => {
    const types = [
      "network-status-microdesc-consensus-3",
      "network-status-consensus-3",
      "network-status-vote-3",
      "dir-key-certificate-3",
      "server-descriptor",
      "extra-info",
      "bandwidth-file",
    ]
    const documents = (await Promise.all(types.map((type) => download({ type })))).flat()
    const digests = documents[0].value.entries.map((entry) => entry.microdescriptorDigest)
    documents.push(...(await download({ type: "microdescriptor", digests })))
    // An authority has these only for the last seconds of each round.
    let detached: Array<any> = []
    await expect
      .poll(
        async () => (detached = await download({ type: "detached-signature-3" }).catch(() => [])),
        PATIENT,
      )
      .toHaveLength(1)
    return [...documents, ...detached]
  }

  it("are downloaded from a DirPort, have no line that we do not know, and verify", async () => {
    const documents = await everything()
    expect(new Set(documents.map(({ type }) => type)).size).toBe(9)
    const records = documents.flatMap(({ value }) => [value, ...(value.entries ?? [])])
    expect([
      ...documents.flatMap(({ problems }) => problems),
      ...records.flatMap(({ unknown }) => unknown ?? []),
    ]).toEqual([])

    const keys = documents.map(({ bytes }) => bytes)
    // Authorities may not all have signed the detached signatures yet.
    for (const document of documents.filter(
      ({ type }) => !/^(microdescriptor|bandwidth-file|detached)/.test(type),
    )) {
      const verify = await createVerifier({
        keys,
        authorities: network.definition.authorities,
        at: document.value.validAfter,
      })
      expect(verify(document).signedBy.length).toBeGreaterThan(0)
    }
  })

  it.skipIf(withoutStem)("have the same fields as stem reads", async () => {
    await expectSameAsStem(await everything())
  })

  it("name one another by the digests that we compute, and hold the microdescriptors that we derive", async () => {
    const [vote] = await download({ type: "network-status-vote-3" })
    const descriptors = await download({
      type: "server-descriptor",
      digests: vote.value.entries.map((entry) => entry.descriptorDigest),
    })
    const joined = await joinDescriptors(vote.value.entries, ...descriptors.map(({ bytes }) => bytes))
    expect(joined.filter(({ descriptor }) => descriptor).length).toBeGreaterThanOrEqual(network.exits.length)
    for (const descriptor of descriptors) {
      const verified = right(ServerDescriptors.verify(suite, descriptor.bytes, Date.now()))
      const { microdescriptors } = vote.value.entries.find(
        (entry) => entry.descriptorDigest === verified.digest,
      )
      expect(microdescriptors.find(({ methods }) => methods.includes(35)).digests.sha256).toBe(
        Microdescriptors.fromDescriptor(suite, verified).digest,
      )
    }
    const { extraInfoDigest } = (
      await download({ type: "server-descriptor", fingerprints: [network.exits[0]!.fingerprint] })
    )[0].value
    expect(
      digestsOf((await download({ type: "extra-info", digests: [extraInfoDigest.sha1] }))[0]),
    ).toMatchObject(extraInfoDigest)
  })

  it("include a diff, which we apply", async () => {
    const [base] = await download({ type: "network-status-consensus-3" })
    let diffs: Array<any> = []
    const resource = { type: "consensus-diff", flavor: "ns", baseDigest: digestsOf(base).sha3_256 }
    await expect.poll(async () => (diffs = await download(resource).catch(() => [])), PATIENT).toHaveLength(1)
    expect(
      decoded(right(ConsensusDiffs.apply(suite, base.bytes, diffs[0].bytes))).value.validAfter,
    ).toBeGreaterThan(base.value.validAfter)
  })

  it("are downloaded over BEGIN_DIR, with Effect and with promises", async () => {
    const services = Layer.mergeAll(
      loopbackServices,
      Layer.succeed(Http, { fetchOver }),
      Layer.sync(Storage, memoryStorage),
    )
    const session = await Session.start(
      Layer.provideMerge(TorClient.layer({ network: network.definition }), services),
    )
    const tor = await forThisTest(fromSession(session))
    const { fingerprint } = network.exits[0]!
    const resource = { type: "server-descriptor", fingerprints: [fingerprint] } as const
    const path = [network.authorities[0]!.fingerprint]
    const answers = [
      await downloadDocuments(resource, [{ tor, path }]),
      await session.run(Effect.suspend(() => Documents.download(resource, [Documents.beginDir({ path })]))),
    ]
    expect(answers.map((documents) => documents.map(({ value }) => value.fingerprint))).toEqual([
      [fingerprint],
      [fingerprint],
    ])
  })

  it("are read strictly from a running tor's data directory", async () => {
    const documents = await collect(readDocuments(network.client.dataDirectory))
    expect([...new Set(documents.map(({ type }) => type))]).toEqual(
      expect.arrayContaining([
        "dir-key-certificate-3",
        "microdescriptor",
        "network-status-microdesc-consensus-3",
      ]),
    )
  })
})

describeWithTor("C tor, given what our builders make,", (network) => {
  const now = Date.now()
  const { builder, relays } = sampleNetwork(now - HOUR)
  const [alpha, beta] = relays
  const current = { validAfter: now - (now % 1000) - 60_000 }

  /** A tor that trusts the builder's authorities, and finds these files in its cache. */
  const torWith = (files: Record<string, Uint8Array>, config = {}, dirPort = 1) => {
    const dataDirectory = mkdtempSync(join(network.directory, "built-"))
    for (const [name, bytes] of Object.entries({ "cached-certs": builder.certificates, ...files }))
      writeFileSync(join(dataDirectory, name), bytes)
    const DirAuthority = builder.authorities.map(
      ({ v3Identity }, i) => `a${i} orport=1 no-v2 v3ident=${v3Identity} 127.0.0.1:${dirPort} ${v3Identity}`,
    )
    return offlineTor({ TestingTorNetwork: 1, DirAuthority, ...config }, { dataDir: dataDirectory })
  }
  const info = (tor, key: string) => tor.getInfo(key).catch(() => "unknown")

  it("loads certificates, a microdescriptor consensus and microdescriptors, but not an altered consensus", async () => {
    const consensus = builder.microdescConsensus(current)
    const listed = bytesOf(`@last-listed ${new Date(now).toISOString().slice(0, 19).replace("T", " ")}\n`)
    const microdescriptors = Bytes.concat(relays.flatMap(({ microdescriptor }) => [listed, microdescriptor]))
    const tor = await torWith({
      "cached-microdesc-consensus": consensus,
      "cached-microdescs.new": microdescriptors,
    })
    expect(await info(tor, "ns/all")).toContain("r beta ")
    expect(await info(tor, `md/id/${alpha!.fingerprint}`)).toContain("p accept 80,443")
    const other = await torWith({
      "cached-microdesc-consensus": edited(consensus, "Bandwidth=5000", "Bandwidth=5001"),
    })
    expect(await info(other, "ns/all")).not.toContain("r beta ")
  })

  it("loads a full consensus, a descriptor and its extra-info, but not an altered descriptor", async () => {
    const tor = await torWith(
      {
        "cached-consensus": builder.consensus(current),
        "cached-descriptors.new": Bytes.concat([
          alpha!.serverDescriptor,
          edited(beta!.serverDescriptor, " 9001 ", " 9002 "),
        ]),
        "cached-extrainfo.new": alpha!.extraInfo,
      },
      { UseMicrodescriptors: 0, DownloadExtraInfo: 1 },
    )
    expect(await info(tor, "ns/all")).toContain("r beta ")
    expect(await info(tor, `desc/id/${alpha!.fingerprint}`)).toContain("router alpha ")
    expect(await info(tor, `extra-info/digest/${digestsOf(decoded(alpha!.extraInfo)).sha1}`)).toContain(
      "extra-info alpha ",
    )
    expect(await info(tor, `desc/id/${beta!.fingerprint}`)).toBe("unknown")
  })

  it("finds nothing wrong with a vote but its author, and does with an altered one", async () => {
    const post = async (body) =>
      (
        await fetch(`http://127.0.0.1:${network.authorities[0]!.dirPort}/tor/post/vote`, {
          method: "POST",
          body,
        })
      ).statusText
    const vote = builder.vote(current)
    expect(await post(vote)).toContain("not from a recognized v3 authority")
    expect(await post(edited(vote, "Bandwidth=5000", "Bandwidth=5001"))).toContain("Unable to parse vote")
  })

  it("applies a diff", async () => {
    const [stale, fresh] = [
      builder.microdescConsensus({ validAfter: current.validAfter - 4 * HOUR }),
      builder.microdescConsensus(current),
    ]
    const server = createServer(({ url, headers }, response) => {
      const canDiff = url!.includes("consensus-microdesc") && headers["x-or-diff-from-consensus"]
      response
        .writeHead(canDiff ? 200 : 404, { "Content-Encoding": "identity" })
        .end(canDiff ? builder.diff(stale, fresh) : "")
    })
    await once(server.listen(0, "127.0.0.1"), "listening")
    onTestFinished(() => void server.close().closeAllConnections())
    // Only a relay asks at a DirPort. It can reach nothing but this machine.
    const relay = {
      DisableNetwork: 0,
      ORPort: "127.0.0.1:auto",
      Address: "127.0.0.1",
      AddressDisableIPv6: 1,
      OutboundBindAddress: "127.0.0.1",
      PublishServerDescriptor: 0,
      ExitRelay: 0,
      DirCache: 1,
      ServerDNSResolvConfFile: network.resolvConf,
      ServerDNSDetectHijacking: 0,
    }
    const tor = await torWith(
      { "cached-microdesc-consensus": stale },
      relay,
      (server.address() as AddressInfo).port,
    )
    await expect
      .poll(() => info(tor, "dir/status-vote/current/consensus-microdesc"), PATIENT)
      .toContain(/^valid-after .*/m.exec(text(fresh))![0])
  })
})
