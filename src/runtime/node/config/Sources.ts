/** Where settings come from. What the caller gives wins over variables, which win over the file. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Predicate from "effect/Predicate"
import { devNull, homedir } from "node:os"
import { dirname, join, resolve } from "node:path"
import type Yaml from "yaml"
import { suggestion } from "../../../spec/Spelling.ts"
import { InputError } from "../../errors.ts"
import { loading } from "../../io/Loading.ts"
import { MIB, parseUserText } from "../storage/Files.ts"
import { decode, settings, type TorConfig } from "./TorConfig.ts"
import { parse as parseYaml } from "./Yaml.ts"

const PREFIX = "EFFECT_TOR_"
const MAX_FILE_BYTES = MIB

const mergeTwo = (low: unknown, high: unknown): unknown =>
  Predicate.isRecord(low) && Predicate.isRecord(high)
    ? {
        ...low,
        ...Object.fromEntries(Object.entries(high).map(([key, value]) => [key, mergeTwo(low[key], value)])),
      }
    : (high ?? low)

/** Later ones win, setting by setting. A list replaces a list. */
export const merge = (...layers: ReadonlyArray<TorConfig>): TorConfig =>
  layers.reduce<unknown>(mergeTwo, {}) as TorConfig

/** One setting, by its full name, from the text of the variable or flag that `origin` names. */
export const fromText = (
  name: string,
  text: string,
  origin: string,
): Either.Either<TorConfig, InputError> => {
  const setting = settings.get(name)!
  const nested = name
    .split(".")
    .reduceRight((value, key) => ({ [key]: value }), setting.fromText(text.trim()))
  return Either.mapLeft(
    decode(nested),
    () => new InputError({ message: `${origin} must be ${setting.expected}.` }),
  )
}

/** The variable for a setting, such as `EFFECT_TOR_DATA_DIR` for `dataDir`. */
export const variableOf = (name: string): string => PREFIX + name.replace(/\.|(?=[A-Z])/g, "_").toUpperCase()

const fromVariables = (env: NodeJS.ProcessEnv): Either.Either<TorConfig, InputError> =>
  Either.gen(function* () {
    const known = new Map([...settings.keys()].map((name) => [variableOf(name), name]))
    const found: Array<TorConfig> = []
    for (const [variable, text = ""] of Object.entries(env)) {
      if (!variable.startsWith(PREFIX)) continue
      const name = known.get(variable)
      if (name !== undefined) found.push(yield* fromText(name, text, variable))
      // A misspelt network or bridge must not pass for none. Other variables may be the user's own.
      const hint = name === undefined ? suggestion(variable, known.keys()) : ""
      if (hint)
        return yield* Either.left(new InputError({ message: `There is no variable ${variable}${hint}.` }))
    }
    return merge(...found)
  })

/** A path in a file starts from the file's folder, and no shell has expanded its `~`. */
const anchor = (config: TorConfig, file: string): TorConfig => {
  const path = (given: string): string =>
    /^~[\\/]/.test(given) ? join(homedir(), given.slice(2)) : resolve(dirname(file), given)
  const command = (given: string): string => (/[\\/]/.test(given) ? path(given) : given)
  const { network, dataDir, onionAuthDir, geoIp, log, transports = {} } = config
  return merge(config, {
    network: typeof network === "string" ? path(network) : undefined,
    dataDir: dataDir && path(dataDir),
    onionAuthDir: onionAuthDir && path(onionAuthDir),
    geoIp: geoIp && [geoIp].flat().map(path),
    log: log?.file === undefined ? undefined : { file: path(log.file) },
    transports: Object.fromEntries(
      Object.entries(transports).map(([name, program]) => [
        name,
        [program].flat().map((word, at) => (at === 0 ? command(word) : word)),
      ]),
    ),
  })
}

const parseWith =
  (yaml: typeof Yaml, file: string) =>
  (text: string): Either.Either<TorConfig, { readonly message: string }> =>
    Either.gen(function* () {
      // A copy that failed must not pass for no bridges. No logger is set up yet.
      if (text.trim() === "" && file !== devNull)
        process.emitWarning(`The configuration file ${file} is empty.`, "TorOptionWarning")
      const config = yield* decode((yield* parseYaml(yaml, text)) ?? {})
      if (config.config !== undefined)
        return yield* Either.left({ message: "one configuration file cannot name another" })
      // A path in a legacy code page would quietly become another path.
      if (JSON.stringify(config).includes("\ufffd"))
        return yield* Either.left({ message: "a value in it is not UTF-8, so save it as that" })
      return config
    })

const fromFile = (file: string): Effect.Effect<TorConfig, InputError> =>
  Effect.promise(() => loading(import("yaml"))).pipe(
    Effect.flatMap((yaml) =>
      parseUserText(file, "the configuration file", parseWith(yaml.default, file), MAX_FILE_BYTES),
    ),
    Effect.map((config) => anchor(config, file)),
  )

/** The settings in force. */
export const load = (
  given: TorConfig,
  env: NodeJS.ProcessEnv = process.env,
): Effect.Effect<TorConfig, InputError> =>
  Effect.gen(function* () {
    const own = yield* Either.mapLeft(
      decode(given),
      ({ message }) => new InputError({ message: `In the options, ${message}.` }),
    )
    const direct = merge(yield* fromVariables(env), own)
    return direct.config === undefined ? direct : merge(yield* fromFile(direct.config), direct)
  })
