/** Reads YAML, and so JSON, in time and memory that grow no faster than the text. */
import * as Either from "effect/Either"
import type Yaml from "yaml"

/** Settings are at most five deep. The parser counts each mapping and list, and the document. */
const MAX_DEPTH = 32
const MAX_ALIASES = 100
/** Room for a list of every relay twice over. Each costs the parser about a kilobyte. */
const MAX_TOKENS = 200_000

/** What comes before a value on its line: the indent, dashes and a key. */
const LAYOUT = /^[\p{Zs}-]+(?:[\w"]+:\p{Zs}*)?|^[\w"]+:\p{Zs}*/gmu

/** Text from a web page or a mail has no-break spaces, which YAML would take for part of a key or value. */
const withPlainSpaces = (text: string): string =>
  text.replace(LAYOUT, (layout) => layout.replace(/\p{Zs}/gu, " ")).replace(/[^\P{Zs} ](?=#|$)/gmu, " ")

/** Editors allow lines of `//` comments in JSON, whose strings never span lines. */
const withoutJsonComments = (text: string): string => {
  const bare = text.replace(/^[ \t]*\/\/.*/gm, "")
  return bare.trimStart().startsWith("{") ? bare : text
}

/** The library has no limits of its own on these, so it is fed token by token. */
function* withinLimits(yaml: typeof Yaml, parser: Yaml.Parser, text: string): Generator<Yaml.CST.Token> {
  let [tokens, aliases] = [0, 0]
  for (const token of new yaml.Lexer().lex(text)) {
    if (++tokens > MAX_TOKENS) throw new Error(`it has over ${MAX_TOKENS} words and signs`)
    if (token.startsWith("*") && ++aliases > MAX_ALIASES)
      throw new Error(`it has over ${MAX_ALIASES} aliases`)
    yield* parser.next(token)
    if (parser.stack.length > MAX_DEPTH) throw new Error(`it is nested over ${MAX_DEPTH} deep`)
  }
  yield* parser.end()
}

const read = (yaml: typeof Yaml, text: string): unknown => {
  const refuse = (problem: string, offset: number): never => {
    const lines = text.slice(0, offset).split("\n")
    const place = `line ${lines.length}, column ${lines.at(-1)!.length + 1}`
    throw new Error(`it is neither YAML nor JSON (${problem.slice(0, 120)} at ${place})`)
  }
  // The library's own check of keys compares each with all others.
  const composer = new yaml.Composer({ logLevel: "error", uniqueKeys: false })
  const [document, second] = composer.compose(withinLimits(yaml, new yaml.Parser(), text), true, text.length)
  for (const { message, pos } of document!.errors) refuse(message, pos[0])
  if (second) refuse("A second document begins", second.range[0])
  yaml.visit(document!, {
    Map: (_, { items }) => {
      const seen = new Set<unknown>()
      for (const { key } of items) {
        if (!yaml.isScalar(key)) continue
        if (seen.has(key.value)) refuse("Map keys must be unique", key.range![0])
        seen.add(key.value)
      }
    },
  })
  return document!.toJS({ maxAliasCount: MAX_ALIASES })
}

/** The value of a file, or what is wrong with it. A repeated key is an error. */
export const parse = (
  yaml: typeof Yaml,
  text: string,
): Either.Either<unknown, { readonly message: string }> =>
  Either.try({
    try: () => read(yaml, withoutJsonComments(withPlainSpaces(text))),
    catch: (error) => ({ message: (error as Error).message }),
  })
