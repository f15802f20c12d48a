/** The head of an HTTP/1 message (RFC 9112 §2 and §5), with one character for each byte. */
import * as Bytes from "./Bytes.ts"

/** The longest head. A request to a directory for 500 microdescriptors takes 22 KB. */
export const MAX_HEAD_BYTES: number = 64 * 1024

/** A name as it was spelt, and its value. */
export type Field = readonly [name: string, value: string]

/** The start line, and the fields in their order. */
export interface Head {
  readonly start: string
  readonly fields: ReadonlyArray<Field>
}

const [LF, CR] = [10, 13]

/** The length of the head in `buffer`, if all of it has come. The first `searched` bytes hold no end. */
export const frame = (buffer: Uint8Array, searched: number): number | undefined => {
  for (let at = buffer.indexOf(LF, searched); at >= 0; at = buffer.indexOf(LF, at + 1))
    if (buffer[at - 1] === LF || (buffer[at - 1] === CR && buffer[at - 2] === LF)) return at + 1
  return undefined
}

const FIELD = /^([\w!#$%&'*+.^`|~-]+)([ \t]*):[ \t]*(.*[^ \t])?[ \t]*$/s

/** Reads a field line. Space before the colon is an error in a request, and is removed from a response (§5.1). */
export const decodeField = (line: string, of: "request" | "response"): Field | undefined => {
  const [, name, space, value = ""] = FIELD.exec(line) ?? []
  return name === undefined || (space && of === "request") ? undefined : [name, value]
}

/** Reads what `frame` found. Parsers disagree about a folded line, a NUL and a bare CR, so those are refused. */
export const decode = (bytes: Uint8Array, of: "request" | "response"): Head | undefined => {
  const text = Bytes.toLatin1(bytes)
  if (/\0|\r(?!\n)/.test(text)) return undefined
  const [start = "", ...lines] = text.split(/\r?\n/).slice(0, -2)
  const fields = lines.map((line) => decodeField(line, of))
  return fields.every((field) => field !== undefined) ? { start, fields } : undefined
}

/** Writes a head in its one strict form. */
export const encode = ({ start, fields }: Head): Uint8Array =>
  Bytes.fromLatin1([start, ...fields.map(([name, value]) => `${name}: ${value}`), "", ""].join("\r\n"))

/** The values of a field. `name` is in lower case. */
export const values = ({ fields }: Head, name: string): ReadonlyArray<string> =>
  fields.filter(([given]) => given.toLowerCase() === name).map(([, value]) => value)

/** The members of a field that is a list, in lower case. */
export const members = (head: Head, name: string): ReadonlyArray<string> =>
  values(head, name).flatMap((value) => value.toLowerCase().match(/[^, \t]+/g) ?? [])

/** Those of RFC 9110 §7.6.1, those of proxies and of Tor's, and the framing, which each hop writes anew. */
const HOP_BY_HOP =
  /^(connection|keep-alive|te|trailer|upgrade|content-length|transfer-encoding|(proxy|tor|x-tor)-.*)$/i

/** The fields that are meant for the other end, and not for the proxy. */
export const endToEnd = (head: Head): ReadonlyArray<Field> => {
  const named = new Set([...members(head, "connection"), ...members(head, "proxy-connection")])
  return head.fields.filter(([name]) => !HOP_BY_HOP.test(name) && !named.has(name.toLowerCase()))
}
