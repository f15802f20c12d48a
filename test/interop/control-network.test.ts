/** The commands and events that need a network. One tor serves them all, and records every event. */
import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { text } from "node:stream/consumers"
import { beforeAll, describe, expect, it, vi } from "vitest"
import {
  connectController,
  launchTor,
  type TorController,
  type TorControllerClient,
} from "../../src/entry/promise.ts"
import { firstOf, forThisTest, HELLO, offlineTor, onNetwork, PATIENCE, recordedTor } from "./controlled.ts"
import { describeWithTor, patternSha256 } from "./network/index.ts"
import { freeRange } from "./network/system.ts"

const fingerprints = (circuit: { path?: ReadonlyArray<{ fingerprint?: string }> }) =>
  circuit.path?.map((hop) => hop.fingerprint)

describeWithTor("a controller on a network", (network) => {
  const { origin } = network
  const [exit0, exit1, exit2] = network.exits.map(({ fingerprint }) => fingerprint) as [
    string,
    string,
    string,
  ]
  const middle = network.authorities[0]!.fingerprint
  const { started, seen, record, events, get } = recordedTor(network)
  let tor: TorController
  let client: TorControllerClient
  beforeAll(async () => void ({ tor, client } = await started()))

  describe("reads documents", () => {
    it("of a client", async () => {
      const { name, orPort } = network.exits[0]!
      const entry = await tor.statusEntry(exit0.toLowerCase())
      expect(entry).toMatchObject({
        nickname: name,
        fingerprint: exit0,
        orPort,
        flags: expect.arrayContaining(["Exit"]),
      })
      expect((await tor.statusEntries()).map((it) => it.fingerprint)).toEqual(
        expect.arrayContaining([exit0, middle]),
      )
      expect((await tor.consensus()).entries.map((it) => it.fingerprint)).toContain(exit0)
      const microdescriptor = await vi.waitFor(() => tor.microdescriptor(name), PATIENCE)
      expect(microdescriptor.portPolicy).toEqual({
        action: "reject",
        ranges: [[origin.rarePort, origin.rarePort]],
      })
      expect(await tor.microdescriptors()).toContainEqual(microdescriptor)
      await expect(tor.statusEntry("nobody")).rejects.toMatchObject({ status: 552 })
      expect((await tor.guards()).map(({ status }) => status)).toContain("up")
      expect(await tor.links()).toContainEqual(expect.objectContaining({ status: "CONNECTED" }))
    })

    it("of an authority", async () => {
      const { controlPort, name, orPort } = network.authorities[0]!
      const authority = await forThisTest(connectController({ port: controlPort }))
      expect(await authority.serverDescriptor()).toMatchObject({ nickname: name, orPort })
      const descriptor = await authority.serverDescriptor(exit0)
      expect(descriptor.nickname).toBe("exit0")
      expect((await authority.serverDescriptors()).map((it) => it.nickname)).toContain("exit0")
      expect(await authority.listeners("or")).toEqual([{ address: "127.0.0.1", port: orPort }])
    })
  })

  describe("goes through that tor", () => {
    it("with fetch, over HTTP and HTTPS", async () => {
      const body = await (
        await client.fetch(`${origin.https}/bytes/2000000`, { ca: origin.ca })
      ).arrayBuffer()
      expect(createHash("sha256").update(new Uint8Array(body)).digest("hex")).toBe(patternSha256(2_000_000))
      await expect(client.fetch(origin.https)).rejects.toMatchObject({ reason: "certificate" })
      expect(await get(`http://${network.onion.address}`)).toBe(HELLO)
    })

    it.each([false, true])("with connect, TLS %s", async (secure) => {
      const socket = await client.connect("origin.test", secure ? origin.httpsPort : origin.httpPort, {
        tls: secure && { ca: origin.ca },
      })
      socket.write("GET / HTTP/1.0\r\n\r\n")
      expect(await text(socket)).toMatch(/^HTTP\/1.1 200.*hello from the origin\n$/s)
    })

    it("to resolve, both ways, by SOCKS and by RESOLVE", async () => {
      expect([await client.resolve("a.test"), await client.reverse("192.0.2.1")]).toEqual([
        ["127.0.0.1"],
        ["origin.test"],
      ])
      expect([await tor.lookup("B.test"), await tor.lookup("192.0.2.3", { reverse: true })]).toEqual([
        "127.0.0.1",
        "origin.test",
      ])
      const failure = { _tag: "StreamError", reason: "RESOLVEFAILED" }
      await expect(client.resolve("nothing.invalid")).rejects.toMatchObject(failure)
      await expect(tor.lookup("nothing.invalid")).rejects.toMatchObject(failure)
      await expect(client.connect("origin.test", network.dnsPort)).rejects.toMatchObject({
        _tag: "StreamError",
      })
    })

    it("with isolation keys and a new identity on circuits apart", async () => {
      const circuitOf = async (isolation: string) => {
        const streams = await tor.subscribe("STREAM")
        await get(origin.http, isolation)
        return (
          await firstOf(
            streams,
            ({ status, target }) => status === "SUCCEEDED" && target.port === origin.httpPort,
          )
        ).circuitId
      }
      const before = [await circuitOf("a"), await circuitOf("b")]
      await client.newIdentity()
      // A connection that was kept alive would open no stream.
      expect(new Set([...before, await circuitOf("a")]).size).toBe(3)

      const careless = await (
        await offlineTor({ SocksPort: "9 NoIsolateSOCKSAuth" })
      ).client({ socks: { address: "127.0.0.1", port: 9 } })
      await expect(careless.resolve("a.test", { isolation: "a" })).rejects.toThrow(/cannot isolate/)
    })
  })

  describe("steers", () => {
    it("a circuit: create, extend, repurpose, close", async () => {
      const watch = await forThisTest(tor.watch())
      const id = await tor.createCircuit({ path: [exit0, "auth0"], purpose: "controller" })
      expect(fingerprints(await tor.waitUntilBuilt(id))).toEqual([exit0, middle])
      await tor.extendCircuit(id, [exit1])
      expect(fingerprints(await tor.waitUntilBuilt(id))).toEqual([exit0, middle, exit1])
      await tor.repurposeCircuit(id, "general")
      expect((await tor.circuits()).find((it) => it.id === id)).toMatchObject({
        status: "BUILT",
        purpose: "GENERAL",
      })
      const view = await firstOf(watch, ({ circuits }) => circuits.get(id)?.purpose === "GENERAL")
      expect(fingerprints(view.circuits.get(id)!)!.map((hop) => view.relays.get(hop!)?.nickname)).toEqual([
        "exit0",
        "auth0",
        "exit1",
      ])
      await tor.closeCircuit(id)
      await firstOf(watch, ({ circuits }) => !circuits.has(id))
      await expect(tor.waitUntilBuilt(id)).rejects.toMatchObject({ _tag: "CircuitError" })
      await expect(tor.closeCircuit(id)).rejects.toMatchObject({ status: 552 })
    })

    it("a circuit that tor chooses, and one that fails", async () => {
      expect((await tor.buildCircuit()).path).toHaveLength(3)
      await expect(tor.buildCircuit({ path: [exit0, exit1, exit0] })).rejects.toThrow(
        /could not build circuit \d+: DESTROYED/,
      )
    })

    it("streams onto the circuit and hop that a hook chooses", async () => {
      const { id: circuitId } = await tor.buildCircuit({
        path: [exit0, network.rareExit.fingerprint, exit2],
        purpose: "controller",
      })
      const watch = await forThisTest(tor.watch())
      const hook = await tor.placeStreams(async ({ id, target, purpose }) => {
        expect(purpose).toBe("USER")
        if (target.host === "moved.invalid") await tor.redirectStream(id, "origin.test", origin.rarePort)
        return target.host === "moved.invalid"
          ? { circuitId, hop: 2 }
          : target.host === "any.test"
            ? "tor"
            : { circuitId }
      })
      const socket = await client.connect("origin.test", origin.httpPort)
      const onIt = (stream: { circuitId?: string; status: string }) =>
        stream.circuitId === circuitId && stream.status === "SUCCEEDED"
      const stream = (await tor.streams()).find(onIt)!
      expect(
        (await firstOf(watch, ({ streams }) => [...streams.values()].some(onIt))).streams.get(stream.id),
      ).toMatchObject({ purpose: "USER" })
      await expect(tor.attachStream(stream.id, circuitId)).rejects.toMatchObject({ status: 555 })

      // Only the second hop allows the rare port, and the circuit is still there because it is in use.
      await tor.closeCircuit(circuitId, { ifUnused: true })
      expect([await get("http://moved.invalid/"), await get(`http://any.test:${origin.httpPort}`)]).toEqual([
        HELLO,
        HELLO,
      ])
      await expect(get(origin.rare)).rejects.toMatchObject({ _tag: "StreamError" })

      await tor.closeStream(stream.id, "DONE")
      expect(await text(socket)).toBe("")
      await hook.close()
      expect(await tor.getConf("__LeaveStreamsUnattached")).toEqual(["0"])
    })

    it("no stream anywhere when the hook refuses, throws or names no circuit", async () => {
      await forThisTest(
        tor.placeStreams(({ target }) => {
          if (target.host === "throw.test") throw new Error("a bug")
          return target.host === "close.test" ? "close" : { circuitId: "99999" }
        }),
      )
      for (const host of ["close.test", "throw.test", "wrong.test"])
        await expect(client.connect(host, origin.httpPort)).rejects.toMatchObject({
          _tag: expect.stringMatching(/^(Stream|Socket)Error$/),
        })
    })
  })

  describe("types the events", () => {
    const count = expect.any(Number)

    it("of a bridge", async () => {
      const { obfs4proxy } = network.bridge
      const config = onNetwork(network, {
        DisableNetwork: 1,
        BridgeRelay: 1,
        PublishServerDescriptor: 0,
        ORPort: "127.0.0.1:auto",
        Address: "127.0.0.1",
        AddressDisableIPv6: 1,
        AssumeReachable: 1,
        ServerDNSResolvConfFile: network.resolvConf,
      })
      const bridge = await forThisTest(launchTor({ config, untilProgress: 0 }))
      await record(bridge)
      const port = await Effect.runPromise(freeRange(1))
      const transport = obfs4proxy && {
        ServerTransportPlugin: `obfs4 exec ${obfs4proxy}`,
        ServerTransportListenAddr: `obfs4 127.0.0.1:${port}`,
      }
      await bridge.setConf({ DisableNetwork: 0, AccountingMax: "1 GB", ...transport })
      await seen({ _tag: "DESCCHANGED" })
      await seen({ _tag: "STATUS_SERVER", severity: "NOTICE" })
      if (transport)
        await seen({
          _tag: "TRANSPORT_LAUNCHED",
          type: "server",
          transport: "obfs4",
          address: "127.0.0.1",
          port,
        })
    })

    it("of a client that may reach no directory", async () => {
      const lonely = await offlineTor(onNetwork(network, { ReachableAddresses: "*:1" }))
      await record(lonely)
      await lonely.setConf({ DisableNetwork: 0 })
      await seen({ _tag: "STATUS_GENERAL", severity: "ERR", action: "DIR_ALL_UNREACHABLE" })
    })

    it("of the client, from all of the above", async () => {
      const info = await tor.subscribe("INFO")
      const socket = await client.connect("origin.test", origin.httpPort)
      socket.resume().write("GET /bytes/100000 HTTP/1.1\r\nHost: a\r\n\r\n")
      await tor.dropTimeouts()
      await tor.dropGuards()
      expect((await firstOf(info)).message).not.toBe("")
      const relay = { fingerprint: expect.stringMatching(/^[0-9A-F]{40}$/), nickname: expect.any(String) }
      for (const like of [
        { _tag: "CIRC", status: "BUILT", path: [relay, relay, relay], created: count },
        { _tag: "CIRC_MINOR", change: "PURPOSE_CHANGED", oldPurpose: "CONTROLLER" },
        {
          _tag: "STREAM",
          status: "NEW",
          target: { host: "origin.test", port: origin.httpPort },
          clientProtocol: "SOCKS5",
        },
        { _tag: "ORCONN", status: "CONNECTED", peer: relay },
        { _tag: "BW", read: count },
        { _tag: "NOTICE", message: "Bootstrapped 100% (done): Done" },
        { _tag: "NEWDESC", relays: expect.arrayContaining([relay]) },
        { _tag: "ADDRMAP", from: "b.test", to: "127.0.0.1", expires: count, cached: false },
        { _tag: "STATUS_CLIENT", action: "BOOTSTRAP", progress: 100, tag: "done" },
        { _tag: "GUARD", relay, status: "DROPPED" },
        {
          _tag: "NS",
          entries: expect.arrayContaining([expect.objectContaining({ nickname: expect.any(String) })]),
        },
        {
          _tag: "NEWCONSENSUS",
          entries: expect.arrayContaining([expect.objectContaining({ fingerprint: exit0 })]),
        },
        { _tag: "STREAM_BW", read: count, time: count },
        { _tag: "BUILDTIMEOUT_SET", type: "RESET", timeout: count, cutoffQuantile: count },
        { _tag: "CONN_BW", type: "OR", read: count },
        { _tag: "CIRC_BW", deliveredRead: count, time: count },
        { _tag: "CELL_STATS", outboundRemoved: expect.objectContaining({ relay: count }) },
        { _tag: "NETWORK_LIVENESS", status: "UP" },
      ])
        await seen(like)
      expect(events.filter((event) => event._tag === "Unknown")).toEqual([])
    })
  })
})
