/** A command's help as one compact page of plain text. */
import * as Descriptor from "@effect/cli/CommandDescriptor"
import * as CliConfig from "@effect/cli/CliConfig"
import type { HelpDoc } from "@effect/cli/HelpDoc"
import type { Span } from "@effect/cli/HelpDoc/Span"
import * as HashSet from "effect/HashSet"
import * as Arguments from "./Arguments.ts"

const WIDTH = 100
const MAX_TERM_WIDTH = 28

/** How the library reads a command line, and describes one. */
export const config: CliConfig.CliConfig = CliConfig.make({
  isCaseSensitive: true,
  autoCorrectLimit: 0,
  showBuiltIns: false,
})

type Command = Descriptor.Command<unknown>

const textOf = (span: Span): string =>
  span._tag === "Sequence"
    ? textOf(span.left) + textOf(span.right)
    : typeof span.value === "string"
      ? span.value
      : textOf(span.value)

const blocks = (doc: HelpDoc): ReadonlyArray<HelpDoc> =>
  doc._tag === "Sequence" ? [...blocks(doc.left), ...blocks(doc.right)] : [doc]

/** The paragraphs of a document, as text. */
export const paragraphs = (doc: HelpDoc): ReadonlyArray<string> =>
  blocks(doc).flatMap((block) => (block._tag === "Paragraph" ? [textOf(block.value)] : []))

const wrap = (text: string, indent: number): string =>
  text.replace(new RegExp(`(.{1,${WIDTH - indent}})(?: +|$)`, "g"), `$1\n${" ".repeat(indent)}`).trimEnd()

const table = (title: string, rows: ReadonlyArray<readonly [string, string]>): ReadonlyArray<string> => {
  if (rows.length === 0) return []
  const column = Math.min(MAX_TERM_WIDTH, Math.max(...rows.map(([term]) => term.length))) + 4
  const row = ([term, text]: readonly [string, string]): string =>
    (term.length + 4 > column ? `  ${term}\n${" ".repeat(column)}` : `  ${term}`.padEnd(column)) +
    wrap(text, column)
  return [[`${title}:`, ...rows.map((it) => row(it).trimEnd())].join("\n")]
}

const termOf = (parameter: Arguments.Parameter): string =>
  Arguments.isOption(parameter)
    ? [parameter.names.join(", "), parameter.value].filter(Boolean).join(" ")
    : parameter.names[0]!.replace(/^<|>$/g, "").toUpperCase()

/** The subcommands, in order of name. The library lists a command that has none as its own. */
export const subcommandsOf = (command: Command): ReadonlyMap<string, Command> =>
  new Map(
    [...Descriptor.getSubcommands(command)]
      .filter(([name]) => !HashSet.has(Descriptor.getNames(command), name))
      .sort(([a], [b]) => a.localeCompare(b)),
  )

/** The help page. `path` is the words that lead to the command. */
export const page = (path: string, command: Command): string => {
  const doc = Descriptor.getHelp(command, config)
  const parameters = Arguments.parametersOf(Descriptor.getUsage(command))
  const options = parameters.filter(Arguments.isOption)
  const args = parameters.filter((parameter) => !Arguments.isOption(parameter))
  const children = [...subcommandsOf(command)]

  // The library lists arguments, then options. It opens each with the type and closes with stock phrases.
  const texts = blocks(doc)
    .flatMap((block) => (block._tag === "DescriptionList" ? block.definitions : []))
    .map(([, text]) =>
      paragraphs(text)
        .slice(1)
        .map((it) => it.replace(/^This (setting is optional|(option|argument) (may|must) be rep[^.]*)\./, ""))
        .join(" ")
        .trim(),
    )
  const rows = [...args, ...options].map((it, i) => [termOf(it), texts[i] ?? ""] as const)
  const usage = [
    ...options.filter((it) => it.value !== undefined && !it.optional && !it.repeated).map(termOf),
    ...args.map((it) => (it.optional ? `[${termOf(it)}]` : termOf(it)) + (it.repeated ? "..." : "")),
  ]
  const summary = (child: Command): string => paragraphs(Descriptor.getHelp(child, config))[0] ?? ""
  return [
    ["Usage:", path, ...(children.length > 0 ? ["COMMAND"] : usage), "[OPTIONS]"].join(" "),
    ...paragraphs(doc).map((text) => wrap(text, 0)),
    ...table(
      "Commands",
      children.map(([name, child]) => [name, summary(child)]),
    ),
    ...table("Arguments", rows.slice(0, args.length)),
    ...table("Options", [...rows.slice(args.length), ["-h, --help", "Show this page."]]),
  ].join("\n\n")
}
