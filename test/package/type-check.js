// Checks the .ts files of a folder and those in it, and the effect-tor installed there, as its user's compiler would.
// Usage: node type-check.js FOLDER MODULE RESOLUTION
import { resolve } from "node:path"
import ts from "typescript"

const [folder, module, moduleResolution] = process.argv.slice(2)
const compilerOptions = {
  module,
  moduleResolution,
  target: "ES2022",
  lib: ["ES2022"],
  strict: true,
  skipLibCheck: false,
  noEmit: true,
  types: ["node"],
  typeRoots: [resolve("node_modules/@types")],
}
const { errors, fileNames, options } = ts.parseJsonConfigFileContent(
  { compilerOptions, include: ["*.ts", "*/*.ts"] },
  ts.sys,
  folder,
)
const program = ts.createProgram(fileNames, options)
// Other packages' declarations are not ours to mend, and Effect's take long.
const ours = program
  .getSourceFiles()
  .filter(({ fileName }) => !/node_modules\/(?!effect-tor\/|\.pnpm\/)/.test(fileName))
const diagnostics = [
  ...errors,
  ...program.getOptionsDiagnostics(),
  ...ours.flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]),
]
console.log(ts.formatDiagnostics(diagnostics, ts.createCompilerHost(options)) || `${ours.length} files pass.`)
