/** The solver of puzzles, as it ships: in each runtime, in a user's bundle, and under Node's flags. */
import { build } from "esbuild"
import { writeFileSync } from "node:fs"
import { join } from "node:path"
import { beforeAll, expect, it } from "vitest"
import { start } from "../support/cli.ts"
import { solutionOf } from "../support/equix.ts"
import { torSolutions } from "../vectors/hashx-answers.ts"
import { describeInstalled, userProject } from "./installed.ts"
import { addPrograms, environment, runtimes } from "./runtimes/probes.ts"

const SOLUTION = Buffer.from(solutionOf(torSolutions[0].solutions[0])).toString("hex")

describeInstalled("the solver", () => {
  const project = userProject()
  beforeAll(() => addPrograms(project.folder, "solving"))

  const printed = async ([program, ...args]: Array<string>, variables = {}) => {
    const env = { ...environment(project.folder), ...variables }
    const { status, stderr, stdout } = await start(program!, args, { cwd: project.folder, env }).done
    expect(status, stderr).toBe(0)
    return stdout
  }

  it.each(runtimes)("works on a thread that does not keep $name alive", async ({ command }) => {
    expect(await printed([...command, "solving.js"])).toBe(`thread ${SOLUTION}\n`)
  })

  it("does so in a user's minified bundle, without running its preloads again", async () => {
    const inProject = (name: string) => join(project.folder, name)
    const options = { bundle: true, minify: true, keepNames: true, platform: "node", format: "esm" } as const
    await build({ ...options, entryPoints: [inProject("solving.js")], outfile: inProject("bundle.js") })
    for (const name of ["flag", "variable"]) writeFileSync(inProject(`${name}.cjs`), `console.log("${name}")`)
    const flags = [
      "--require",
      "./flag.cjs",
      "--disallow-code-generation-from-strings",
      "--input-type=module",
    ]
    expect(
      await printed([process.execPath, ...flags, "--eval", `import "./bundle.js"`], {
        NODE_OPTIONS: "--require ./variable.cjs",
      }),
    ).toBe(`variable\nflag\nthread ${SOLUTION}\n`)
  })

  it.each([
    ["threads are forbidden", [runtimes[0]!.command[0]!, "--permission", "--allow-fs-read=*"]],
    [
      "there is no WebAssembly",
      [process.execPath, "--eval", "delete globalThis.WebAssembly; import(process.argv[1])"],
    ],
  ])("works on the event loop where %s", async (_, command) => {
    expect(await printed([...command, "./solving.js"])).toBe(`event loop ${SOLUTION}\n`)
  })
})
