/** What every layout is. */
import type * as Schema from "effect/Schema"
import { Malformed, type Reader, type Writer } from "./Cursor.ts"

/** The record that a group adds its fields to. */
export type Target = Record<string, unknown>

/** How values of type `A` lie in bytes. */
export interface Layout<A> {
  /** The decoded side. Built on first use, because most programs only read and write. */
  readonly type: () => Schema.Schema<A>
  read(reader: Reader, into?: Target): A
  write(writer: Writer, value: A): void
}

/** A layout of named fields. Groups join into one flat record with `sequence`. */
export interface Group<A> extends Layout<A> {
  readonly fields: () => Record<string, Schema.Schema<unknown>>
}

/** A big-endian unsigned integer. */
export interface Integer extends Layout<number> {
  readonly width: number
}

/** The type that a layout decodes to. */
export type Type<L> = L extends { read(reader: Reader): infer A } ? A : never

/** A layout of any type. */
export interface Some {
  readonly type: () => unknown
  read(reader: Reader, into?: Target): unknown
  write(writer: Writer, value: never): void
}

export const widen = (layout: Some): Layout<unknown> => layout as Layout<unknown>

/** Refuses the value being read or written. Only for use inside a layout. */
export const reject = (problem: string): never => {
  throw new Malformed(problem)
}

/** Adds where in a value it was refused. */
export const within = (name: string, error: unknown): unknown => {
  if (error instanceof Malformed) error.path.unshift(name)
  return error
}
