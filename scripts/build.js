// Builds the library, module by module for bundlers and bundled for Node, and the command line. --cli builds only that.
import { execFileSync } from "node:child_process"
import { rmSync } from "node:fs"
import { createRequire } from "node:module"
import { bundleCli, bundleLibrary } from "./bundle.js"

const compile = () => {
  rmSync("dist", { recursive: true, force: true })
  const tsc = createRequire(import.meta.url).resolve("typescript/bin/tsc")
  // `npm run typecheck` checks; an install should not wait for it.
  execFileSync(process.execPath, [tsc, "--project", "tsconfig.build.json"], { stdio: "inherit" })
}

if (!process.argv.includes("--cli")) {
  compile()
  await bundleLibrary("dist/node")
}
await bundleCli("dist/bin")
