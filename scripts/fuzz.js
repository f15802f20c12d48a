// Runs every property again and again with new seeds: npm run fuzz -- --minutes N [--seed S] [FILE...]
import { spawnSync } from "node:child_process"
import { randomInt } from "node:crypto"
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join, relative } from "node:path"
import { fileURLToPath } from "node:url"
import { parseArgs } from "node:util"

const USAGE = "Usage: npm run fuzz -- --minutes N [--seed S] [FILE...]"
/** A round runs each property at most this many times as often as the tests do. */
const MAX_SCALE = 8
/** A property that takes longer than this has hung. */
const TEST_TIMEOUT_MS = 900_000
const SHOWN_CHARACTERS = 3000

const root = fileURLToPath(new URL("..", import.meta.url))

const readArguments = () => {
  const options = { minutes: { type: "string" }, seed: { type: "string" } }
  const { positionals, values } = parseArgs({ options, allowPositionals: true })
  const minutes = Number(values.minutes)
  if (!(minutes > 0 && minutes < Infinity)) throw new Error("--minutes takes a number above 0.")
  if (values.seed !== undefined && !/^\d{1,9}$/.test(values.seed))
    throw new Error("--seed takes up to nine digits.")
  const files = positionals.length > 0 ? positionals : ["test/properties"]
  return { minutes, seed: Number(values.seed ?? randomInt(1e9)), files }
}

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`
const asPattern = (text) => `${text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")}$`

/** What failed, each with the arguments that select it. */
const failuresOf = (report) =>
  report.testResults.flatMap(({ assertionResults, message, name, status }) => {
    const file = relative(root, name)
    const failed = assertionResults.filter((test) => test.status === "failed")
    if (status === "failed" && failed.length === 0) return [{ title: file, message, selection: file }]
    return failed.map(({ failureMessages, fullName }) => ({
      title: `${file}: ${fullName}`,
      message: failureMessages.join("\n"),
      selection: `${file} -t ${quoted(asPattern(fullName))}`,
    }))
  })

const round = (files, seed, scale) => {
  const folder = mkdtempSync(join(tmpdir(), "effect-tor-fuzz-"))
  const output = join(folder, "report.json")
  const flags = [
    "--project=unit",
    "--reporter=json",
    `--outputFile=${output}`,
    `--testTimeout=${TEST_TIMEOUT_MS}`,
  ]
  const { status, stderr } = spawnSync(
    process.execPath,
    ["node_modules/vitest/vitest.mjs", "run", ...flags, ...files],
    {
      cwd: root,
      env: { ...process.env, FUZZ_SEED: String(seed), FUZZ_SCALE: String(scale) },
      encoding: "utf8",
      stdio: ["ignore", "ignore", "pipe"],
      maxBuffer: Infinity,
    },
  )
  const report = existsSync(output) ? JSON.parse(readFileSync(output, "utf8")) : { testResults: [] }
  rmSync(folder, { recursive: true })
  const failures = failuresOf(report)
  // A crash, an unhandled rejection or a wrong file name fails the run and no test.
  if (status !== 0 && failures.length === 0)
    failures.push({ title: "The run as a whole", message: stderr, selection: files.map(quoted).join(" ") })
  return { passed: report.numPassedTests ?? 0, failures }
}

const fuzz = ({ files, minutes, seed: firstSeed }) => {
  const deadline = Date.now() + minutes * 60_000
  for (let seed = firstSeed, scale = 1; scale >= 1; seed++) {
    const started = Date.now()
    const { failures, passed } = round(files, seed, scale)
    const took = Date.now() - started
    console.log(
      `seed ${seed}, ${scale}x the runs: ${passed} passed, ${failures.length} failed, ${Math.round(took / 1000)} s`,
    )
    for (const { message, selection, title } of failures) {
      console.log(`\nFAILED ${title}\n${message.slice(0, SHOWN_CHARACTERS)}\n\nTo replay it:`)
      console.log(`  FUZZ_SEED=${seed} FUZZ_SCALE=${scale} npx vitest run --testTimeout=0 ${selection}`)
    }
    if (failures.length > 0) return 1
    scale = Math.min(MAX_SCALE, Math.round(((deadline - Date.now()) / took) * scale))
  }
  console.log("Nothing failed.")
  return 0
}

let given
try {
  given = readArguments()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}
process.exitCode = fuzz(given)
