/** What a controller sends (control-spec §2.2). */
import * as Schema from "effect/Schema"
import * as Bytes from "../Bytes.ts"
import { matching, reject } from "../document/Value.ts"
import * as Codec from "./Codec.ts"
import * as Lines from "./Lines.ts"

/** Tor drops the connection on a longer command. */
export const MAX_BYTES: number = 1024 * 1024

/** A command to a tor. */
export interface Command {
  readonly keyword: string
  /** The rest of the line, as it goes on the wire. */
  readonly arguments: string
  /** The body of a multi-line command. */
  readonly data: string | undefined
}

const keyword = matching(/^[A-Za-z_]+$/, "a command's keyword")

/** Cuts a line into a keyword and the rest. Encoding checks both. */
export const fromLine = (line: string, data?: string): Command => {
  const space = line.includes(" ") ? line.indexOf(" ") : line.length
  const isMultiLine = line.startsWith("+")
  return {
    keyword: line.slice(Number(isMultiLine), space),
    arguments: line.slice(space + 1),
    data: data ?? (isMultiLine ? "" : undefined),
  }
}

const write = (command: Command): Uint8Array => {
  const { data } = command
  const line = Lines.finish(keyword.parse(command.keyword) + (command.arguments && ` ${command.arguments}`))
  const bytes = Bytes.fromUtf8(data === undefined ? line : `+${line}${Lines.block(data)}`)
  return bytes.length < MAX_BYTES ? bytes : reject(`is longer than tor's limit of ${MAX_BYTES} bytes`)
}

const read = (bytes: Uint8Array): Command => {
  const [first = "", ...rest] = Lines.split(bytes)
  const isMultiLine = first.startsWith("+")
  if (isMultiLine ? rest.length === 0 || rest.indexOf(".") !== rest.length - 1 : rest.length > 0)
    reject("is not one whole command")
  const command = fromLine(first, isMultiLine ? rest.slice(0, -1).map(Lines.unescape).join("") : undefined)
  write(command)
  return command
}

/** A command to a tor. No value of it encodes to more than one command. */
export const Command: Codec.Codec<Command> = Codec.make<Command>(
  "Command",
  () =>
    Schema.Struct({
      keyword: keyword.type(),
      arguments: Lines.lineType(),
      data: Schema.UndefinedOr(Lines.blockType()),
    }),
  read,
  write,
)
