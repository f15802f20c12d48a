/** The command line's entry. It loads one subcommand, and for help and version none. */
import { createRequire } from "node:module"
import { commands } from "./commands/index.ts"
import * as Printable from "../spec/Printable.ts"
import { suggestion } from "../spec/Spelling.ts"

const version = (): string =>
  (createRequire(import.meta.url)("effect-tor/package.json") as { version: string }).version

const overview = (): string =>
  [
    `effect-tor ${version()}: the Tor protocol in TypeScript, with no tor binary.`,
    "",
    "Usage: effect-tor COMMAND [OPTIONS]",
    "",
    "Commands:",
    ...[...commands].map(([name, { summary }]) => `  ${name.padEnd(9)} ${summary}`),
    "",
    "effect-tor COMMAND --help lists the options of a command.",
  ].join("\n")

const main = async ([name, ...args]: ReadonlyArray<string>): Promise<number> => {
  if (name === "help" && args[0] !== undefined) return main([...args, "--help"])
  if (name === undefined) return (console.error(overview()), 2)
  if (["help", "--help", "-h"].includes(name)) return (console.log(overview()), 0)
  if (name === "--version") return (console.log(version()), 0)
  const command = commands.get(name)
  if (command) return (await command.load())(args)
  const problem = name.startsWith("-")
    ? "The command comes first, and options after it."
    : `There is no command ${JSON.stringify(name)}${suggestion(name, commands.keys())}.`
  return (console.error(`effect-tor: ${Printable.line(problem)} See effect-tor --help.`), 2)
}

void main(process.argv.slice(2)).then((status) => (process.exitCode = status))
