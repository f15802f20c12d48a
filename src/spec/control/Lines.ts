/** Lines, and blocks of them that end in a dot (control-spec §2.4). */
import * as Schema from "effect/Schema"
import { reject, sampled } from "../document/Value.ts"

// The default decoder would drop a byte order mark that is part of the data.
const decoder = new TextDecoder("utf-8", { ignoreBOM: true })

/** The text of a line's bytes, which may end in CR but have no LF. */
export const decode = (bytes: Uint8Array): string =>
  decoder.decode(bytes.at(-1) === 0x0d ? bytes.subarray(0, -1) : bytes)

/** The lines of a whole message. */
export const split = (bytes: Uint8Array): Array<string> => {
  const lines = decoder.decode(bytes).split(/\r?\n/)
  return lines.pop() === "" ? lines : reject("does not end with a line break")
}

/** Ends a line. This is the check that keeps any argument from starting a line of its own. */
export const finish = (line: string): string =>
  /[\r\n\0]/.test(line) ? reject("has a line break or a NUL inside a line") : `${line}\r\n`

/** A text as a block: its lines, with leading dots doubled, and a dot. */
export const block = (data: string): string => {
  const lines = data.split(/\r?\n/)
  if (lines.at(-1) === "") lines.pop()
  return `${lines.map((line) => finish(line.startsWith(".") ? `.${line}` : line)).join("")}.\r\n`
}

/** A line of a block as it was before `block`, with its LF. */
export const unescape = (line: string): string => `${line.startsWith(".") ? line.slice(1) : line}\n`

/** Text that fits on one line. */
export const lineType = (): Schema.Schema<string> =>
  sampled(Schema.String, (fc) => fc.stringMatching(/^[ -~é€\t]*$/))

/** The text of a block, in which every line ends with LF. */
export const blockType = (): Schema.Schema<string> =>
  sampled(Schema.String, (fc) =>
    fc
      .array(fc.oneof(fc.constantFrom("", ".", "..", "250 OK"), fc.stringMatching(/^\.?[ -~é€]*$/)))
      .map((lines) => lines.map((line) => `${line}\n`).join("")),
  )
