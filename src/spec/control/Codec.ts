/** Turns a reader and a writer of control messages into a Schema. */
import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"

import * as Schema from "effect/Schema"
import { explain } from "../document/Cursor.ts"
import { FormatError, forSchema } from "../FormatError.ts"

/** The Schema of a control message, with a direct decoder and encoder that follow the same rules. */
export interface Codec<A> extends Schema.Schema<A, Uint8Array> {
  readonly decode: (bytes: Uint8Array) => Either.Either<A, FormatError>
  readonly encode: (value: A) => Either.Either<Uint8Array, FormatError>
}

/** Makes a total function of one that calls `reject`. */
export const total =
  <Args extends ReadonlyArray<unknown>, A>(name: string, run: (...args: Args) => A) =>
  (...args: Args): Either.Either<A, FormatError> =>
    Either.try({
      try: () => run(...args),
      catch: (error) => new FormatError({ message: `${name}: ${explain(error)}` }),
    })

/** `read` and `write` call `reject` on what breaks a rule. */
export const make = <A>(
  name: string,
  type: () => Schema.Schema<A>,
  read: (bytes: Uint8Array) => A,
  write: (value: A) => Uint8Array,
): Codec<A> => {
  const [decode, encode] = [total(name, read), total(name, write)]
  const schema = Schema.suspend(() =>
    Schema.transformOrFail(Schema.Uint8ArrayFromSelf, type(), {
      strict: true,
      decode: forSchema(decode),
      encode: forSchema(encode),
    }),
  )
  // A suspended Schema would build its arbitrary anew for every value.
  const arbitrary = (): Arbitrary.LazyArbitrary<A> => Arbitrary.makeLazy(type())
  return Object.assign(schema.annotations({ identifier: name, arbitrary }), { decode, encode })
}
