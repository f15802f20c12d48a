/**
 * `npm run check [COMMIT]`: checks the types, and lints and tests what has changed since the commit. By default
 * that is where this branch left `main`. It is for a quick answer: `.ci/run` is the whole check.
 */
import { spawnSync } from "node:child_process"
import { existsSync, readFileSync } from "node:fs"
import { posix } from "node:path"

/** The others need a whole simulated network, a build, a tor or another runtime. */
const QUICK = /^test\/(unit|properties|vectors)\/.*\.test\.ts$/

const git = (...args) => {
  const { error, status, stderr, stdout } = spawnSync("git", args, { encoding: "utf8" })
  if (status === 0) return stdout.split(/[\0\n]/).filter(Boolean)
  console.error(`git ${args.join(" ")} failed: ${error?.message ?? stderr.trim()}`)
  process.exit(2)
}

const [base] = git("merge-base", "HEAD", process.argv[2] ?? "main")
const untracked = git("ls-files", "-z", "--others", "--exclude-standard")
const changed = [...git("diff", "-z", "--name-only", base), ...untracked].filter(existsSync)

const importsOf = (file) =>
  [...readFileSync(file, "utf8").matchAll(/from "(\.[^"]+)"/g)].map(([, path]) =>
    posix.join(file, "..", path),
  )

const mirrors = (test, source) => posix.dirname(test) === posix.dirname(source).replace(/^src\b/, "test/unit")

/** Imports of imports are not followed: by those, nearly every test depends on every module. */
const isNear = (test) => {
  const imports = importsOf(test)
  return changed.some((file) => imports.includes(file) || (file.startsWith("src/") && mirrors(test, file)))
}

const quick = [...git("ls-files", "-z", "test"), ...untracked].filter(
  (it) => QUICK.test(it) && existsSync(it),
)
const tests = quick.filter((test) => changed.includes(test) || isNear(test))
const code = changed.filter((file) => /\.[cm]?[jt]s$/.test(file))

/** Runs a tool on some files, if there are any. Gives whether it passed. */
const run = (command, files) => {
  console.log(`\n> ${command}${files ? ` (files: ${files.length})` : ""}`)
  if (files?.length === 0) return true
  return (
    spawnSync("npx", ["--no", "--", ...command.split(" "), ...(files ?? [])], { stdio: "inherit" }).status ===
    0
  )
}

const passed = [
  run("prettier --check --ignore-unknown", changed),
  run("tsc --noEmit --incremental --tsBuildInfoFile node_modules/.cache/check.tsbuildinfo"),
  run("eslint --no-warn-ignored", code),
  run("vitest run --project unit", tests),
].every(Boolean)
console.log(passed ? "\nThe checks passed." : "\nA check failed. See above.")
process.exit(passed ? 0 : 1)
