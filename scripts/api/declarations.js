// The package's declaration files, and what each export reaches in them.
import { relative, resolve, sep } from "node:path"
import ts from "typescript"

/** The source, as the build sees it. */
export const loadSource = () => {
  const { config } = ts.readConfigFile("tsconfig.build.json", ts.sys.readFile)
  const { fileNames, options } = ts.parseJsonConfigFileContent(config, ts.sys, resolve("."))
  return ts.createProgram(fileNames, options)
}

/** Emits the source's declarations in memory, and loads them without their dependencies. */
export const loadDeclarations = (source) => {
  const { outDir } = source.getCompilerOptions()
  const files = new Map()
  const keep = (name, text) => files.set(`/${relative(outDir, name).replaceAll(sep, "/")}`, text)
  const { diagnostics } = source.emit(undefined, keep, undefined, true)
  if (diagnostics.length > 0) throw new Error(ts.formatDiagnostics(diagnostics, ts.createCompilerHost({})))

  const alone = { module: ts.ModuleKind.Preserve, noLib: true, types: [] }
  return ts.createProgram([...files.keys()], alone, {
    ...ts.createCompilerHost(alone, true),
    directoryExists: undefined,
    fileExists: (name) => files.has(name),
    readFile: (name) => files.get(name),
    getSourceFile: (name) => ts.createSourceFile(name, files.get(name), ts.ScriptTarget.Latest, true),
  })
}

const target = (checker, symbol) =>
  symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol

const statementOf = (node) => ts.findAncestor(node, ({ parent }) => parent && ts.isSourceFile(parent))

/** Whether a node is declared at the top of its file, and not inside another declaration. */
const isTopLevel = (node) => ts.isVariableDeclaration(node) || (node.parent && ts.isSourceFile(node.parent))

const isTypeOnly = (node) => ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node)

/** One name can be both a Schema and its type. Naming the type does not promise the Schema. */
const statementsOf = ({ declarations = [] }, asValue) => {
  const all = declarations.filter(isTopLevel)
  return (asValue || !all.some(isTypeOnly) ? all : all.filter(isTypeOnly)).map(statementOf)
}

const membersOf = (checker, module, prefix) =>
  checker
    .getExportsOfModule(module)
    .toSorted((a, b) => (a.name < b.name ? -1 : 1))
    .flatMap((exported) => {
      const name = prefix + exported.name
      const symbol = target(checker, exported)
      if (symbol.declarations?.some(ts.isSourceFile)) {
        const statements = exported.declarations.map(statementOf)
        return [{ name, symbol, statements, isNamespace: true }, ...membersOf(checker, symbol, `${name}.`)]
      }
      const isValue =
        (symbol.flags & ts.SymbolFlags.Value) !== 0 &&
        !exported.declarations.some(ts.isTypeOnlyExportDeclaration)
      return [{ name, symbol, statements: statementsOf(symbol, isValue), isValue }]
    })

/** A file's exports in order of name, each namespace followed by its members. */
export const exportsOf = (program, file) => {
  const checker = program.getTypeChecker()
  return membersOf(checker, checker.getSymbolAtLocation(program.getSourceFile(file)), "")
}

/** Every statement that these lead to, themselves included. */
export const reach = (checker, roots) => {
  const reached = new Set(roots)
  const visit = (node) => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
    if (symbol) {
      const asValue = ts.findAncestor(node, (above) => ts.isTypeQueryNode(above) || above.isTypeOf)
      for (const next of statementsOf(target(checker, symbol), asValue)) reached.add(next)
    }
    ts.forEachChild(node, visit)
  }
  for (const statement of reached) visit(statement)
  return reached
}
