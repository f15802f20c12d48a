/** The words, quoted strings and KEY=VALUE pairs on a line (control-spec §2.1). */
import * as Bytes from "../Bytes.ts"
import { reject } from "../document/Value.ts"

const ESCAPES: Readonly<Record<string, string>> = { n: "\n", r: "\r", t: "\t" }
const decoder = new TextDecoder("utf-8", { ignoreBOM: true })

/** A C string, which tor reads in settings and in a torrc. It is all printable ASCII. */
export const quote = (text: string): string => {
  const escaped = Bytes.toLatin1(Bytes.fromUtf8(text)).replace(/[^ -~]|["\\]/g, (byte) =>
    byte === '"' || byte === "\\" ? `\\${byte}` : `\\${byte.charCodeAt(0).toString(8).padStart(3, "0")}`,
  )
  return `"${escaped}"`
}

/** Reads both kinds of quoted string, by the rules of §2.1.1. An octal escape is one byte of UTF-8. */
const unescape = (inner: string): string => {
  if (!inner.includes("\\")) return inner
  const bytes = Bytes.toLatin1(Bytes.fromUtf8(inner)).replace(
    /\\(?:([0-3][0-7]{2}|[0-7]{1,2})|(.))/gs,
    (_, octal: string | undefined, other: string) =>
      octal ? String.fromCharCode(parseInt(octal, 8)) : (ESCAPES[other] ?? other),
  )
  return decoder.decode(Bytes.fromLatin1(bytes))
}

/** Where the quoted string that opens at `start` closes, or -1. */
const closing = (text: string, start: number): number => {
  for (let at = start + 1; at < text.length; at += text[at] === "\\" ? 2 : 1) if (text[at] === '"') return at
  return -1
}

/** The content of a text that is one quoted string. Any other text is its own content. */
export const unquote = (text: string): string =>
  text.startsWith('"') && closing(text, 0) === text.length - 1 ? unescape(text.slice(1, -1)) : text

/** A value as it is where it can be a bare word, or else quoted. */
export const quoteIfNeeded = (text: string): string => (/^[!#-<>-~]+$/.test(text) ? text : quote(text))

/** Cuts a line at the spaces outside quotes. A quote that never closes is an ordinary character. */
export const split = (line: string): Array<string> => {
  const words: Array<string> = []
  let closable = true
  for (let start = 0, at = 0; at <= line.length; at++) {
    if (closable && line[at] === '"' && (at === start || line[at - 1] === "=" || line[at - 1] === ":")) {
      const end = closing(line, at)
      closable = end >= 0
      at = Math.max(at, end)
    } else if (at === line.length || line[at] === " ") {
      if (at > start) words.push(line.slice(start, at))
      start = at + 1
    }
  }
  return words
}

/** The key and the unquoted value of `KEY=VALUE`, or `undefined` if the word is not such a pair. */
export const pair = (word: string): readonly [key: string, value: string] | undefined => {
  const key = /^[A-Za-z_][\w.-]*(?==)/.exec(word)?.[0]
  return key === undefined ? undefined : [key, unquote(word.slice(key.length + 1))]
}

/** Passes a text that can only ever be read as one argument. The message leaves it out: it may be a key. */
export const bare = (word: string): string =>
  /^[!#-~]+$/.test(word)
    ? word
    : reject("an argument is empty, or has a space, a quote or a special character")
