import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import {
  chmodSync,
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs"
import { join } from "node:path"
import { describe, expect, it, vi } from "vitest"
import { onion } from "../../../../../src/cli/commands/onion.ts"
import * as KeyText from "../../../../../src/protocol/onion/KeyText.ts"
import { loadClientKeys, openOnionDirectory } from "../../../../../src/runtime/node/onion/KeyFolders.ts"
import { TorClient } from "../../../../../src/runtime/TorClient.ts"
import { scratchFile, scratchFolder } from "../../../../support/folders.ts"
import { withLogs } from "../../../../support/logs.ts"
import { agreementKey, signingKey } from "../../../../support/onion.ts"
import { runHere } from "../../../../support/run-here.ts"

const SECRET = "hs_ed25519_secret_key"
const FILES = ["hostname", "hs_ed25519_public_key", SECRET]
const alice = KeyText.formatClientKey(agreementKey("alice").publicKey)

const open = (dir: string, key?: Redacted.Redacted) => Effect.runPromise(openOnionDirectory(dir, key))
const refusal = async (effect: Effect.Effect<unknown, Error>) =>
  (await Effect.runPromise(Effect.flip(effect))).message
const contents = (dir: string) =>
  readdirSync(dir)
    .filter((name) => FILES.includes(name))
    .map((name) => readFileSync(join(dir, name)))

/** A copy of a folder that C tor 0.4.9 made. Git does not keep the mode. */
const madeByTor = () => {
  const dir = scratchFolder()
  cpSync(new URL("../../../../fixtures/stored/onion-service", import.meta.url), dir, { recursive: true })
  chmodSync(join(dir, SECRET), 0o600)
  mkdirSync(join(dir, "authorized_clients"))
  return dir
}

describe("a HiddenServiceDir", () => {
  it("is made private, and keeps its address", async () => {
    const dir = join(scratchFolder(), "new", "service")
    const addresses = (await Promise.all([open(dir), open(dir), open(dir)])).map(({ address }) => address)
    expect(addresses).toEqual(Array(3).fill(readFileSync(join(dir, "hostname"), "utf8").trim()))
    expect(readdirSync(dir).sort()).toEqual(["authorized_clients", ...FILES])
    expect([dir, join(dir, SECRET)].map((path) => statSync(path).mode & 0o777)).toEqual([0o700, 0o600])
  })

  it("of C tor's is opened, and its exported key makes the same files again", async () => {
    const [theirs, ours] = [madeByTor(), scratchFolder()]
    const before = contents(theirs)
    const { address, key, authorizedClients } = await open(theirs)
    expect([`${address}\n`, authorizedClients]).toEqual([String(before[0]), undefined])
    await open(ours, key)
    expect([contents(theirs), contents(ours)]).toEqual([before, before])
  })

  it("names clients however an editor saved their files", async () => {
    const dir = madeByTor()
    const line = `descriptor:x25519:${alice}`
    const files = {
      "a.auth": line,
      "b.auth": `\ufeff# Alice\r\n${line.toLowerCase()}\r\n\r\n`,
      "c.auth": Buffer.from(`\ufeff${line}\r\n`, "utf16le"),
      "d.auth.revoked": "anything",
      "E.AUTH": line,
      "._a.auth": "\0\x05\x16\x07",
    }
    for (const [name, content] of Object.entries(files))
      writeFileSync(join(dir, "authorized_clients", name), content)
    const [{ authorizedClients }, logs] = await withLogs(openOnionDirectory(dir))
    expect(authorizedClients).toEqual([alice, alice, alice, alice])
    expect(logs).toEqual([expect.stringContaining("d.auth.revoked seems to be a client's key")])
  })

  it.each<[string, (dir: string) => void, RegExp]>([
    [
      "a cut key",
      (dir) => writeFileSync(join(dir, SECRET), readFileSync(join(dir, SECRET)).subarray(0, 70)),
      /not an Ed25519 secret key/,
    ],
    ["a key that others can read", (dir) => chmodSync(join(dir, SECRET), 0o644), /chmod 600/],
    ["a lost key", (dir) => rmSync(join(dir, SECRET)), /would change the address/],
    [
      "another's public key",
      (dir) => writeFileSync(join(dir, FILES[1]!), contents(dir)[1]!.fill(9, 32)),
      /does not belong/,
    ],
    [
      "a bad client file",
      (dir) => writeFileSync(join(dir, "authorized_clients", "a.auth"), "alice"),
      /a\.auth: it is not an X25519 key/,
    ],
    [
      "an empty client file",
      (dir) => writeFileSync(join(dir, "authorized_clients", "a.auth"), ""),
      /0 lines/,
    ],
    [
      "a client file of over 64 KiB",
      (dir) => writeFileSync(join(dir, "authorized_clients", "a.auth"), alice.padEnd(65_537)),
      /larger than 65536 bytes/,
    ],
    [
      "a folder for a client file",
      (dir) => mkdirSync(join(dir, "authorized_clients", "a.auth")),
      /not a regular file/,
    ],
    [
      "a later mark",
      (dir) => writeFileSync(join(dir, "effect-tor-private.json"), '{"version":2}'),
      /later effect-tor/,
    ],
  ])("is refused, and left as it is, with %s", async (_, damage, message) => {
    const dir = madeByTor()
    damage(dir)
    const before = contents(dir)
    expect(await refusal(openOnionDirectory(dir))).toMatch(message)
    expect(contents(dir)).toEqual(before)
  })

  it("is refused with another key, or where a file stands", async () => {
    expect(
      await refusal(openOnionDirectory(madeByTor(), KeyText.formatServiceKey(signingKey("other")))),
    ).toMatch(/another key/)
    expect(await refusal(openOnionDirectory(scratchFile("service", "")))).toMatch(/a file stands/)
  })
})

it("a folder of client keys is refused when missing, malformed or ambiguous, and the key is not shown", async () => {
  const load = (dir: string) => refusal(Effect.provideService(loadClientKeys(dir), TorClient, {} as any))
  const dir = scratchFolder()
  expect(await load(join(dir, "none"))).toMatch(/no such file or folder/)
  const line = `${(await open(madeByTor())).address}:descriptor:x25519:${alice}`
  for (const name of ["a", "b"]) writeFileSync(join(dir, `${name}.auth_private`), line)
  expect(await load(dir)).toMatch(/same onion service/)
  writeFileSync(join(dir, "b.auth_private"), line.slice(0, -1))
  expect(await load(dir)).toMatch(/b\.auth_private: it is not an X25519 key/)
  expect(await load(dir)).not.toContain(alice.slice(0, 20))
})

it("a folder of client keys is read in any case, and a key under another name is told of", async () => {
  const [dir, addOnionClientKey] = [scratchFolder(), vi.fn((_address: string) => Effect.void)]
  const { address } = await open(madeByTor())
  for (const name of ["a.AUTH_PRIVATE", "b.auth_private.txt"])
    writeFileSync(join(dir, name), `${address}:descriptor:x25519:${alice}`)
  const [, logs] = await withLogs(
    Effect.provideService(loadClientKeys(dir), TorClient, { addOnionClientKey } as any),
  )
  expect(addOnionClientKey.mock.calls.map(([given]) => given)).toEqual([address])
  expect(logs).toEqual([expect.stringContaining("b.auth_private.txt seems to be a key")])
})

it.each([
  [[], /Say what to serve/],
  [["--port", "80=example.org:80"], /is not PORT/],
  [["--port", "70000=80"], /is not PORT/],
  [["--port", "80", "--port", "80=81"], /twice/],
])("`onion serve` refuses the ports %j before it makes the folder", async (ports, message) => {
  const dir = scratchFolder()
  const { status, stderr } = await runHere(onion, [
    "serve",
    "--dir",
    dir,
    "--network",
    join(dir, "none"),
    ...ports,
  ])
  expect([status, stderr, readdirSync(dir)]).toEqual([1, expect.stringMatching(message), []])
})
