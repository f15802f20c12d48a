/** The few shapes that an event takes after its name (control-spec §4.1). */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Bytes from "../Bytes.ts"
import { NsEntry, tables } from "../document/StatusEntry.ts"
import * as Value from "../document/Value.ts"
import { documents } from "./Answers.ts"
import * as Arguments from "./Arguments.ts"
import * as Fields from "./Fields.ts"
import * as Lines from "./Lines.ts"
import * as Settings from "./Settings.ts"
import * as Words from "./Words.ts"

/** An event without its name, its status codes and a closing `OK`. */
export interface Parts {
  /** The rest of the first line. */
  readonly text: string
  /** The block after the first line. */
  readonly data?: string | undefined
  readonly lines?: ReadonlyArray<string> | undefined
}

/** `read` and `write` reject what breaks a rule. */
export interface Body<A> {
  readonly fields: () => Schema.Struct.Fields
  readonly read: (parts: Parts) => A
  readonly write: (value: A) => Parts
}

/** Arguments on one line. Further lines count as further arguments. */
export const line = <A>({ fields, read, write }: Fields.Line<A>): Body<A> => ({
  fields,
  read: ({ text, lines = [] }) => read([...Arguments.split(text), ...lines]),
  write: (value) => ({ text: write(value).join(" ") }),
})

/** `line`, from a table of fields. */
export const table = <const F extends Record<string, Fields.Field<unknown>>>(
  fields: F,
): Body<Fields.Type<F>> => line(Fields.line(fields))

/** Arguments, and a block. */
export const withData = <A, B>(
  head: Body<A>,
  fields: () => Schema.Struct.Fields,
  read: (data: string) => B,
  write: (value: B) => string,
): Body<A & B> => ({
  fields: () => ({ ...head.fields(), ...fields() }),
  read: (parts) => ({ ...head.read(parts), ...read(parts.data ?? "") }),
  write: (value) => ({ ...head.write(value), data: write(value) }),
})

/** A log message, on the line or as a block. */
export const message: Body<{ readonly message: string }> = {
  fields: () => ({ message: Schema.Union(Lines.lineType(), Lines.blockType()) }),
  read: ({ text, data }) => ({ message: data?.slice(0, -1) ?? text }),
  write: ({ message }) => (message.includes("\n") ? { text: "", data: `${message}\n` } : { text: message }),
}

/** A block of status entries. */
export const entries: Body<Fields.Extras & { readonly entries: ReadonlyArray<NsEntry> }> = withData(
  table({}),
  () => ({ entries: Value.arrayType(tables.ns.type()) }),
  (data): { readonly entries: ReadonlyArray<NsEntry> } => ({ entries: documents(NsEntry, data) }),
  (value) =>
    value.entries
      .map((entry) =>
        Bytes.toUtf8(Either.getOrElse(NsEntry.encode(entry), (error) => Value.reject(error.message))),
      )
      .join(""),
)

/** One option on each further line. */
export const settings: Body<{ readonly settings: ReadonlyArray<Settings.Setting> }> = {
  fields: () => ({
    settings: Value.arrayType(
      Schema.Struct({
        name: Words.name.type(),
        value: Value.sampled(Schema.UndefinedOr(Schema.String), (fc) =>
          fc.option(fc.string(), { nil: undefined }),
        ),
      }),
    ),
  }),
  read: ({ lines = [] }) => ({ settings: lines.filter((text) => text !== "").map(Settings.read) }),
  write: (value) => ({ text: "", lines: value.settings.map((setting) => Settings.write(setting, "=")) }),
}
