/** Every setting of a client on Node, in one table that gives the Schema, the variables and the errors. */
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import { MAX_CLIENT_EFFORT } from "../../../protocol/onion/pow/ClientEffort.ts"
import type * as Rules from "../../../protocol/path/Rules.ts"
import { TRANSPORT_NAME } from "../../../spec/Bridge.ts"
import type { NetworkDefinition } from "../../../spec/NetworkDefinition.ts"
import { suggestion } from "../../../spec/Spelling.ts"
import { type ClientOptions, MAX_HOPS } from "../../client/Options.ts"
import type { ProxyOptions } from "../../proxy/Proxy.ts"
import type { Level } from "../process/Logs.ts"
import type { Program } from "../process/NodeTransports.ts"

/** The settings of a client, as a file, `EFFECT_TOR_*` variables, flags or code give them. */
export interface TorConfig extends Omit<ClientOptions, "network" | "geoIp" | "bridges"> {
  /** A YAML or JSON file of further settings. */
  readonly config?: string | undefined
  /** A private network to join instead of the public one: a torrc's path, or the definition itself. */
  readonly network?: string | NetworkDefinition | undefined
  /** Where the directory cache and the guards are kept; by default the platform's usual place. */
  readonly dataDir?: string | undefined
  /** With `"memory"`, `dataDir` is neither read nor written, so each start draws new guards: that is less safe. */
  readonly storage?: "disk" | "memory" | undefined
  /** Files in tor's geoip format, for rules and filters that name countries. */
  readonly geoIp?: string | ReadonlyArray<string> | undefined
  /** Bridge lines as torrc writes them, with any comments. If there are any, nothing else is dialled. */
  readonly bridges?: ReadonlyArray<string> | undefined
  /** The program for each pluggable transport, by name. */
  readonly transports?: Readonly<Record<string, Program>> | undefined
  /** A folder of C tor's `*.auth_private` files. */
  readonly onionAuthDir?: string | undefined
  /** Where a proxy listens, if one is started. */
  readonly proxy?: Omit<ProxyOptions, "isolation"> | undefined
  /** By default warnings and errors go to standard error. */
  readonly log?: { readonly level?: Level | undefined; readonly file?: string | undefined } | undefined
}

/** One setting. */
export class Setting<A> {
  readonly schema: Schema.Schema<A>
  /** Completes "... must be". */
  readonly expected: string
  /** Reads a variable or a flag. What it cannot read it leaves for the Schema to refuse. */
  readonly fromText: (text: string) => unknown

  constructor(
    schema: Schema.Schema<A>,
    expected: string,
    fromText: (text: string) => unknown = (text) => text,
  ) {
    this.schema = schema
    this.expected = expected
    this.fromText = fromText
  }
}

type Section<A> = { readonly [K in keyof A]-?: Setting<NonNullable<A[K]>> | Section<NonNullable<A[K]>> }

const items = (text: string, separator: RegExp = /[,\r\n]/): ReadonlyArray<string> =>
  text.split(separator).flatMap((item) => item.trim() || [])
const toNumber = (text: string): unknown => (/^\d+$/.test(text) ? Number(text) : text)
const wholeNumbers = (min: number, max: number): Schema.Schema<number> =>
  Schema.Int.pipe(Schema.between(min, max))

const BOOLEANS: ReadonlyMap<string, boolean> = new Map([
  ...["true", "yes", "on", "1"].map((word) => [word, true] as const),
  ...["false", "no", "off", "0"].map((word) => [word, false] as const),
])

/** What C tor and other loggers call our levels. */
const LEVELS: ReadonlyMap<string, Level> = new Map([
  ["warn", "warning"],
  ["err", "error"],
  ["off", "none"],
])

const text = Schema.NonEmptyString
const path = new Setting(text, "a path")
const flag = new Setting(
  Schema.Boolean,
  "true or false",
  (given) => BOOLEANS.get(given.toLowerCase()) ?? given,
)
const integer = (min: number, max: number, unit: string = ""): Setting<number> =>
  new Setting(wholeNumbers(min, max), `a whole number${unit} from ${min} to ${max}`, toNumber)
const oneOf = <A extends string>(values: ReadonlyArray<A>, synonyms?: ReadonlyMap<string, A>): Setting<A> =>
  new Setting(Schema.Literal(...values), `one of ${values.join(", ")}`, (given) => {
    const word = given.toLowerCase()
    return synonyms?.get(word) ?? word
  })
const timeout = integer(1, 2 ** 31 - 1, " of milliseconds")

const predicate = Schema.declare(
  (given): given is Exclude<Rules.Matcher, string> => typeof given === "function",
)
const relays = new Setting(
  Schema.Array(Schema.Union(text, predicate)),
  "a list of fingerprints, addresses or CIDR ranges, each as text",
  items,
)
const countries = new Setting(Schema.Array(text), "a list of two-letter country codes", items)
const ports = new Setting(Schema.Array(wholeNumbers(1, 65535)), "a list of ports", (given) =>
  items(given).map(toNumber),
)
const position = { only: relays, exclude: relays, minBandwidth: integer(0, 2 ** 32 - 1, " of kB/s") }

const source = {
  fingerprint: Schema.String.pipe(Schema.pattern(/^[0-9A-F]{40}$/)),
  endpoints: Schema.Array(Schema.Struct({ address: text, port: wholeNumbers(1, 65535) })),
}
const definition = Schema.Struct({
  authorities: Schema.Array(
    Schema.Struct({
      ...source,
      nickname: text,
      v3Identity: source.fingerprint,
      dirPort: wholeNumbers(0, 65535),
    }),
  ),
  fallbacks: Schema.Array(Schema.Struct(source)),
  testing: Schema.Boolean,
})

const table: Section<TorConfig> = {
  config: path,
  network: new Setting<string | NetworkDefinition>(
    Schema.Union(text, definition),
    "the path of a torrc, or a network's definition",
  ),
  dataDir: path,
  storage: oneOf(["disk", "memory"]),
  hops: integer(2, MAX_HOPS),
  timeouts: { bootstrap: timeout, connect: timeout, circuit: timeout },
  paths: {
    exclude: relays,
    entry: position,
    middle: position,
    exit: { ...position, countries, excludeCountries: countries },
    longLivedPorts: ports,
  },
  geoIp: new Setting(Schema.Union(text, Schema.Array(text)), "a path, or a list of paths", items),
  // A bridge's arguments may hold commas.
  bridges: new Setting(
    Schema.Array(Schema.String),
    "a list of bridge lines",
    (given) => given && items(given, /[\r\n]/),
  ),
  transports: new Setting<Readonly<Record<string, Program>>>(
    Schema.Record({
      key: text.pipe(Schema.pattern(TRANSPORT_NAME)),
      value: Schema.Union(text, Schema.Array(text)),
    }),
    "a program for each transport's name (as a flag or variable, NAME=PROGRAM)",
    (given) => Object.fromEntries(items(given, /[\r\n]/).map((pair) => pair.split(/=(.*)/, 2))),
  ),
  onionAuthDir: path,
  padding: oneOf(["normal", "reduced", "none"]),
  congestionControl: flag,
  cgo: flag,
  conflux: flag,
  prebuild: flag,
  vanguards: oneOf(["lite", "full"]),
  powEffort: integer(0, MAX_CLIENT_EFFORT),
  proxy: { address: new Setting(text, "an IP address"), port: integer(0, 65535), extendedErrors: flag },
  log: { level: oneOf<Level>(["debug", "info", "warning", "error", "none"], LEVELS), file: path },
  logDestinations: flag,
}

const entriesOf = (section: object): Array<[string, object]> =>
  Object.entries(section as Record<string, object>)

const schemaOf = (node: object): Schema.Schema<unknown> =>
  node instanceof Setting
    ? (node as Setting<unknown>).schema
    : (Schema.Struct(
        Object.fromEntries(entriesOf(node).map(([key, child]) => [key, Schema.optional(schemaOf(child))])),
      ) as Schema.Schema<object> as Schema.Schema<unknown>)

const flatten = (node: object, keys: ReadonlyArray<string>): ReadonlyArray<[string, Setting<unknown>]> =>
  node instanceof Setting
    ? [[keys.join("."), node]]
    : entriesOf(node).flatMap(([key, child]) => flatten(child, [...keys, key]))

/** Every setting by its full name, such as `proxy.port`. */
export const settings: ReadonlyMap<string, Setting<unknown>> = new Map(flatten(table, []))

/** The Schema of a client's settings. A key that it does not know is an error. */
export const TorConfig: Schema.Schema<TorConfig> = schemaOf(table).annotations({
  identifier: "TorConfig",
  parseOptions: { onExcessProperty: "error" },
}) as Schema.Schema<TorConfig>

/** Of a key that is no setting's. */
const MAX_SHOWN = 80

const explain = (keys: ReadonlyArray<PropertyKey>): string => {
  let node: object = table
  for (const [depth, key] of keys.entries()) {
    const [name, prefix] = [
      String(key).slice(0, MAX_SHOWN),
      keys
        .slice(0, depth)
        .map((it) => `${String(it)}.`)
        .join(""),
    ]
    const child = new Map(entriesOf(node)).get(name)
    if (child instanceof Setting) return `${prefix}${name} must be ${child.expected}`
    if (!child) {
      const near = [...Object.keys(node).map((known) => prefix + known), ...settings.keys()]
      return `there is no setting ${JSON.stringify(prefix + name)}${suggestion(prefix + name, near)}`
    }
    node = child
  }
  return `${keys.join(".") || "the whole"} must be a mapping, with keys such as ${Object.keys(node).slice(0, 3).join(", ")}`
}

/**
 * A value that is not of its setting's type is read as a variable's text would be: "3" is 3, and INFO is info.
 * An empty text, as a template leaves for what is unset, never becomes an empty list.
 */
const lenient = (node: object, given: unknown): unknown => {
  if (node instanceof Setting) {
    if (Schema.is((node as Setting<unknown>).schema)(given)) return given
    const isList = Array.isArray(given) && node === ports
    const isText =
      typeof given === "string" ? /[^\s,]/.test(given) : typeof given === "number" && node === flag
    return isList || isText ? node.fromText(String(given).trim()) : given
  }
  if (!Predicate.isRecord(given)) return given
  const known = entriesOf(node).filter(([key]) => key in given)
  return { ...given, ...Object.fromEntries(known.map(([key, child]) => [key, lenient(child, given[key])])) }
}

/** Checks settings. The error names the one that is wrong, and quotes no value. */
export const decode = (given: unknown): Either.Either<TorConfig, { readonly message: string }> =>
  Array.isArray(given)
    ? Either.left({ message: explain([]) })
    : Either.mapLeft(Schema.decodeUnknownEither(TorConfig)(lenient(table, given)), (error) => ({
        message: explain(ParseResult.ArrayFormatter.formatErrorSync(error)[0]?.path ?? []),
      }))
