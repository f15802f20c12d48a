// Runs the properties and scenarios again and again with new seeds: npm run fuzz -- --minutes N [--seed S] [FILE...]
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
/** A test that takes longer than this has hung. */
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
  const files = positionals.length > 0 ? positionals : ["test/properties", "test/scenarios"]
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

/** A property can make more runs in a round. A scenario is one run, so it only gets a new seed. */
const suitesOf = (files) => {
  const isScenario = (file) => file.includes("scenarios")
  return [
    { name: "properties", files: files.filter((file) => !isScenario(file)), maxScale: MAX_SCALE },
    { name: "scenarios", files: files.filter(isScenario), maxScale: 1 },
  ].filter((suite) => suite.files.length > 0)
}

const fuzz = ({ files, minutes, seed: firstSeed }) => {
  const deadline = Date.now() + minutes * 60_000
  const suites = suitesOf(files)
  /** How long each suite last took for one time its runs. */
  const costs = new Map()
  const scaleOf = (suite) =>
    costs.has(suite) ? Math.min(suite.maxScale, Math.round((deadline - Date.now()) / costs.get(suite))) : 1

  for (let seed = firstSeed; suites.some((suite) => scaleOf(suite) >= 1); seed++) {
    for (const suite of suites) {
      const scale = scaleOf(suite)
      if (scale < 1) continue
      const started = Date.now()
      const { failures, passed } = round(suite.files, seed, scale)
      const took = Date.now() - started
      costs.set(suite, took / scale)
      console.log(
        `${suite.name}, seed ${seed}, ${scale}x the runs: ${passed} passed, ${failures.length} failed, ${Math.round(took / 1000)} s`,
      )
      for (const { message, selection, title } of failures) {
        console.log(`\nFAILED ${title}\n${message.slice(0, SHOWN_CHARACTERS)}\n\nTo replay it:`)
        console.log(`  FUZZ_SEED=${seed} FUZZ_SCALE=${scale} npx vitest run --testTimeout=0 ${selection}`)
      }
      if (failures.length > 0) return 1
    }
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
