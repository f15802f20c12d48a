import * as Effect from "effect/Effect"
import { readdirSync, readFileSync } from "node:fs"
import { devNull } from "node:os"
import { join } from "node:path"
import { expect, it } from "vitest"
import * as RelayKeys from "../../src/protocol/relay/RelayKeys.ts"
import { loadRelayKeys } from "../../src/runtime/node/relay/KeyFolder.ts"
import * as Base64 from "../../src/spec/document/Base64.ts"
import { scratchFolder } from "../support/folders.ts"
import * as Bench from "../support/relay-bench.ts"
import { suite } from "../support/suites.ts"
import { describeWithTor } from "./network/index.ts"
import { read, run, write } from "./network/system.ts"

/** Each opens the keys of a data directory, makes those that are missing, and gives the two identities. */
const openers = {
  "C tor": async (folder: string) => {
    const lines = [`DataDirectory ${folder}`, "DisableNetwork 1", "ORPort 127.0.0.1:auto", "Nickname n"]
    const torrc = write(join(folder, "torrc"), lines.join("\n"))
    await Effect.runPromise(run("tor", ["-f", torrc, "--defaults-torrc", devNull, "--list-fingerprint"]))
    return ["fingerprint", "fingerprint-ed25519"].map((name) => read(folder, name).slice(2).trim())
  },
  we: async (folder: string) => {
    const keys = await Bench.run(loadRelayKeys(folder))
    return [RelayKeys.fingerprintOf(suite, keys), Base64.bare(keys.ed25519Identity.publicKey)]
  },
}

describeWithTor("relay keys", () => {
  it.each([
    ["we", "C tor"],
    ["C tor", "we"],
  ] as const)("that %s made are what %s can open, with no file changed", async (maker, opener) => {
    const folder = scratchFolder()
    const files = () =>
      readdirSync(join(folder, "keys")).map((name) => [name, readFileSync(join(folder, "keys", name), "hex")])
    const identities = await openers[maker](folder)
    const made = files()
    expect(made).toHaveLength(7)
    expect(await openers[opener](folder)).toEqual(identities)
    expect(files()).toEqual(made)
  })
})
