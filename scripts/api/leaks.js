// Finds Effect's types in the signatures of an entry point, as a caller meets them: resolved, not as written.
import ts from "typescript"

const fileOf = (symbol) => symbol?.declarations?.[0]?.getSourceFile().fileName ?? ""
const isEffect = (symbol) => /node_modules\/@?effect\//.test(fileOf(symbol))
const isForeign = (symbol) => fileOf(symbol).includes("node_modules/")

/** The types that a user of this one can come to hold or must supply, each with the step that leads there. */
const partsOf = (checker, type) => {
  if (type.isUnionOrIntersection()) return type.types.map((member) => ["", member])
  if (type.flags & ts.TypeFlags.Instantiable) return [["", checker.getBaseConstraintOfType(type)]]
  if (!(type.flags & ts.TypeFlags.Object)) return []
  const isReference = type.objectFlags & ts.ObjectFlags.Reference
  const typeArguments = (isReference ? checker.getTypeArguments(type) : []).map((one) => ["<>", one])
  // A mapped type, such as `Omit`, is declared in TypeScript's library but holds our properties.
  const isMapped = type.objectFlags & ts.ObjectFlags.Mapped
  if (checker.isTupleType(type) || (isForeign(type.symbol) && !isMapped)) return typeArguments
  return [
    ...typeArguments,
    ...type.getProperties().map((property) => [`.${property.name}`, checker.getTypeOfSymbol(property)]),
    ...checker.getIndexInfosOfType(type).map((index) => ["[]", index.type]),
    ...[...type.getCallSignatures(), ...type.getConstructSignatures()].flatMap((signature) => [
      ...signature.parameters.map((parameter) => [`(${parameter.name})`, checker.getTypeOfSymbol(parameter)]),
      ["()", signature.getReturnType()],
    ]),
  ]
}

/** One sentence for each Effect type that the exports lead to. */
export const effectTypes = (checker, exports) => {
  const routes = new Map()
  for (const { isValue, name, symbol } of exports) {
    if (isValue) routes.set(checker.getTypeOfSymbol(symbol), name)
    if (symbol.flags & ts.SymbolFlags.Type) routes.set(checker.getDeclaredTypeOfSymbol(symbol), name)
  }
  const found = []
  for (const [type, route] of routes) {
    // Effect's own anonymous types are what a Schema's `Type` works out to: plain data.
    const isNamed = type.symbol?.flags & (ts.SymbolFlags.Interface | ts.SymbolFlags.Class)
    if (isNamed && isEffect(type.symbol)) found.push(`${route} is Effect's ${type.symbol.name}.`)
    else
      for (const [step, part] of partsOf(checker, type))
        if (part && !routes.has(part)) routes.set(part, route + step)
  }
  return found
}
