/** The heads of the HTTP/1.0 that directories speak (dir-spec §6). A body is whatever follows. */
import * as Schema from "effect/Schema"
import * as Bytes from "./Bytes.ts"
import * as HttpHead from "./HttpHead.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"

const { map, reject, rest } = Layout

/** Names and values, in order and in the case that they were written in. */
export type Headers = ReadonlyArray<readonly [name: string, value: string]>

const NAME = /^[A-Za-z0-9-]+$/
const VALUE = /^(?:[!-~](?:[ -~]*[!-~])?)?$/
const PATH = /^\/[!-~]*$/

const matching = (pattern: RegExp): Schema.Schema<string> => Schema.String.pipe(Schema.pattern(pattern))
const headersType = (): Schema.Schema<Headers> => Schema.Array(Schema.Tuple(matching(NAME), matching(VALUE)))

const header = (name: string, value: string): readonly [string, string] =>
  NAME.test(name) && VALUE.test(value) ? [name, value] : reject("has a malformed header")

/** A first line that `read` and `write` convert, then headers and an empty line. */
const head = <A>(
  type: () => Schema.Schema<A & { readonly headers: Headers }>,
  read: (line: string) => A,
  write: (value: A) => string,
): Layout.Layout<A & { readonly headers: Headers }> =>
  map(
    Layout.refine(rest, (bytes) => bytes.length <= HttpHead.MAX_HEAD_BYTES, "is too long"),
    type,
    (bytes) => {
      // A directory ends every line with CR and LF.
      const isStrict = /^(?:[^\r\n]+\r\n)+\r\n$/.test(Bytes.toLatin1(bytes))
      const { fields, start } = (isStrict && HttpHead.decode(bytes, "request")) || reject("is not HTTP")
      return { ...read(start), headers: fields.map(([name, value]) => header(name, value)) }
    },
    (value) => {
      const first = write(value)
      read(first)
      return HttpHead.encode({
        start: first,
        fields: value.headers.map(([name, text]) => header(name, text)),
      })
    },
  )

/** The head of a request to a directory. */
export interface DirectoryRequest {
  readonly method: "GET" | "POST"
  readonly path: string
  readonly headers: Headers
}

/** The head of a request to a directory. */
export const DirectoryRequest: Wire.Wire<DirectoryRequest> = Wire.make(
  "DirectoryRequest",
  head<Omit<DirectoryRequest, "headers">>(
    () =>
      Schema.Struct({ method: Schema.Literal("GET", "POST"), path: matching(PATH), headers: headersType() }),
    (line) => {
      const [, method, path] =
        /^(GET|POST) (\/[!-~]*) HTTP\/1\.[01]$/.exec(line) ?? reject("is not an HTTP request")
      return { method: method === "GET" ? "GET" : "POST", path: path! }
    },
    ({ method, path }) => `${method} ${path} HTTP/1.0`,
  ),
)

/** The head of a directory's response. */
export interface DirectoryResponse {
  readonly status: number
  readonly reason: string
  readonly headers: Headers
}

/** The head of a directory's response. */
export const DirectoryResponse: Wire.Wire<DirectoryResponse> = Wire.make(
  "DirectoryResponse",
  head<Omit<DirectoryResponse, "headers">>(
    () =>
      Schema.Struct({
        status: Schema.Int.pipe(Schema.between(100, 599)),
        reason: matching(/^[ -~]*$/),
        headers: headersType(),
      }),
    (line) => {
      const [, status, reason = ""] =
        /^HTTP\/1\.[01] ([1-5]\d\d)(?: ([ -~]*))?$/.exec(line) ?? reject("is not an HTTP response")
      return { status: Number(status), reason }
    },
    ({ reason, status }) => `HTTP/1.0 ${status} ${reason}`,
  ),
)

/** The first header with this name, in any case. */
export const headerOf = (headers: Headers, name: string): string | undefined =>
  headers.find(([candidate]) => candidate.toLowerCase() === name.toLowerCase())?.[1]
