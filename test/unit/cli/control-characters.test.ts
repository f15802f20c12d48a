/** No control character from a peer reaches a message or the output of a command. */
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import * as fc from "fast-check"
import { once } from "node:events"
import { readdirSync, readFileSync } from "node:fs"
import * as https from "node:https"
import * as net from "node:net"
import { createInterface } from "node:readline"
import * as tls from "node:tls"
import { inspect } from "node:util"
import { describe, expect, it } from "vitest"
import * as Cli from "../../../src/cli/Cli.ts"
import { control } from "../../../src/cli/commands/control.ts"
import { doc } from "../../../src/cli/commands/doc.ts"
import { Rejection } from "../../../src/protocol/Rejection.ts"
import * as ControlErrors from "../../../src/runtime/control/errors.ts"
import * as Errors from "../../../src/runtime/errors.ts"
import { FormatError } from "../../../src/spec/FormatError.ts"
import * as Printable from "../../../src/spec/Printable.ts"
import { ca, listen, testTor, webServer } from "../../support/connector.ts"
import { sampleNetwork } from "../../support/documents.ts"
import { protocolInfo } from "../../support/fake-tor.ts"
import { scratchFile } from "../../support/folders.ts"
import { check } from "../../support/property.ts"
import { runHere } from "../../support/run-here.ts"

/** Written out, so that it does not rest on the Unicode properties that the product uses. Tab and LF are apart. */
const RAW = /[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/
const HOSTILE = "a\x1b[2J\x07\x7f\x85\u009b\u202e\u2066\u2028z"
const ESCAPED = "a\\u001b[2J\\u0007\\u007f\\u0085\\u009b\\u202e\\u2066\\u2028z"

describe("printable text", () => {
  it("differs from the given in just the control characters", () => {
    const all = Array.from({ length: 0x10000 }, (_, code) => String.fromCharCode(code))
    const changedBy = (clean: (text: string) => string) => all.filter((it) => clean(it) !== it)
    expect(changedBy(Printable.lines)).toEqual(all.filter((it) => RAW.test(it)))
    expect(changedBy(Printable.line)).toEqual(all.filter((it) => RAW.test(it) || /[\t\n]/.test(it)))
  })

  it("is JSON of the same value, if it was JSON", () => {
    const text = fc.string({ unit: fc.constantFrom(...`${HOSTILE}\\"u\r\n\té😀`) })
    check(
      fc.property(fc.dictionary(text, text), (value) => {
        const printed = Printable.lines(JSON.stringify(value))
        expect([RAW.test(printed), JSON.parse(printed)]).toEqual([false, value])
      }),
    )
  })
})

describe("an error", () => {
  const classes = Object.entries({ ...Errors, ...ControlErrors, FormatError, Rejection }).filter(([name]) =>
    /^[A-Z]/.test(name),
  ) as Array<[string, any]>

  it.each(classes)("%s has none in its message, its stack, its JSON or its causes", (name, Class) => {
    const cause = new Error("outer", { cause: Object.assign(new TypeError(HOSTILE), { code: "E" }) })
    const error = new Class({ message: `${HOSTILE}\r\n next\rline`, cause })
    expect([error.name, error._tag, error.message]).toEqual([name, name, `${ESCAPED} next\\u000dline`])
    expect(error.stack + JSON.stringify(error) + inspect(error, { depth: 9 })).not.toMatch(RAW)
    expect(error.cause.cause).toMatchObject({ name: "TypeError", code: "E", message: ESCAPED })
  })

  it("of Node's own, about a certificate's name, has none through an Agent or the Dispatcher", async () => {
    const port = await webServer(true)
    const { tor } = await testTor(() => port)
    // Node's own check, on the name that a hostile server would have put there.
    const checkServerIdentity = (host: string) =>
      tls.checkServerIdentity(host, { subject: { CN: HOSTILE } } as any)
    const options = { ca, checkServerIdentity }
    const [agent, dispatcher] = [await tor.httpsAgent(options), await tor.dispatcher(options)]
    for (const error of [
      (await once(https.get("https://a.test/", { agent }), "error"))[0],
      await dispatcher
        .request({ origin: "https://a.test", path: "/", method: "GET" })
        .catch((error) => error),
    ]) {
      expect([error.code, error.message]).toEqual([
        "ERR_TLS_CERT_ALTNAME_INVALID",
        expect.stringContaining(ESCAPED),
      ])
      expect(error.stack).not.toMatch(RAW)
    }
  })

  it("keeps a harmless cause as it is", () => {
    const cause = new Error("two\nlines")
    expect(new Errors.InputError({ message: "No.", cause }).cause).toBe(cause)
  })

  it("has no class that goes round the common base", () => {
    const source = new URL("../../../src/", import.meta.url)
    const round = readdirSync(source, { recursive: true, encoding: "utf8" }).filter(
      (name) =>
        name.endsWith(".ts") &&
        /\b(Data|Schema)\.(Tagged)?Error\b/.test(readFileSync(new URL(name, source), "utf8")),
    )
    expect(round).toEqual(["spec/TaggedError.ts"])
  })
})

describe("the command line escapes them", () => {
  it("in logs and defects", async () => {
    const program = Effect.zipRight(Effect.logWarning(HOSTILE), Effect.die(new Error(HOSTILE)))
    const { stderr } = await runHere(Cli.define(Command.make("x", {}, () => program)), [])
    expect([stderr.match(/\\u202e/g)?.length, RAW.test(stderr)]).toEqual([2, false])
  })

  it("in a tor's reply and its refusal", async () => {
    const replies: Record<string, Array<string>> = {
      PROTOCOLINFO: protocolInfo("METHODS=NULL"),
      GETINFO: [`250-a=${HOSTILE}`, "250+b=", `\t${HOSTILE}`, ".", "250 OK"],
      GETCONF: [`552 ${HOSTILE}`],
    }
    const server = net.createServer((socket) =>
      createInterface(socket).on("line", (line) =>
        socket.write(`${(replies[line.split(" ")[0]!] ?? ["250 OK"]).join("\r\n")}\r\n`),
      ),
    )
    const port = ["--port", String(await listen(server))]
    expect((await runHere(control, [...port, "GETINFO", "a", "b"])).stdout).toBe(
      `250-a=${ESCAPED}\n250+b=\n\t${ESCAPED}\n.\n250 OK\n`,
    )
    expect((await runHere(control, [...port, "GETCONF", "a"])).stderr).toContain(`552 ${ESCAPED}\n`)
  })

  it("in a document, whose JSON keeps its value", async () => {
    const contact = "a\u009b\u202e\x7fz"
    const descriptor = Buffer.from(sampleNetwork().relays[0]!.serverDescriptor).toString()
    const file = scratchFile(
      "descriptor",
      descriptor.replace(/^(contact .*\n)?(?=ntor-onion-key )/m, `contact ${contact}\n`),
    )
    const { stdout } = await runHere(doc, ["parse", file])
    expect([RAW.test(stdout), JSON.parse(stdout.split("\n")[0]!).contact]).toEqual([false, contact])
  })
})
