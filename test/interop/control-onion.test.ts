/** Onion services through a C tor, as their host and as their client. */
import { base32nopad } from "@scure/base"
import { randomBytes } from "node:crypto"
import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { beforeAll, describe, expect, it, vi } from "vitest"
import { connectController, launchTor, type TorController } from "../../src/entry/promise.ts"
import { scratchFolder } from "../support/folders.ts"
import { suite } from "../support/suites.ts"
import { forThisTest, HELLO, offlineTor, onNetwork, PATIENCE, recordedTor } from "./controlled.ts"
import { describeWithTor } from "./network/index.ts"

describeWithTor("a controller", (network) => {
  const { origin } = network
  const { started, seen, get } = recordedTor(network)
  let tor: TorController
  beforeAll(async () => void ({ tor } = await started()))

  describe("hosts", () => {
    const ports = { 80: origin.httpPort }
    const reach = (address: string) =>
      vi.waitFor(async () => expect(await get(`http://${address}`)).toBe(HELLO), PATIENCE)

    it("an ephemeral service, and the same again from its key", async () => {
      const steps: Array<object> = []
      const service = await tor.hostOnion({
        ports,
        wait: "all",
        maxStreams: 9,
        closeCircuitAtMaxStreams: true,
        onProgress: (step) => steps.push(step),
      })
      expect([steps[0], steps.at(-1)]).toMatchObject([
        { uploaded: 0, pending: 1 },
        { pending: 0, failed: 0 },
      ])
      await reach(service.address)
      expect(await tor.onions()).toEqual([service.address])
      await service.close()
      expect(await tor.onions()).toEqual([])
      expect(await forThisTest(tor.hostOnion({ ports, key: service.key, wait: "none" }))).toMatchObject({
        address: service.address,
        key: undefined,
      })
    })

    it("a detached service, with its key discarded", async () => {
      const other = await connectController({
        port: ((await tor.listeners("control"))[0] as { port: number }).port,
      })
      const { address, key } = await other.hostOnion({ ports, detach: true, discardKey: true, wait: "none" })
      await other.close()
      expect([key, await tor.onions({ detached: true })]).toEqual([undefined, [address]])
      await tor.removeOnion(address)
      await expect(tor.removeOnion(address)).rejects.toMatchObject({ status: 552 })
    })

    it("a service for several authorized clients", async () => {
      const secrets = [randomBytes(32), randomBytes(32)]
      const clients = secrets.map((secret) => base32nopad.encode(suite.x25519Public(secret)))
      const { address } = await forThisTest(tor.hostOnion({ ports, authorizedClients: clients, wait: "all" }))
      await vi.waitFor(
        () => expect(get(`http://${address}`)).rejects.toMatchObject({ reason: "keyMissing" }),
        PATIENCE,
      )
      for (const secret of secrets) {
        // Removing a key also drops the descriptor that it opened.
        const key = await tor.useOnionClientKey(address, base32nopad.encode(secret))
        await reach(address)
        await key.close()
        expect(await tor.onionClientKeys(address)).toEqual([])
      }
    })

    it("a single-hop service, on a tor that is set up for it alone", async () => {
      await expect(tor.hostOnion({ ports, singleHop: true })).rejects.toMatchObject({ status: 512 })
      const config = onNetwork(network, {
        SocksPort: 0,
        HiddenServiceSingleHopMode: 1,
        HiddenServiceNonAnonymousMode: 1,
      })
      const exposed = await forThisTest(launchTor({ config }))
      await reach((await exposed.hostOnion({ ports, singleHop: true, wait: "all" })).address)
    })

    it("no service on disk whose only key tor would pass over", async () => {
      const dir = scratchFolder()
      mkdirSync(join(dir, "authorized_clients"), { mode: 0o700 })
      writeFileSync(join(dir, "authorized_clients", "A.AUTH"), `descriptor:x25519:${"A".repeat(52)}`)
      await expect(tor.hostOnionOnDisk({ dir, ports, wait: "none" })).rejects.toThrow(/pass over .*A\.AUTH/)
      expect(await tor.getConf("HiddenServiceOptions")).toEqual([])
    })

    it("services on disk, each leaving the other alone", async () => {
      const [first, second] = [join(scratchFolder(), "a b"), join(scratchFolder(), "c")]
      const [shared, secret] = await Promise.all([
        tor.hostOnionOnDisk({ dir: first, ports, groupReadable: true }),
        tor.hostOnionOnDisk({
          dir: second,
          ports: { 80: `unix:${first}/a socket` },
          wait: "none",
          detach: true,
        }),
      ])
      expect([first, second].map((folder) => statSync(folder).mode & 0o777)).toEqual([0o750, 0o700])
      await expect(tor.hostOnionOnDisk({ dir: `${first}/`, ports })).rejects.toMatchObject({
        _tag: "InputError",
      })
      await secret.close()
      await tor.removeOnionOnDisk(second)
      await reach(shared.address)
      await shared.close()
      expect(await tor.getConf("HiddenServiceOptions")).toEqual([])
      expect(readFileSync(join(first, "hostname"), "utf8")).toBe(`${shared.address}\n`)
    })
  })

  describe("as a client of onion services", () => {
    const { address, privateAddress, privateKey, authDirectory } = network.onion

    it("adds, lists and removes keys, and puts back one that it borrowed the place of", async () => {
      const ClientOnionAuthDir = scratchFolder()
      const holder = await offlineTor({ ClientOnionAuthDir })
      const line = readFileSync(join(authDirectory, "private.auth_private"), "utf8")
      await holder.addOnionClientKey(privateAddress, line, { name: "me", permanent: true })
      const held = [{ address: privateAddress, key: privateKey, name: "me", permanent: true }]
      expect(await holder.onionClientKeys()).toEqual(held)
      await (await holder.useOnionClientKey(privateAddress, base32nopad.encode(randomBytes(32)))).close()
      expect(await holder.onionClientKeys()).toEqual(held)
      expect([
        await holder.removeOnionClientKey(privateAddress),
        await holder.removeOnionClientKey(privateAddress),
      ]).toEqual([true, false])
    })

    it("fetches descriptors", async () => {
      const directories = [...network.authorities, ...network.exits].map(({ fingerprint }) => fingerprint)
      expect(await tor.fetchOnionDescriptor(address, { directories })).toMatch(/^hs-descriptor 3\n/)
      await seen({
        _tag: "HS_DESC",
        action: "REQUESTED",
        onionAddress: address.slice(0, 56),
        directory: expect.objectContaining({ fingerprint: directories[0] }),
        descriptorId: expect.any(String),
      })
      const unpublished = await (await offlineTor()).hostOnion({ ports: { 80: 1 }, wait: "none" })
      await expect(tor.fetchOnionDescriptor(unpublished.address)).rejects.toMatchObject({
        reason: "notFound",
      })
    })
  })
})
