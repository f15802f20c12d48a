import { existsSync, readFileSync } from "node:fs"
import { dirname, relative, resolve } from "node:path"
import ts from "typescript"

const known = new Map()

const importsOf = (file) => {
  if (!known.has(file)) {
    const found = existsSync(file) ? ts.preProcessFile(readFileSync(file, "utf8")).importedFiles : []
    const local = found.map((entry) => entry.fileName).filter((name) => name.startsWith("."))
    known.set(
      file,
      local.map((name) => resolve(dirname(file), name)),
    )
  }
  return known.get(file)
}

const route = (from, to, seen) => {
  if (from === to) return [to]
  if (seen.has(from)) return undefined
  seen.add(from)
  for (const next of importsOf(from)) {
    const rest = route(next, to, seen)
    if (rest) return [from, ...rest]
  }
  return undefined
}

/** An ESLint rule: no file imports itself, however indirectly, type imports included. */
export const noImportCycle = {
  create: (context) => {
    const check = (node) => {
      if (!node.source?.value.startsWith(".")) return
      const cycle = route(resolve(dirname(context.filename), node.source.value), context.filename, new Set())
      if (cycle === undefined) return
      const names = cycle.map((file) => relative(context.cwd, file))
      context.report({ node, message: `Import cycle: ${names.join(" -> ")}` })
    }
    return { ImportDeclaration: check, ExportNamedDeclaration: check, ExportAllDeclaration: check }
  },
}
