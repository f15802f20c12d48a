/** Tor's options, as commands, answers and a torrc write them (control-spec §3.1 and §3.3). */
import { matching, reject } from "../document/Value.ts"
import * as Arguments from "./Arguments.ts"

/** One value of an option. Booleans are written as 1 and 0. */
export type SettingValue = string | number | boolean

/** An option's values. With none, the option is cleared. */
export type SettingValues = SettingValue | ReadonlyArray<SettingValue>

/** Options by name, or as a list of pairs where their order matters. */
export type Settings =
  Readonly<Record<string, SettingValues>> | ReadonlyArray<readonly [name: string, values: SettingValues]>

/** One line of a configuration. The value is absent where the option is not set. */
export interface Setting {
  readonly name: string
  readonly value: string | undefined
}

const optionName = matching(/^\w+$/, "an option's name")

const isList = <A>(value: A | ReadonlyArray<A>): value is ReadonlyArray<A> => Array.isArray(value)

const spell = (value: SettingValue): string =>
  typeof value === "string"
    ? value
    : typeof value === "number" || typeof value === "boolean"
      ? String(Number(value))
      : reject("a value is not a string, a number or a boolean")

/** One entry for each value. */
export const flatten = (settings: Settings): Array<Setting> => {
  const pairs: ReadonlyArray<readonly [string, SettingValues]> = Array.isArray(settings)
    ? settings
    : Object.entries(settings)
  return pairs.flatMap(([name, values]): Array<Setting> => {
    const list = isList(values) ? values : [values]
    return list.length === 0
      ? [{ name, value: undefined }]
      : list.map((value) => ({ name, value: spell(value) }))
  })
}

/** `Name="value"` for a command, or with a space for a torrc. It rejects what tor would cut short. */
export const write = ({ name, value }: Setting, separator: "=" | " "): string =>
  value?.includes("\0")
    ? reject(`the value of ${name} has a NUL`)
    : optionName.parse(name) + (value === undefined ? "" : separator + Arguments.quote(value))

/** Reads a line of GETCONF or CONF_CHANGED. Tor quotes a value only where it must. */
export const read = (line: string): Setting => {
  const equals = line.indexOf("=")
  return equals < 0
    ? { name: line, value: undefined }
    : { name: line.slice(0, equals), value: Arguments.unquote(line.slice(equals + 1)) }
}
