/** Text from a peer or a caller, made fit for a message or a terminal. */

/** What can steer a terminal, or reorder or break a line: C0, DEL, C1, the bidirectional controls, LS and PS. */
const CONTROL = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu

/** As JSON writes it, so that a JSON string keeps its value. */
const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`

/** Text with each control character escaped, but for line feeds and tabs. */
export const lines = (text: string): string =>
  text.replace(CONTROL, (character) =>
    character === "\n" || character === "\t" ? character : escape(character),
  )

/** Text on one line with no control character. A line break, with the space around it, becomes one space. */
export const line = (text: string): string =>
  text.search(CONTROL) < 0
    ? text
    : text.replace(/[ \t\r\n]+/g, (space) => (/[\t\n]/.test(space) ? " " : space)).replace(CONTROL, escape)

const MAX_SHOWN = 80

/** Any value that was given wrongly, as a message names it. */
export const shown = (value: unknown): string => {
  if (typeof value === "string") return JSON.stringify(value.slice(0, MAX_SHOWN))
  if (typeof value === "function") return "a function"
  if (typeof value === "bigint") return `${value}n`
  if (typeof value !== "object" || value === null) return String(value)
  return Array.isArray(value) ? "a list" : "an object"
}
