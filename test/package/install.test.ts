/** The package as a user gets it: built and packed from a copy of this tree, and installed in an empty folder. */
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import manifest from "../../package.json" with { type: "json" }
import { commands } from "../../src/cli/commands/index.ts"
import { start } from "../support/cli.ts"
import { blocks, examples } from "../support/docs.ts"

const root = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), "effect-tor-package-")))
const app = join(root, "app")
const bin = join(app, "node_modules/.bin/effect-tor")
const entries = Object.keys(manifest.exports).flatMap((path) =>
  path.endsWith(".json") ? [] : [manifest.name + path.slice(1)],
)

const output = async (program: string, args: ReadonlyArray<string>, cwd = app) => {
  const { status, stderr, stdout } = await start(program, args, { cwd }).done
  expect(status, stdout + stderr).toBe(0)
  return stdout
}
const evaluate = (code: string) => output(process.execPath, ["--input-type=module", "--eval", code])
const installed = () => fs.readdirSync(join(app, "node_modules"), { recursive: true, encoding: "utf8" })

beforeAll(async () => {
  const copy = join(root, "project")
  for (const name of fs.readdirSync("."))
    if (![".git", "dist", "node_modules"].includes(name))
      fs.cpSync(name, join(copy, name), { recursive: true, filter: (it) => !it.endsWith("node_modules") })
  fs.symlinkSync(resolve("node_modules"), join(copy, "node_modules"))
  await output("npm", ["pack", "--pack-destination", root], copy)

  fs.mkdirSync(app)
  fs.writeFileSync(join(app, "package.json"), JSON.stringify({ private: true, type: "module" }))
  const tarball = join(root, `${manifest.name}-${manifest.version}.tgz`)
  await output("npm", [
    "install",
    "--prefer-offline",
    "--no-audit",
    "--ignore-scripts",
    "--engine-strict",
    tarball,
  ])
}, 900_000)

afterAll(() => fs.rmSync(root, { recursive: true, force: true }))

describe("the install", () => {
  it("has one copy of Effect, and nothing that only the command or the build needs", () => {
    const names = installed().flatMap(
      (path) => /(?:^|node_modules\/)((?:@[^/]+\/)?[^/]+)\/package\.json$/.exec(path)?.[1] ?? [],
    )
    expect(names.filter((name) => name === "effect")).toHaveLength(1)
    // Effect itself depends on fast-check.
    expect(names.filter((name) => name in manifest.devDependencies)).toEqual(["fast-check"])
  })

  it("has no sources or tests", () => {
    const shipped = fs.readdirSync(join(app, "node_modules", manifest.name))
    expect(shipped.filter((name) => !name.endsWith(".md")).sort()).toEqual([
      "LICENSE",
      "dist",
      "docs",
      "package.json",
    ])
  })

  it("comes from a lock file that names no registry", () => {
    expect(fs.readFileSync("package-lock.json", "utf8")).not.toContain('"resolved"')
  })
})

describe("the command", () => {
  it("tells its version", async () => {
    expect(await output(bin, ["--version"])).toBe(`${manifest.version}\n`)
  })

  it.each([...commands.keys()])("loads %s", async (name) => {
    expect(await output(bin, [name, "--help"])).toContain(`Usage: effect-tor ${name}`)
  })

  it.each(["xz", "zst", "bz2", "tar.gz"])("reads %s", async (ending) => {
    const file = resolve(`test/fixtures/documents/descriptors.${ending}`)
    expect(await output(bin, ["doc", "parse", file])).toMatch(/"fingerprint":"[\dA-F]{40}"/)
  })

  it("reads settings in YAML", async () => {
    fs.writeFileSync(join(app, "tor.yaml"), "dataDir: [a, list]\n")
    const args = ["resolve", "example.test", "--config", "tor.yaml", "--network", "absent.torrc"]
    expect((await start(bin, args, { cwd: app }).done).stderr).toMatch(/dataDir.* must be a path/)
  })

  it("runs the demo", async () => {
    expect(await output(bin, ["demo"])).toContain("200 OK: Hello from an onion service")
  })
})

describe("the library", () => {
  it.each(entries)("%s has the values that its source has", async (entry) => {
    const source = await import(/* @vite-ignore */ resolve(`src/entry/${entry.split("/")[1] ?? "index"}.ts`))
    const names = await evaluate(`console.log(JSON.stringify(Object.keys(await import("${entry}"))))`)
    expect(JSON.parse(names)).toEqual(Object.keys(source).sort())
  })

  it("finds what it loads on demand", async () => {
    const printed = await evaluate(`
      import { createSimulation, createTor, readDocuments } from "effect-tor/promise"
      import { writeFileSync } from "node:fs"

      const sim = await createSimulation({ hosts: { "example.org": () => new Response("hello") } })
      console.log(await (await (await sim.createTor()).fetch("http://example.org/")).text())
      await sim.close()

      // The folder has one file in each compression, and the first that fails ends the reading.
      const types = new Set()
      for await (const { type } of readDocuments(${JSON.stringify(resolve("test/fixtures/documents"))})) types.add(type)
      console.log(types.has("server-descriptor"))

      writeFileSync("library.yaml", "dataDir: [a, list]")
      await createTor({ config: "library.yaml", network: "absent.torrc" }).catch(({ message }) => console.log(message))`)
    expect(printed).toMatch(/^hello\ntrue\n.*dataDir.* must be a path/)
  })

  it.each([
    ["NodeNext", "NodeNext"],
    ["ESNext", "Bundler"],
  ])("has types that check, with the examples and the manual's code, as %s under %s", async (...settings) => {
    const all = entries.map((entry, index) => `export * as entry${index} from "${entry}"`).join("\n")
    for (const name of ["machines.ts", "opaque.ts"]) fs.copyFileSync(`test/package/${name}`, join(app, name))
    for (const { code, name } of [...examples, ...blocks, { name: "entries.ts", code: all }])
      fs.writeFileSync(join(app, name), code)
    const printed = await output(process.execPath, ["test/package/type-check.js", app, ...settings], ".")
    expect(printed).toMatch(/^\d{3} files pass/)
  })
})
