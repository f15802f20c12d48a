/** Reading and changing a tor's options (control-spec §3.1-3.3, §3.6 and §3.22). */
import * as Effect from "effect/Effect"
import * as Answers from "../../spec/control/Answers.ts"
import * as Settings from "../../spec/control/Settings.ts"
import { type Call, call, checked, type ControlConnection, understood } from "./ControlConnection.ts"
import type { PortKind } from "./Info.ts"
import type { Effectful } from "./Methods.ts"

/** A tor's options. Names are not case-sensitive. */
export interface ConfigCommands {
  /** An option's values: none where it is not set, and several where it is a list. */
  getConf(name: string): ReadonlyArray<string>
  /** The lines of several options, or of a group such as `HiddenServiceOptions`, in tor's order. */
  getConfAll(names: ReadonlyArray<string>): ReadonlyArray<Settings.Setting>
  /** Sets all of these options, or none. An empty list clears an option. */
  setConf(settings: Settings.Settings): void
  /** Gives options their defaults. */
  resetConf(names: ReadonlyArray<string>): void
  /** Replaces the whole configuration with this torrc. */
  loadConf(torrc: string): void
  /** Has tor write its torrc. `force` overwrites one that uses `%include`. */
  saveConf(options?: { readonly force?: boolean | undefined }): void
  /** The ports as they are configured, with their flags. `listeners` tells what `auto` became. */
  ports(kind: PortKind): ReadonlyArray<Answers.PortSetting>
}

/** GETCONF. */
export const get = (
  connection: ControlConnection,
  names: ReadonlyArray<string>,
): Call<Array<Settings.Setting>> =>
  Effect.map(
    call(connection, "GETCONF", () => names),
    (reply) => (names.length === 0 ? [] : reply.map(({ text }) => Settings.read(text))),
  )

const change = (
  connection: ControlConnection,
  keyword: string,
  lines: () => ReadonlyArray<Settings.Setting>,
): Call<void> =>
  Effect.gen(function* () {
    const words = yield* checked(keyword, () => lines().map((line) => Settings.write(line, "=")))
    yield* connection.send({ keyword, arguments: words.join(" "), data: undefined })
  })

/** SETCONF. */
export const set = (connection: ControlConnection, lines: ReadonlyArray<Settings.Setting>): Call<void> =>
  change(connection, "SETCONF", () => lines)

export const make = (connection: ControlConnection): Effectful<ConfigCommands> => {
  const values = (...names: Array<string>): Call<Array<string>> =>
    Effect.map(get(connection, names), (lines) => lines.flatMap(({ value }) => value ?? []))
  return {
    getConf: (name) => values(name),
    getConfAll: (names) => get(connection, names),
    setConf: (settings) => change(connection, "SETCONF", () => Settings.flatten(settings)),
    resetConf: (names) =>
      change(connection, "RESETCONF", () => names.map((name) => ({ name, value: undefined }))),
    loadConf: (data) => Effect.asVoid(connection.send({ keyword: "LOADCONF", arguments: "", data })),
    saveConf: (options) => Effect.asVoid(call(connection, "SAVECONF", () => [options?.force && "FORCE"])),
    ports: (kind) =>
      // The form with underscores is the same option, but is not saved.
      Effect.flatMap(values(`${kind}Port`, `__${kind}Port`), (lines) =>
        understood("GETCONF", () =>
          lines.map(Answers.portSetting).filter((line) => "path" in line || line.port !== 0),
        ),
      ),
  }
}
