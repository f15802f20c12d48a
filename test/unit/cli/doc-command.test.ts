import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { afterAll, describe, expect, it } from "vitest"
import * as Bytes from "../../../src/spec/Bytes.ts"
import { runCli, startCli } from "../../support/cli.ts"
import { edited, sampleNetwork } from "../../support/documents.ts"

const { builder, relays } = sampleNetwork()
const root = mkdtempSync(join(tmpdir(), "effect-tor-doc-"))
afterAll(() => rmSync(root, { recursive: true }))

const save = (name: string, bytes: Uint8Array | string) => (
  writeFileSync(join(root, name), bytes),
  join(root, name)
)
const consensus = save("consensus", builder.consensus())
const certs = save("certs", builder.certificates)
const doc = (...args: Array<string>) => runCli(["doc", ...args])

describe("effect-tor doc", () => {
  it("parse prints a line for each relay or descriptor that passes the filters", async () => {
    const input = relays[1]!.serverDescriptor
    const { status, stdout } = await runCli(["doc", "parse", consensus, "-", "--nickname", "BETA"], { input })
    const shared = {
      fingerprint: relays[1]!.fingerprint,
      nickname: "beta",
      address: "198.18.0.2",
      orPort: 9001,
    }
    expect(status).toBe(0)
    expect(
      stdout
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line)),
    ).toMatchObject([
      {
        ...shared,
        flags: ["Fast", "Guard", "Running", "Stable", "Valid"],
        bandwidth: 5000,
        validAfter: "2026-01-15T12:00:00Z",
      },
      { ...shared, bandwidth: 0, exitPolicy: "reject *:*" },
    ])
  })

  it("parse keeps only the relays that have every --flag", async () => {
    const { stdout } = await doc("parse", consensus, "--flag", "Stable", "--flag", "Guard")
    expect(stdout.match(/"nickname":"\w+"/g)).toEqual(['"nickname":"beta"'])
  })

  it("parse ends quietly when its reader has had enough", async () => {
    const { child, line, done } = startCli([
      "doc",
      "parse",
      save("many", Bytes.concat(Array(500).fill(relays[0]!.serverDescriptor))),
    ])
    await line(/alpha/)
    child.stdout.destroy()
    expect((await done).stderr).toBe("")
  })

  it("check counts what it can read, and names the file, line and cause of the rest", async () => {
    const bad = save("bad", edited(builder.consensus(), "Bandwidth=5000", "Bandwidth=many"))
    const { status, stdout, stderr } = await doc("check", certs, bad, save("empty", ""), consensus)
    expect(stdout.split("\n")).toEqual([
      `${certs}: dir-key-certificate-3, 3 entries`,
      `${bad}: network-status-consensus-3, 2 entries`,
      `${consensus}: network-status-consensus-3, 3 entries`,
      "",
    ])
    expect(stderr).toMatch(
      /bad:\d+: w: "many" is not an integer.*\n.*empty: it holds no document\n.*2 errors/,
    )
    expect(status).toBe(1)
  })

  it("verify passes a consensus only under its own authorities and at its own time", async () => {
    const lines = builder.authorities.map(
      ({ v3Identity }, i) =>
        `DirAuthority a${i} orport=1 v3ident=${v3Identity} 127.0.0.1:${i + 2} ${v3Identity}\n`,
    )
    const [network, at] = [
      ["--network", save("torrc", lines.join(""))],
      ["--at", "2026-01-15 12:30"],
    ]
    const verify = (...more: Array<string>) => doc("verify", consensus, "--certs", certs, ...more)
    expect(await verify(...network, ...at)).toMatchObject({
      status: 0,
      stdout: expect.stringContaining("signed by 3 authorities"),
    })
    expect(await verify(...network, "--at", "2026-01-15T12:30-03:00")).toMatchObject({
      status: 1,
      stderr: expect.stringContaining("has expired"),
    })
    expect(await verify(...at)).toMatchObject({
      status: 1,
      stdout: "",
      stderr: expect.stringContaining("from 0 of 9"),
    })
  })

  it("diff prints the relays that came, went and changed", async () => {
    const came = builder.relay({ nickname: "delta" })
    const newer = edited(
      edited(builder.consensus(), /^r alpha [^]*?\n(?=r |dir)/m, ""),
      "Bandwidth=5000",
      "Bandwidth=6000",
    )
    const { status, stdout } = await doc("diff", consensus, save("newer", newer))
    expect(stdout).toBe(
      `+ ${came.fingerprint} delta\n- ${relays[0]!.fingerprint} alpha\n~ ${relays[1]!.fingerprint} beta: bandwidth 5000 -> 6000\n`,
    )
    expect(status).toBe(0)
  })
})
