// Writes the API report in api/, or with --check compares it. Either way it enforces the rules on exports.
import { existsSync, readFileSync, writeFileSync } from "node:fs"
import { basename, resolve } from "node:path"
import ts from "typescript"
import { exportsOf, loadDeclarations, loadSource, reach } from "./declarations.js"
import { effectTypes } from "./leaks.js"

const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed })
const print = (statement) => printer.printNode(ts.EmitHint.Unspecified, statement, statement.getSourceFile())
const moduleOf = (statement) => statement.getSourceFile().fileName.slice(1, -".d.ts".length)
const nameOf = (statement) => (statement.declarationList?.declarations[0] ?? statement).name.text
const isDocumented = (statement) => statement.jsDoc?.some(({ comment }) => comment)

const line = ({ isNamespace, isValue, name, statements, symbol }) =>
  isNamespace
    ? `namespace ${name}`
    : `${isValue ? "value" : "type"} ${name} = ${moduleOf(statements[0])}#${symbol.name}`

const listing = (statements) => {
  const inOrder = (a, b) => (nameOf(a) === nameOf(b) ? a.pos - b.pos : nameOf(a) < nameOf(b) ? -1 : 1)
  const declaredIn = (module) => statements.filter((statement) => moduleOf(statement) === module)
  return [...new Set(statements.map(moduleOf))]
    .sort()
    .flatMap((module) => [`\n// ${module}`, ...declaredIn(module).sort(inOrder).map(print)])
}

const problems = []

const record = (name, title, lines) => {
  const file = `api/${name}.txt`
  const text = [`// ${title} \`npm run api\` writes this file.`, ...lines, ""].join("\n")
  if (!process.argv.includes("--check")) writeFileSync(file, text)
  else if (!existsSync(file) || readFileSync(file, "utf8") !== text)
    problems.push(`The API differs from ${file}. Run \`npm run api\`, and read the diff for breaks.`)
}

const source = loadSource()
const declarations = loadDeclarations(source)
const manifest = JSON.parse(readFileSync("package.json", "utf8"))

const roots = Object.entries(manifest.exports).flatMap(([path, { types }]) => {
  if (!types) return []
  const entry = manifest.name + path.slice(1)
  const exports = exportsOf(declarations, types.slice("./dist".length))
  record(basename(types, ".d.ts"), `The exports of ${entry}.`, exports.map(line))
  for (const { name, statements } of exports)
    if (!statements.some(isDocumented))
      problems.push(`${entry}: ${name} has no doc comment in src/${moduleOf(statements[0])}.ts.`)
  return exports.flatMap(({ isNamespace, statements }) => (isNamespace ? [] : statements))
})
const reached = reach(declarations.getTypeChecker(), roots)
record("declarations", "Every declaration that an export reaches.", listing([...reached]))

const promises = exportsOf(source, resolve("src/entry/promise.ts"))
problems.push(...effectTypes(source.getTypeChecker(), promises).map((leak) => `effect-tor/promise: ${leak}`))

for (const problem of problems) console.error(problem)
if (problems.length > 0) process.exitCode = 1
