/** `onion serve --static`. */
import * as Effect from "effect/Effect"
import { execFileSync } from "node:child_process"
import * as fs from "node:fs"
import { dirname, join } from "node:path"
import { describe, expect, it, vi } from "vitest"
import { onion } from "../../../src/cli/commands/onion.ts"
import * as SharedFolder from "../../../src/cli/onion/SharedFolder.ts"
import * as StaticSite from "../../../src/cli/onion/StaticSite.ts"
import { scratchFolder } from "../../support/folders.ts"
import { runHere } from "../../support/run-here.ts"
import { servePort } from "../../support/site.ts"

/** Runs once, between the checks of a path and its opening. */
const race = vi.hoisted(() => ({ beforeOpen: undefined as (() => void) | undefined }))
vi.mock("node:fs/promises", async (original) => {
  const real: any = await original()
  const open = (...given) => {
    race.beforeOpen?.()
    race.beforeOpen = undefined
    return real.open(...given)
  }
  return { ...real, open }
})

/** Shares `site` of a new folder, in which each of `files` is made. */
const share = async (files: Record<string, string | Uint8Array>, hidden: Array<string> = []) => {
  const top = scratchFolder()
  const at = (name: string) => join(top, "site", name)
  const write = (name: string, content: string | Uint8Array) => {
    fs.mkdirSync(dirname(at(name)), { recursive: true })
    fs.writeFileSync(at(name), content)
  }
  for (const [name, content] of Object.entries(files)) write(name, content)
  const folder = await Effect.runPromise(SharedFolder.open(at("."), hidden.map(at)))
  const site = await servePort({ http: StaticSite.listenerOf(folder) })
  /** The targets that get anything but the one answer for what is not there. */
  const shown = async (...targets: Array<string>) => {
    const absent = await site.ask("/absent")
    expect(absent.status).toBe(404)
    const answers = await Promise.all(targets.map((target) => site.ask(target)))
    return targets.filter((_, index) => JSON.stringify(answers[index]) !== JSON.stringify(absent))
  }
  return { ...site, at, folder, shown, write }
}

describe("a shared folder", () => {
  it("serves a file with headers that tell nothing of the machine", async () => {
    const files = { "index.html": "<p>hello" }
    const { ask } = await share(files)
    const { body, headers } = await ask("/?a=b")
    expect([body, headers]).toEqual([
      "<p>hello",
      {
        "content-type": "text/html; charset=utf-8",
        "content-length": "8",
        "accept-ranges": "bytes",
        etag: expect.stringMatching(/^"[\da-f]{32}"$/),
        "cache-control": "no-cache",
        "x-content-type-options": "nosniff",
        "referrer-policy": "no-referrer",
        connection: "close",
      },
    ])
    expect(await ask("/index.html", { Range: "bytes=0-1" }, "HEAD")).toEqual({
      status: 200,
      headers,
      body: "",
    })
    expect(await ask("/", {}, "PUT")).toMatchObject({ status: 405, headers: { allow: "GET, HEAD" } })
  })

  it.each([
    ["a b+é.CSS", "é", "text/css; charset=utf-8"],
    ["latin.html", Uint8Array.of(0xe9, 0x20), "text/html"],
    ["cut.txt", `a${"é".repeat(40_000)}`, "text/plain; charset=utf-8"],
    ["empty.js", "", "text/javascript; charset=utf-8"],
    ["100%.png", "a", "image/png"],
    ["html", "a", "application/octet-stream"],
    ["a.constructor", "a", "application/octet-stream"],
  ])("serves %s whole, with its type", async (name, content, type) => {
    const { body, headers } = await (await share({ [name]: content })).ask(`/${encodeURIComponent(name)}`)
    expect([headers["content-type"], body]).toEqual([type, Buffer.from(content).toString("latin1")])
  })

  it("resumes a download only while the file is the same", async () => {
    const content = Array.from({ length: 40_000 }, (_, index) => index).join()
    const { ask, write } = await share({ a: content })
    const { etag } = (await ask("/a")).headers
    const resume = () => ask("/a", { Range: "bytes=5-200000", "If-Range": etag })
    expect(await resume()).toMatchObject({
      status: 206,
      headers: { "content-range": `bytes 5-200000/${content.length}` },
      body: content.slice(5, 200_001),
    })
    expect((await ask("/a", { "If-None-Match": etag })).status).toBe(304)
    write("a", "new")
    expect(await resume()).toMatchObject({ status: 200, body: "new" })
    expect(await ask("/a", { Range: "bytes=3-" })).toMatchObject({
      status: 416,
      headers: { "content-range": "bytes */3" },
    })
  })

  it("redirects to a folder's page on the site, and lists no folder", async () => {
    const { ask, shown } = await share({ "evil.test/index.html": "page", "bare/a": "a" })
    for (const target of ["/evil.test?a", "//evil.test?a", "http://evil.test/evil.test?a"])
      expect(await ask(target)).toMatchObject({ status: 301, headers: { location: "/evil.test/?a" } })
    expect((await ask("/evil.test/")).body).toBe("page")
    expect(await shown("/", "/bare", "/bare/", "/bare/a/", "/bare/a")).toEqual(["/bare/a"])
  })

  it("shows nothing outside it and no dot file, however the path is spelt", async () => {
    const secrets = { "../secret": "x", "../site-2/a": "x", ".env": "x", ".git/config": "x", "in/.a": "x" }
    const { ask, at, failures, shown } = await share({ ...secrets, "in/a": "a" })
    const ups = ["..", "%2e%2e", ".%2E", "in/../..", "%252e%252e", "%c0%ae%c0%ae", "%uff0e%uff0e"]
    const targets = ups.flatMap((up) => ["/", "%2f", "%5c"].map((slash) => `/${up}${slash}secret`))
    targets.push("/../site-2/a", "/.env", "/%2eenv", "/.git/config", "/in/.a", "/in%2f.a", "/in/a%00", "/%")
    targets.push(`/${at("../secret")}`, `/${encodeURIComponent(at("../secret"))}`, `/${"a".repeat(5000)}`)
    expect([await shown(...targets, "/in/a"), failures]).toEqual([["/in/a"], []])
    expect((await ask("/..\\secret")).status).toBe(400)
  })

  it("follows only links that stay among what it shows", async () => {
    const { at, shown } = await share({
      "../secret": "x",
      "../site-2/a": "x",
      ".env": "x",
      ".git/a": "x",
      "in/a": "a",
    })
    const links = {
      out: "../secret",
      beside: "../site-2",
      env: ".env",
      git: ".git",
      loop: "loop",
      good: "in/a",
    }
    for (const [name, to] of Object.entries({ ...links, "in/index.html": "../../secret", null: "/dev/null" }))
      fs.symlinkSync(to, at(name))
    expect(
      await shown("/out", "/beside/a", "/env", "/git/a", "/loop", "/in", "/in/", "/null", "/good"),
    ).toEqual(["/good"])
  })

  it("shows no key and no private folder, under any name, even one that is made later", async () => {
    const secret = "service/hs_ed25519_secret_key"
    const others = { "other/hs_ed25519_secret_key.bak": "x", "bob.auth_private": "x", "service.txt": "a" }
    const files = { [secret]: "x", "service/hostname": "x", ...others }
    const { at, shown, write } = await share(files, ["service", secret, "data"])
    write("data/public/guards.json", "x")
    fs.symlinkSync("service", at("alias"))
    fs.linkSync(at(secret), at("hard"))
    const targets = [...Object.keys(files), "data/public/guards.json", "alias/hostname", "hard"]
    expect(await shown(...targets.map((name) => `/${name}`))).toEqual(["/service.txt"])
    fs.renameSync(at("service"), at("moved"))
    expect(await shown("/moved/hostname")).toEqual([])
  })

  it("does not wait for a pipe", async () => {
    const { at, shown } = await share({ a: "a" })
    execFileSync("mkfifo", [at("pipe")])
    expect(await shown("/pipe")).toEqual([])
  })

  it.each([
    ["its folder for a link", "in", (path: string) => fs.symlinkSync("../outside", path)],
    ["it for a link", "in/a", (path: string) => fs.symlinkSync("../../outside/a", path)],
    ["it for a pipe", "in/a", (path: string) => execFileSync("mkfifo", [path])],
  ])("does not read a file if someone swaps %s at the last moment", async (_, name, make) => {
    for (const isFound of [false, true]) {
      const { at, folder } = await share({ "../outside/a": "x", "in/a": "a" })
      const found: any = isFound && (await folder.find(["in", "a"]))
      race.beforeOpen = () => (fs.renameSync(at(name), at("gone")), make(at(name)))
      if (isFound) await expect(found.read(0, 1)).rejects.toThrow(/changed|ELOOP/)
      else expect(await folder.find(["in", "a"])).toBeUndefined()
      expect(race.beforeOpen).toBeUndefined()
    }
  })
})

it.each([
  [["--static", "absent"], /Could not share .*absent: there is no such file or folder/],
  [["--static", "file"], /Could not share .*file: it is not a folder/],
  [["--static", "service"], /all of .*service is private/],
  [["--static", "data/public"], /all of .*data is private/],
  [["--static", ".", "--port", "80"], /--static serves port 80/],
])("`onion serve` refuses %j before it makes anything", async ([flag, name, ...more], message) => {
  const top = scratchFolder()
  for (const folder of ["service", "data/public"]) fs.mkdirSync(join(top, folder), { recursive: true })
  fs.writeFileSync(join(top, "file"), "")
  const { status, stderr } = await runHere(onion, [
    ...["serve", "--dir", join(top, "service"), "--data-dir", join(top, "data")],
    ...["--network", join(top, "none"), flag!, join(top, name!), ...more],
  ])
  expect([status, stderr, fs.readdirSync(join(top, "service"))]).toEqual([
    1,
    expect.stringMatching(message),
    [],
  ])
})
