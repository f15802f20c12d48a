/** The `onion` commands against C tor. */
import * as Effect from "effect/Effect"
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import { expect, it, onTestFinished } from "vitest"
import { runCli, startCli } from "../support/cli.ts"
import { curl, folderIn } from "../support/onion-interop.ts"
import { describeWithTor, pattern, startTor } from "./network/index.ts"

const patience = { timeout: 120_000, interval: 500 }

const onion = async (dir: string, ...words: Array<string>) => {
  const { status, stderr, stdout } = await runCli(["onion", ...words, "--dir", dir])
  expect(status, stderr).toBe(0)
  return stdout.trim()
}

/** The body, or curl's complaint, which has the SOCKS code. */
const visit = (socksPort: number, ...args: Array<string>) =>
  curl(socksPort, ...args).then(String, ({ message }) => message)

describeWithTor("the onion commands", (network) => {
  const withTor = (lines: Array<string>, use: (socksPort: number) => Promise<void>) =>
    startTor(network, ["SocksPort auto ExtendedErrors", ...lines]).pipe(
      Effect.flatMap(({ socksPort }) => Effect.promise(() => use(socksPort))),
      Effect.scoped,
      Effect.runPromise,
    )

  it("make folders that C tor serves, to the added client alone, and read the folder that it makes", async () => {
    const [kept, emptied, theirs, keys] = ["a", "b", "c", "d"].map((name) => join(folderIn(network), name))
    const addresses: Array<string> = []
    for (const dir of [kept!, emptied!]) {
      addresses.push(await onion(dir, "keygen"))
      await onion(dir, "client", "add", "alice", "--out", join(keys!, `${addresses.length}.auth_private`))
    }
    await onion(emptied!, "client", "remove", "alice")
    const target = `HiddenServicePort 80 127.0.0.1:${network.origin.httpPort}`
    const services = [kept, emptied, theirs].flatMap((dir) => [`HiddenServiceDir ${dir}`, target])

    await withTor([...services, `ClientOnionAuthDir ${keys}`], async (socksPort) => {
      const [open, shut] = addresses.map((address) => `http://${address}/`)
      // Other credentials have tor ask the HSDirs again.
      let tries = 0
      const anew = (url: string) => visit(socksPort, "--proxy-user", `try:${tries++}`, url)
      await expect.poll(() => anew(open!), patience).toBe("hello from the origin\n")
      await expect.poll(() => anew(shut!), patience).toContain("(245)")
      expect(await visit(network.client.socksPort, open!)).toContain("(244)")
      expect(`${await onion(theirs!, "address")}\n`).toBe(readFileSync(join(theirs!, "hostname"), "utf8"))
    })
  })

  it("share a folder with C tor's client, but not the keys and the cache that lie in it", async () => {
    const site = folderIn(network)
    mkdirSync(join(site, "docs"))
    for (const name of ["docs/index.html", ".env"]) writeFileSync(join(site, name), "hello")
    writeFileSync(join(site, "large"), pattern(1_000_000))
    const { child, line } = startCli(
      ["onion", "serve", "--static", ".", "--dir", "keys", "--data-dir", "data", "--network", network.torrc],
      { cwd: site },
    )
    onTestFinished(() => void child.kill())
    const url = `http://${(await line(/^(.*)\n/))[1]}`
    const { socksPort } = network.client
    expect(await visit(socksPort, "-L", `${url}/docs`)).toBe("hello")
    expect(
      Buffer.compare(await curl(socksPort, "-r", "7-", `${url}/large`), pattern(1_000_000).subarray(7)),
    ).toBe(0)
    const cached = readdirSync(join(site, "data"), { recursive: true, encoding: "utf8" }).find((name) =>
      name.endsWith("consensus"),
    )
    expect(cached).toBeDefined()
    for (const path of [".env", "keys/hs_ed25519_secret_key", "keys/hostname", `data/${cached}`])
      expect(await visit(socksPort, `${url}/${path}`)).toContain("error: 404")
  })

  it("serve under a new address without --dir, and store no key", async () => {
    const site = folderIn(network)
    writeFileSync(join(site, "index.html"), "hello")
    const { child, line } = startCli(
      ["onion", "serve", "--static", ".", "--storage", "memory", "--network", network.torrc],
      { cwd: site },
    )
    onTestFinished(() => void child.kill())
    expect(await visit(network.client.socksPort, `http://${(await line(/^(.*)\n/))[1]}/`)).toBe("hello")
    expect(readdirSync(site)).toEqual(["index.html"])
  })
})
