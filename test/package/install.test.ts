/** The package as a user gets it: built and packed from a copy of this tree, and installed in an empty folder. */
import { build } from "esbuild"
import * as fs from "node:fs"
import { tmpdir } from "node:os"
import { join, resolve } from "node:path"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import manifest from "../../package.json" with { type: "json" }
import { commands } from "../../src/cli/commands/index.ts"
import { binary, describeInstalled } from "../ecosystem/installed.ts"
import { start } from "../support/cli.ts"
import { blocks, effect4Recipe, examples, recipes } from "../support/docs.ts"
import { exampleNetwork } from "../support/example-network.ts"

const root = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), "effect-tor-package-")))
const app = join(root, "app")
const tarball = join(root, `${manifest.name}-${manifest.version}.tgz`)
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

const NPM_INSTALL = ["install", "--prefer-offline", "--no-audit", "--ignore-scripts"]

/** Makes an empty project, and installs the tarball in it with a command that may name other packages too. */
const installIn = async (folder: string, program: string, args: ReadonlyArray<string>) => {
  fs.mkdirSync(folder)
  fs.writeFileSync(join(folder, "package.json"), JSON.stringify({ private: true, type: "module" }))
  await output(program, [...args, tarball], folder)
}

const write = (folder: string, { code, name }: { code: string; name: string }) => {
  fs.writeFileSync(join(folder, name), code)
  return join(folder, name)
}

const typeCheck = async (folder: string, ...settings: Array<string>) =>
  expect(await output(process.execPath, ["test/package/type-check.js", folder, ...settings], ".")).toMatch(
    /^\d{3} files pass/,
  )

const ON_DEMAND = /^hello\nhello\nhello\ntrue\n.*dataDir.* must be a path/
const loadOnDemand = (folder: string) => {
  fs.copyFileSync("test/package/on-demand.js", join(folder, "on-demand.js"))
  return output(process.execPath, ["on-demand.js", resolve("test/fixtures")], folder)
}

/** The README's program for Effect, which is JavaScript too. */
const withEffect = blocks.find(
  ({ code, name }) => name.startsWith("README") && code.includes("effect/Effect"),
)!

beforeAll(async () => {
  const copy = join(root, "project")
  for (const name of fs.readdirSync("."))
    if (![".git", "dist", "node_modules"].includes(name))
      fs.cpSync(name, join(copy, name), { recursive: true, filter: (it) => !it.endsWith("node_modules") })
  fs.symlinkSync(resolve("node_modules"), join(copy, "node_modules"))
  await output("npm", ["pack", "--pack-destination", root], copy)
  await installIn(app, "npm", [...NPM_INSTALL, "--engine-strict", "effect@3"])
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

  it("runs the README's program for Effect", async () => {
    expect(await evaluate(withEffect.code)).toBe("hello\n")
  })

  it("finds what it loads on demand", async () => {
    expect(await loadOnDemand(app)).toMatch(ON_DEMAND)
  })

  it.each([
    ["NodeNext", "NodeNext"],
    ["ESNext", "Bundler"],
  ])("has types that check, with the examples and the manual's code, as %s under %s", async (...settings) => {
    const all = entries.map((entry, index) => `export * as entry${index} from "${entry}"`).join("\n")
    for (const name of ["machines.ts", "opaque.ts", "ports.ts"])
      fs.copyFileSync(`test/package/${name}`, join(app, name))
    for (const program of [...examples, ...blocks, { name: "entries.ts", code: all }]) write(app, program)
    // The recipes are checked too, where their libraries are installed.
    const [libraries, folder] = [resolve("test/ecosystem/node_modules"), join(app, "recipes")]
    if (fs.existsSync(libraries) && !fs.existsSync(folder)) {
      fs.mkdirSync(folder)
      fs.symlinkSync(libraries, join(folder, "node_modules"))
      for (const recipe of recipes) write(folder, recipe)
    }
    await typeCheck(app, ...settings)
  })
})

describe("a program that esbuild has bundled, with no banner", () => {
  it.each([
    ["esm", "mjs"],
    ["cjs", "cjs"],
  ] as const)("runs as %s where nothing is installed", async (format, ending) => {
    const alone = fs.mkdtempSync(join(root, "bundle-"))
    const outfile = join(alone, `program.${ending}`)
    const stdin = { contents: fs.readFileSync("test/package/on-demand.js", "utf8"), resolveDir: app }
    const { warnings } = await build({ stdin, outfile, bundle: true, platform: "node", format })
    expect(warnings).toEqual([])
    expect(await output(process.execPath, [outfile, resolve("test/fixtures")], alone)).toMatch(ON_DEMAND)
  })
})

describeInstalled("with pnpm", () => {
  const folder = join(root, "pnpm")

  beforeAll(async () => {
    const registry = (await output("npm", ["config", "get", "registry"])).trim()
    const strict = ["--config.hoist=false", "--strict-peer-dependencies", `--registry=${registry}`]
    const line = ["add", "--allow-build=!msgpackr-extract", "effect@3"]
    await installIn(folder, binary("pnpm"), [...line, ...strict, "--prefer-offline"])
  })

  it("the README's program for Effect runs, and its types check", async () => {
    expect(await output(binary("node"), [write(folder, withEffect)], folder)).toBe("hello\n")
    await typeCheck(folder, "NodeNext", "NodeNext")
  })

  it("the package finds what it loads on demand", async () => {
    expect(await loadOnDemand(folder)).toMatch(ON_DEMAND)
  })
})

describeInstalled("beside Effect 4", () => {
  const folder = join(root, "effect-4")
  beforeAll(() => installIn(folder, "npm", [...NPM_INSTALL, "--strict-peer-deps", "effect@4"]))
  const network = exampleNetwork(root)

  it("the recipe's Layer runs, and its types check", async () => {
    expect(await network.printed(write(folder, effect4Recipe), binary("node"))).toBe("hello\n")
    await typeCheck(folder, "NodeNext", "NodeNext")
  })

  it.each([
    ["Sim.layer", withEffect.code],
    [
      "layerClient",
      withEffect.code.replace(
        /Sim\.layer\(.*/,
        '(await import("effect-tor/node")).layerClient({ network: "absent" })',
      ),
    ],
  ])("%s says that it needs Effect 3", async (_, code) => {
    const { stderr } = await start(binary("node"), [write(folder, { name: "mistake.js", code })]).done
    expect(stderr).toContain("Layers need Effect 3: install effect@3")
  })
})
