import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as fs from "node:fs"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import * as RelayKeys from "../../../../../src/protocol/relay/RelayKeys.ts"
import { loadRelayKeys } from "../../../../../src/runtime/node/relay/KeyFolder.ts"
import * as Bytes from "../../../../../src/spec/Bytes.ts"
import { runCli } from "../../../../support/cli.ts"
import { scratchFile, scratchFolder } from "../../../../support/folders.ts"
import { run } from "../../../../support/relay-bench.ts"
import { suite } from "../../../../support/suites.ts"

const FINGERPRINT = "4788EE524A6937D1B314176C9449AD1D73390D0B"
const ED25519_IDENTITY = "7E22450E2476BE41E2663F070B13F23F56B337891D52ED24D9343A9A2722D493"

/** A data directory with the stored keys. Git does not keep their mode. */
const stored = () => {
  const folder = scratchFolder()
  const file = (name = "") => join(folder, "keys", name)
  fs.cpSync(new URL("../../../../fixtures/stored/relay-keys-1", import.meta.url), file(), { recursive: true })
  fs.chmodSync(file(), 0o700)
  for (const name of fs.readdirSync(file())) fs.chmodSync(file(name), 0o600)
  const contents = () => fs.readdirSync(file()).map((name) => [name, fs.readFileSync(file(name), "hex")])
  return { folder, file, contents }
}

const edit = (path: string, change: (content: Buffer) => Uint8Array | string) =>
  fs.writeFileSync(path, change(fs.readFileSync(path)))
const flipLast = (content: Buffer) => content.with(-1, content.at(-1)! ^ 1)

describe("a relay's keys on disk", () => {
  it("are made for this user alone, and are the same at the next start", async () => {
    const folder = scratchFolder()
    const [first, second] = [await run(loadRelayKeys(folder)), await run(loadRelayKeys(folder))]
    const named = ({ ed25519Identity, ntor, rsaIdentity, signing, tap }: typeof first) =>
      [rsaIdentity, ed25519Identity, ntor, tap(), signing!.key].map(({ publicKey }) => publicKey)
    expect(named(second)).toEqual(named(first))
    const modes = fs
      .readdirSync(join(folder, "keys"))
      .map((name) => fs.statSync(join(folder, "keys", name)).mode & 0o777)
    expect(modes).toEqual(Array(7).fill(0o600))
  })

  it("open as the first version stored them, with a new signing key once that one is old", async () => {
    const { file, folder } = stored()
    const clock = Clock.make()
    const later = Date.UTC(2040, 0, 1)
    const keys = await run(
      Effect.withClock(
        loadRelayKeys(folder),
        Object.assign(Object.create(clock), { currentTimeMillis: Effect.succeed(later) }),
      ),
    )
    expect(RelayKeys.fingerprintOf(suite, keys)).toBe(FINGERPRINT)
    expect(Bytes.toHex(keys.ed25519Identity.publicKey)).toBe(ED25519_IDENTITY)
    expect(keys.signing!.expires).toBeGreaterThan(later)
    expect(Bytes.copy(fs.readFileSync(file("ed25519_signing_cert")).subarray(32))).toEqual(
      keys.signing!.certificate,
    )
  })

  it("open with a byte-order mark, CRLF and the NUL that C tor puts after the PEM", async () => {
    const { file, folder } = stored()
    edit(file("secret_id_key"), (content) => `\uFEFF${content.toString().replaceAll("\n", "\r\n")}\0`)
    expect(RelayKeys.fingerprintOf(suite, await run(loadRelayKeys(folder)))).toBe(FINGERPRINT)
  })

  const SECRETS = [
    "secret_id_key",
    "secret_onion_key",
    "secret_onion_key_ntor",
    "ed25519_master_id_secret_key",
  ]
  const cases: Array<[string, string, (path: string) => void]> = [
    ...[...SECRETS, "ed25519_signing_secret_key"].map((name): (typeof cases)[number] => [
      name,
      "chmod 600",
      (path) => fs.chmodSync(path, 0o640),
    ]),
    ...SECRETS.map((name): (typeof cases)[number] => [
      name,
      "it is not",
      (path) => fs.truncateSync(path, 60),
    ]),
    ["secret_onion_key_ntor", "not an ntor key", (path) => edit(path, flipLast)],
    ["ed25519_master_id_public_key", "does not belong", (path) => edit(path, flipLast)],
    ["ed25519_master_id_secret_key", "offline", (path) => fs.rmSync(path)],
    [
      "ed25519_master_id_secret_key",
      "not an Ed25519",
      (path) => fs.copyFileSync(join(path, "../ed25519_signing_secret_key"), path),
    ],
  ]
  it.each(cases)("are refused and left as they are: %s (%s)", async (name, problem, damage) => {
    const { contents, file, folder } = stored()
    damage(file(name))
    const before = contents()
    const { message } = await run(Effect.flip(loadRelayKeys(folder)))
    expect(message).toContain(`${file(name)}: `)
    expect(message).toContain(problem)
    expect(contents()).toEqual(before)
  })
})

describe("effect-tor relay", () => {
  const refusal = async (...args: Array<string>) => {
    const folder = scratchFolder()
    const { status, stderr, stdout } = await runCli([
      "relay",
      "--data-dir",
      folder,
      "--or-port",
      "0",
      ...args,
    ])
    expect([status, stdout, fs.readdirSync(folder)]).toEqual([1, "", []])
    return stderr
  }

  it("runs only with --network, and says why", async () =>
    expect(await refusal("--nickname", "a")).toMatch(/--network: it has none of the defences/))

  it.each([
    ["--nickname", "../up"],
    ["--exit-policy", "allow *:80"],
    ["--address", "0.0.0.0"],
  ])("names a bad %s before it makes a key", async (flag, value) => {
    const id = "A".repeat(40)
    const network = scratchFile("torrc", `DirAuthority a orport=22998 v3ident=${id} 127.0.0.1:22999 ${id}\n`)
    const given = { "--network": network, "--nickname": "a", [flag]: value }
    expect(await refusal(...Object.entries(given).flat())).toContain(flag)
  })
})
