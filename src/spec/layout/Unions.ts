/** Layouts that are one of several. */
import * as Schema from "effect/Schema"
import type * as Types from "effect/Types"
import { sequence, tag } from "./Records.ts"
import { type Group, type Layout, reject, type Some, type Type, widen, within } from "./Shape.ts"

/** One member of a `union`. Its layout covers all of its bytes, the code included. */
export interface Case<A> {
  readonly tag: string
  readonly code: number | undefined
  readonly layout: Layout<A>
}

/** The case that `code` selects, or, with `undefined`, the one for every other code. */
export const when = <const Tag extends string, A>(
  name: Tag,
  code: number | undefined,
  body: Group<A>,
): Case<Types.Simplify<{ readonly _tag: Tag } & A>> => ({
  tag: name,
  code,
  layout: sequence(tag(name), body) as Layout<Types.Simplify<{ readonly _tag: Tag } & A>>,
})

/** Finds a union's code in the bytes from `at` to `end`, without consuming them. */
export type Selector = (bytes: Uint8Array, at: number, end: number) => number | undefined

/** The code is the byte at this offset. */
export const byteAt =
  (position: number): Selector =>
  (input, at, end) =>
    at + position < end ? input[at + position] : undefined

/** A tagged union: `select` picks the case to read, and `_tag` the case to write. */
export const union = <const C extends ReadonlyArray<{ tag: string; code: number | undefined; layout: Some }>>(
  select: Selector,
  cases: C,
): Layout<Type<C[number]["layout"]>> => {
  type A = Type<C[number]["layout"]>
  const byCode = new Map(cases.map((member) => [member.code, member]))
  const byTag = new Map(cases.map((member) => [member.tag, member]))
  const other = byCode.get(undefined)
  return {
    type: () => Schema.Union(...cases.map((member) => widen(member.layout).type())) as Schema.Schema<A>,
    read: (reader) => {
      const code = select(reader.bytes, reader.at, reader.end)
      const member =
        byCode.get(code) ?? other ?? reject(code === undefined ? "is cut short" : `has unknown type ${code}`)
      try {
        return member.layout.read(reader) as A
      } catch (error) {
        throw within(member.tag, error)
      }
    },
    write: (writer, value) => {
      const name = (value as { readonly _tag: string })._tag
      const member = byTag.get(name) ?? reject(`has unknown tag ${name}`)
      const start = writer.at
      try {
        widen(member.layout).write(writer, value)
        // An "unknown" with a known code would be read back as something else.
        if ((byCode.get(select(writer.bytes, start, writer.at)) ?? other) !== member) {
          reject("would be read as another type")
        }
      } catch (error) {
        throw within(member.tag, error)
      }
    },
  }
}
