/** The command line's frame, and the mistakes that a new user makes. No case here reaches any network. */
import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import { readdirSync, readFileSync } from "node:fs"
import * as net from "node:net"
import { join } from "node:path"
import { describe, expect, it } from "vitest"
import * as Cli from "../../../src/cli/Cli.ts"
import { fetch } from "../../../src/cli/commands/fetch.ts"
import { proxy } from "../../../src/cli/commands/proxy.ts"
import * as Output from "../../../src/cli/Output.ts"
import { runCli } from "../../support/cli.ts"
import { listen } from "../../support/connector.ts"
import { scratchFile, scratchFolder } from "../../support/folders.ts"
import { runHere } from "../../support/run-here.ts"

describe("a command line", () => {
  const config = {
    words: Args.text({ name: "word" }).pipe(Args.withDescription("Any."), Args.repeated),
    loud: Options.boolean("loud").pipe(Options.withDescription("Shout.")),
    tags: Cli.option("tag", "TAG", "A tag.").pipe(Options.withAlias("t"), Options.repeated),
    size: Options.integer("size").pipe(Options.withDefault(1)),
  }
  const show = Command.make("show", config, (given) => Output.line(JSON.stringify(given))).pipe(
    Command.withDescription("Shows."),
  )
  const parsed = async (...args: Array<string>) => JSON.parse((await runHere(Cli.define(show), args)).stdout)

  it("takes options before, between and after arguments, in each spelling", async () => {
    const expected = { words: ["1", "b"], loud: true, tags: ["x=y", "-z", "w"], size: 2 }
    expect(await parsed("--loud", "1", "--tag=x=y", "b", "-t", "-z", "-tw", "--size", "2")).toEqual(expected)
    expect(await parsed("a", "--", "--loud", "--help")).toMatchObject({
      words: ["a", "--loud", "--help"],
      loud: false,
    })
  })

  it.each([
    [["--lod"], "There is no option --lod (did you mean --loud?)"],
    [["--size"], "--size needs a value"],
    [["--tag", "--loud"], "--tag needs a value"],
    [["--size=1", "--size=2"], "--size is given twice"],
    [["--loud=no"], "--loud takes no value"],
    [["--size", "big"], "'big' is not a integer"],
  ])("refuses %j", async (args, problem) => {
    const stderr = `effect-tor: ${problem}. See effect-tor show --help.\n`
    expect(await runHere(Cli.define(show), args)).toEqual({ status: 2, stdout: "", stderr })
  })

  it("has help at each level", async () => {
    const group = Cli.define(Command.make("group").pipe(Command.withSubcommands([show])))
    expect((await runHere(group, ["--help"])).stdout).toMatch(/Commands:\n {2}show {2}Shows\./)
    expect((await runHere(group, ["show", "a", "-h"])).stdout).toMatch(
      /^Usage: effect-tor group show .*WORD +Any\..*--loud +Shout\..*-t, --tag TAG +A tag\./s,
    )
    expect((await runHere(group, ["shw"])).stderr).toMatch(/did you mean show/)
    expect((await runHere(group, ["show", "a"])).stdout).toContain('["a"]')
  })

  it("ends in one line with no stack and no control character, and logs to standard error", async () => {
    const run = (effect: Effect.Effect<void, Cli.Failure>) =>
      runHere(Cli.define(Command.make("x", {}, () => effect)), [])
    expect(await run(Effect.fail(new Error("a\nb\x1b[2J")))).toEqual({
      status: 1,
      stdout: "",
      stderr: "effect-tor: a b\\u001b[2J\n",
    })
    expect((await run(Effect.die(new Error("oops")))).stderr).toMatch(/^effect-tor: This is a bug.*oops\n$/)
    expect(await run(Effect.logWarning("mind"))).toMatchObject({
      status: 0,
      stdout: "",
      stderr: expect.stringContaining("mind"),
    })
  })

  it("tells its version, and of an unknown command", async () => {
    const { version } = JSON.parse(readFileSync(new URL("../../../package.json", import.meta.url), "utf8"))
    expect(await runCli(["--version"])).toMatchObject({ status: 0, stdout: `${version}\n` })
    expect(await runCli(["fecth"])).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining("did you mean fetch"),
    })
  })
})

describe("a new user's mistake", () => {
  /** A private network whose one authority hangs up. */
  const deadNetwork = async () => {
    const port = await listen(net.createServer((socket) => socket.destroy()))
    const torrc = `TestingTorNetwork 1\nDirAuthority a orport=${port} v3ident=${"A".repeat(40)} 127.0.0.1:1 ${"B".repeat(40)}`
    return ["--network", scratchFile("torrc", torrc), "--data-dir", scratchFolder()]
  }
  const failure = async (command: Cli.Subcommand, args: Array<string>) => {
    const { status, stdout, stderr } = await runHere(command, args)
    expect([status === 0, stdout, stderr]).toEqual([false, "", expect.stringMatching(/^effect-tor: .*\.\n$/)])
    return stderr
  }
  const url = "http://origin.test/"

  it.each([
    [[], /Missing argument <url>/],
    [[url, url], /one argument too many/],
    [["origin.test"], /begins with http/],
    [["http://me:secret@origin.test/"], /Authorization header, not in the URL\.\n$/],
    [[url, "-H", "no colon"], /Name: value/],
    [[url, "-H", "A: b\r\nC: d"], /invalid header value/],
    [[url, "-X", "GET", "--data-binary", "a"], /cannot have a body/],
    [[url, "--data-binary", "@/no/such"], /Could not read \/no\/such: there is no such file/],
    [[url, "--data-binary", "@/"], /it is a folder/],
    [[url, "-d", "@/no/such"], /Could not read \/no\/such: there is no such file/],
    [[url, "-d", "@/dev/zero"], /over 64 MiB/],
    [[url, "-d", "a", "--data-binary", "b"], /not both/],
    [[url, "-Id", "a"], /a HEAD cannot have a body/],
    [[url, "-sSk"], /There is no option -k/],
    [[url, "-s1"], /-s takes no value/],
    [[url, "-sSo"], /-o needs a value/],
    [[url, "-o", "/no/such/out"], /Could not write \/no\/such\/out/],
    [[url, "--cacert", "/dev/null"], /holds no certificate/],
    [[url, "--config", "/no/such"], /Could not read the configuration file/],
    [[url, "--hops", "9"], /--hops must be a whole number from 2 to 8/],
    [[url, "--log-level", "loud"], /--log-level must be one of debug/],
    [[url, "--log-file", "/no/such/log"], /Could not write the log file/],
    [[url, "--bridge", "obfs4 127.0.0.1:1"], /--transport obfs4=PROGRAM/],
    [[url, "--bridge", "bridge.test:1"], /bridge 1: .* needs an IP address/],
    [[url, "--transport", "/usr/bin/obfs4proxy"], /NAME=PROGRAM/],
    [[url, "--exit-country", "de"], /needs a GeoIP file/],
    [[url, "--exclude", "nickname"], /not a fingerprint/],
  ])("fetch %j is named before any network is tried", async (args, expected) => {
    expect(await failure(fetch, [...args, ...(await deadNetwork())])).toMatch(expected)
  })

  it("a network file that is missing or names no authority is an error", async () => {
    expect(await failure(fetch, [url, "--network", "/no/such"])).toMatch(/read the network file \/no\/such/)
    expect(await failure(fetch, [url, "--network", scratchFile("torrc", "SocksPort 0")])).toMatch(
      /no DirAuthority/,
    )
  })

  it("a network that is down is summed up, and the output file is kept", async () => {
    const output = scratchFile("out", "precious")
    const args = [url, "-o", output, "--bootstrap-timeout", "500", ...(await deadNetwork())]
    expect(await failure(fetch, args)).toMatch(/Could not get the consensus/)
    expect([readFileSync(output, "utf8"), readdirSync(join(output, ".."))]).toEqual(["precious", ["out"]])
  })

  it("a port in use is named without waiting for the network", async () => {
    const port = await listen(net.createServer())
    expect(await failure(proxy, ["--port", String(port), ...(await deadNetwork())])).toMatch(/port is in use/)
  })
})
