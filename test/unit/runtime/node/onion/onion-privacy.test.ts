/** A service that is meant to be private is never open to all in silence. */
import * as Effect from "effect/Effect"
import { generateKeyPairSync } from "node:crypto"
import * as fs from "node:fs"
import { dirname, join } from "node:path"
import { describe, expect, it, onTestFinished } from "vitest"
import { onion } from "../../../../../src/cli/commands/onion.ts"
import { createSimulation, type HostOnionOptions } from "../../../../../src/entry/promise.ts"
import * as KeyText from "../../../../../src/protocol/onion/KeyText.ts"
import { checkForTor } from "../../../../../src/runtime/node/onion/AuthorizedClients.ts"
import { openOnionDirectory, reloader } from "../../../../../src/runtime/node/onion/KeyFolders.ts"
import { scratchFolder } from "../../../../support/folders.ts"
import { withLogs } from "../../../../support/logs.ts"
import { agreementKey, signingKey } from "../../../../support/onion.ts"
import { hosted, small, visit } from "../../../../support/onion-scenario.ts"
import { runHere } from "../../../../support/run-here.ts"

const keyOf = (name: string) => KeyText.formatClientKey(agreementKey(name).publicKey)
const [alice, bob] = [keyOf("alice"), keyOf("bob")]
const LINE = `descriptor:x25519:${alice}\n`
const pemOf = (type: any) =>
  generateKeyPairSync(type).publicKey.export({ type: "spki", format: "pem" }).toString()

const folderWith = (files: Record<string, string | Buffer>, dir = scratchFolder()) => {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(dir, name)), { recursive: true })
    fs.writeFileSync(join(dir, name), content)
  }
  return dir
}
const open = async (dir: string) => (await withLogs(openOnionDirectory(dir)))[0]
const clientsOf = async (dir: string) => (await open(dir)).authorizedClients
const save = async (dir: string, keys: Array<string> | undefined) =>
  (await withLogs((await open(dir)).access!.save(keys)))[1]
const reload = async (dir: string) => (await withLogs(reloader(dir, false)))[0]

describe("a key that would not be read", () => {
  it.each<[string, string | Buffer]>([
    ["authorized_clients/a.auth.txt", LINE],
    ["authorized_clients/a.auth ", ""],
    ["authorized_clients/alice", alice],
    ["authorized_clients/._a.auth", ""],
    ["authorized_clients/alice.txt", Buffer.from(`\ufeff${LINE}`, "utf16le")],
    ["authorized_clients/alice.rtf", `{\\rtf1 ${LINE}}`],
    ["authorized_clients/alice.pem", "-----BEGIN PUBLIC KEY-----"],
    ["authorized_clients/a.auth_private", `address:${LINE}`],
    ["authorized_clients/team/a.auth", LINE],
    ["authorized_clients/backup/authorized_clients/a.auth", LINE],
    ["authorised_clients/a.auth", LINE],
    ["authorised_clients/team/a.auth", LINE],
    ["alice.pem", pemOf("x25519")],
    ["authorized_clients/other.pem", pemOf("ed25519")],
    ["clients/alice.pub", LINE],
    ["authorized_keys", LINE],
    ["a.auth", LINE],
  ])("stops the start, under us and under C tor: %s", async (name, content) => {
    const dir = folderWith({ [name]: content })
    await expect(open(dir)).rejects.toThrow(`${join(dir, name)} seems to be a client's key`)
    await expect(Effect.runPromise(checkForTor(dir))).rejects.toThrow(`pass over ${join(dir, name)}`)
    expect(await reload(dir)).toMatchObject({ keys: [], problem: { _tag: "InputError" } })
  })

  it("may hide behind a link that leads nowhere", async () => {
    const dir = folderWith({ "authorized_clients/.gitkeep": "" })
    fs.symlinkSync("/nowhere", join(dir, "authorized_clients/alice"))
    await expect(open(dir)).rejects.toThrow("alice seems to be")
  })

  it("may be the folder that a container makes for a file that it cannot mount", async () => {
    const dir = scratchFolder()
    fs.mkdirSync(join(dir, "authorized_clients/a.auth"), { recursive: true })
    await expect(Effect.runPromise(checkForTor(dir))).rejects.toThrow(/pass over .*a\.auth/)
    await expect(open(dir)).rejects.toThrow("not a regular file")
  })

  it("is not every other file", async () => {
    const dir = folderWith({
      "authorized_clients/README": "Put descriptor:x25519:KEY in NAME.auth.",
      "authorized_clients/.gitkeep": "",
      "visits/other.auth_private": `address:${LINE}`,
      "notes.authors": "",
      "tls/site.pem": pemOf("ed25519"),
      "other-service/authorized_clients/a.auth": LINE,
    })
    expect([await clientsOf(dir), await clientsOf(dir)]).toEqual([undefined, undefined])
    expect(await Effect.runPromise(checkForTor(dir))).toBeUndefined()
  })

  it.each([
    ["A.AUTH", LINE],
    ["a.auth", `\ufeff${LINE}`],
    ["a.auth", `# Alice\n${LINE}`],
    ["a.auth", alice],
  ])("by C tor alone is refused for it, until we have opened the folder (%#)", async (name, content) => {
    const dir = folderWith({ [`authorized_clients/${name}`]: content })
    await expect(Effect.runPromise(checkForTor(dir))).rejects.toThrow("admit anyone")
    expect(await clientsOf(dir)).toEqual([alice])
    expect(await Effect.runPromise(checkForTor(dir))).toBeUndefined()
  })

  it("holds up no revocation at a reload", async () => {
    const dir = folderWith({ "authorized_clients/a.auth": LINE, "authorized_clients/b.auth": bob })
    await open(dir)
    folderWith({ "authorized_clients/b.auth": "" }, dir)
    expect(await reload(dir)).toMatchObject({
      keys: [alice],
      problem: { message: expect.stringContaining("b.auth") },
    })
    fs.rmSync(join(dir, "authorized_clients"), { recursive: true })
    folderWith({ authorized_clients: "" }, dir)
    expect(await reload(dir)).toMatchObject({
      keys: [],
      problem: { message: expect.stringContaining("a file stands") },
    })
  })
})

describe("a folder that was private", () => {
  it("admits nobody once its last key, or all its keys' folder, is gone", async () => {
    const dir = folderWith({ "authorized_clients/a.auth": LINE })
    await open(dir)
    fs.rmSync(join(dir, "authorized_clients/a.auth"))
    expect(await clientsOf(dir)).toEqual([])
    fs.rmSync(join(dir, "authorized_clients"), { recursive: true })
    await expect(Effect.runPromise(checkForTor(dir))).rejects.toThrow("was private")
    fs.writeFileSync(join(dir, "effect-tor-private.json"), "damaged")
    expect([await clientsOf(dir), await reload(dir)]).toEqual([[], { keys: [] }])
  })

  it("opens as it was stored", async () => {
    const dir = scratchFolder()
    fs.cpSync("test/fixtures/stored/onion-service-private-1", dir, { recursive: true })
    fs.chmodSync(join(dir, "hs_ed25519_secret_key"), 0o600)
    expect(await clientsOf(dir)).toEqual([alice])
    fs.rmSync(join(dir, "authorized_clients"), { recursive: true })
    expect(await clientsOf(dir)).toEqual([])
  })

  it("keeps the keys that were last given, beside the owner's files", async () => {
    const dir = scratchFolder()
    await save(dir, [alice, bob])
    await save(dir, [alice])
    expect(await clientsOf(dir)).toEqual([alice])
    folderWith({ "authorized_clients/a.auth": LINE }, dir)
    expect(await save(dir, [bob])).toEqual([expect.stringMatching(/a\.auth is left out now/)])
    await save(dir, [alice, bob])
    fs.rmSync(join(dir, "authorized_clients/a.auth"))
    expect(await clientsOf(dir)).toEqual([bob])
  })

  it("is made public by `onion serve --public`, but not while it has a key of the owner's", async () => {
    const network = "test/fixtures/stored/data-directory-1/network.torrc"
    const dir = folderWith({ "authorized_clients/a.auth": LINE })
    await save(dir, [bob])
    const serve = () =>
      runHere(onion, [
        ...["serve", "--dir", dir, "--port", "80", "--public", "--network", network],
        ...["--data-dir", scratchFolder(), "--bootstrap-timeout", "1", "--exclude", "0.0.0.0/0"],
      ])
    expect((await serve()).stderr).toMatch(/cannot be marked public .*a\.auth/)
    fs.rmSync(join(dir, "authorized_clients/a.auth"))
    expect((await serve()).stderr).toContain("Authorized clients: anyone.")
    expect([await clientsOf(dir), fs.readdirSync(join(dir, "authorized_clients"))]).toEqual([undefined, []])
  })
})

/** A folder whose address, and so its HSDirs, are the same at each run. */
const seededFolder = async () => {
  const dir = scratchFolder()
  await Effect.runPromise(openOnionDirectory(dir, KeyText.formatServiceKey(signingKey("service"))))
  return dir
}

it("with promises, a service stays private across starts until its owner says otherwise", async () => {
  const params = { nf_ito_low: 0, nf_ito_high: 0, hsdir_n_replicas: 1, hsdir_spread_store: 3 }
  const sim = await createSimulation({ authorities: 1, relays: 5, params })
  onTestFinished(() => sim.close())
  const [tor, visitor] = [await sim.createTor({ prebuild: false }), await sim.createTor({ prebuild: false })]
  const { publicKey, privateKey } = await tor.generateOnionClientKey()
  const dir = await seededFolder()
  const host = (options: Partial<HostOnionOptions> = {}) =>
    tor.hostOnion({ dir, ports: { 7: (socket) => void socket.end() }, ...options })
  const knock = async ({ address }) => {
    await visitor.newIdentity()
    return visitor.connect(address, 7).then(
      (socket) => (socket.destroy(), "admitted"),
      ({ reason }) => reason,
    )
  }

  await (await host({ authorizedClients: [publicKey], wait: false })).close()
  const second = await host()
  expect(await knock(second)).toBe("keyMissing")
  await visitor.addOnionClientKey(second.address, privateKey)
  expect(await knock(second)).toBe("admitted")
  await second.setAuthorizedClients([])
  await second.close()
  expect(await clientsOf(dir)).toEqual([])

  await expect(host({ public: true, authorizedClients: [] })).rejects.toThrow("not both")
  await expect(host({ public: "false" as any })).rejects.toThrow("true or false")
  await sim.sleep(2000)
  expect(await knock(await host({ public: true }))).toBe("admitted")
  expect(await clientsOf(dir)).toBeUndefined()
})

it("with Effect, a folder that is spread into the options does the same, though it was opened while public", async () => {
  const dir = await seededFolder()
  await small({}, function* (sim) {
    const folder = yield* openOnionDirectory(dir)
    yield* Effect.scoped(hosted(sim, { ...folder, authorizedClients: [alice], wait: false }))
    const { address, service } = yield* hosted(sim, folder)
    expect(yield* Effect.flip(visit(sim, address))).toMatchObject({ reason: "keyMissing" })
    yield* service.setAuthorizedClients(undefined)
    expect((yield* openOnionDirectory(dir)).authorizedClients).toBeUndefined()
  })
})
