import { describe, expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { execFileSync } from "node:child_process"
import { join } from "node:path"
import { fakeTor, protocolInfo } from "../../../support/fake-tor.ts"
import { scratchFile, scratchFolder } from "../../../support/folders.ts"

const file = (name: string, length: number) => scratchFile(name, "s".repeat(length))
const offering = (methods: string, cookie: string) =>
  fakeTor((command) => {
    if (command.startsWith("PROTOCOLINFO"))
      return protocolInfo(`METHODS=${methods} COOKIEFILE=${JSON.stringify(cookie)}`)
    const zeros = "0".repeat(64)
    return command.startsWith("AUTHCHALLENGE")
      ? [`250 AUTHCHALLENGE SERVERHASH=${zeros} SERVERNONCE=${zeros}`]
      : undefined
  })
const keywords = (tor: ReturnType<typeof fakeTor>) => tor.commands.map((command) => command.split(" ")[0])
const password = Redacted.make("hi")

describe("with no address", () => {
  const USUAL = ["127.0.0.1:9051", "127.0.0.1:9151", "/run/tor/control", "/var/run/tor/control"]

  it.scoped.each(USUAL)("a tor at %s is found", (at) =>
    Effect.gen(function* () {
      const tor = fakeTor(undefined, at)
      yield* tor.connect({})
      expect(tor.dialled).toEqual(USUAL.slice(0, USUAL.indexOf(at) + 1))
    }),
  )

  it.scoped("the error lists what was tried", () =>
    Effect.gen(function* () {
      const error = yield* Effect.flip(fakeTor().connect({}))
      expect(error).toMatchObject({ _tag: "ControlError", reason: "unreachable" })
      for (const at of USUAL) expect(error.message).toContain(at)
    }),
  )
})

it.scoped.each([
  { port: 0 },
  { port: 65536 },
  { port: 1.5 },
  { port: 1, path: "/a" },
  { path: "" },
  { host: "tor.test" },
])("the address %j is refused, and nothing is dialled", (options) =>
  Effect.gen(function* () {
    const tor = fakeTor()
    expect(yield* Effect.flip(tor.connect(options))).toMatchObject({ _tag: "InputError" })
    expect(tor.dialled).toEqual([])
  }),
)

describe("authentication", () => {
  it.scoped("tells a server with the wrong hash nothing, not even the password", () =>
    Effect.gen(function* () {
      const tor = offering("COOKIE,SAFECOOKIE,HASHEDPASSWORD", file("cookie", 32))
      expect(yield* Effect.flip(tor.connect({ port: 1, password }))).toMatchObject({ reason: "impostor" })
      expect(keywords(tor)).toEqual(["PROTOCOLINFO", "AUTHCHALLENGE"])
    }),
  )

  it.scoped("sends a file's content only if COOKIE is asked for", () =>
    Effect.gen(function* () {
      const secret = file("private key", 32)
      const [tor, trusted] = [offering("COOKIE", secret), offering("COOKIE", secret)]
      expect(yield* Effect.flip(tor.connect())).toMatchObject({ reason: "noMethod" })
      expect(keywords(tor)).toEqual(["PROTOCOLINFO"])
      yield* trusted.connect({ port: 1, methods: ["COOKIE"] })
      expect(trusted.commands.at(-1)).toBe(`AUTHENTICATE ${"73".repeat(32)}`)
    }),
  )

  it.scoped("takes nothing but a regular file of 32 bytes for a cookie", () =>
    Effect.gen(function* () {
      const folder = scratchFolder()
      execFileSync("mkfifo", [join(folder, "pipe")])
      for (const path of [
        file("short", 31),
        file("long", 33),
        folder,
        join(folder, "pipe"),
        join(folder, "none"),
      ]) {
        const tor = offering("COOKIE,SAFECOOKIE", path)
        const error = yield* Effect.flip(tor.connect({ port: 1, methods: ["SAFECOOKIE", "COOKIE"] }))
        expect(error).toMatchObject({ reason: "noMethod", message: expect.stringContaining(path) })
        expect(keywords(tor)).toEqual(["PROTOCOLINFO"])
      }
    }),
  )

  it.scoped("asks for a password only when the cookie cannot be read", () =>
    Effect.gen(function* () {
      let asked = 0
      const ask = Effect.sync(() => (asked++, password))
      yield* offering("NULL,HASHEDPASSWORD", "").connect({ port: 1, password: ask })
      expect(asked).toBe(0)
      const tor = offering("SAFECOOKIE,HASHEDPASSWORD", join(scratchFolder(), "none"))
      yield* tor.connect({ port: 1, password: ask })
      expect([asked, tor.commands.at(-1)]).toEqual([1, "AUTHENTICATE 6869"])
    }),
  )
})
