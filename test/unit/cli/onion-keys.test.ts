/** `onion keygen`, `onion address` and `onion client`. */
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as fs from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import { onion } from "../../../src/cli/commands/onion.ts"
import { generateOnionClientKey } from "../../../src/entry/promise.ts"
import * as KeyText from "../../../src/protocol/onion/KeyText.ts"
import { nobleSuite } from "../../../src/entry/protocol.ts"
import { layerServices } from "../../../src/runtime/node/NodeServices.ts"
import { checkForTor } from "../../../src/runtime/node/onion/AuthorizedClients.ts"
import { openOnionDirectory } from "../../../src/runtime/node/onion/KeyFolders.ts"
import * as NamedClients from "../../../src/runtime/node/onion/NamedClients.ts"
import { scratchFolder } from "../../support/folders.ts"
import { runHere } from "../../support/run-here.ts"

const SECRET = "hs_ed25519_secret_key"
const BY_TOR = "test/fixtures/stored/onion-service"

const publicHalf = (key: string) =>
  KeyText.formatClientKey(Effect.runSync(KeyText.parsePrivateKey(nobleSuite, Redacted.make(key))).publicKey)
const modeOf = (path: string) => (fs.statSync(path).mode & 0o777).toString(8)
const contents = (dir: string) =>
  fs
    .readdirSync(dir, { recursive: true, encoding: "utf8" })
    .sort()
    .map((name) => [name, fs.statSync(join(dir, name)).isFile() && fs.readFileSync(join(dir, name), "hex")])
const failure = (message: RegExp) => ({ status: 1, stdout: "", stderr: expect.stringMatching(message) })

const commandsOn = (dir: string) => ({
  dir,
  run: (...words: Array<string>) => runHere(onion, [...words, "--dir", dir]),
  admitted: async () => (await Effect.runPromise(openOnionDirectory(dir))).authorizedClients,
})

const newService = async (...flags: Array<string>) => {
  const service = commandsOn(join(scratchFolder(), "new", "service"))
  return { ...service, address: (await service.run("keygen", ...flags)).stdout.trim() }
}

const copyOfTors = () => {
  const dir = scratchFolder()
  fs.cpSync(BY_TOR, dir, { recursive: true })
  return commandsOn(dir)
}

describe("onion keygen", () => {
  it("makes C tor's files with its modes, and never replaces them", async () => {
    const { address, dir, run } = await newService()
    expect(fs.readFileSync(join(dir, "hostname"), "utf8")).toBe(`${address}\n`)
    const names = [".", "authorized_clients", "hostname", "hs_ed25519_public_key", SECRET]
    expect(names.map((name) => modeOf(join(dir, name))).join()).toBe("700,700,600,600,600")
    const before = contents(dir)
    expect(await run("keygen")).toEqual(failure(/has a key, which is never replaced/))
    expect(contents(dir)).toEqual(before)
    fs.rmSync(join(dir, SECRET))
    expect(await run("keygen")).toEqual(failure(/a new key would change the address/))
  })
})

describe("onion address", () => {
  const expected = { status: 0, stdout: fs.readFileSync(`${BY_TOR}/hostname`, "utf8"), stderr: "" }

  it.each([SECRET, "hs_ed25519_public_key", "hostname"])(
    "reads C tor's %s alone, and writes nothing",
    async (name) => {
      const { dir, run } = commandsOn(scratchFolder())
      fs.cpSync(join(BY_TOR, name), join(dir, name))
      expect(await run("address")).toEqual(expected)
      expect(await run("client", "list")).toEqual({
        status: 0,
        stdout: "",
        stderr: "The service is public.\n",
      })
      expect(fs.readdirSync(dir)).toEqual([name])
    },
  )

  it("believes the key, and refuses files that contradict it", async () => {
    const [{ dir, run }, other] = [copyOfTors(), await newService()]
    const take = (name: string) => fs.cpSync(join(other.dir, name), join(dir, name))
    take("hostname")
    expect(await run("address")).toEqual(expected)
    take("hs_ed25519_public_key")
    expect(await run("address")).toEqual(failure(/public_key: it does not belong to/))
    fs.truncateSync(join(dir, SECRET), 95)
    expect(await run("address")).toEqual(failure(/secret_key: it is not an Ed25519 secret key/))
  })
})

describe("onion client", () => {
  it.each([["address"], ["client", "add", "a"], ["client", "list"], ["client", "remove", "a"]])(
    "%s %s does not take a mistyped folder for a service",
    async (...words) => {
      const { dir, run } = commandsOn(join(scratchFolder(), "absent"))
      expect(await run(...words)).toEqual(failure(/no onion service in .* onion keygen/))
      expect(fs.existsSync(dir)).toBe(false)
    },
  )

  it("add prints the private key, and stores only the public one", async () => {
    const { address, admitted, dir, run } = await newService()
    const { stdout } = await run("client", "add", "alice")
    const key = new RegExp(`^${address.slice(0, 56)}:descriptor:x25519:([A-Z2-7]{52})\n$`).exec(stdout)![1]!
    const file = join(dir, "authorized_clients/alice.auth")
    expect([fs.readFileSync(file, "utf8"), modeOf(file)]).toEqual([
      `descriptor:x25519:${publicHalf(key)}\n`,
      "600",
    ])
    expect(await admitted()).toEqual([publicHalf(key)])
    expect((await run("client", "list")).stdout).toBe(`alice\t${publicHalf(key)}\n`)
    expect(String(contents(dir))).not.toContain(Buffer.from(key).toString("hex"))
  })

  it("add --out writes the private key instead, and replaces no file", async () => {
    const [{ admitted, run }, keys] = [await newService(), join(scratchFolder(), "keys")]
    const file = join(keys, "alice.auth_private")
    expect((await run("client", "add", "alice", "--out", keys)).stdout).toBe(`${file}\n`)
    const line = fs.readFileSync(file, "utf8")
    expect([modeOf(keys), modeOf(file)]).toEqual(["700", "600"])
    expect(await run("client", "add", "bob", "--out", file)).toEqual(failure(/a key is never replaced/))
    expect([fs.readFileSync(file, "utf8"), await admitted()]).toEqual([line, [publicHalf(line.slice(-53))]])
  })

  it("add --out - prints the key, as without --out", async () => {
    const { run } = await newService()
    expect((await run("client", "add", "alice", "--out", "-")).stdout).toMatch(/^\w{56}:descriptor:x25519:/)
  })

  it("add leaves no private key behind if another run takes the name first", async () => {
    const [{ dir }, keys] = [await newService(), scratchFolder()]
    const { privateKey, publicKey } = await generateOnionClientKey()
    const adding = NamedClients.add(dir, "alice", publicKey, (address) => {
      fs.writeFileSync(join(dir, "authorized_clients/alice.auth"), "the other's")
      return NamedClients.saveCredential(keys, "alice", { address, key: Redacted.make(privateKey) })
    })
    await expect(Effect.runPromise(Effect.provide(adding, layerServices))).rejects.toThrow(
      /alice\.auth: it exists/,
    )
    expect(fs.readdirSync(keys)).toEqual([])
  })

  it("add --key admits a key that was made in code, with no client", async () => {
    const [{ admitted, run }, { privateKey, publicKey }] = [
      await newService(),
      await generateOnionClientKey(),
    ]
    expect(await run("client", "add", "a", "--key", publicKey.toLowerCase())).toMatchObject({
      status: 0,
      stdout: "",
    })
    expect(await admitted()).toEqual([publicHalf(privateKey)])
    expect(await run("client", "add", "b", "--key", publicKey)).toEqual(failure(/client a has that key/))
  })

  it.each([
    [["ALICE"], /There is a client alice, and a key is never replaced/],
    [["../bob"], /Could not use the name "..\/bob"/],
    [["effect-tor-nobody"], /it is reserved/],
    [["bob", "--key", "A".repeat(52)], /degenerate/],
    [["bob", "--key", "A", "--out", "a"], /no private key for --out/],
  ])("add %j changes nothing", async (words, message) => {
    const { dir, run } = await newService()
    await run("client", "add", "alice")
    const before = contents(dir)
    expect([await run("client", "add", ...words), contents(dir)]).toEqual([failure(message), before])
  })

  it("remove leaves the service private without its last client, also for C tor", async () => {
    const { admitted, dir, run } = copyOfTors()
    fs.chmodSync(join(dir, SECRET), 0o600)
    fs.mkdirSync(join(dir, "authorized_clients"))
    fs.writeFileSync(join(dir, "authorized_clients/by hand.auth"), "damaged")
    expect(await run("client", "list")).toEqual(failure(/by hand\.auth/))
    expect((await run("client", "remove", "by hand")).stderr).toMatch(
      /^The service is private, and admits nobody/,
    )
    for (const name of ["effect-tor-nobody", "../hostname"])
      expect(await run("client", "remove", name)).toEqual(failure(/There is no client/))
    await Effect.runPromise(checkForTor(dir))
    expect([fs.readdirSync(join(dir, "authorized_clients")), await admitted()]).toEqual([
      ["effect-tor-nobody.auth"],
      [],
    ])
  })

  it("remove fails if the key is still admitted under another name", async () => {
    const { dir, run } = await newService()
    await run("client", "add", "alice")
    fs.cpSync(join(dir, "authorized_clients/alice.auth"), join(dir, "authorized_clients/copy.auth"))
    expect(await run("client", "remove", "alise")).toEqual(failure(/did you mean alice/i))
    expect(await run("client", "remove", "alice")).toEqual(failure(/still admitted: remove copy too/))
  })

  it("has help at each level", async () => {
    expect((await runHere(onion, ["--help"])).stdout).toMatch(
      /address .*\n +client .*\n +keygen .*\n +serve /,
    )
    expect((await runHere(onion, ["client", "add", "-h"])).stdout).toMatch(
      /^Usage: effect-tor onion client add --dir DIR NAME/,
    )
    expect(await runHere(onion, ["client", "lst"])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/add, list, remove.*list.*See effect-tor onion client --help/),
    })
  })
})

describe("a folder's mode", () => {
  const MARK = "onion_service_non_anonymous"
  const open = (dir: string, dangerouslyNonAnonymous?: boolean) =>
    Effect.runPromise(openOnionDirectory(dir, undefined, { dangerouslyNonAnonymous }))

  it("is fixed when its key is made", async () => {
    const [single, hidden] = [await newService("--dangerously-non-anonymous"), await newService()]
    const opened = await open(single.dir, true)
    expect([opened.access?.isNonAnonymous, "dangerouslyNonAnonymous" in opened]).toEqual([true, false])
    await expect(open(single.dir)).rejects.toThrow(/folder of a single onion service/)
    await expect(open(hidden.dir, true)).rejects.toThrow(/made for an anonymous service/)
    expect([single, hidden].map(({ dir }) => fs.existsSync(join(dir, MARK)))).toEqual([true, false])
    expect((await single.run("address")).stdout.trim()).toBe(single.address)
  })

  it("is an Onionbalance instance's if it has an ob_config, which must be sound", async () => {
    const [{ dir }, frontend] = [await newService(), await newService()]
    expect(await open(dir)).not.toHaveProperty("onionbalanceFrontends")
    fs.writeFileSync(join(dir, "ob_config"), `\ufeffMasterOnionAddress ${frontend.address}\r\n`)
    expect((await open(dir)).onionbalanceFrontends).toEqual([frontend.address])
    fs.writeFileSync(join(dir, "ob_config"), "MasterOnionAddress short.onion\n")
    await expect(open(dir)).rejects.toThrow(/Could not use the Onionbalance file .*ob_config/)
  })
})
