/**
 * Puts a command line in the one order that `@effect/cli` reads reliably. Left to itself, it takes a
 * misspelt option for an argument, and the argument after a switch for the switch's value.
 */
import type { Usage } from "@effect/cli/Usage"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import { suggestion } from "../spec/Spelling.ts"

/** An option or an argument, as a command's usage shows it. */
export interface Parameter {
  /** An option's names, with their dashes and the shortest first; or an argument's one name. */
  readonly names: ReadonlyArray<string>
  /** The placeholder of an option's value. */
  readonly value: string | undefined
  readonly optional: boolean
  readonly repeated: boolean
}

/** Whether a parameter is an option. */
export const isOption = ({ names }: Parameter): boolean => names[0]!.startsWith("-")

const flatten = (usage: Usage): ReadonlyArray<Parameter> => {
  switch (usage._tag) {
    case "Named": {
      const names = [...usage.names].sort((a, b) => a.length - b.length)
      return [{ names, value: Option.getOrUndefined(usage.acceptedValues), optional: false, repeated: false }]
    }
    case "Optional":
      return flatten(usage.usage).map((parameter) => ({ ...parameter, optional: true }))
    case "Repeated":
      return flatten(usage.usage).map((parameter) => ({ ...parameter, repeated: true }))
    case "Alternation":
    case "Concat":
      return [...flatten(usage.left), ...flatten(usage.right)]
    default:
      return []
  }
}

/** The parameters in a command's usage, which begins with the command's own name. */
export const parametersOf = (usage: Usage): ReadonlyArray<Parameter> => flatten(usage).slice(1)

/** The placeholder of a value that may be any text. It goes to the library in brackets, or that would trim it. */
export const DATA: string = "DATA"

/** Such a value as it was typed. */
export const dataIn = (bracketed: string): string => bracketed.slice(1, -1)

/** Options first, each apart from its value, then `--`, then the arguments; or else what is wrong. */
export const arrange = (
  parameters: ReadonlyArray<Parameter>,
  given: ReadonlyArray<string>,
): Either.Either<ReadonlyArray<string>, string> => {
  const args = [...given]
  const known = parameters.filter(isOption)
  const seen = new Set<Parameter>()
  const options: Array<string> = []
  const positional: Array<string> = []
  for (let at = 0; at < args.length; at++) {
    const arg = args[at]!
    if (arg === "--") return Either.right([...options, "--", ...positional, ...args.slice(at + 1)])
    const [, long, assigned, short, joined] = /^(--[^=]+)(?:=(.*))?$|^(-[a-z])(.+)?$/is.exec(arg) ?? []
    const name = long ?? short
    if (name === undefined) {
      positional.push(arg)
      continue
    }
    const option = known.find(({ names }) => names.includes(name))
    if (!option) {
      const names = known.flatMap((parameter) => parameter.names)
      return Either.left(`There is no option ${name}${suggestion(name, names)}`)
    }
    const isRepeat = seen.has(option)
    seen.add(option)
    // By its shortest name, so that an alias keeps --log-level from the library's own option.
    const shortest = option.names[0]!
    if (option.value === undefined) {
      if (assigned !== undefined || /^[^a-z]/i.test(joined ?? ""))
        return Either.left(`${name} takes no value`)
      if (!isRepeat) options.push(shortest)
      // Switches may be joined, as in -sSL, and the last letter may take a value.
      if (joined !== undefined) args.splice(at + 1, 0, `-${joined}`)
      continue
    }
    if (isRepeat && !option.repeated) return Either.left(`${name} is given twice`)
    const value = assigned ?? joined ?? args[++at]
    if (option.value === DATA && value !== undefined) options.push(shortest, `[${value}]`)
    else if (value && !known.some(({ names }) => names.includes(value))) options.push(shortest, value)
    else return Either.left(`${name} needs a value`)
  }
  return Either.right([...options, "--", ...positional])
}
