/** A request and its response as `fetch -i` and `-v` show them, in curl's forms. */
import type { CircuitInfo } from "../runtime/io/CircuitOf.ts"
import * as FetchRequest from "../runtime/node/http/FetchRequest.ts"
import * as Bytes from "../spec/Bytes.ts"
import * as Printable from "../spec/Printable.ts"

/** A header's value has one character for each byte, and its bytes are most likely UTF-8. */
const fieldOf = ([name, value]: readonly [string, string]): string =>
  `${name}: ${Bytes.toUtf8(Bytes.fromLatin1(value))}`

const headOf = (start: string, headers: Iterable<readonly [string, string]>): ReadonlyArray<string> =>
  [start, ...Array.from(headers, fieldOf), ""].map(Printable.line)

/** The code and the phrase, which HTTP/2 does not have. */
export const statusOf = ({ status, statusText }: Response): string => `${status} ${statusText}`.trim()

/** A response's head in the form of HTTP/1.1, whichever version brought it. */
const responseHead = (response: Response): ReadonlyArray<string> =>
  headOf(`HTTP/1.1 ${statusOf(response)}`, response.headers)

/** What `-i` writes before a body. */
export const included = (response: Response): Uint8Array =>
  Bytes.fromUtf8(`${responseHead(response).join("\r\n")}\r\n`)

const marked = (mark: string, lines: ReadonlyArray<string>): ReadonlyArray<string> =>
  lines.map((line) => `${mark} ${line}`.trimEnd())

/** What `-v` tells before a request is sent. */
export const sent = (request: FetchRequest.FetchRequest): string => {
  const { method, path, headers } = FetchRequest.toExchange(request)
  return marked(">", headOf(`${method} ${path} HTTP/1.1`, headers)).join("\n")
}

const pathOf = ({ id, path, exit }: CircuitInfo): ReadonlyArray<string> => {
  const last = exit === undefined ? "rendezvous" : "exit"
  const roleAt = (at: number): string => (at === 0 ? "guard" : at === path.length - 1 ? last : "middle")
  return [`Circuit ${id}:`, ...path.map((fingerprint, at) => `  ${roleAt(at).padEnd(10)} ${fingerprint}`)]
}

/** What `-v` tells once the response's head has come. */
export const received = (response: Response, circuit: CircuitInfo | undefined): string =>
  [...marked("*", circuit ? pathOf(circuit) : []), ...marked("<", responseHead(response))].join("\n")
