/** Subprotocol versions, or protover (tor-spec §9). Each version is a flag of its own, not a level. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import type { FormatError } from "../FormatError.ts"
import * as Ranges from "./Ranges.ts"
import * as Value from "./Value.ts"

/** The versions of each subprotocol, in ascending order. */
export type Protocols = Readonly<Record<string, ReadonlyArray<number>>>

const MAX_VERSION = 63

const name = Value.matching(/^[A-Za-z0-9-]{1,100}$/, "a protocol's name")
const ranges = Value.separated(",", Ranges.range(MAX_VERSION))

const expand = (list: ReadonlyArray<Ranges.Range>): Array<number> =>
  Ranges.merge(list).flatMap(([low, high]) => Array.from({ length: high - low + 1 }, (_, i) => low + i))

/** `Link=4-5 Relay=2`. */
export const format = (protocols: Protocols): string =>
  Object.keys(protocols)
    .sort()
    .map(
      (key) => `${name.parse(key)}=${ranges.print(Ranges.merge(protocols[key]!.map((one) => [one, one])))}`,
    )
    .join(" ")

// Relays choose this text and authorities copy it into the consensus, so whatever C tor reads must
// be read here too: a name twice, ranges in any order, no versions at all.
const word = Value.word<Protocols>(
  () =>
    Value.sampled(
      Schema.Record({ key: Schema.String, value: Schema.Array(Value.uint(MAX_VERSION).type()) }),
      (fc) =>
        fc.dictionary(
          fc.constantFrom("Cons", "Link", "Relay", "X-1"),
          fc.uniqueArray(fc.nat(MAX_VERSION)).map((versions) => versions.sort((a, b) => a - b)),
          { noNullPrototype: true },
        ),
    ),
  (text) => {
    const found = new Map<string, ReadonlyArray<Ranges.Range>>()
    for (const entry of text.split(/[ \t]+/).filter(Boolean)) {
      const [, key, versions] = /^([^=]*)=(.*?),?$/.exec(entry) ?? Value.isNot(entry, "Name=versions")
      found.set(name.parse(key!), Ranges.merge([...(found.get(key!) ?? []), ...ranges.parse(versions!)]))
    }
    return Object.fromEntries(Array.from(found, ([key, list]) => [key, expand(list)]))
  },
  format,
)

/** Subprotocol versions and their text, such as `Link=4-5 Relay=2`. */
export const Protocols: Schema.Schema<Protocols, string> = Value.schemaOf("Protocols", word)

/** The rest of a line. */
export const value: Value.Value<Protocols> = Value.shared(Value.rest(word))

/** Reads `Link=4-5 Relay=2`. */
export const parse = (text: string): Either.Either<Protocols, FormatError> => Value.parse(word, text)

/** Reads a constant of our own. A failure is a defect, so it throws. */
export const of = (text: string): Protocols => Either.getOrThrowWith(parse(text), (error) => error)

/** Whether this very version is listed. */
export const supports = (protocols: Protocols | undefined, protocol: string, version: number): boolean =>
  protocols !== undefined && Object.hasOwn(protocols, protocol) && protocols[protocol]!.includes(version)

/** The versions that are required but not supported. */
export const missing = (required: Protocols, supported: Protocols): Protocols =>
  Object.fromEntries(
    Object.entries(required)
      .map(
        ([key, versions]) => [key, versions.filter((version) => !supports(supported, key, version))] as const,
      )
      .filter(([, versions]) => versions.length > 0),
  )
