/**
 * One declaration for a line of positional and KEY=VALUE arguments gives its type, reader, writer and
 * arbitrary. Whatever a newer tor adds is kept (control-spec §1.1 and §4.1).
 */
import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Value from "../document/Value.ts"
import * as Arguments from "./Arguments.ts"

/** One field of a line. */
export interface Field<A> {
  readonly place: "position" | "optional" | "rest" | { readonly key: string }
  readonly word: Value.Word<unknown>
  /** Never set: it carries the field's type. */
  readonly value?: { readonly is: A }
}

const field = <A, W>(place: Field<A>["place"], word: Value.Word<W>): Field<A> => ({
  place,
  word: { ...word, type: () => Schema.make(word.type().ast) },
})

/** The next argument. */
export const at = <A>(word: Value.Word<A>): Field<A> => field("position", word)

/** The next argument that is not a pair, if there is one. */
export const maybe = <A>(word: Value.Word<A>): Field<A | undefined> => field("optional", word)

/** All further arguments that are not pairs. */
export const rest = <A>(word: Value.Word<A>): Field<ReadonlyArray<A>> => field("rest", word)

/** `KEY=VALUE`, anywhere after the positional arguments. */
export const key = <A>(name: string, word: Value.Word<A>): Field<A | undefined> => field({ key: name }, word)

/** What a line has beyond its declared fields. */
export interface Extras {
  /** Pairs with an unknown key, or with a value that does not have its usual form. */
  readonly extra: Readonly<Record<string, string>>
  /** Other arguments, as they were written. */
  readonly extraArguments: ReadonlyArray<string>
}

/** The record that a table of fields decodes to. */
export type Type<F> = { readonly [K in keyof F]: F[K] extends Field<infer A> ? A : never } & Extras

/** A declared line. `read` and `write` reject what breaks a rule. */
export interface Line<A> {
  readonly fields: () => Schema.Struct.Fields
  readonly read: (words: ReadonlyArray<string>) => A
  readonly write: (value: A) => Array<string>
}

const extraKey = Value.matching(/^X_[A-Z]{1,8}$/, "a key")

const extrasType = (withArguments: boolean): Schema.Struct.Fields => ({
  extra: Value.sampled<Readonly<Record<string, string>>>(
    Schema.Record({ key: Schema.String, value: Schema.String }),
    (fc) =>
      fc
        .dictionary(Arbitrary.makeLazy(extraKey.type())(fc), fc.fullUnicodeString(), { maxKeys: 2 })
        .map((pairs) => ({ ...pairs })),
  ),
  extraArguments: Value.sampled(Schema.Array(Schema.String), (fc) =>
    fc.array(fc.constantFrom("0xBEEF", "more"), { maxLength: withArguments ? 2 : 0 }),
  ),
})

/** Sorts words into pairs and others. */
export const readExtras = (words: ReadonlyArray<string>): Extras => {
  const pairs = words.map(Arguments.pair)
  return {
    extra: Object.fromEntries(pairs.filter((pair) => pair !== undefined)),
    extraArguments: words.filter((_, i) => pairs[i] === undefined),
  }
}

const writePair = (name: string, value: string): string =>
  `${Arguments.bare(name)}=${Arguments.quoteIfNeeded(value)}`

const writeExtras = ({ extra, extraArguments }: Extras): Array<string> => [
  ...extraArguments,
  ...Object.entries(extra).map(([name, value]) => writePair(name, value)),
]

/** Declares a line. Positional fields come first. */
export const line = <const F extends Record<string, Field<unknown>>>(table: F): Line<Type<F>> => {
  const entries = Object.entries(table)
  const positions = entries.filter(([, { place }]) => place === "position").length

  const read = (words: ReadonlyArray<string>): Type<F> => {
    const extras = readExtras(words.slice(positions))
    const pairs = new Map(Object.entries(extras.extra))
    const others = [...extras.extraArguments]
    /** Takes an optional value only if it has its usual form. */
    const tolerant = (word: Value.Word<unknown>, text: string | undefined, take: () => unknown): unknown => {
      const value = text === undefined ? undefined : Either.getOrUndefined(Value.parse(word, text))
      if (value !== undefined) take()
      return value
    }
    const values = entries.map(([name, { place, word }], i) => {
      if (place === "position")
        return [name, word.parse(Arguments.unquote(words[i] ?? Value.reject(`${name} is missing`)))]
      if (place === "rest") return [name, others.splice(0).map((text) => word.parse(Arguments.unquote(text)))]
      if (place === "optional")
        return [name, tolerant(word, others[0] && Arguments.unquote(others[0]), () => others.shift())]
      return [name, tolerant(word, pairs.get(place.key), () => pairs.delete(place.key))]
    })
    return {
      ...Object.fromEntries(values),
      extra: Object.fromEntries(pairs),
      extraArguments: others,
    } as Type<F>
  }

  const write = (record: Type<F>): Array<string> => [
    ...entries.flatMap(([name, { place, word }]) => {
      const value = record[name]
      if (typeof place === "object")
        return value === undefined ? [] : [writePair(place.key, word.print(value))]
      const values =
        place === "rest"
          ? (value as Array<unknown>)
          : place === "optional" && value === undefined
            ? []
            : [value]
      return values.map((item) => Arguments.quoteIfNeeded(word.print(item)))
    }),
    ...writeExtras(record),
  ]

  const fields: Line<F>["fields"] = () => ({
    ...Object.fromEntries(
      entries.map(([name, { place, word }]) => {
        const type = word.type()
        return [
          name,
          place === "position" ? type : place === "rest" ? Value.arrayType(type) : Schema.UndefinedOr(type),
        ]
      }),
    ),
    ...extrasType(entries.every(([, { place }]) => place !== "optional" && place !== "rest")),
  })

  return { fields, read, write }
}
