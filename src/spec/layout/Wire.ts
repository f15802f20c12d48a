/** Turns a byte layout into a Schema, with a direct decoder and encoder for the hot path. */
import * as Arbitrary from "effect/Arbitrary"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import { FormatError, forSchema } from "../FormatError.ts"
import { Malformed, Reader, Writer } from "./Cursor.ts"
import type { Layout } from "./Layout.ts"

/**
 * The Schema of a binary format. `decode` and `encode` run the same declaration as
 * `Schema.decode` and `Schema.encode`, without checking the TypeScript type a second time.
 */
export interface Wire<A> extends Schema.Schema<A, Uint8Array> {
  /** Byte strings in the result are views of `bytes`. */
  readonly decode: (bytes: Uint8Array) => Either.Either<A, FormatError>
  readonly encode: (value: A) => Either.Either<Uint8Array, FormatError>
  /** @internal Encodes into `space`, which must be all zeros, or into new memory if that is too small. */
  readonly encodeInto: (space: Uint8Array, value: A) => Either.Either<Uint8Array, FormatError>
}

const failure = (name: string, error: unknown): Either.Either<never, FormatError> => {
  if (!(error instanceof Malformed)) throw error
  return Either.left(new FormatError({ message: `${[name, ...error.path].join(".")}: ${error.problem}` }))
}

/** Reads a common value more quickly than its layout, or gives `undefined`. */
export type Shortcut<A> = (bytes: Uint8Array) => A | undefined

/** `size` is how many bytes to allocate at first when encoding. */
export const make = <A>(
  name: string,
  layout: Layout<A>,
  size: number = 64,
  shortcut?: Shortcut<NoInfer<A>>,
): Wire<A> => {
  const decode: Wire<A>["decode"] = (bytes) => {
    const common = shortcut?.(bytes)
    if (common !== undefined) return Either.right(common)
    try {
      const reader = new Reader(bytes)
      const value = layout.read(reader)
      if (reader.at < reader.end) throw new Malformed(`has ${reader.end - reader.at} bytes too many`)
      return Either.right(value)
    } catch (error) {
      return failure(name, error)
    }
  }
  const encodeInto: Wire<A>["encodeInto"] = (space, value) => {
    try {
      const writer = new Writer(space)
      layout.write(writer, value)
      return Either.right(
        writer.at === writer.bytes.length ? writer.bytes : writer.bytes.subarray(0, writer.at),
      )
    } catch (error) {
      return failure(name, error)
    }
  }

  const encode: Wire<A>["encode"] = (value) => encodeInto(new Uint8Array(size), value)

  const build = (): Schema.Schema<A, Uint8Array> => {
    const plain = layout.type()
    // Rules on the whole, such as fitting in a cell, show only when a value is written.
    const type = plain.annotations({
      arbitrary: () => (fc) => Arbitrary.makeLazy(plain)(fc).filter((value) => Either.isRight(encode(value))),
    })
    return Schema.transformOrFail(Schema.Uint8ArrayFromSelf, type, {
      strict: true,
      decode: forSchema(decode),
      encode: forSchema(encode),
    })
  }
  return Object.assign(Schema.suspend(build).annotations({ identifier: name }), {
    decode,
    encode,
    encodeInto,
  })
}

/** Encodes a value that our own code made to fit. A failure is a defect, so it throws. */
export const bytesOf = <A>(wire: Wire<A>, value: A): Uint8Array =>
  Either.getOrThrowWith(wire.encode(value), (error) => error)
