/** The command's cache of compiled code, on a copy of the bundle. */
import * as fs from "node:fs"
import { dirname, join } from "node:path"
import { expect, inject, it } from "vitest"
import { start } from "../../support/cli.ts"
import { scratchFolder } from "../../support/folders.ts"

const install = () => {
  const root = scratchFolder()
  fs.cpSync(dirname(inject("cli")), join(root, "bin"), {
    recursive: true,
    filter: (path) => !path.endsWith(".cache"),
  })
  fs.copyFileSync("package.json", join(root, "package.json"))
  const code = join(root, "bin/parts/main.js")
  const help = async (env = {}, flags: Array<string> = []) => {
    const args = [...flags, join(root, "bin/effect-tor.cjs"), "proxy", "--help"]
    const { status, stderr, stdout } = await start(process.execPath, args, { env }).done
    expect([status, stderr]).toEqual([0, ""])
    return stdout
  }
  return { code, cache: `${code}.cache`, help, root }
}

it("is made once, and V8 takes it", async () => {
  const { cache, help } = install()
  const first = await help()
  const made = fs.statSync(cache)
  expect(made.mode & 0o022).toBe(0)
  expect(await help()).toBe(first)
  expect(fs.statSync(cache).ino).toBe(made.ino)
  expect(fs.readdirSync(dirname(cache)).filter((name) => name.endsWith(".cache"))).toEqual(["main.js.cache"])
})

it("is not used for other code of the same length", async () => {
  const { code, help } = install()
  await help()
  fs.writeFileSync(code, fs.readFileSync(code, "utf8").replace("The port to listen", "The PORT to listen"))
  expect(await help()).toContain("The PORT to listen")
})

it("is not used when damaged", async () => {
  const { cache, help } = install()
  const first = await help()
  const whole = fs.readFileSync(cache, "latin1")
  expect(whole).toContain("The port to listen")
  for (const damaged of [
    whole.replace("The port to listen", "The PORT to listen"),
    whole.slice(0, 999),
    "",
  ]) {
    fs.writeFileSync(cache, damaged, "latin1")
    expect(await help()).toBe(first)
    expect(fs.readFileSync(cache, "latin1")).toContain("The port to listen")
  }
})

it("is done without under other V8 flags, where it cannot be written, and on request", async () => {
  const { cache, help } = install()
  const first = await help({ NODE_DISABLE_COMPILE_CACHE: "1" })
  expect(fs.existsSync(cache)).toBe(false)
  await help()
  expect(await help({}, ["--no-opt"])).toBe(first)
  expect(fs.existsSync(cache)).toBe(false)
  fs.mkdirSync(cache)
  expect(await help()).toBe(first)
  expect(fs.readdirSync(dirname(cache)).filter((name) => name.endsWith(".cache"))).toEqual(["main.js.cache"])
})

it("is not written by a command whose storage is memory", async () => {
  const { cache, root } = install()
  fs.writeFileSync(join(root, "tor.yaml"), "storage: memory")
  const written = async (...flags: Array<string>) => {
    const args = [join(root, "bin/effect-tor.cjs"), "proxy", "--network", join(root, "none"), ...flags]
    expect((await start(process.execPath, args).done).stderr).toContain("the network file")
    return fs.readdirSync(dirname(cache)).filter((name) => name.endsWith(".cache"))
  }
  expect(await written("--config", join(root, "tor.yaml"))).toEqual([])
  expect(await written("--storage", "disk")).toEqual(["main.js.cache"])
})
