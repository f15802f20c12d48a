/** `npm run mutate [PATH...] [--FLAG...]`: runs Stryker on the protocol's core, or on the given files and folders. */
import { spawnSync } from "node:child_process"
import { existsSync, statSync } from "node:fs"
import { join } from "node:path"

const STRYKER = "test/mutation/node_modules/@stryker-mutator/core/bin/stryker.js"

const CORE = [
  ...["link", "channel", "handshake", "relay-crypto", "circuit", "tunnel", "stream"],
  "document/ConsensusTrust.ts",
].map((path) => `src/protocol/${path}`)

const fail = (message) => {
  console.error(message)
  process.exit(2)
}

/** A file may end in a range of lines, as in `Circuit.ts:150-180`. */
const patternOf = (path) => {
  const file = path.replace(/:\d+-\d+$/, "")
  if (!existsSync(file)) fail(`There is no ${file}.`)
  return statSync(file).isDirectory() ? join(file, "**/*.ts") : path
}

const args = process.argv.slice(2)
const flags = args.filter((arg) => arg.startsWith("-"))
const paths = args.filter((arg) => !arg.startsWith("-"))
const patterns = (paths.length > 0 ? paths : CORE).map(patternOf)

if (!existsSync(STRYKER)) fail("Stryker is installed apart. Run `npm ci --prefix test/mutation` first.")
const command = [STRYKER, "run", "test/mutation/stryker.config.js", "--mutate", patterns.join(), ...flags]
process.exit(spawnSync(process.execPath, command, { stdio: "inherit" }).status ?? 1)
